"""A term plus the squared distance to a point is that term's prox, so one call solves it."""

from collections.abc import Iterator

import numpy as np

from trisplit._checks import Array
from trisplit.engines.step import Step, second_order_step
from trisplit.model.form import PrimalDual
from trisplit.model.problem import Problem
from trisplit.model.roles import Subgradient
from trisplit.terms.function import StepSize


class OneProx:
    name = "one prox"

    def __init__(self, problem: Problem, x: Array) -> None:
        self._problem, self._x = problem, x

    @staticmethod
    def supports(problem: Problem) -> bool:
        """The smooth part is a parabola in each entry, and of one curvature unless the prox takes a step for each."""
        roles, smooth = problem.roles, [atom for atom in problem.form.atoms if atom.smooth]
        if roles.f or roles.g is None or roles.h is None:
            return False
        if not all(atom.K is None and atom.term.entrywise and atom.term.constant_hessian for atom in smooth):
            return False
        curvature = OneProx._curvature(problem)
        return bool(np.min(curvature) > 0 and (roles.g.term.entrywise or np.ptp(curvature) == 0))

    @staticmethod
    def _curvature(problem: Problem) -> StepSize:
        return sum(atom.row_curvature for atom in problem.form.atoms if atom.smooth and atom.row_curvature is not None)

    def steps(self) -> Iterator[Step]:
        problem, g, h = self._problem, self._problem.roles.g, self._problem.roles.h
        assert g is not None
        assert h is not None
        curvature, shape = self._curvature(problem), problem.form.shape
        step = 1 / float(np.max(curvature)) if np.ptp(curvature) == 0 else 1 / curvature + np.zeros(shape)
        center = -step * h.gradient_at(np.zeros(shape))
        x, count = g.term.prox_at(center, step), len(problem.form.atoms)
        iterate = problem.with_subgradients(
            PrimalDual(x, [x] * count, [x] * count), [Subgradient(g, x, (center - x) / step, step)]
        )
        yield second_order_step(self, self._x, x, 1.0, problem.form.with_gradients(iterate), True)
