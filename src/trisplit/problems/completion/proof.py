"""The proved gap of a fit in stages.

For any e with ‖FᵀeF‖₂ ≤ penalty the optimum is at least ⟨e, data⟩ − ½‖e‖² − ‖e's row and column sums‖²/(2·BIAS_RIDGE).
The residual, scaled down to that norm, is such an e.
"""

import math

from trisplit._checks import Array
from trisplit._linalg import DOUBLE, ROUNDING, dot
from trisplit.engines.step import Step
from trisplit.problems.completion.observations import BIAS_RIDGE
from trisplit.problems.completion.spectral_norm import spectral_norm
from trisplit.problems.completion.stages import Stages
from trisplit.solve.driver import Assessment, Termination, gap_between
from trisplit.solve.options import Options

_BEYOND_SINGLE = 5e-7  # A gap that single precision may not get below.
_DEAR = 2000  # Rows and columns from which a proof costs far more than a check by Lanczos' method,
_LANCZOS = 0.01  # which stops when a step gains this share of tol.
_MOST_DOUBT = 4
_AIM = 0.95  # Of tol.
_NEAR, _STALL = 1e-2, 4  # Below that gap, so many stages that do not halve it are put down to single precision too.


class Proof(Termination):
    patience, keeps_step = 0.0, False

    def __init__(self, stages: Stages, penalty: float, options: Options, unit: float, is_needed: bool = True) -> None:
        """Unless a proof ``is_needed``, the estimate of the gap decides."""
        self._stages, self.penalty, self._unit, self._is_needed = stages, penalty, unit, is_needed
        self._tol, self._clock = options.tol, options.clock
        self._rounding = 4 * DOUBLE * dot(stages.data.values, stages.data.values)
        self._proved, self._doubt = 0.0, 1.0
        self._errors: list[float] = []

    def _parabola(self, residual: Array) -> tuple[float, float]:
        """(a, b), such that t·residual proves the bound a·t − ½b·t²."""
        data, squares = self._stages.data, dot(residual, residual)
        if data.joint:
            matrix = data.cells.sparse(residual)
            squares += sum(dot(sums, sums) for sums in (matrix.sum(axis=0), matrix.sum(axis=1))) / BIAS_RIDGE
        return dot(residual, data.values), squares

    def _lower_bound(self, gain: float, squares: float, spectral: float) -> float:
        scale = min(gain / squares if squares else 0.0, self.penalty / spectral if spectral else math.inf)
        return max(scale, 0.0) * (gain - 0.5 * scale * squares)

    def _error(self, objective: float, lower: float) -> float:
        gap = max(objective - lower, 0.0)
        return gap and gap / (objective + ROUNDING * self._rounding / self._tol)

    def assessment(self, final: bool) -> Assessment:
        stages, snapshot, tol = self._stages, self._stages.snapshot, self._tol
        objective = snapshot.objective(self.penalty)
        gain, squares = self._parabola(snapshot.residual)
        error = self._error(objective, self._lower_bound(gain, squares, stages.norm))
        if not self._is_needed:
            return Assessment(None, None, None, error)
        if error < tol and min(stages.data.cells.shape) > _DEAR and self._clock.remaining() > 0:
            stages.norm = max(stages.norm, stages.full_norm(_LANCZOS * tol))  # The spare directions may miss one.
            error = self._error(objective, self._lower_bound(gain, squares, stages.norm))
        if final or error * self._doubt < _AIM * tol:
            # It is enough to prove the largest norm at which the bound still passes.
            wanted = objective * (1 - max(_AIM * tol, 1.1 * error * final))
            scale = 2 * wanted / (gain + math.sqrt(max(gain**2 - 2 * squares * wanted, 0.0)) or 1.0)
            slack = self.penalty / (scale * stages.norm) - 1 if scale * stages.norm > 0 else 1.0
            matrix = stages.data.prior.pulled_back(stages.data.cells, snapshot.residual)
            traits = min(matrix.shape) - min(stages.data.cells.shape)
            spectral = spectral_norm(matrix, stages.norm, max(slack, 0.0), self._clock, insist=final, traits=traits)
            self._proved = max(self._proved, self._lower_bound(gain, squares, spectral))
            self._doubt = min(2 * self._doubt, _MOST_DOUBT)  # If the proof failed, the next waits for a little more.
        gap = gap_between(objective, self._proved, self._rounding)
        proved = self._error(objective, objective - gap)
        self._errors.append(error)
        is_stalled = error < _NEAR and min(self._errors[-_STALL:]) > 0.5 * min(self._errors[:-_STALL], default=math.inf)
        if error < _BEYOND_SINGLE or is_stalled:
            stages.use_double()
        gap, squared = gap + self._rounding, self._unit**2
        return Assessment(
            snapshot, squared * objective, squared * gap, proved if final or proved <= tol else max(error, 1.01 * tol)
        )

    def assess(self, state: Step, final: bool) -> Assessment:
        return self.assessment(False)
