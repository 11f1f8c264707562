"""The nearest correlation matrix, and the nearest covariance matrix with the same variances."""

import math
from typing import Any, Unpack

import numpy as np

from trisplit._checks import Array, is_pandas, non_negative, non_negative_array, real_array
from trisplit._linalg import dot, eigvalsh, norm
from trisplit.methods.splitting import Operators, Start, State
from trisplit.problems.labels import square_in_order, vector_in_order
from trisplit.problems.nearest import pattern
from trisplit.problems.nearest.common import ConeJudge, NearestResult, SquareInput, solve
from trisplit.problems.nearest.cone import ConeProjection
from trisplit.solver.driver import Run
from trisplit.solver.options import Keywords, Options, shows_options
from trisplit.solver.result import Status

_SPLIT = "g = PSD\nf = FixedEntries\nh = SquaredDistance"


class _Problem(ConeJudge):
    """Minimise ½Σ weights·(Y − target)² over Y ⪰ 0 with fixed entries, where Y = X − floor·I.

    The lower bound minimises the objective minus ⟨S, Y⟩ entry by entry, since |Yᵢⱼ| ≤ 1 − floor.
    """

    def __init__(
        self, matrix: Array, fixed: Array | None, weights: Any, floor: float, names: list[str], options: Options
    ) -> None:
        self.room, self.floor, self.weights, self.fixed = 1 - floor, floor, weights, fixed
        self.target = matrix.copy()
        np.fill_diagonal(self.target, self.room)  # The diagonal adds a constant, which would loosen tol.
        basis = None
        if fixed is not None:
            self.fixed = fixed = pattern.with_implied_entries(self.target, fixed, names)
            basis = pattern.face_of(self.target, fixed, names, floor)
            self._anchor, self._margin = pattern.interior_point(self.target, fixed, basis, options)
        super().__init__(
            ConeProjection(self.target, rough=options.method is None, basis=basis), self.target, options.tol
        )
        self._rounding *= float(np.median(weights[weights > 0])) if np.ndim(weights) and weights.any() else 1.0
        self._impossible = False

    def _impose(self, y: Array) -> Array:
        if self.fixed is not None:
            return np.where(self.fixed, self.target, y)
        y = y.copy()
        y.ravel()[:: len(y) + 1] = self.room
        return y

    def _gradient(self, y: Array) -> Array:
        return np.asarray(self.weights * (y - self.target) if np.ndim(self.weights) else y - self.target)

    def _merit(self, state: State) -> tuple[bool, float]:
        return bool((self._impose(state.x) == state.x).all()), dot(self._gradient(state.x), state.x - self.target)

    def operators(self, tuned: bool) -> Operators:
        weights = np.asarray(self.weights)
        operators = Operators(
            lambda v, step: self._impose(v),
            self.projection,
            self._gradient,
            lipschitz=lambda: float(weights.max()),
            strong_convexity=lambda: float(weights.min()),
            merit=self._merit,
            reveal=lambda y: y + self.floor * np.eye(len(y)),
            step=1.0,
            keep_step=True,
        )
        if tuned and (weights.ndim or self.fixed is not None):
            # With h inside f's prox, the largest weight does not limit the step.
            operators.resolvent_a = lambda v, step: self._impose(v - self._gradient(v) * (step / (1 + step * weights)))
            operators.q, operators.keep_step = None, False
            operators.lipschitz = lambda: 0.0
            operators.step = 1 / math.exp(np.log(weights[weights > 0]).mean()) if weights.any() else 1.0
        return operators

    def _feasible(self, x: Array) -> Array | None:
        # Scaling rows and columns keeps X PSD, and so does raising a diagonal entry that was too small to scale.
        scale = 1 / np.sqrt(np.maximum(x.diagonal() / self.room, 0.25))
        scaled = x * (scale[:, None] * scale)
        np.fill_diagonal(scaled, self.room)
        if self.fixed is None:
            return scaled
        scaled = x if self.projection.basis is not None else scaled  # Scaling would leave the face.
        point = self._impose(scaled)
        damage = min(norm(point - scaled), float(np.abs(point - scaled).sum(axis=1).max()))
        if self._margin == 0:
            return point if eigvalsh(point)[0] >= -1e-14 * len(x) else None
        return self._impose(point + damage / (damage + self._margin) * (self._anchor - point))

    def certify(self, x: Array, multiplier: Array) -> tuple[Array, float, float]:
        point = self._feasible(x)
        if point is None:
            assert self.fixed is not None
            self._impossible = pattern.rules_out(multiplier, self.target, self.fixed)
            return self._impose(x), math.inf, math.inf
        pull = np.nan_to_num(multiplier / self.weights) if np.ndim(self.weights) else multiplier
        dual_point = self._impose(np.clip(self.target + pull, -self.room, self.room))
        gradient = self._gradient(point)
        # The Lagrangian at the point less its least value, in a form that does not cancel.
        gap = dot(0.5 * (gradient + self._gradient(dual_point)) - multiplier, point - dual_point)
        return point, 0.5 * dot(gradient, point - self.target), gap + dot(multiplier, point)

    def diagnose(self, state: State, iteration: int) -> tuple[Status, str] | None:
        if not self._impossible:
            return None
        return (Status.INFEASIBLE, "Infeasible: no correlation matrix has these fixed entries. Free some of them")

    def run(self, options: Options) -> tuple[Array, Run, float]:
        """The correlation matrix, how the run ended, and how far the matrix is from the cone."""
        operators = self.operators(tuned=options.method is None)
        run = solve(operators, Start(self.target), self, options)
        x = run.verdict.x if run.verdict else self._impose(np.zeros_like(self.target))
        violation = 0.0
        if run.verdict is None or run.verdict.gap is None:
            violation = norm(np.minimum(eigvalsh(x), 0))
        x = np.clip(x, -1, 1)
        np.fill_diagonal(x, 1.0)
        return x, run, violation


