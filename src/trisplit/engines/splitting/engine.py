"""The splitting as an engine for any sum."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

from trisplit._checks import Array
from trisplit.engines.splitting.default import Accelerated
from trisplit.engines.splitting.dual import Dual
from trisplit.engines.splitting.formulation import Formulation, formulate
from trisplit.engines.splitting.map import SPLITTING, Method, State
from trisplit.linalg.clock import CALL, PASS
from trisplit.model.form import Form
from trisplit.model.problem import Problem
from trisplit.terms.data_fit import running_gradient

_PASSES = 20  # Over the variable in one evaluation, by the map and the extrapolation.


class WarmStart(NamedTuple):
    """What a run leaves for the next: a multiplier for each atom, and its step."""

    duals: list[Array]
    step: float | None


class Splitting:
    """``method`` is one of the paper's, which gets the problem as the paper writes it; or ``None`` for the default."""

    name = SPLITTING

    def __init__(self, problem: Problem, method: Method | None, x: Array, earlier: WarmStart | None = None) -> None:
        self._problem, self._method, self._x, self._earlier = problem, method, x, earlier

    @staticmethod
    def supports(form: Form) -> bool:
        """Every term has a prox or a gradient."""
        return True

    @staticmethod
    def step_cost(form: Form) -> float:
        return form.sweep_cost + _PASSES * (2 * CALL + PASS * form.size)

    @functools.cached_property
    def formulation(self) -> Formulation:
        problem, roles = self._problem, self._problem.roles
        if self._method is not None:
            return formulate(roles, problem.form.precision)
        if (weights := problem.diagonal_hessian()) is not None:
            return Dual(roles, weights)
        quick = None if roles.h is None else running_gradient(roles.h)
        formulation = formulate(roles, problem.form.precision, problem.splitting_scale(), quick)
        formulation.operators.steepens = any(atom.steepens for atom in problem.form.atoms)
        return formulation

    def steps(self) -> Iterator[State]:
        earlier = self._earlier
        duals = None if earlier is None else self._problem.prox_duals(earlier.duals)
        start = self.formulation.start(self._x, duals, None if earlier is None else earlier.step)
        return self.formulation.states(self._method or Accelerated(), start)
