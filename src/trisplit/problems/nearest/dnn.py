"""The nearest doubly non-negative matrix (Section 6.3 of the paper)."""

from typing import Any, Unpack

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import dot
from trisplit.methods.splitting import Operators, Start, State
from trisplit.problems.nearest.common import ConeJudge, NearestResult, SquareInput, solve
from trisplit.problems.nearest.cone import ConeProjection
from trisplit.solver.options import Keywords, Options, shows_options

# h has curvature 1 at every scale, so one step serves all inputs. Between 0.2 and 0.45 it matters little.
_STEP = 0.3


def _covering_vector(shortfall: Array) -> Array:
    """A small u ≥ 0 with uuᵀ ≥ shortfall. Adding uuᵀ keeps a matrix PSD and lifts its negative entries."""
    u = np.sqrt(shortfall.max(axis=1)) + 1e-150
    return np.asarray(np.sqrt(u * (shortfall / u).max(axis=1)))


class _Certificate(ConeJudge):
    """For S ⪰ 0 and N ≥ 0, the gap at a feasible X is at most ½‖X − Z − S − N‖² + ⟨S + N, X⟩."""

    order = 1.25
    _last_call = 1.5

    def certify(self, x: Array, multiplier: Array) -> tuple[Array, float, float]:
        u = _covering_vector(np.maximum(-x, 0))
        point = np.maximum(x + u[:, None] * u, 0)  # The maximum only removes rounding.
        pulled = self._target + multiplier
        dual_point = np.maximum(pulled, 0)  # Z + S + N, for the best N.
        miss, change = point - dual_point, point - self._target
        gap = 0.5 * dot(miss, miss) + dot(dual_point - self._target, point)
        return point, 0.5 * dot(change, change), gap


@shows_options
def nearest_dnn(
    matrix: Any,
    **keywords: Unpack[Keywords],
) -> NearestResult:
    """Minimise ½‖X − Z‖² over the matrices X that are positive semidefinite and non-negative.

    The run stops when the proved ``gap`` is below ``tol`` times the objective. Unsymmetric input is
    symmetrised, with a :class:`DataWarning`. The other options are those of :func:`minimize`.

    >>> result = nearest_dnn([[1.0, -1.0], [-1.0, 1.0]])
    >>> result.x.round(3), round(result.distance, 4)
    (array([[1., 0.],
           [0., 1.]]), 1.4142)
    """
    options = Options.of(keywords)
    source = SquareInput(matrix)
    target = source.symmetric
    projection = ConeProjection(target, rough=options.method is None)

    def merit(state: State) -> tuple[bool, float]:
        change = state.x - target
        return bool(state.x.min() >= 0), 0.5 * dot(change, change)

    operators = Operators(
        lambda v, step: np.maximum(v, 0),
        projection,
        lambda x: x - target,
        lipschitz=lambda: 1.0,
        strong_convexity=lambda: 1.0,
        merit=merit,
        step=_STEP,
        keep_step=True,
    )
    run = solve(operators, Start(np.maximum(target, 0)), _Certificate(projection, target, options.tol), options)
    x = run.verdict.x if run.verdict else np.zeros_like(target)
    return source.result(x, run, options, split="g = PSD\nf = NonNegative\nh = SquaredDistance")
