"""``minimize``: any sum of terms."""

from typing import NamedTuple, Unpack

import numpy as np
from numpy.typing import DTypeLike

from trisplit._checks import Array, ArrayLike, real_array
from trisplit.methods.formulation import formulate
from trisplit.newton.choice import Algebra
from trisplit.newton.finish import FIRST_REVIEW, with_finish
from trisplit.solver.driver import drive, warn_unless_converged
from trisplit.solver.judge import SumJudge
from trisplit.solver.options import Keywords, Options, shows_options
from trisplit.solver.problem import Problem
from trisplit.solver.result import Result, resume_of
from trisplit.solver.roles import Split, total_of
from trisplit.terms.base import Expression
from trisplit.terms.data_fit import running_gradient
from trisplit.terms.decomposition import check_shape, data_type
from trisplit.terms.term import Term

_SPLIT_PATIENCE = 1000  # Evaluations. Whoever fixes the roles wants the splitting, so it gets a long run first.


@shows_options
def minimize(
    objective: Term | Split,
    x0: ArrayLike | None = None,
    **keywords: Unpack[Keywords],
) -> Result:
    """Minimise a sum of convex terms, or a :class:`Split` f + g + h.

    ``converged`` means that ``gap``, a proved bound on objective − optimum, is within ``tol`` of the
    objective, and that each row of the constraints holds to ``tol``/10 of its own size.

    ``x0`` is needed only if no term knows the variable's shape. ``max_iter`` counts evaluations of the
    splitting map and Newton steps, and ``time_limit`` is in seconds. ``warm_start`` is an earlier
    result. ``callback`` receives an :class:`Iterate` and may return ``True`` to stop. A run that does
    not converge returns its best point and emits a :class:`ConvergenceWarning`.

    >>> import trisplit as ts
    >>> result = ts.minimize(ts.SquaredDistance([0.7, 0.5]) + ts.Simplex())
    >>> result.x.round(6), result.success
    (array([0.6, 0.4]), True)
    """
    result = solve(objective, x0, Options.of(keywords))
    warn_unless_converged(result)
    return result


class _Resume(NamedTuple):
    duals: list[Array]
    step: float | None


def solve(objective: Term | Split, x0: ArrayLike | None, options: Options, *, finish: bool = True) -> Result:
    if not isinstance(objective, Term | Split):
        raise TypeError(
            f"objective must be a term, a sum of terms or a Split, not {type(objective).__name__}; "
            "wrap a function in Smooth(…) or Proximable(…)"
        )
    total, tuned = total_of(objective), options.method is None
    x, dtype = _starting_point(total, x0, options.warm_start)
    problem = Problem(objective, x.shape)
    roles, algebra = problem.roles, Algebra(problem.form, options.clock)
    quick = running_gradient(roles.h) if tuned and roles.h is not None else None
    formulation = formulate(roles, total.precision, problem.splitting_scale() if tuned else None, quick)
    resume = resume_of(options.warm_start)
    earlier = resume if isinstance(resume, _Resume) else None
    start = formulation.start(x, earlier and problem.piece_duals(earlier.duals), earlier and earlier.step)
    states = options.rule.states(formulation.operators, start)
    if tuned and finish:
        earliest = _SPLIT_PATIENCE if isinstance(objective, Split) else FIRST_REVIEW
        states = with_finish(states, algebra, problem.complete_pairs, options.tol, earliest)
    judge = SumJudge(problem, algebra, options)
    run = drive(states, judge, options)
    result = Result(
        x=x, objective=None, gap=None, violation=np.inf, split=formulation.describe(), **run.fields(options)
    )
    if run.state is not None:
        result.x = run.state.operators.reveal(run.state.x)
    if run.newton_steps and algebra.chosen is not None:
        result.split += f"\n{run.newton_steps} of the iterations were Newton steps, by {algebra.chosen.name}."
    if run.state is not None and run.verdict is not None:
        result.x, result.objective, result.gap = run.verdict.x, run.verdict.objective, run.verdict.gap
        result.violation, duals = run.verdict.details.violation, run.verdict.details.duals
        result._resume = _Resume(duals, None if run.state.newton else run.state.step)
        if judge.finding is not None:
            duals, result.ray, result.gap = judge.finding.duals or duals, judge.finding.ray, None
        with np.errstate(all="ignore"):
            result._multipliers = problem.multipliers(duals)
    result.x = np.array(result.x, dtype)
    return result


def _starting_point(total: Expression, x0: ArrayLike | None, warm_start: Result | None) -> tuple[Array, DTypeLike]:
    """The start in double precision, and the precision of the answer."""
    given = None if x0 is None else np.atleast_1d(real_array(x0, "x0"))
    name, x = "x0", given
    if warm_start is not None:
        name, x = "warm_start", real_array(warm_start.x, "warm_start.x")
        if given is not None and given.shape != x.shape:
            raise ValueError(f"warm_start has shape {x.shape}, but x0 has shape {given.shape}")
    if x is None:
        if total.shape is None:
            raise ValueError("x0 is needed, because no term knows the shape of the variable")
        name, x = "the other terms", np.zeros(total.shape)
    try:
        check_shape(total, x.shape)
    except ValueError as error:
        raise type(error)(f"{error} (the shape comes from {name})") from None
    return x.astype(float), data_type(total, [None if given is None else given.dtype])
