"""``minimize``: any sum of terms."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Unpack, cast

import numpy as np
from numpy.typing import DTypeLike

from trisplit._checks import Array, ArrayLike, real_or_complex
from trisplit._errors import NonFiniteError
from trisplit._linalg import SINGLE
from trisplit.check import claims
from trisplit.check.bounds import Multiplier, primal
from trisplit.engines.splitting.engine import WarmStart
from trisplit.engines.step import Step
from trisplit.model.problem import Problem
from trisplit.model.roles import each_role
from trisplit.solve.diagnosis import Finding
from trisplit.solve.driver import Assessment, drive, warn_unless_converged
from trisplit.solve.memory import Memory
from trisplit.solve.options import Keywords, Options, shows_options
from trisplit.solve.plan import SumPlan
from trisplit.solve.result import Result, resume_of
from trisplit.solve.termination import SumTermination
from trisplit.solve.views import viewed
from trisplit.terms.atom import Atom
from trisplit.terms.base import Expression, added
from trisplit.terms.complex import takes_complex
from trisplit.terms.decomposition import check_shape, data_type, implied_shape, summands
from trisplit.terms.normal_form import NormalForm
from trisplit.terms.split import Split, total_of
from trisplit.terms.statement import Statement
from trisplit.terms.term import Term

_SPOILT, _SLIGHT = 1e-2, 16 * SINGLE  # Of the objective, which rounding x may cost; and of x.


@shows_options
def minimize(
    objective: Term | Split,
    x0: ArrayLike | None = None,
    **keywords: Unpack[Keywords],
) -> Result:
    """Minimise a sum of convex terms, or a :class:`Split` f + g + h.

    ``converged`` means that ``gap``, a proved bound on objective − optimum, is within ``tol`` of the objective or at
    the level of rounding, and that x meets the constraints. :func:`verify` checks that afresh. A run that does not
    converge returns its best point and emits a :class:`ConvergenceWarning`.

    Parameters
    ----------
    objective
        A sum of terms, or a :class:`Split` that fixes the roles.
    x0
        A start. It is needed only if no term knows the variable's shape.
    method
        A splitting method such as ``IFDR()``, which then runs alone. By default the engines are chosen for you.
    tol
        The relative gap to prove.
    max_iter, time_limit
        The most steps, of all engines together, and the most seconds.
    warm_start
        An earlier result.
    callback
        It receives an :class:`Iterate` after each step, and may return ``True`` to stop.
    progress, verbose
        Show a progress bar; log each engine, why it was chosen, and each stopping test. Both go to standard error.

    Returns
    -------
    Result
        With ``x``, ``status``, ``objective``, ``gap``, ``lower_bound`` and the multipliers.

    Examples
    --------
    >>> import trisplit as ts
    >>> result = ts.minimize(ts.SquaredDistance([0.7, 0.5]) + ts.Simplex())
    >>> result.x.round(6), result.success
    (array([0.6, 0.4]), True)
    """
    result = solve(objective, x0, Options.of(keywords))
    warn_unless_converged(result)
    return result


def solve(objective: Term | Split, x0: ArrayLike | None, options: Options, *, splitting_only: bool = False) -> Result:
    if not isinstance(objective, Term | Split):
        raise TypeError(
            f"objective must be a term, a sum of terms or a Split, not {type(objective).__name__}; "
            "wrap a function in Smooth(…) or Proximable(…)"
        )
    x, dtype = _starting_point(total_of(objective), x0, options.warm_start)
    total = total_of(objective)
    # The variable is complex, unless a term such as a box needs it to be real and the start allows that.
    is_complex = np.dtype(dtype).kind == "c" and (np.iscomplexobj(x) or takes_complex(total, x.shape))
    statement, stored = Statement(objective, x.astype(complex) if is_complex else x), np.zeros(0, dtype).real.dtype
    if np.dtype(dtype).kind == "c":
        real = {summand.source: summand.real for summand in statement.summands}
        objective = cast(
            Term | Split, each_role(objective, lambda role: added([real[term] for term in summands(role)]))
        )
    options = viewed(options, statement.pack, statement.unpack) if is_complex else options
    result = solve_statement(
        statement, objective, statement.pack(x), options, stored=stored, splitting_only=splitting_only
    )
    if np.dtype(dtype).kind == "c" and not is_complex:
        result.split += "\nThe variable is real, as a term takes no complex numbers."
    return result


def solve_statement(
    statement: Statement,
    objective: Expression | Split,
    x: Array,
    options: Options,
    *,
    stored: DTypeLike = float,
    splitting_only: bool = False,
    order: Sequence[int] | None = None,
) -> Result:
    """``objective`` is the statement's sum. ``order`` gives the place there of each of the statement's atoms."""
    normal = (
        None
        if isinstance(objective, Split) or options.method or splitting_only or statement.is_complex
        else NormalForm.of(statement)
    )
    if normal is not None:
        objective = normal.objective
        statement = Statement(objective, x)
    problem, resume = Problem(objective, x.shape), resume_of(options.warm_start)
    plan = SumPlan(problem, options, splitting_only=splitting_only)
    termination = SumTermination(problem, plan.kkt, options)
    termination.may_start_afresh = plan.hands_over and bool(x.any())
    if order is None:
        statement.reuse(problem.parts)

    def steps() -> Iterator[Step]:
        for step in plan.steps_after(x, resume) if isinstance(resume, Memory) else plan.steps(x):
            yield step
            if termination.wants_a_fresh_start:
                termination.start_afresh()
                yield from plan.steps(np.zeros(x.shape))
                return

    run = drive(steps(), termination, options)
    result = Result(x=x, objective=None, gap=None, violation=np.inf, **run.fields(options, plan.roles()))
    if run.step is not None:
        result.x = run.step.unscale(run.step.x)
    if run.step is not None and run.assessment is not None:
        step = plan.working_set.step_size if plan.working_set else None if run.step.is_second_order else run.step.step
        is_newton = run.step.is_second_order and plan.has_factorised and not (plan.working_set or run.step.is_balanced)
        solver = plan.kkt.chosen if is_newton and result.success else None
        result._resume = Memory(WarmStart(run.assessment.details.duals, step), solver)
        with np.errstate(all="ignore"):
            multipliers, slopes = _conclude(
                result, problem.form.atoms, termination.checked(run.assessment), termination.finding
            )
            stored = _narrow(result, problem.form.atoms, multipliers, stored)
            places = range(len(slopes)) if order is None else order
            result.certificate = [multipliers[place] for place in places]
            if normal is None:
                result._multipliers = statement.term_multipliers([slopes[place] for place in places])
            else:
                entries, result._multipliers = normal.dealt(statement, multipliers, slopes)
                result.certificate = [
                    each if isinstance(each, Multiplier) else Multiplier(np.asarray(each)) for each in entries
                ]
    result.x = statement.unpack(np.array(result.x, float))
    result.x = (
        result.x if np.dtype(stored) == float else result.x.astype(np.complex64 if statement.is_complex else stored)
    )
    result.ray = None if result.ray is None else statement.unpack(result.ray)
    return result


def _conclude(
    result: Result, atoms: Sequence[Atom], assessment: Assessment, finding: Finding | None
) -> tuple[Sequence[Multiplier], Sequence[Array]]:
    """Fills in the result's figures, as the check gives them. Returns the multipliers, and their slopes."""
    details, result.x, result.objective = assessment.details, assessment.x, assessment.objective
    multipliers, slopes = details.multipliers or [Multiplier(y) for y in details.duals], details.duals
    if finding is not None and finding.x is not None:
        result.x, result.ray, result.objective = finding.x, finding.ray, primal(atoms, finding.x, 0.0).objective
    elif finding is not None:
        multipliers, slopes = finding.multipliers, claims.infeasibility(atoms, finding.multipliers).slopes
    else:
        result.gap, result.lower_bound = assessment.gap, assessment.lower_bound
    with contextlib.suppress(NonFiniteError):  # A user's prox may be what ended the run.
        result.violation = claims.distance_to_domains(atoms, result.x)
    return multipliers, slopes


