"""The nearest matrix with fixed entries: its two formulations, and its certificate."""

import math
from collections.abc import Iterator

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import dot, eigvalsh, norm
from trisplit.engines.splitting.map import Operators, Start, State
from trisplit.engines.step import Step
from trisplit.problems.nearest import pattern
from trisplit.problems.nearest.common import ConeTermination, InPrecision, solve, splitting_states, starting_point
from trisplit.problems.nearest.cone import ConeProjection
from trisplit.problems.nearest.dual import NearestDual, Pattern
from trisplit.solve.driver import Assessment, Run
from trisplit.solve.options import Options
from trisplit.solve.plan import nearest_by_newton
from trisplit.solve.result import Status, resume_of

_SPREAD = 1e4  # Weights this far apart still leave the light entries more digits than tol asks for.
_SAME = 1e-9  # Weights that differ by less are equal.
_LEAST_DIAGONAL = 0.25  # A smaller diagonal entry is raised rather than scaled.
_PSD_ROUNDING = 1e-14  # For each row.
_NEWTON_STEPS = 200  # Then the splitting takes over.
_ROUGH_STEPS = 12  # A longer run has an ill-conditioned problem, which needs double precision.
_PROMISING = 1.5  # The forecast of the gap errs on the high side, by up to about this factor.


def _row_weights(weights: Array) -> Array:
    """The v for which vᵢvⱼ is nearest the positive weights off the diagonal, in their logarithms."""
    known = (weights > 0) & ~np.eye(len(weights), dtype=bool)
    logs = np.log(np.where(known, weights, 1)).sum(axis=1)
    return np.asarray(np.exp(np.linalg.lstsq(known + np.diag(known.sum(axis=1)), logs)[0]))


