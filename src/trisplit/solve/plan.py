"""Which engine runs, and why.

The choices rest on a model of costs, so that runs repeat exactly; only a time limit can rule an engine out by the
clock. A ready-made problem asks the function for its kind below, and then starts those engines on its own formulation.
The stopping test may also use an engine, to project a point or to seek a certificate, but that moves no iterate.
``options.explain`` only records a reason, which is shown if that engine takes a step.

| Problem                  | When                                         | Engine                                   |
|--------------------------|----------------------------------------------|------------------------------------------|
| any                      | a ``method`` is given                        | splitting by that method, and no other   |
| a sum of terms           | one term and a squared distance              | one prox                                 |
|                          | one large data fit, with entrywise kinks     | proximal Newton, while few entries move  |
|                          | it is wide, and starts with most entries 0   | the rows below, on a working set         |
|                          | a semidefinite program that is cheap by it   | interior point at once, then as below    |
|                          | otherwise, at first                          | splitting                                |
|                          | the splitting is forecast to cost more, and  |                                          |
|                          |   it is an LP or QP that can be factorised   | interior point, then as below            |
|                          |   a cone program with a linear cost          | interior point on its conic form         |
|                          |   otherwise                                  | augmented Lagrangian (Newton, if smooth) |
|                          |     and that is slow                         | interior point on its conic form         |
| a portfolio by variance  | up to 128 assets, or from a nearby solution  | active set                               |
|                          | more assets                                  | splitting for a guess, then active set   |
|                          | a factor model with few factors              | dual Newton between those two            |
|                          | the active set fails on four such guesses    | as a sum of terms                        |
| any other portfolio      | always                                       | as a sum of terms                        |
| few assets, none small   | always                                       | branch and bound over those above        |
| risk parity              | bounds cut off the free answer               | coordinate descent                       |
| nearest correlation      | its dual is smooth                           | semismooth Newton (augmented Lagrangian) |
| any nearest matrix       | otherwise, or if Newton's method stalls      | splitting                                |
| matrix completion        | the paper's problem, if it fits              | splitting                                |
|                          | other priors, or too many cells              | splitting sets the rank, L-BFGS between  |
|                          | clicks                                       | one eigendecomposition                   |
| a normal model with gaps | always                                       | EM                                       |
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from trisplit._checks import Array
from trisplit.engines.active_set.engine import ActiveSetMethod
from trisplit.engines.augmented_lagrangian import AugmentedLagrangian
from trisplit.engines.dual_newton import DualNewton
from trisplit.engines.interior_point.engine import InteriorPoint
from trisplit.engines.interior_point.lifted import ConicInteriorPoint
from trisplit.engines.lbfgs import LBFGS
from trisplit.engines.one_prox import OneProx
from trisplit.engines.proximal_newton.engine import ProximalNewton
from trisplit.engines.splitting.engine import Splitting, WarmStart
from trisplit.engines.splitting.map import SPLITTING
from trisplit.engines.step import Step
from trisplit.kkt.choice import KKTChoice, choosing_cost
from trisplit.kkt.solver import SWEEPS_PER_STEP, KKTSolver
from trisplit.linalg.curvature import Curvature
from trisplit.model.form import PrimalDual
from trisplit.model.problem import Problem
from trisplit.model.quadratic_program import QuadraticProgram
from trisplit.solve.iterates import with_gradients
from trisplit.solve.memory import Memory
from trisplit.solve.options import Options
from trisplit.solve.working_set import WorkingSet

_FIRST_REVIEW = 12  # Evaluations of the splitting map. Fewer say nothing about its rate.
_GIVEN_ROLES_REVIEW = 1000  # Whoever fixes the roles wants the splitting, so it gets a long run first.
PROGRAM_REVIEW = 4  # The splitting hardly ever finishes a portfolio's linear program, so these only set the scales.
_DECADES = 7.0  # By which the splitting's residual has to fall, as a rule.
_LEAST_OUTLAY = 0.05  # Of the other engine's cost. Until the splitting has used this much, its rate is not believed.
_OUTLAY_ON_MATRICES = 0.5
_RETRY = 4  # An engine that stalled is tried again when the splitting has run this many times as long.
_DISTRUST = 4  # The most that the splitting may spend, in units of its rival's cost.
_ITERATIVE = 4  # Without a factorisation, an engine needs this many times the steps.
# Evaluations that the splitting seldom ends a semidefinite program in: on two sets, and on a product space.
_SPLITTING_ON_MATRICES = 300, 3000
_UNCURVED = 10  # With no curvature and no factorisation to lean on, Newton's steps are this many times as many.
_SLOW_NEWTON = 40  # Steps of the augmented Lagrangian, after which the sum is tried as a cone program.
_RUNAWAY = 1e100  # An engine that takes such a step is given up, and proves nothing about the problem.
GUESSING_EVALUATIONS = 2  # Of the splitting map, for a first guess at a portfolio's active set.


def _is_by_method(options: Options) -> bool:
    if options.method is not None:
        options.explain(SPLITTING, f"the method {options.method!r} was given")
    return options.method is not None


class SumPlan:
    """For a sum of terms. With ``splitting_only`` there is no objective for another engine to descend."""

    def __init__(self, problem: Problem, options: Options, *, splitting_only: bool = False) -> None:
        self.problem, self.kkt, self._options = problem, KKTChoice(problem.form, options.clock), options
        self.hands_over = not (_is_by_method(options) or splitting_only)
        self.splitting: Splitting | None = None  # The latest.
        self.working_set: WorkingSet | None = None
        self._conic: ConicInteriorPoint | None = None
        self._conic_ruled_out = 0.0  # It is known to take more than these seconds, or it has had its turn.
        self._is_at_an_end = False
        self.has_factorised = False  # Whether an engine has used the KKT solver.

    def steps(self, x: Array, earlier: WarmStart | None = None, *, is_known_program: bool = False) -> Iterator[Step]:
        """``is_known_program`` says that the splitting is known to be slow if this is a linear or quadratic program."""
        problem, options = self.problem, self._options
        if is_known_program and problem.form.is_quadratic_program:
            return self._splitting_first(x, earlier, PROGRAM_REVIEW, is_certain=True)
        if problem.has_given_roles:
            return self._splitting_first(x, earlier, _GIVEN_ROLES_REVIEW)
        if self.hands_over and OneProx.supports(problem):
            options.explain(OneProx.name, "the sum is one term and the squared distance to a point")
            problem.form.leave_unscaled()
            return itertools.chain(OneProx(problem, x).steps(), self._splitting_first(x, earlier))
        if self.hands_over and (fit := ProximalNewton.supports(problem)) is not None:
            return self._newton_first(ProximalNewton(problem, fit, x, options.tol))
        return self._first_order_first(x, earlier)

    def _newton_first(self, engine: ProximalNewton) -> Iterator[Step]:
        self._options.explain(engine.name, "the sum is one data fit, with bounds and kinks on single entries")
        yield from itertools.takewhile(lambda step: step.residual < _RUNAWAY, engine.steps())
        yield from self._first_order_first(engine.x, None)

    def _first_order_first(self, x: Array, earlier: WarmStart | None) -> Iterator[Step]:
        problem, options = self.problem, self._options
        if self.hands_over and WorkingSet.supports(problem, x):
            options.explain(WorkingSet.name, "the problem is wide and starts sparse, so a few columns may be enough")
            self.working_set = WorkingSet(problem, options.tol, self._on_a_subproblem)
            return self.working_set.steps(x, earlier)
        if self.hands_over and earlier is None and problem.is_linear_over_matrices:
            return self._conic_first(x)
        return self._splitting_first(x, earlier)

    def steps_after(self, x: Array, memory: Memory) -> Iterator[Step]:
        """From a warm start. If the last run needed a second-order engine on the same maps, this one turns to it."""
        if self.hands_over and not self.problem.has_given_roles:
            self.kkt.earlier = memory.lend(self.problem.form)
        if self.kkt.earlier is not None:
            yield (first := next(self._splitting_first(x, memory.start)))  # It ends the run if nothing has changed.
            steps = self._second_order(with_gradients(self.problem, first), "the run before it needed such steps")
            yield from itertools.takewhile(lambda step: step.residual < _RUNAWAY, steps)
        yield from self.steps(x, memory.start)

    def _conic_within(self, seconds: float) -> ConicInteriorPoint | None:
        if self._conic is None and seconds > self._conic_ruled_out:
            self._conic = ConicInteriorPoint.within(self.problem.form, self._options.clock, self._options.tol, seconds)
            self._conic_ruled_out = math.inf if self._conic else _RETRY * seconds
        return self._conic if self._conic is not None and self._conic.cost <= seconds else None

    def _as_a_cone_program(self, engine: ConicInteriorPoint, reason: str) -> Iterator[Step]:
        self._options.explain(engine.name, f"this is a cone program, and {reason} ({engine.solver.name})")
        self._conic, self._conic_ruled_out = None, math.inf
        yield from engine.steps()
        self._is_at_an_end = engine.lacks_only_a_proof and self.problem.is_linear_over_matrices

    def _conic_first(self, x: Array) -> Iterator[Step]:
        splitting = _SPLITTING_ON_MATRICES[self.problem.roles.lifted] * Splitting.step_cost(self.problem.form)
        if (engine := self._conic_within(splitting)) is not None:
            yield from self._as_a_cone_program(engine, "it was forecast to end before the splitting could")
        if not self._is_at_an_end:
            yield from self._splitting_first(x, None)

    def _on_a_subproblem(self, problem: Problem, x: Array, earlier: WarmStart, decades: float | None) -> Iterator[Step]:
        plan = self if problem is self.problem else SumPlan(problem, self._options)
        return plan._splitting_first(x, earlier, decades=decades or _DECADES)

    def _splitting_first(
        self,
        x: Array,
        earlier: WarmStart | None,
        review: int = _FIRST_REVIEW,
        *,
        decades: float = _DECADES,
        is_certain: bool = False,
    ) -> Iterator[Step]:
        """The splitting's steps, and a second-order engine's once they promise to be quicker."""
        form, residuals, rival = self.problem.form, list[float](), 0.0
        # On two sets of matrices the splitting's residual stands still and then drops, so no forecast is believed.
        outlay = _OUTLAY_ON_MATRICES * (self.problem.is_linear_over_matrices and form.has_large_matrices)
        self._options.explain(SPLITTING, "its steps are cheap, and it takes any sum")
        self.splitting = Splitting(self.problem, self._options.method, x, earlier)
        for state in self.splitting.steps():
            yield state
            residual = state.residual / state.step if state.accepted else math.inf
            residuals.append(min(residual, residuals[-1]) if residuals else residual)
            count = len(residuals)
            if count < review or not (state.accepted and self.hands_over):
                continue
            review = count + max(4, count // 4)
            spent = math.inf if is_certain else count * Splitting.step_cost(form)
            ahead = _evaluations_left(residuals, decades) * Splitting.step_cost(form)
            # Until a KKT solver is chosen, the rival's cost is only a floor.
            rival = rival or AugmentedLagrangian.typical_steps * SWEEPS_PER_STEP * form.sweep_cost
            # The splitting seldom finishes a large program, so for those the choice of a KKT solver is not put off.
            ahead = (
                math.inf if form.is_quadratic_program and self.problem.roles.lifted and not form.is_curved else ahead
            )
            if not _pays(spent, ahead, rival) or not (form.is_quadratic_program or spent > choosing_cost(form)):
                continue
            conic, rival = self._rival(state, spent, outlay)
            if not _pays(spent, ahead, rival) or spent < outlay * rival:
                continue
            forecast = f"{ahead:.2g} s more" if ahead < math.inf else "no end"
            reason = f"after {count} first-order steps, it was forecast to take {rival:.2g} s against {forecast}"
            steps = (
                self._as_a_cone_program(conic, reason)
                if conic
                else self._second_order(with_gradients(self.problem, state), reason)
            )
            yield from itertools.takewhile(lambda step: step.residual < _RUNAWAY, steps)
            if self._is_at_an_end:
                return
            review = count + 1 if conic else _RETRY * (count + AugmentedLagrangian.typical_steps)

    def _rival(self, state: Step, spent: float, outlay: float) -> tuple[ConicInteriorPoint | None, float]:
        """The interior point on a cone program, if that is the engine to turn to; and the cost of the one that is."""
        form = self.problem.form
        if outlay:
            conic, newton = self._conic_within(spent / outlay), KKTSolver(form, self._options.clock).step_cost
            return conic, conic.cost if conic else _UNCURVED * _ITERATIVE * AugmentedLagrangian.typical_steps * newton
        solver = self.kkt.chosen or self.kkt.solver_at(with_gradients(self.problem, state))
        engine = InteriorPoint if InteriorPoint.supports(form, solver) else AugmentedLagrangian
        cost = engine.typical_steps * engine.step_cost(form, solver) * (1 if solver.direct else _ITERATIVE)
        is_due = spent > _LEAST_OUTLAY * ConicInteriorPoint.set_up_cost(form)
        conic = (
            self._conic_within(_UNCURVED * cost)
            if is_due and not (form.is_quadratic_program or form.is_curved)
            else None
        )
        return conic, conic.cost if conic else cost

    def _second_order(self, start: PrimalDual, reason: str) -> Iterator[Step]:
        form, solver, self.has_factorised = self.problem.form, self.kkt.solver_at(start), True
        if InteriorPoint.supports(form, solver):
            self._options.explain(
                InteriorPoint.name, f"this is a linear or quadratic program, and {reason} ({solver.name})"
            )
            interior_point = InteriorPoint(self.kkt, start, self._options.tol)
            yield from interior_point.steps()
            start, reason, self._conic_ruled_out = interior_point.best, "the steps before it stalled", math.inf
        self._options.explain(AugmentedLagrangian.name_for(form), f"{reason} ({solver.name})")
        steps, count = AugmentedLagrangian(self.kkt, start).steps(), _SLOW_NEWTON
        yield from itertools.islice(steps, count)
        if (conic := self._conic_within(_DISTRUST * count * solver.step_cost)) is not None:
            yield from self._as_a_cone_program(conic, "Newton's steps on the augmented Lagrangian were slow")
        yield from () if self._is_at_an_end else steps

    def roles(self) -> str:
        """As the splitting had them."""
        is_whole = self.splitting is not None and self.working_set is None
        return self.splitting.formulation.describe() if self.splitting and is_whole else self.problem.roles.describe()


def _pays(spent: float, ahead: float, rival: float) -> bool:
    """Whether to hand over, from the modelled seconds that the splitting has used, still needs, and its rival needs."""
    if ahead > rival:
        return spent > _LEAST_OUTLAY * rival
    # A forecast that keeps promising a quick end is believed only for so long.
    return spent > (rival if ahead > rival / _DISTRUST else _DISTRUST * rival)


def _evaluations_left(residuals: list[float], decades: float) -> float:
    """At the rate of the later half of the run, with a decade to go at the least if the goal seems reached."""
    first, middle, last = residuals[0], residuals[len(residuals) // 2], residuals[-1]
    if not 0 < last < middle < math.inf:
        return math.inf
    left = decades - math.log10(first / last)
    return (left if left > 0 else 1.0) / math.log10(middle / last) * len(residuals) / 2


class PortfolioPlan(NamedTuple):
    """For a portfolio by variance."""

    active_set: bool = False  # Whether that engine runs at all,
    at_once: bool = False  # whether it needs no guess from the splitting,
    dual_newton: bool = False  # and whether Newton's method on the dual improves each guess first.


def for_portfolio(curvature: Curvature, program: QuadraticProgram, options: Options, is_warm: bool) -> PortfolioPlan:
    if _is_by_method(options):
        return PortfolioPlan()
    is_small = ActiveSetMethod.is_cheap(program)
    # A few steps, or no time, buy only the splitting's first iterates.
    at_once = (is_warm or (is_small and options.max_iter > GUESSING_EVALUATIONS)) and not options.out_of_time()
    dual_newton = not is_small and DualNewton.supports(curvature)
    options.explain(SPLITTING, "a few of its steps suggest which limits bind")
    options.explain(ActiveSetMethod.name, "a quadratic program with few rows is one linear system, given what binds")
    if dual_newton:
        options.explain(DualNewton.name, "the dual of a factor model has an unknown only for each factor and row")
    return PortfolioPlan(True, at_once, dual_newton)


def nearest_by_newton(options: Options, has_smooth_dual: bool) -> bool:
    """For a nearest matrix: whether Newton's method on the dual goes first (Qi and Sun, 2006)."""
    if _is_by_method(options):
        return False
    options.explain(SPLITTING, "a step takes at most one eigendecomposition")
    if has_smooth_dual:
        options.explain("semismooth Newton", "the dual problem is smooth, with an unknown only for each fixed entry")
    return has_smooth_dual


def completion_on_factors(options: Options, needs_whole_matrix: bool) -> bool:
    """For a completion: whether L-BFGS on the two factors runs between the thresholding steps."""
    if _is_by_method(options):
        return False
    if needs_whole_matrix:
        options.explain(SPLITTING, "bounds as constraints, and low penalties, need the whole matrix")
        return False
    options.explain(SPLITTING, "one thresholding step in each stage sets the rank")
    options.explain(LBFGS.name, "at a fixed rank, a step on the factors takes one pass over the ratings")
    return True
