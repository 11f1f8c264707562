"""What the nearest-matrix problems share: their input, their stopping test and their result."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from trisplit._checks import Array, count, is_pandas, real_array, require_memory, square
from trisplit._errors import DataWarning, warn
from trisplit._linalg import DOUBLE, blas_threads, norm
from trisplit.methods.splitting import Operators, Start, State
from trisplit.problems.labels import is_default_index, require_unique, square_in_order
from trisplit.problems.nearest.cone import ConeProjection
from trisplit.solver.driver import Judge, Run, Verdict, drive, warn_unless_converged
from trisplit.solver.options import Options
from trisplit.solver.result import Result, resume_of, with_resume

BYTES_PER_ENTRY = 320  # The iterates, Anderson's history and LAPACK's workspace.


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

    def result(self, x: Array, run: Run, options: Options, weights: Any = 1.0, **fields: Any) -> NearestResult:
        squares = (x - self.given) ** 2
        if self.given is not self.symmetric:
            squares[np.isnan(squares)] = 0
        labelled: Any = x
        if self.labels is not None:
            import pandas as pd

            labelled = pd.DataFrame(x, self.labels, self.labels)
        result = NearestResult(
            x=labelled,
            distance=math.sqrt(squares.sum()),
            objective=0.5 * float((weights * squares).sum()),
            gap=run.verdict.gap if run.verdict else None,
            _given=self.given,
            **fields,
            **run.fields(options),
        )
        warn_unless_converged(result)
        return with_resume(result, run.state and Start.after(run.state))


class ConeJudge(Judge):
    """A gap from the PSD iterate X and its multiplier S = (X − w)/γ, which is PSD too."""

    patience = 1.0
    _last_call = 4.0  # From this multiple of tol, one more iteration should pass, so it is made exact.

    def __init__(self, projection: ConeProjection, target: Array, tol: float) -> None:
        self.projection, self._target, self._tol = projection, target, tol
        self.first_look = 5 if projection.rough else 1
        self._rounding = DOUBLE * norm(target) ** 2

    def certify(self, x: Array, multiplier: Array) -> tuple[Array, float, float]:
        """A feasible point, its objective, and the gap."""
        raise NotImplementedError

    def assess(self, state: State, final: bool) -> Verdict:
        estimate = self.projection.rough and not final
        x, w = self.projection.exact(state.w) if final else state.x, state.w
        point, objective, gap = self.certify(x, (x - (w if estimate else 0.5 * (w + w.T))) / state.step)
        if objective == math.inf:  # No feasible point yet.
            self.projection.rough = False
            return Verdict(point, None, None, math.inf)
        gap = min(max(gap, 0.0) + self._rounding, objective)
        error = gap and gap / objective
        if self._tol < error and gap <= 8 * self._rounding:
            # The gap can show no more, so the iterate has to have settled instead.
            error = min(error, state.residual / (norm(point - self._target) + 1e-13 * norm(point) / self._tol))
        if not estimate:
            return Verdict(point, objective, gap, error)
        if error < self._last_call * self._tol:
            self.projection.rough = False
        return Verdict(None, None, None, max(error, 1.01 * self._tol))


def solve(operators: Operators, first: Start, judge: ConeJudge, options: Options) -> Run:
    start = first
    if options.warm_start is not None:
        earlier = options.warm_start
        if np.shape(earlier.x) != first.x.shape:
            raise ValueError(f"warm_start has shape {np.shape(earlier.x)}, but matrix has {first.x.shape}")
        resume = resume_of(earlier)
        start = (
            resume
            if isinstance(resume, Start) and resume.x.shape == first.x.shape
            else Start(real_array(earlier.x, "warm_start.x").astype(float))
        )
        if norm(start.z(1.0)) > 100 * norm(first.x):  # From a problem at another scale, it would only be a burden.
            start = first
    judge.projection.reuse = operators.keep_step  # A new step moves w too far for the old eigenvectors.
    with blas_threads(keep="scipy" if len(first.x) > 300 else None):
        return drive(judge.projection.watching(options.rule.states(operators, start)), judge, options)
