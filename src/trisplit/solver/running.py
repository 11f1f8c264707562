"""A problem's states: the splitting's, and the finish's where it pays."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

from trisplit._checks import Array
from trisplit.methods.dual import Dual
from trisplit.methods.formulation import Formulation, formulate
from trisplit.methods.splitting import State
from trisplit.newton.choice import Algebra
from trisplit.newton.finish import Plan, with_finish
from trisplit.solver.options import Options
from trisplit.solver.problem import Problem
from trisplit.terms.data_fit import running_gradient


class Resume(NamedTuple):
    """What a run leaves for a warm start: a multiplier for each block, and its step."""

    duals: list[Array]
    step: float | None


class Course:
    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self._options, self.algebra = problem, options, Algebra(problem.form, options.clock)

    @functools.cached_property
    def formulation(self) -> Formulation:
        problem, roles = self.problem, self.problem.roles
        if self._options.method is not None:
            return formulate(roles, problem.form.precision)
        if (weights := problem.parabola_weights()) is not None:
            return Dual(roles, weights)
        quick = None if roles.h is None else running_gradient(roles.h)
        return formulate(roles, problem.form.precision, problem.splitting_scale(), quick)

    def states(self, x: Array, earlier: Resume | None, plan: Plan | None) -> Iterator[State]:
        problem, options = self.problem, self._options
        start = self.formulation.start(x, earlier and problem.piece_duals(earlier.duals), earlier and earlier.step)
        states = self.formulation.states(options.rule, start)
        if plan is None:
            return states
        return with_finish(states, self.algebra, problem.complete_pairs, plan)
