"""What the nearest-matrix problems share: their input, their stopping test and their result."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from trisplit._checks import Array, count, real_array, require_memory, square
from trisplit._errors import DataWarning, warn
from trisplit._frames import is_pandas, with_labels
from trisplit._linalg import DOUBLE, ROUNDING, SINGLE, blas_threads, dot, norm
from trisplit.engines.splitting.map import Operators, Start, State
from trisplit.engines.step import Step
from trisplit.problems.labels import is_default_index, require_unique, square_in_order
from trisplit.problems.nearest.cone import ConeProjection, Spectrum
from trisplit.solve.driver import Assessment, Run, Termination, drive, warn_unless_converged
from trisplit.solve.options import Options
from trisplit.solve.result import Result, resume_of, with_resume

BYTES_PER_ENTRY = 160  # The iterates, Anderson's history and LAPACK's workspace.
_FIRST_TEST_IN_SINGLE = 5
_MOST_SINGLE_PROOFS = 3  # Then single precision is what keeps the gap open.
_AT_ROUNDING, _SETTLED = 8, 1e-13  # A gap within this many roundings, and a move this small beside the matrix.
_OTHER_SCALE = 100  # A warm start this much larger is from another problem, and would only be a burden.
_THREADED = 300  # Rows. On smaller matrices threads cost more than they save.


@dataclass(kw_only=True, repr=False, eq=False)
class NearestResult(Result):
    """A :class:`Result` with ``distance``: the Frobenius distance from ``x`` to the input as given.

    >>> import trisplit as ts
    >>> row, column, before, after = ts.nearest_correlation([[1, 2], [2, 1]]).largest_changes(1)[0]
    >>> row, column, before, round(after, 6)
    (0, 1, 2.0, 1.0)
    """

    distance: float
    _given: Array

    def largest_changes(self, n: int = 10) -> list[tuple[Any, Any, float, float]]:
        """(row, column, before, after) for the n entries that moved most; a symmetric pair counts once."""
        after, before = np.asarray(self.x), self._given
        moves = np.nan_to_num(np.abs(after - before))
        moves[np.tril(moves <= moves.T, -1) | np.triu(moves < moves.T, 1)] = 0
        n = min(count(n, "n"), moves.size)
        largest = np.argpartition(-moves.ravel(), n - 1)[:n]
        places = [divmod(int(k), len(moves)) for k in sorted(largest, key=lambda k: (-moves.flat[k], k))]
        labels = list(self.x.columns) if is_pandas(self.x) else range(len(moves))
        return [(labels[i], labels[j], float(before[i, j]), float(after[i, j])) for i, j in places if moves[i, j]]


def changes(result: NearestResult) -> Array:
    return np.asarray(np.asarray(result.x) - result._given)


class SquareInput:
    """A user's square matrix: as given, symmetrised, and its labels."""

    def __init__(self, matrix: Any, *, allow_nan: bool = False) -> None:
        matrix = with_labels(matrix)
        require_memory(BYTES_PER_ENTRY * math.prod(getattr(matrix, "shape", ())), "a matrix of this size")
        self.labels = None
        if is_pandas(matrix) and matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1]:
            self.labels = matrix.columns if is_default_index(matrix.index) else matrix.index
            require_unique(self.labels, "matrix")
            matrix = square_in_order(matrix, self.labels, "matrix's columns")
        array = real_array(matrix, "matrix", allow_nan=allow_nan)
        square(array, "matrix")
        self.given = given = np.array(array, float, order="C")
        self.symmetric = given
        if not (given == given.T).all():
            filled = np.where(np.isnan(given), given.T, given)  # One triangle is enough.
            self.symmetric = 0.5 * (filled + filled.T)
            skew = float(np.nan_to_num(np.abs(filled - filled.T)).max())
            if skew > 1e-12 * np.nan_to_num(np.abs(filled)).max():
                message = f"matrix is not symmetric (entries differ by up to {skew:.3g}); using (Z + Zᵀ)/2"
                warn(message, DataWarning)

    def result(
        self, x: Array, run: Run, options: Options, roles: str, weights: Array | float = 1.0, violation: float = 0.0
    ) -> NearestResult:
        squares = x - self.given
        squares *= squares
        if self.given is not self.symmetric:
            squares[np.isnan(squares)] = 0
        labelled: Any = x
        if self.labels is not None:
            import pandas as pd

            labelled = pd.DataFrame(x, self.labels, self.labels)
        result = NearestResult(
            x=labelled,
            distance=math.sqrt(squares.sum()),
            objective=0.5 * (dot(weights, squares) if isinstance(weights, np.ndarray) else float(squares.sum())),
            gap=run.assessment.gap if run.assessment else None,
            _given=self.given,
            violation=violation,
            **run.fields(options, roles),
        )
        warn_unless_converged(result)
        return with_resume(result, Start.after(run.step) if isinstance(run.step, State) else run.step and run.step.x)