def _mask(fixed: Any, source: SquareInput) -> Array | None:
    """The fixed entries with the diagonal; ``None`` if it is the diagonal alone."""
    if fixed is None:
        return None
    numbers = real_array(square_in_order(fixed, source.labels, "fixed"), "fixed")
    if numbers.shape != source.given.shape:
        raise ValueError(f"fixed has shape {numbers.shape}, but matrix has shape {source.given.shape}")
    if ((numbers != 0) & (numbers != 1)).any():
        raise ValueError("fixed must be a mask of True and False (or 1 and 0); the values come from matrix")
    mask: Array = (numbers + numbers.T) > 0
    np.fill_diagonal(mask, False)
    if np.isnan(source.symmetric[mask]).any():
        raise ValueError("fixed marks an entry that is missing from matrix")
    return mask | np.eye(len(mask), dtype=bool) if mask.any() else None


def _weights(weights: Any, source: SquareInput) -> Any:
    """A symmetric weight for each entry, 0 where it is missing; or the number 1."""
    missing = np.isnan(source.symmetric)
    if weights is None:
        return 1.0 - missing if missing.any() else 1.0
    if is_pandas(weights):
        weights = (vector_in_order if weights.ndim == 1 else square_in_order)(weights, source.labels, "weights")
    array = non_negative_array(weights, "weights").astype(float)
    if array.shape not in (missing.shape, missing.shape[:1]):
        raise ValueError(f"weights has shape {array.shape}, but matrix has shape {missing.shape}")
    if array.ndim == 2 and not np.allclose(array, array.T, rtol=1e-9, atol=0):
        raise ValueError("weights must be symmetric")
    return np.where(missing, 0, np.outer(array, array) if array.ndim == 1 else 0.5 * (array + array.T))


def _repair(
    source: SquareInput, matrix: Array, fixed: Any, weights: Any, floor: float, options: Options
) -> tuple[Array, Run, float]:
    if non_negative(floor, "min_eigenvalue") >= 1:
        raise ValueError(f"min_eigenvalue must be below 1, the mean eigenvalue, but is {floor:g}")
    names = [str(label) for label in (range(len(matrix)) if source.labels is None else source.labels)]
    matrix = np.nan_to_num(matrix) if np.ndim(weights) else matrix
    return _Problem(matrix, _mask(fixed, source), weights, floor, names, options).run(options)


@shows_options
def nearest_correlation(
    matrix: Any,
    *,
    fixed: Any = None,
    weights: Any = None,
    min_eigenvalue: float = 0.0,
    **keywords: Unpack[Keywords],
) -> NearestResult:
    """Minimise ½Σ wᵢⱼ(Xᵢⱼ − Zᵢⱼ)² over the X with a unit diagonal and no eigenvalue below ``min_eigenvalue``.

    ``fixed`` is a boolean mask of entries to keep. ``weights`` is a symmetric matrix, or a vector v for
    wᵢⱼ = vᵢvⱼ. NaN marks a missing entry, which is filled in. The run stops on a proved ``gap``. The
    other options are those of :func:`minimize`.

    >>> result = nearest_correlation([[1, 1, 0], [1, 1, 1], [0, 1, 1]])
    >>> result.x[0].round(2), round(result.distance, 4)
    (array([1.  , 0.76, 0.16]), 0.5278)
    """
    options = Options.of(keywords)
    source = SquareInput(matrix, allow_nan=True)
    weights = _weights(weights, source)
    x, run, violation = _repair(source, source.symmetric, fixed, weights, min_eigenvalue, options)
    return source.result(x, run, options, weights, violation=violation, split=_SPLIT)


@shows_options
def nearest_covariance(
    matrix: Any,
    *,
    fixed: Any = None,
    weights: Any = None,
    min_eigenvalue: float = 0.0,
    standardize: bool = True,
    **keywords: Unpack[Keywords],
) -> NearestResult:
    """Minimise ½Σ wᵢⱼ(Xᵢⱼ − Zᵢⱼ)²/(ZᵢᵢZⱼⱼ) over the positive semidefinite X with Z's variances.

    That measures changes as changes in correlation, so units do not matter; ``standardize=False``
    leaves out the divisor. ``min_eigenvalue`` bounds the eigenvalues of the correlation matrix. The
    other arguments are those of :func:`nearest_correlation`.

    >>> nearest_covariance([[4.0, 7.0], [7.0, 9.0]]).x.round(4)
    array([[4., 6.],
           [6., 9.]])
    """
    options = Options.of(keywords)
    source = SquareInput(matrix, allow_nan=True)
    variances = source.given.diagonal()
    if not (variances > 0).all():
        place = int(np.flatnonzero(~(variances > 0))[0])
        name = place if source.labels is None else source.labels[place]
        raise ValueError(f"matrix must have positive variances, but that of {name} is {variances[place]:g}")
    units = np.outer(np.sqrt(variances), np.sqrt(variances))
    weights = _weights(weights, source)
    weights = weights if standardize else weights * units**2
    x, run, violation = _repair(source, source.symmetric / units, fixed, weights, min_eigenvalue, options)
    kept = _mask(fixed, source)
    x = np.where(np.eye(len(x), dtype=bool) if kept is None else kept, source.symmetric, x * units)
    return source.result(x, run, options, weights / units**2, violation=violation, split=_SPLIT)