def _narrow(result: Result, atoms: Sequence[Atom], multipliers: Sequence[Multiplier], stored: DTypeLike) -> DTypeLike:
    """The answer's type. Its figures are made those of x in that type, which stays double if it has to."""
    if np.dtype(stored) == np.float64 or (result.gap is None and result.ray is None):
        return stored
    rounded = result.x.astype(stored).astype(float)
    if result.ray is not None:
        return float if claims.unboundedness(atoms, rounded, result.ray, SINGLE).fault else stored
    assert result.gap is not None
    assert result.objective is not None
    found, size = claims.optimality(atoms, rounded, multipliers, result.tol, SINGLE), abs(result.objective)
    is_spoilt = found.gap is None or (result.success and bool(found.fault))
    if not is_spoilt and (found.objective or 0.0) - result.objective > max(result.tol, _SPOILT) * size:
        # An exact fit is no better known than its data, whose rounding does what a slight change of x's size does.
        is_spoilt = (found.objective or 0.0) > (primal(atoms, (1 + _SLIGHT) * result.x, 0.0).objective or 0.0)
    if is_spoilt:
        result.message += " x is in double precision, as single would have spoilt it."
        return float
    if (found.gap or 0.0) > result.tol * size >= result.gap:
        result.message += " Rounding x to single precision has widened the gap."
    result.objective, result.gap, result.lower_bound = found.objective, found.gap, found.lower_bound
    return stored


def _starting_point(total: Expression, x0: ArrayLike | None, warm_start: Result | None) -> tuple[Array, DTypeLike]:
    """The start in double precision, and the precision of the answer."""
    given = None if x0 is None else np.atleast_1d(real_or_complex(x0, "x0"))
    name, x = "x0", given
    if warm_start is not None:
        name, x = "warm_start", real_or_complex(warm_start.x, "warm_start.x")
        if given is not None and given.shape != x.shape:
            raise ValueError(f"warm_start has shape {x.shape}, but x0 has shape {given.shape}")
    if x is None:
        if (shape := implied_shape(total)) is None:
            raise ValueError("x0 is needed, because no term knows the shape of the variable")
        name, x = "the other terms", np.zeros(shape)
    try:
        check_shape(total, x.shape)
    except ValueError as error:
        raise type(error)(f"{error} (the shape comes from {name})") from None
    dtypes = [None if given is None else given.dtype, np.complex64 if np.iscomplexobj(x) else None]
    return x.astype(np.result_type(x, float)), data_type(total, dtypes)