class ConeTermination(Termination):
    """A gap from a PSD point X and a PSD multiplier S. At an iterate they are its projection and (X − w)/γ."""

    patience = 1.0
    scale: Array | None = None  # The iterates are in these units for the rows and the columns.

    def __init__(self, projection: ConeProjection, target: Array, tol: float) -> None:
        self.projection, self._target, self._tol = projection, target, tol
        self.first_test = _FIRST_TEST_IN_SINGLE if projection.in_single else 1
        self._rounding = self._least_rounding = DOUBLE * norm(target) ** 2
        self._single_proofs = 0

    def certify(self, x: Array, multiplier: Array) -> tuple[Array, float, float]:
        """A feasible point, its objective, and the gap. It may overwrite its arguments."""
        raise NotImplementedError

    def assessment(self, x: Array, multiplier: Array, residual: float) -> Assessment:
        point, objective, gap = self.certify(x, multiplier)
        if objective == math.inf:  # No feasible point yet.
            self.projection.in_single = False
            return Assessment(point, None, None, math.inf)
        # 0 is a lower bound too, and takes the place of one that a feasible point contradicts.
        gap = (
            min(abs(gap) + self._rounding, objective)
            if gap >= -ROUNDING * self._rounding - SINGLE * objective
            else objective
        )
        error = gap and gap / objective
        if self._tol < error and gap <= _AT_ROUNDING * self._least_rounding:
            # The gap can show no more, so the iterate has to have settled instead.
            error = min(error, residual / (norm(point - self._target) + _SETTLED * norm(point) / self._tol))
        return Assessment(point, objective, gap, error)

    def _from_projection(self, x: Array, w: Array, state: Step) -> Assessment:
        multiplier = (x - w) / state.step
        if self.scale is None:
            return self.assessment(x.copy(), multiplier, state.residual)
        units = np.outer(self.scale, self.scale)
        return self.assessment(x / units, multiplier * units, state.residual)

    def assess(self, state: Step, final: bool) -> Assessment:
        single = state.w.dtype == np.float32
        if not single and self.scale is None:
            return self._from_projection(state.x, 0.5 * (state.w + state.w.T), state)
        if single and not final and (estimate := self._from_projection(state.x, state.w, state).error) > self._tol:
            return Assessment(None, None, None, estimate)
        self._single_proofs += single
        self.projection.in_single &= self._single_proofs < _MOST_SINGLE_PROOFS
        x, multiplier = Spectrum(state.w.astype(float, copy=False)).parts(self.scale)
        multiplier /= state.step
        return self.assessment(x, multiplier, state.residual)


def starting_point(first: Start, options: Options) -> Start:
    earlier = options.warm_start
    if earlier is None:
        return first
    if np.shape(earlier.x) != first.x.shape:
        raise ValueError(f"warm_start has shape {np.shape(earlier.x)}, but matrix has {first.x.shape}")
    start = resume_of(earlier)
    if not (isinstance(start, Start) and start.x.shape == first.x.shape):
        start = Start(real_array(earlier.x, "warm_start.x").astype(float))
    return first if norm(start.z(1.0)) > _OTHER_SCALE * norm(first.x) else start


def splitting_states(
    operators: Operators, start: Start, termination: ConeTermination, options: Options
) -> Iterator[State]:
    termination.projection.reuse = operators.keep_step  # A new step moves w too far for the old eigenvectors.
    return termination.projection.staged(lambda start: options.rule.states(operators, start), start)


def solve(states: Iterator[Step], termination: ConeTermination, options: Options, size: int) -> Run:
    with blas_threads(keep="scipy" if size > _THREADED else None):
        return drive(states, termination, options)


class InPrecision:
    """An array, in the precision of whatever it is to meet."""

    def __init__(self, array: Array | float) -> None:
        self._array, self._single = np.asarray(array), np.zeros(0)

    def like(self, other: Array) -> Array:
        if other.dtype == np.float64:
            return self._array
        self._single = self._single if self._single.size else self._array.astype(np.float32)
        return self._single
