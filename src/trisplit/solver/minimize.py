"""``minimize``: any sum of terms."""

import math
from collections.abc import Generator, Iterator
from typing import Any, NamedTuple

import numpy as np

from trisplit._checks import Array, real_array
from trisplit.methods.splitting import Method, State
from trisplit.solver import scaling
from trisplit.solver.driver import drive, warn_unless_converged
from trisplit.solver.factorised import Blocks, Factorised, typical_penalties
from trisplit.solver.formulation import Candidate, Formulation, Lifted
from trisplit.solver.optimality import Optimality
from trisplit.solver.options import MAX_ITER, TOL, Options
from trisplit.solver.result import Callback, Result
from trisplit.solver.roles import Roles, Split, assign_roles
from trisplit.terms.base import Term, common_dtype
from trisplit.terms.data_fit import running_gradient
from trisplit.terms.quadratics import SquaredDistance


def minimize(
    objective: Term | Split,
    x0: Any = None,
    *,
    method: Method | None = None,
    tol: float = TOL,
    max_iter: int = MAX_ITER,
    time_limit: float | None = None,
    warm_start: Result | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Minimise a sum of convex terms, or a :class:`Split` f + g + h.

    ``x0`` is needed only if no term knows the variable's shape. ``tol`` is relative. ``max_iter``
    counts evaluations of the splitting map, and ``time_limit`` is in seconds. ``warm_start`` is an
    earlier result. ``callback`` receives an :class:`Iterate` and may return ``True`` to stop. A run
    that does not converge returns its best point and emits a :class:`ConvergenceWarning`.

    >>> import trisplit as ts
    >>> result = ts.minimize(ts.SquaredDistance([0.7, 0.5]) + ts.Simplex())
    >>> result.x.round(6), result.success
    (array([0.6, 0.4]), True)
    """
    result = solve(objective, x0, Options(method, tol, max_iter, time_limit, warm_start, callback, progress))
    warn_unless_converged(result)
    return result


def solve(objective: Term | Split, x0: Any, options: Options) -> Result:
    if not isinstance(objective, Term | Split):
        raise TypeError(
            f"objective must be a term, a sum of terms or a Split, not {type(objective).__name__}; "
            "wrap a function in Smooth(…) or Proximable(…)"
        )
    total = objective._total() if isinstance(objective, Split) else objective
    x, dtype = _starting_point(total, x0, options.warm_start)
    roles = assign_roles(objective, x.shape)
    precision = total._precision
    curvatures = scaling.curvature(roles)
    lengths = scaling.column_lengths(roles, curvatures)
    scale = scaling.equilibration(roles, lengths) if options.method is None else None
    quick = running_gradient(roles.h) if options.method is None and roles.h is not None else None
    formulation = (Lifted if roles.lifted else Formulation)(roles, precision, scale, quick)
    resume = getattr(options.warm_start, "_resume", None)
    start = formulation.start(x, *(resume if isinstance(resume, _Resume) else (None, None)))
    states = options.rule._iterate(formulation.operators, start)
    if options.method is None and not isinstance(objective, Split):
        states = _factorise_if_slow(states, roles, options.rule)
    run = drive(states, Optimality(roles, options, precision, curvatures, lengths), options)
    verdict = run.verdict
    if run.state is not None:
        x = run.state.operators.reveal(run.state.x) if verdict is None else verdict.x
    if run.state is not None and verdict is not None:
        step = run.state.step if run.state.operators is formulation.operators else None
        formulation = run.state.operators.formulation
        resume = _Resume(formulation.candidate(run.state), step)
    return Result(
        x=np.array(x, dtype),
        objective=verdict.objective if verdict else None,
        gap=None,
        violation=verdict.details if verdict else np.inf,
        split=formulation.describe(),
        _resume=resume,
        **run.fields(options),
    )


class _Resume(NamedTuple):
    candidate: Candidate
    step: float | None


def _factorise_if_slow(states: Iterator[State], roles: Roles, method: Method) -> Iterator[State]:
    """Move to the factorised formulation once the iterations spent would have paid for it."""
    patience = 200 + math.prod(roles.shape)
    last = yield from _stage(states, patience)
    blocks = Blocks.of(roles)
    if blocks is None:
        yield from states
        return
    evidence = blocks.evidence(last.operators.formulation.candidate(last))
    stage = Factorised(blocks, evidence, typical_penalties(blocks, evidence))
    length = 40 + math.prod(roles.shape) / 10
    while True:
        last = yield from _stage(method._iterate(stage.operators, stage.start()), int(length))
        stage, length = stage.refitted(last), 1.1 * length


def _stage(states: Iterator[State], length: int) -> Generator[State, None, State]:
    """At least ``length`` states, ending on an accepted one, which is returned."""
    while True:
        state = next(states)
        yield state
        length -= 1
        if length <= 0 and state.accepted:
            return state


def _starting_point(total: Term, x0: Any, warm_start: Result | None) -> tuple[Array, Any]:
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
        total._check_shape(x.shape)
    except ValueError as error:
        raise type(error)(f"{error} (the shape comes from {name})") from None
    return x.astype(float), common_dtype([total._dtype, None if given is None else given.dtype]) or float


def _prox_by_splitting(term: Term, v: Array, step: float) -> Array:
    return np.asarray(minimize(SquaredDistance(v) + step * term, v, tol=1e-10).x)


Term._iterative_prox = _prox_by_splitting
