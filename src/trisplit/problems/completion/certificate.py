"""The proved gap of a completion.

For any V with ‖V‖₂ ≤ penalty, penalty·‖M‖_* ≥ ⟨V, M⟩, and what remains is minimised cell by cell.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import dot
from trisplit.linalg.linear_maps import lanczos
from trisplit.problems.completion.low_rank import LowRank
from trisplit.problems.completion.observations import Baseline, Cells
from trisplit.problems.completion.spectral_norm import is_too_late, spectral_norm
from trisplit.problems.completion.thresholding import Thresholder
from trisplit.solve.driver import Assessment, gap_between
from trisplit.solve.options import Options


@dataclass
class Problem:
    """Minimise ½Σ(M − cells.values)² over the cells + penalty·‖M‖_*, with bounds on baseline + M."""

    cells: Cells
    baseline: Baseline
    penalty: float
    bounds: tuple[float, float] | None

    def limits_at(self, rows: Array, columns: Array) -> tuple[Any, Any]:
        if self.bounds is None:
            return -math.inf, math.inf
        offset = self.baseline.at(rows, columns)
        return self.bounds[0] - offset, self.bounds[1] - offset


@dataclass
class Dual:
    """V: its values in the observed cells, and the other cells in which a bound is active."""

    observed: Array
    active: Cells | None = None

    def matrix(self, cells: Cells) -> Any:
        matrix = cells.sparse(self.observed)
        return matrix if self.active is None else matrix + self.active.sparse(self.active.values)


class Certificate:
    """Keeps the best feasible point and the best dual seen, and proves the dual only when that could pass."""

    def __init__(self, problem: Problem, thresholder: Thresholder, options: Options, proof: bool) -> None:
        self._problem, self._thresholder, self._proof = problem, thresholder, proof
        self._tol, self._clock = options.tol, options.clock
        self._point: tuple[LowRank, int] | None = None
        self._objective, self._proved = math.inf, 0.0
        self._promise: tuple[float, Dual, float] | None = None  # The bound, if the norm is as estimated.
        self._rounding = 1e-15 * dot(problem.cells.values, problem.cells.values)

    def _lower_bound(self, dual: Dual, spectral: float) -> float:
        problem, cells = self._problem, self._problem.cells
        scale = min(1.0, problem.penalty / spectral) if spectral else 1.0
        v = scale * dual.observed
        best = np.clip(cells.values - v, *problem.limits_at(cells.rows, cells.columns))
        bound = dot(v, best)
        best -= cells.values
        bound += 0.5 * dot(best, best)
        if dual.active is not None:
            lower, upper = problem.limits_at(dual.active.rows, dual.active.columns)
            bound += scale * dot(dual.active.values, np.where(dual.active.values > 0, lower, upper))
        return bound if bound == bound else 0.0

    def _error(self, lower_bound: float) -> float:
        gap = max(self._objective - lower_bound, 0.0)  # An estimate may promise too much.
        return gap and gap / (self._objective + 10 * self._rounding / self._tol)

    def assess(self, feasible: LowRank, rank: int, observed: Array, dual: Dual, final: bool) -> Assessment:
        problem, miss = self._problem, observed - self._problem.cells.values
        objective = 0.5 * dot(miss, miss) + problem.penalty * feasible.nuclear_norm()
        if objective <= self._objective:
            self._objective, self._point = objective, (LowRank(feasible.left, feasible.right), rank)
        estimate = self._thresholder.spectral_norm_from_below(dual.matrix(problem.cells))
        promised = self._lower_bound(dual, estimate)
        if self._promise is None or promised > self._promise[0]:
            self._promise = promised, dual, estimate
        promised, dual, estimate = self._promise
        error = self._error(max(promised, self._proved))
        if not self._proof:
            return Assessment(self._point, self._objective, None, error)
        if final or error <= self._tol:
            self._promise, error = None, self._prove(dual, estimate, final)
        gap = gap_between(self._objective, self._proved, self._rounding) + self._rounding
        proved = self._error(self._objective - gap + self._rounding)
        return Assessment(
            self._point, self._objective, gap, proved if final or proved <= self._tol else max(error, 1.01 * self._tol)
        )

    def _prove(self, dual: Dual, estimate: float, final: bool) -> float:
        """Raise the proved bound, unless a closer look at the norm shows that it cannot pass. Returns the error."""
        matrix = dual.matrix(self._problem.cells)
        # The subspace may have missed a direction, which Lanczos' method finds for far less than a proof costs.
        steps = 60 if min(matrix.shape) < 2000 else 200  # The proof's cost grows as the cube.
        if not is_too_late(self._clock, min(matrix.shape)):
            square = lanczos(lambda x: matrix.T @ (matrix @ x), matrix.shape[1:], 1e-3 * self._tol, steps)
            estimate = max(estimate, math.sqrt(square))
        error = self._error(self._lower_bound(dual, estimate))
        if error < self._tol or final:
            slack = 0.5 * (self._tol - error) if error < self._tol else 0.1 * error
            self._proved = max(
                self._proved, self._lower_bound(dual, spectral_norm(matrix, estimate, slack, self._clock))
            )
            error = self._error(self._proved)
        return error
