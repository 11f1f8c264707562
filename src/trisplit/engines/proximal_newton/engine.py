"""Each step minimises the fit's quadratic model plus the penalty, and searches the line to that minimiser.

The model takes only the entries that are free or most want to move. It is minimised by coordinate descent (Yuan, Ho
and Lin, 2012), with Newton's steps on the face that this finds, which make the answer exact.
"""

import math
from collections.abc import Iterator

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import DOUBLE, ROUNDING
from trisplit.engines.proximal_newton.subproblem import Subproblem
from trisplit.engines.step import Step, second_order_step
from trisplit.model.form import PrimalDual
from trisplit.model.problem import Problem
from trisplit.model.roles import Subgradient
from trisplit.model.separable_fit import SeparableFit

_SMALLEST = 10_000  # Entries of the matrix. On fewer, the splitting is over about as soon.
_FIRST_SIZE = 100  # Entries that may join the model at once. With more that are free, as many again may.
_ALL_COLUMNS = 200  # Up to this many, choosing saves less than copying the chosen ones costs.
_WIDEST = 500  # Times the number of columns: the squared size of a dense Hessian that costs as much as 25 sweeps.
_FORCING = 0.1  # What a model's solve does to the KKT residual, while entries are still joining.
_LAST_FORCING = 1e-3
_ARMIJO, _SHORTEST = 1e-4, 1e-8
# A share of the loss's greatest curvature is added to each row's, as far out that may be 0. It follows the line search.
_FIRST_DAMPING, _LEAST_DAMPING, _DAMPING_FACTOR = 1e-2, 1e-10, 10
_MARGIN = 0.3  # Of tol: the estimated gap at which the stopping test is run.
_MOST_STEPS, _MOST_TESTS = 100, 5
_NARROW, _MOST_INNER_STEPS = 8, 4  # A model with under an eighth of the columns gets so many more steps.


