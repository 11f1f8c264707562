"""Any engine's step on a sum, read as a primal-dual point."""

import numpy as np

from trisplit._checks import Array
from trisplit.engines.splitting.map import State
from trisplit.engines.step import Step
from trisplit.model.form import PrimalDual
from trisplit.model.problem import Problem


def primal_dual(problem: Problem, step: Step) -> PrimalDual:
    """After a splitting step, the smooth atoms' entries are left for the caller to fill in."""
    if isinstance(step, State):
        x, count = step.unscale(step.x), len(problem.form.atoms)
        unfilled = PrimalDual(x, [x] * count, [x] * count)
        return problem.with_subgradients(unfilled, step.operators.formulation.subgradients(step))
    iterate: PrimalDual = step.iterate
    g = problem.roles.g
    if g is None or g.term.smooth or not hasattr(step.source, "prox_steps"):
        return iterate
    # Such an iterate meets g only in the limit. One prox puts it in g's domain, and makes its zeros exact.
    subgradient = sum(problem.form.atoms[index].adjoint(iterate.duals[index]) for index in problem.in_g)
    wanted = step.source.prox_steps(problem.in_g) if problem.in_g else 1.0
    pattern = g.term.step_pattern(wanted + np.zeros(iterate.x.shape))
    size = float(np.min(wanted)) if pattern is None else pattern
    return PrimalDual(g.term.prox_at(iterate.x + size * subgradient, size), iterate.points, iterate.duals)


def with_gradients(problem: Problem, step: Step) -> PrimalDual:
    return problem.form.with_gradients(primal_dual(problem, step))


def point_of_f(problem: Problem, step: Step) -> Array | None:
    """The splitting's y, if g is a barrier and f no constraint. It is then feasible as a rule, and has f's zeros."""
    roles = problem.roles
    if not isinstance(step, State) or problem.has_given_roles or roles.lifted or len(roles.f) != 1 or roles.g is None:
        return None
    is_barrier = roles.g.term.constrains and not any(member.indicator for member in roles.g.members)
    return step.unscale(step.y) if is_barrier and not roles.f[0].term.constrains else None
