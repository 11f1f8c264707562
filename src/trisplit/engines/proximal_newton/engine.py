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


class ProximalNewton:
    """``x`` is its latest point, for whatever engine follows it."""

    name = "proximal Newton"

    def __init__(self, problem: Problem, fit: SeparableFit, x: Array, tol: float) -> None:
        self._problem, self._index, self._penalty, self._tol = problem, fit.place, fit.penalty, tol
        self._fit, self.x = problem.form.atoms[fit.place], np.clip(x, fit.penalty.lower, fit.penalty.upper)
        assert self._fit.K is not None
        self._subproblem = Subproblem(self._fit.K.by_columns)
        self._largest = math.sqrt(_WIDEST * len(x)) if isinstance(self._fit.K.by_columns, np.ndarray) else math.inf
        self._greatest = np.asarray(self._fit.row_curvature)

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

    def steps(self) -> Iterator[Step]:
        fit, penalty, loss = self._fit, self._penalty, self._fit.term
        curvatures = np.where(fit.column_squares > 0, fit.column_squares, fit.column_squares.mean() or 1.0)
        lengths, image, before = np.sqrt(curvatures), fit.image(self.x), self.x
        share, damping, tests, weights = 1.0, _FIRST_DAMPING, 0, None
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
            if weights is None or not loss.constant_hessian:
                weights = fit.hessian(image, 1.0).diagonal + (0 if loss.constant_hessian else damping * self._greatest)
            forcing = _LAST_FORCING if is_complete else _FORCING
            wanted = (
                _FORCING * enough
                if is_complete and loss.constant_hessian
                else max(forcing * residual, _FORCING * enough)
            )
            self._subproblem.choose(entries)
            best = self._subproblem.minimiser(
                x[entries], slopes, weights, gradient[entries], penalty.on(entries), wanted
            )
            share, change = self._line_search(image, slopes, entries, best, value)
            damping = (
                max(damping / _DAMPING_FACTOR, _LEAST_DAMPING)
                if share == 1
                else max(damping * _DAMPING_FACTOR, _FIRST_DAMPING)
            )
            before, self.x, image = x, x.copy(), image + share * change
            self.x[entries] = best if share == 1 else x[entries] + share * (best - x[entries])
