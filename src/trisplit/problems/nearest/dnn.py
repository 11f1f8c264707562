"""The nearest doubly non-negative matrix (Section 6.3 of the paper)."""

from typing import Unpack

import numpy as np

from trisplit._checks import Array, MatrixLike
from trisplit._linalg import dot
from trisplit.engines.splitting.map import Operators, Start, State
from trisplit.problems.nearest.common import (
    ConeTermination,
    InPrecision,
    NearestResult,
    SquareInput,
    solve,
    splitting_states,
    starting_point,
)
from trisplit.problems.nearest.cone import ConeProjection
from trisplit.solve.options import Keywords, Options, shows_options
from trisplit.solve.plan import nearest_by_newton

# h has curvature 1 at every scale, so one step serves all inputs. Between 0.2 and 0.45 it matters little.
_STEP = 0.3


def _covering_vector(x: Array) -> Array:
    """A small u ≥ 0 with uuᵀ ≥ −x. Adding uuᵀ keeps a matrix PSD and lifts its negative entries."""
    u = np.sqrt(np.maximum(-x.min(axis=1), np.finfo(x.dtype).tiny))
    return np.asarray(np.sqrt(u * np.maximum(-(x / u).min(axis=1), 0)))


class _Certificate(ConeTermination):
    """For S ⪰ 0 and N ≥ 0, the gap at a feasible X is at most ½‖X − Z − S − N‖² + ⟨S + N, X⟩."""

    order = 1.25

    def certify(self, x: Array, multiplier: Array) -> tuple[Array, float, float]:
        u, x, change = _covering_vector(x), x.astype(float, copy=False), multiplier.astype(float, copy=False)
        x += np.outer(u, u)
        np.maximum(x, 0, out=x)  # This only removes rounding.
        np.maximum(change, -self._target, out=change)  # S + N, for the best N.
        overlap, miss = dot(change, x), x - self._target
        objective = 0.5 * dot(miss, miss)
        miss -= change
        return x, objective, 0.5 * dot(miss, miss) + overlap


@shows_options
def nearest_dnn(
    matrix: MatrixLike,
    **keywords: Unpack[Keywords],
) -> NearestResult:
    """Minimise ½‖X − Z‖² over the matrices X that are positive semidefinite and non-negative.

    Unsymmetric input is symmetrised, with a :class:`DataWarning`.

    Parameters
    ----------
    matrix
        Z: a square array or frame.
    **keywords
        The options of :func:`minimize`.

    Returns
    -------
    NearestResult
        With the matrix as ``x``, its ``distance`` from Z, and a proved ``gap``.

    Examples
    --------
    >>> result = nearest_dnn([[1.0, -1.0], [-1.0, 1.0]])
    >>> result.x.round(3), round(result.distance, 4)
    (array([[1., 0.],
           [0., 1.]]), 1.4142)
    """
    options = Options.of(keywords)
    source = SquareInput(matrix)
    nearest_by_newton(options, has_smooth_dual=False)
    target, pull = source.symmetric, InPrecision(source.symmetric)
    projection = ConeProjection(target, in_single=options.method is None)

    def merit(state: State) -> tuple[bool, float]:
        change = state.x - target
        return bool(state.x.min() >= 0), 0.5 * dot(change, change)

    operators = Operators(
        lambda v, step: np.maximum(v, 0),
        projection,
        lambda x: x - pull.like(x),
        lipschitz=lambda: 1.0,
        strong_convexity=lambda: 1.0,
        merit=merit,
        step=_STEP,
        keep_step=True,
    )
    termination = _Certificate(projection, target, options.tol)
    first = Start(np.maximum(target, 0, dtype=np.float32 if projection.in_single else float))
    run = solve(
        splitting_states(operators, starting_point(first, options), termination, options),
        termination,
        options,
        len(target),
    )
    x = run.assessment.x if run.assessment else np.zeros_like(target)
    return source.result(x, run, options, "g = PSD\nf = NonNegative\nh = SquaredDistance")
