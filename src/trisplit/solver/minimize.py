"""``minimize``: any sum of terms."""

from typing import Unpack

import numpy as np
from numpy.typing import DTypeLike

from trisplit._checks import Array, ArrayLike, real_or_complex
from trisplit._linalg import SINGLE
from trisplit.core.complex import as_complex, as_pairs
from trisplit.methods.formulation import value_off_domain
from trisplit.newton.finish import Plan
from trisplit.solver.driver import drive, warn_unless_converged
from trisplit.solver.judge import SumJudge
from trisplit.solver.options import Keywords, Options, shows_options
from trisplit.solver.problem import Problem
from trisplit.solver.result import Result, resume_of
from trisplit.solver.roles import Split, each_role, total_of
from trisplit.solver.running import Course, Resume
from trisplit.solver.views import viewed
from trisplit.solver.working_set import WorkingSets, suits_a_working_set
from trisplit.terms.base import Expression, added
from trisplit.terms.complex import on_pairs, on_reals, takes_complex
from trisplit.terms.decomposition import check_shape, data_type, is_written_with_a_map, summands
from trisplit.terms.term import Term

_SPLIT_PATIENCE = 1000  # Evaluations. Whoever fixes the roles wants the splitting, so it gets a long run first.
_SPOILT, _SLIGHT = 1e-2, 16 * SINGLE  # Of the objective, which rounding x may cost; and of x.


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


def solve(objective: Term | Split, x0: ArrayLike | None, options: Options, *, finish: bool = True) -> Result:
    if not isinstance(objective, Term | Split):
        raise TypeError(
            f"objective must be a term, a sum of terms or a Split, not {type(objective).__name__}; "
            "wrap a function in Smooth(…) or Proximable(…)"
        )
    x, dtype = _starting_point(total_of(objective), x0, options.warm_start)
    if np.dtype(dtype).kind == "c":
        return _solve_complex(objective, x, dtype, options)
    return _solve(objective, x, dtype, options, finish)


def _solve_complex(objective: Term | Split, x: Array, dtype: DTypeLike, options: Options) -> Result:
    """The variable is complex, unless a term such as a box needs it to be real and the start allows that."""
    originals = summands(total_of(objective))
    paired = np.iscomplexobj(x) or takes_complex(total_of(objective), x.shape)
    real = {
        term: on_pairs(term, x.shape) if paired else on_reals(term, x.shape, with_map=is_written_with_a_map(term))
        for term in originals
    }
    changed = each_role(objective, lambda role: added([real[term] for term in summands(role)]))
    if paired:
        result = _solve(
            changed, as_pairs(x), np.zeros(0, dtype).real.dtype, viewed(options, as_pairs, as_complex), True
        )
        result.x, result.ray = (
            as_complex(result.x.astype(float)).astype(np.result_type(result.x, np.complex64)),
            None if result.ray is None else as_complex(result.ray),
        )
    else:
        result = _solve(changed, x, np.zeros(0, dtype).real.dtype, options, True)
        result.split += "\nThe variable is real, as a term takes no complex numbers."
    found = dict(result._multipliers)
    result._multipliers = [
        (term, as_complex(found[new]) if paired or (new is not term and is_written_with_a_map(term)) else found[new])
        for term, new in real.items()
        if found
    ]
    return result


def _solve(objective: Expression | Split, x: Array, dtype: DTypeLike, options: Options, finish: bool) -> Result:
    problem, tuned = Problem(objective, x.shape), options.method is None
    course, resume = Course(problem, options), resume_of(options.warm_start)
    algebra, sets, earlier = course.algebra, None, resume if isinstance(resume, Resume) else None
    if not (tuned and finish):
        states = course.states(x, earlier, None)
    elif isinstance(objective, Split):
        states = course.states(x, earlier, Plan(options.tol, _SPLIT_PATIENCE))
    elif suits_a_working_set(problem, x):
        states = (sets := WorkingSets(course, options)).states(x, earlier)
    else:
        states = course.states(x, earlier, Plan(options.tol))
    judge = SumJudge(problem, algebra, options)
    run = drive(states, judge, options)
    split = course.formulation.describe() if sets is None else sets.describe()
    result = Result(x=x, objective=None, gap=None, violation=np.inf, split=split, **run.fields(options))
    if run.state is not None:
        result.x = run.state.operators.reveal(run.state.x)
    if run.newton_steps:
        how = "" if algebra.chosen is None else f", by {algebra.chosen.name}"
        result.split += f"\n{run.newton_steps} of the iterations were Newton steps{how}."
    if run.state is not None and run.verdict is not None:
        result.x, result.objective, result.gap = run.verdict.x, run.verdict.objective, run.verdict.gap
        result.violation, duals = run.verdict.details.violation, run.verdict.details.duals
        result._resume = Resume(duals, sets.step if sets else None if run.state.newton else run.state.step)
        if judge.finding is not None:
            duals, result.ray, result.gap = judge.finding.duals or duals, judge.finding.ray, None
        with np.errstate(all="ignore"):
            result._multipliers = problem.multipliers(duals)
            if judge.finding is not None and judge.finding.x is not None:
                result.x, result.violation = judge.finding.x, 0.0
                result.objective = _objective_at(problem, result.x)
            dtype = dtype if result.gap is None else _narrowed(result, problem, dtype, options.tol)
    result.x = np.array(result.x, dtype)
    return result


def _objective_at(problem: Problem, x: Array) -> float | None:
    blocks = problem.form.blocks
    if not all(block.term.has_value for block in blocks):
        return None
    return sum(value_off_domain(block.term, block.image(x)) for block in blocks if not block.term.indicator)


def _narrowed(result: Result, problem: Problem, dtype: DTypeLike, tol: float) -> DTypeLike:
    """The answer's type. Its objective and gap are made those of x in that type, which stays double if it has to."""
    x, objective, gap = result.x, result.objective, result.gap
    if np.dtype(dtype) == np.float64 or objective is None or gap is None:
        return dtype
    rounded = _objective_at(problem, x.astype(dtype).astype(float))
    if rounded is None or rounded == np.inf:  # Rounding has left a domain, which a constraint allows for.
        return dtype
    rise, size = rounded - objective, abs(objective)
    # An exact fit is no better known than its data, whose rounding does what a slight change of x's size does.
    if rise > max(tol, _SPOILT) * size and rounded > (_objective_at(problem, (1 + _SLIGHT) * x) or 0.0):
        result.message += " x is in double precision, as single would have spoilt it."
        return float
    result.objective, result.gap = rounded, max(gap + rise, 0.0)
    result.message += " Rounding x to single precision has widened the gap." * (result.gap > tol * size >= gap)
    return dtype


def _starting_point(total: Expression, x0: ArrayLike | None, warm_start: Result | None) -> tuple[Array, DTypeLike]:
    """The start in double precision, and the precision of the answer."""
    given = None if x0 is None else np.atleast_1d(real_or_complex(x0, "x0"))
    name, x = "x0", given
    if warm_start is not None:
        name, x = "warm_start", real_or_complex(warm_start.x, "warm_start.x")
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
    dtypes = [None if given is None else given.dtype, np.complex64 if np.iscomplexobj(x) else None]
    return x.astype(np.result_type(x, float)), data_type(total, dtypes)