class Repair(ConeTermination):
    """Minimise ½Σ weights·(Y − target)² over Y ⪰ 0 with fixed entries, where Y = X − floor·I.

    The lower bound minimises the objective minus ⟨S, Y⟩ entry by entry, since |Yᵢⱼ| ≤ 1 − floor. The default iterates
    on DYD, where D evens out the weights. If they are then all equal, the dual problem is smooth and small.
    """

    def __init__(
        self,
        matrix: Array,
        fixed: Array | None,
        weights: Array | float,
        floor: float,
        names: list[str],
        options: Options,
    ) -> None:
        self.room, self.floor, self.weights, self.fixed = 1 - floor, floor, weights, fixed
        self.target = self._scaled = matrix.copy()
        np.fill_diagonal(self.target, self.room)  # The diagonal adds a constant, which would loosen tol.
        basis, self._is_default, self._uneven = None, options.method is None, weights
        if fixed is not None:
            self.fixed = fixed = pattern.with_implied_entries(self.target, fixed, names)
            basis = pattern.face_of(self.target, fixed, names, floor)
            self._anchor, self._margin = pattern.interior_point(self.target, fixed, basis, options)
        if isinstance(weights, np.ndarray) and self._is_default and basis is None and weights.any():
            rows = _row_weights(weights)
            self.scale, self._uneven = np.sqrt(rows), weights / np.outer(rows, rows)
            self._scaled = self.target * np.outer(self.scale, self.scale)
            free = ~(np.eye(len(rows), dtype=bool) if fixed is None else fixed)
            self._uneven = 1.0 if np.abs(self._uneven[free] - 1).max(initial=0) < _SAME else self._uneven
        super().__init__(
            ConeProjection(self._scaled, in_single=self._is_default, basis=basis), self.target, options.tol
        )
        if isinstance(weights, np.ndarray) and weights.any():
            self._rounding *= float(np.median(weights[weights > 0]))
            # The rounding of heavy entries must not excuse an error in the light ones.
            self._least_rounding *= float(min(np.median(weights[weights > 0]), _SPREAD * weights[weights > 0].min()))
        self._impossible = False
        self._dual: NearestDual | None = None
        if nearest_by_newton(options, basis is None and np.ndim(self._uneven) == 0):
            even = self.scale is None and fixed is None
            self._dual = NearestDual(
                Pattern(fixed, len(matrix)), self._scaled, in_single=even and self.projection.in_single, even=even
            )
            self.first_test = 1

    def _impose(self, y: Array, values: Array) -> Array:
        """In place."""
        if self.fixed is None:
            np.fill_diagonal(y, values.diagonal())
        else:
            np.copyto(y, values, where=self.fixed)
        return y

    def _unscale(self, y: Array) -> Array:
        return np.asarray(
            (y if self.scale is None else y / np.outer(self.scale, self.scale)) + self.floor * np.eye(len(y))
        )

    def _operators(self) -> Operators:
        target, weights, largest = InPrecision(self._scaled), InPrecision(self._uneven), float(np.max(self._uneven))

        def gradient(y: Array) -> Array:
            return np.asarray(weights.like(y) * (y - target.like(y)))

        def merit(state: State) -> tuple[bool, float]:
            inside = (self._impose(state.x.copy(), self._scaled) == state.x).all()
            return bool(inside), dot(gradient(state.x), state.x - self._scaled)

        def with_h(v: Array, step: float) -> Array:
            return self._impose(v - gradient(v) * (step / (1 + step * weights.like(v))), target.like(v))

        if self._is_default:  # With h inside f's prox, the largest weight does not limit the step.
            positive = np.extract(np.asarray(self._uneven) > 0, self._uneven)
            step = 1 / math.exp(np.log(positive).mean()) if len(positive) else 1.0
            return Operators(with_h, self.projection, None, lambda: 0.0, unscale=self._unscale, step=step)
        return Operators(
            lambda v, step: self._impose(v.copy(), self._scaled),
            self.projection,
            gradient,
            lipschitz=lambda: largest,
            strong_convexity=lambda: float(np.min(self._uneven)),
            merit=merit,
            unscale=self._unscale,
            step=1.0,
            keep_step=True,
        )

    def _feasible(self, x: Array) -> Array | None:
        # Scaling rows and columns keeps X PSD, and so does raising a diagonal entry. But it would leave a face.
        if self.projection.basis is None:
            scale = 1 / np.sqrt(np.maximum(x.diagonal() / self.room, _LEAST_DIAGONAL))
            x *= np.outer(scale, scale)
            np.fill_diagonal(x, self.room)
        if self.fixed is None:
            return x
        point = self._impose(x.copy(), self.target)
        damage = min(norm(point - x), float(np.abs(point - x).sum(axis=1).max()))
        if self._margin > 0:
            return self._impose(point + damage / (damage + self._margin) * (self._anchor - point), self.target)
        return point if eigvalsh(point)[0] >= -_PSD_ROUNDING * len(x) else None

    def certify(self, x: Array, multiplier: Array) -> tuple[Array, float, float]:
        x, multiplier, weights = x.astype(float, copy=False), multiplier.astype(float, copy=False), self.weights
        point = self._feasible(x)
        if point is None:
            assert self.fixed is not None
            self._impossible = pattern.rules_out(multiplier, self.target, self.fixed)
            return self._impose(x, self.target), math.inf, math.inf
        least = self.target + (np.nan_to_num(multiplier / weights) if np.ndim(weights) else multiplier)
        self._impose(np.clip(least, -self.room, self.room, out=least), self.target)
        change, overlap = point - self.target, dot(multiplier, least)
        objective = 0.5 * dot(change, weights * change if np.ndim(weights) else change)
        # The objective less the Lagrangian's least value, in a form that does not cancel.
        change += least
        change -= self.target
        np.subtract(point, least, out=least)
        return point, objective, 0.5 * dot(least, weights * change if np.ndim(weights) else change) + overlap

    def assess(self, state: Step, final: bool) -> Assessment:
        if self._dual is None or state.x.ndim == 2:
            return super().assess(state, final)
        spectrum, miss = self._dual.spectrum(state.x), self._dual.gradient_at(state.x)
        if self._dual.in_single and not final:
            # Rescaling the diagonal is what opens the gap, and the dual value stands for the objective.
            values = spectrum.values.astype(float)
            rows = np.square(spectrum.vectors) @ np.square(np.maximum(spectrum.values, 0))
            objective = 0.5 * (np.sum(np.minimum(values, 0) ** 2) - dot(state.x, state.x))
            forecast = dot(miss**2, rows) / (4 * self.room**2 * objective) if objective > 0 else 1.0
            if forecast > _PROMISING * self._tol:
                return Assessment(None, None, None, forecast)
        return self.assessment(*spectrum.parts(self.scale), norm(miss))

    def diagnose(self, state: Step, iteration: int) -> tuple[Status, str] | None:
        if not self._impossible:
            return None
        return (Status.INFEASIBLE, "Infeasible: no correlation matrix has these fixed entries. Free some of them")

    def _steps(self, options: Options) -> Iterator[Step]:
        start, dual, y = starting_point(Start(self._scaled), options), self._dual, resume_of(options.warm_start)
        if dual is not None:
            y = y if isinstance(y, np.ndarray) and y.shape == dual.levels.shape else np.zeros(len(dual.levels))
            states = dual.steps(y, options.clock, lambda y: self._unscale(dual.spectrum(y).parts()[0]))
            for count, state in zip(range(_NEWTON_STEPS), states):
                yield state
                dual.in_single &= count < _ROUGH_STEPS and norm(dual.gradient_at(state.x)) > (
                    self.projection.noise or 0.0
                )
        yield from splitting_states(self._operators(), start, self, options)

    def run(self, options: Options) -> tuple[Array, Run, float]:
        """The correlation matrix, how the run ended, and how far the matrix is from the cone."""
        run = solve(self._steps(options), self, options, len(self.target))
        x = run.assessment.x if run.assessment else self._impose(np.zeros_like(self.target), self.target)
        violation = norm(np.minimum(eigvalsh(x), 0)) if run.assessment is None or run.assessment.gap is None else 0.0
        np.fill_diagonal(np.clip(x, -1, 1, out=x), 1.0)
        return x, run, violation
