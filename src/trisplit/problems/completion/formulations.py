"""Completion on the splitting core: g is the nuclear norm, and f and h are the bounds and the data.

The default method puts the data into f's prox, which frees the step from 2/L: sparse data want a step
near 1/density. The paper's methods get the paper's roles.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import dot, norm
from trisplit.engines.splitting.map import Operators, Start, State
from trisplit.engines.step import Step
from trisplit.problems.completion.certificate import Certificate, Dual, Problem
from trisplit.problems.completion.low_rank import LowRank, SparsePlusLowRank
from trisplit.problems.completion.observations import Cells
from trisplit.problems.completion.thresholding import Thresholder
from trisplit.solve.driver import Assessment, Termination
from trisplit.solve.options import Options

LARGEST_DENSE = 10_000_000  # Cells. Beyond it iterates are factored, and bounds apply to predictions only.


class _Formulation(Termination):
    """Large problems start in single precision. The certificate is always worked out in double."""

    first_test = 3
    patience = 0.25
    keeps_step = False
    operators: Operators

    def __init__(self, problem: Problem, options: Options, thresholder: Thresholder, proof: bool) -> None:
        self._problem, self._cells, self._options = problem, problem.cells, options
        self._thresholder, self._certificate = (thresholder, Certificate(problem, thresholder, options, proof))
        self._tuned = options.method is None
        density = len(self._cells.values) / math.prod(self._cells.shape)
        self._step = max(1.0, (0.1 if problem.bounds is None else 0.6) / density)
        self._latest = LowRank(*(np.zeros((size, 0)) for size in self._cells.shape))
        single = self._tuned and math.prod(self._cells.shape) > 100_000 and 1e-8 < norm(self._cells.values) < 1e12
        self._set_precision(np.float32 if single else np.float64)
        self._error = math.inf

    def _set_precision(self, dtype: Any) -> None:
        self._dtype = dtype

    def _iterate(self, start: Start) -> Iterator[State]:
        for iteration, state in enumerate(self._options.rule.states(self.operators, start)):
            yield state
            if self._dtype == np.float32 and state.accepted:
                rounding = 2e-6 * math.sqrt(self.operators.inner(state.z, state.z))
                if self._error < 1e-5 or iteration > 300 or state.residual < rounding:
                    break
        start = Start.after(state)
        self._set_precision(np.float64)
        if isinstance(start.x, np.ndarray):
            start.x, start.subgradient = start.x.astype(float), np.asarray(start.subgradient, float)
        yield from self._options.rule.states(self.operators, start)

    def _merit(self, state: State) -> tuple[bool, float]:
        miss = self._latest.at(self._cells.rows, self._cells.columns) - self._cells.values
        inside = self._problem.bounds is None or bool((state.y == state.v).all())
        return inside, 0.5 * dot(miss, miss) + self._problem.penalty * self._latest.nuclear_norm()

    def _first_subgradient(self, point: LowRank) -> Array:
        """The residual at an earlier solution, cut down to the size of a subgradient at this penalty."""
        residual = self._cells.values - point.at(self._cells.rows, self._cells.columns)
        if point.rank == 0 or self._thresholder.left.shape[1] == 0:
            return np.zeros_like(residual)
        size = self._thresholder.spectral_norm_from_below(self._cells.sparse(residual))
        return np.asarray(residual * min(1.0, self._problem.penalty / (size or 1.0)))


class Dense(_Formulation):
    """Dense iterates, with the bounds as a constraint."""

    def __init__(self, problem: Problem, options: Options, thresholder: Thresholder, proof: bool) -> None:
        super().__init__(problem, options, thresholder, proof)
        cells = self._cells
        self._places = cells.rows.astype(np.intp) * cells.shape[1] + cells.columns
        self.operators = Operators(
            self._prox_f,
            self._threshold,
            None if self._tuned else self._gradient,
            lipschitz=lambda: float(not self._tuned),
            merit=self._merit,
            step=self._step,
        )

    def _set_precision(self, dtype: Any) -> None:
        self._dtype, (height, width) = dtype, self._cells.shape
        self._limits: tuple[Any, ...] = self._problem.limits_at(np.arange(height)[:, None], np.arange(width))
        if self._problem.bounds is not None:
            uniform = not (self._problem.baseline.rows.any() or self._problem.baseline.columns.any())
            self._limits = tuple(np.asarray(a[0, 0] if uniform else a, dtype) for a in self._limits)

    def _threshold(self, w: Array, step: float) -> Array:
        def times(block: Array, transposed: bool) -> Array:
            return np.asarray((block.T @ w).T if transposed else w @ block)

        self._latest = self._thresholder(times, step * self._problem.penalty, w.dtype)
        return np.asarray(self._latest.left @ self._latest.right.T)

    def _gradient(self, x: Array) -> Array:
        gradient = np.zeros_like(x)
        gradient.ravel()[self._places] = x.take(self._places) - self._cells.values
        return gradient

    def _prox_f(self, v: Array, step: float) -> Array:
        y = v.copy()
        if self._tuned:
            y.ravel()[self._places] = (v.take(self._places) + step * self._cells.values) / (1 + step)
        return y if self._problem.bounds is None else np.clip(y, *self._limits, out=y)

    def states(self, point: LowRank) -> Iterator[State]:
        x = (point.left @ point.right.T).astype(self._dtype)
        subgradient = np.zeros_like(x)
        subgradient.ravel()[self._places] = self._first_subgradient(point)
        return self._iterate(Start(x, subgradient))

    def _within_bounds(self, point: LowRank) -> LowRank:
        """Draw each offending column towards a constant inside the bounds.

        Clipping would be nearer, but of full rank: the nuclear norm pays far more for that.
        """
        bounds, baseline = self._problem.bounds, self._problem.baseline
        if bounds is None:
            return point
        left, right = point.left.astype(float), point.right.astype(float)
        # Widened so that their product is baseline + point − centre.
        margin = min(0.5 * (bounds[1] - bounds[0]), float(np.abs(self._cells.values).max()) or 1.0)
        centre = min(max(baseline.mean + self._cells.values.mean(), bounds[0] + margin), bounds[1] - margin)
        extra_left = np.column_stack([baseline.rows, np.ones(len(left))])
        extra_right = np.column_stack([np.ones(len(right)), baseline.columns + baseline.mean - centre])
        left, right = np.hstack([left, extra_left]), np.hstack([right, extra_right])
        around_centre = left @ right.T
        reach = np.maximum(
            around_centre.min(axis=0) / (bounds[0] - centre), around_centre.max(axis=0) / (bounds[1] - centre)
        )
        if reach.max() <= 1:
            return point
        right /= np.maximum(reach, 1)[:, None]
        right[:, -2:] -= extra_right
        return LowRank(left, right)

    def assess(self, state: Step, final: bool) -> Assessment:
        assert isinstance(state, State)
        # `_latest` belongs to the newest state. If this is an older one, both are still valid to certify.
        slopes = (state.y - state.v) / state.step
        if state.qx is not None:
            slopes -= state.qx
        dual = Dual(slopes.take(self._places).astype(float))
        if self._problem.bounds is not None:
            slopes.ravel()[self._places] = 0
            places = np.flatnonzero(slopes != 0)
            dual.active = Cells(*np.divmod(places, slopes.shape[1]), slopes.take(places).astype(float), slopes.shape)
        feasible = self._within_bounds(self._latest)
        observed = (feasible.left.astype(float) @ feasible.right.T).take(self._places)
        assessment = self._certificate.assess(feasible, self._latest.rank, observed, dual, final)
        self._error = assessment.error
        return assessment


class Factored(_Formulation):
    """Iterates that are sparse plus low-rank. There are no bounds."""

    def __init__(self, problem: Problem, options: Options, thresholder: Thresholder, proof: bool) -> None:
        super().__init__(problem, options, thresholder, proof)
        self.operators = Operators(
            self._prox_f if self._tuned else None,
            self._threshold,
            None if self._tuned else self._gradient,
            lipschitz=lambda: float(not self._tuned),
            merit=self._merit,
            inner=SparsePlusLowRank.inner,
            step=self._step,
            keep_step=True,
        )

    def _threshold(self, w: SparsePlusLowRank, step: float) -> SparsePlusLowRank:
        self._latest = self._thresholder(w.times, step * self._problem.penalty, self._dtype)
        return SparsePlusLowRank(self._cells, {self._latest: 1.0}, None)

    def _gradient(self, x: SparsePlusLowRank) -> SparsePlusLowRank:
        miss = x.observed()
        miss -= self._cells.values
        return SparsePlusLowRank(self._cells, {}, miss)

    def _prox_f(self, v: SparsePlusLowRank, step: float) -> SparsePlusLowRank:
        return v - step / (1 + step) * self._gradient(v)

    def states(self, point: LowRank) -> Iterator[State]:
        x = SparsePlusLowRank(self._cells, {LowRank(point.left, point.right): 1.0}, None)
        subgradient = SparsePlusLowRank(self._cells, {}, self._first_subgradient(point))
        return self._iterate(Start(x, subgradient))

    def assess(self, state: Step, final: bool) -> Assessment:
        assert isinstance(state, State)
        slopes = (1 / state.step) * (state.y - state.v) if state.qx is None else -1.0 * state.qx
        point = self._latest
        assessment = self._certificate.assess(
            point, point.rank, point.observed(self._cells), Dual(slopes.sparse), final
        )
        self._error = assessment.error
        return assessment