class ProximalNewton:
    """``x`` is its latest point, for whatever engine follows it."""

    name = "proximal Newton"

    def __init__(self, problem: Problem, fit: SeparableFit, x: Array, tol: float) -> None:
        self._problem, self._index, self._penalty, self._tol = problem, fit.place, fit.penalty, tol
        self._fit, self.x = problem.form.atoms[fit.place], np.clip(x, fit.penalty.lower, fit.penalty.upper)
        assert self._fit.K is not None
        self._subproblem = Subproblem(self._fit.K.by_columns)
        self._is_sparse = not isinstance(self._fit.K.by_columns, np.ndarray)
        self._largest = math.inf if self._is_sparse else math.sqrt(_WIDEST * len(x))
        self._greatest, self._damping = np.asarray(self._fit.row_curvature), _FIRST_DAMPING
        self._weights: Array | None = None

    @staticmethod
    def supports(problem: Problem) -> SeparableFit | None:
        """The sum as this engine takes it, if it can."""
        form, roles = problem.form, problem.roles
        if roles.f or roles.g is None or not roles.g.term.entrywise or len(form.shape) > 1:
            return None
        fits = [atom for atom in form.atoms if atom.K is not None and atom.K.cost >= _SMALLEST and atom.smooth]
        return SeparableFit.of(form) if len(fits) == 1 and fits[0].row_curvature is not None else None

    def _iterate(self, image: Array, slopes: Array, subgradient: Array, steps: Array) -> PrimalDual:
        """``subgradient`` is that of the whole penalty, of which the smooth atoms take their part."""
        x, atoms, g = self.x, self._problem.form.atoms, self._problem.roles.g
        assert g is not None
        iterate = PrimalDual(x, [image] * len(atoms), [slopes] * len(atoms))
        for index, atom in enumerate(atoms):
            if atom.smooth and index != self._index:
                iterate.points[index] = atom.image(x)
                iterate.duals[index] = atom.term.gradient_at(iterate.points[index])
                subgradient = subgradient - atom.adjoint(iterate.duals[index])
        return self._problem.with_subgradients(iterate, [Subgradient(g, x, subgradient, steps)])

    def _chosen(self, is_free: Array, violations: Array) -> tuple[Array, bool]:
        """The entries of the next model, and whether they hold all that want to move."""
        if len(is_free) <= _ALL_COLUMNS:
            return np.arange(len(is_free)), True
        joining, room = np.flatnonzero((violations > 0) & ~is_free), max(_FIRST_SIZE, int(is_free.sum()))
        is_chosen = is_free.copy()
        is_chosen[joining if len(joining) <= room else joining[np.argpartition(-violations[joining], room)[:room]]] = (
            True
        )
        return np.flatnonzero(is_chosen), len(joining) <= room

    def _line_search(
        self, image: Array, slopes: Array, entries: Array, best: Array, value: float
    ) -> tuple[float, Array]:
        """The share of the step, and the change of the image. ``value`` is the loss at the image."""
        start, penalty = self.x[entries], self._penalty.on(entries)
        change, before = self._subproblem.image(best - start), penalty.value(start)
        promised, share = float(slopes @ change) + penalty.value(best) - before, 1.0
        rounding = ROUNDING * DOUBLE * (abs(value) + abs(before))
        while share > _SHORTEST and not self._fit.term.constant_hessian:
            after = self._fit.term.value_at(image + share * change) + penalty.value(start + share * (best - start))
            if after <= value + before + _ARMIJO * share * promised + rounding:
                break
            share /= 2
        return share, change

    def _forcing(self, is_complete: bool) -> float:
        """Each further digit costs sweeps of sparse columns the same, but is all but free with a dense Hessian."""
        if self._is_sparse or not is_complete:
            return _FORCING
        return 0.0 if self._fit.term.constant_hessian else _LAST_FORCING

    def _step_on(
        self, entries: Array, image: Array, slopes: Array, gradient: Array, value: float, wanted: float
    ) -> tuple[float, Array]:
        """Moves these entries of x. Returns the share of the full step, and the new image."""
        is_quadratic, start = self._fit.term.constant_hessian, self.x[entries]
        if self._weights is None or not is_quadratic:
            damping = 0 if is_quadratic else self._damping * self._greatest
            self._weights = self._fit.hessian(image, 1.0).diagonal + damping
        best = self._subproblem.minimiser(start, slopes, self._weights, gradient, self._penalty.on(entries), wanted)
        share, change = self._line_search(image, slopes, entries, best, value)
        if share == 1:
            self.x[entries], self._damping = best, max(self._damping / _DAMPING_FACTOR, _LEAST_DAMPING)
        else:
            self.x[entries] = start + share * (best - start)
            self._damping = max(self._damping * _DAMPING_FACTOR, _FIRST_DAMPING)
        return share, image + share * change

    def steps(self) -> Iterator[Step]:
        fit, penalty, loss = self._fit, self._penalty, self._fit.term
        curvatures = np.where(fit.column_squares > 0, fit.column_squares, fit.column_squares.mean() or 1.0)
        lengths, image, before = np.sqrt(curvatures), fit.image(self.x), self.x
        share, tests = 1.0, 0
        for count in range(_MOST_STEPS):
            x, slopes, value = self.x, loss.gradient_at(image), loss.value_at(image)
            gradient, (least, most) = fit.adjoint(slopes), penalty.subdifferential(x)
            subgradient = np.clip(-gradient, least, most)
            violations = np.abs(gradient + subgradient) / lengths
            residual, size = float(violations.max()), abs(value + penalty.value(x))
            if not math.isfinite(residual + size):
                return
            # The gap is about what the residual does to the objective over a move as long as x.
            enough = _MARGIN * self._tol * size / (lengths @ np.abs(x) + math.sqrt(size) or 1.0)
            enough = max(enough * _LAST_FORCING**tests, ROUNDING * DOUBLE * float(np.max(lengths * np.abs(x))))
            tests += residual <= enough
            if count or tests:
                iterate = self._iterate(image, slopes, subgradient, 1 / curvatures)
                yield second_order_step(self, before, x, share, iterate, residual <= enough)
            entries, is_complete = self._chosen(least == most, violations)
            if tests >= _MOST_TESTS or share <= _SHORTEST or not 0 < len(entries) <= self._largest:
                return
            forcing = self._forcing(is_complete)
            before, self.x, wanted = x, x.copy(), max(forcing * residual, _FORCING * enough)
            self._subproblem.choose(entries)
            share, image = self._step_on(entries, image, slopes, gradient[entries], value, wanted)
            # On a few columns, further steps cost less than the next gradient in all of them.
            is_narrow = not loss.constant_hessian and _NARROW * len(entries) < len(x)
            for _ in range(_MOST_INNER_STEPS * is_narrow):
                slopes, (least, most) = loss.gradient_at(image), penalty.on(entries).subdifferential(self.x[entries])
                gradient = self._subproblem.gradient(slopes)
                left = float(np.max(np.abs(gradient + np.clip(-gradient, least, most)) / lengths[entries]))
                if not left > wanted or share <= _SHORTEST:
                    break
                inner = max(_LAST_FORCING * left, wanted)
                share, image = self._step_on(entries, image, slopes, gradient, loss.value_at(image), inner)
