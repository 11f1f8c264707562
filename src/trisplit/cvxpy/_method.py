"""``problem.solve(method="trisplit")``."""

import contextlib
import functools
import sys
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import settings
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions import Complex2Real, EvalParams
from cvxpy.reductions.complex2real import complex2real
from cvxpy.reductions.solution import Solution

import trisplit as ts
from trisplit._errors import warn
from trisplit.cvxpy._affine import UnsupportedError
from trisplit.cvxpy._conic import TRISPLIT
from trisplit.cvxpy._model import Model
from trisplit.cvxpy._running import NAME, options_of, run, statistics_of, status_of

_REDUCING = "gp", "qcp", "requires_grad", "enforce_dpp"  # CVXPY's options that need its own chain of reductions.
_UNUSED = "solver", "ignore_dpp", "canon_backend", "bibtex"


@dataclass
class _Compiled:
    model: Model
    from_real: Callable[[Solution], Solution] | None = None  # If the model is complex.
    earlier: ts.Result | None = None


_COMPILED: "weakref.WeakKeyDictionary[Any, _Compiled]" = weakref.WeakKeyDictionary()


@contextlib.contextmanager
def _without_values(problem: Any) -> Iterator[None]:
    """CVXPY's reductions give their new variables values from the old ones', and some of them fail in doing so."""
    dense = [each for each in problem.variables() if not each.attributes["sparsity"]]
    values = [each.value for each in dense]
    for each in dense:
        each.save_value(None)
    try:
        yield
    finally:
        for each, value in zip(dense, values):
            each.save_value(value)


def _compiled(problem: Any) -> _Compiled:
    """A model is read again only if CVXPY's reduction of it depends on its parameters' values."""
    for parameter in problem.parameters():
        if parameter.value is None:
            raise cp.error.ParameterError(f"The parameter {parameter.name()} has no value.")
    if problem.is_mixed_integer() or not problem.is_dcp() or not problem.variables():
        raise UnsupportedError
    known, is_complex = _COMPILED.get(problem), complex2real.accepts(problem)
    is_lasting = problem.is_dpp() and not (is_complex and problem.parameters())
    if known is None or not is_lasting:
        real, from_real = problem if is_lasting else EvalParams().apply(problem)[0], None
        with _without_values(problem):
            if is_complex:
                real, inverse_data = (reduction := Complex2Real()).apply(real)
                from_real = functools.partial(reduction.invert, inverse_data=inverse_data)
            known = _COMPILED[problem] = _Compiled(Model(real), from_real, known.earlier if known else None)
    return known


def terms_of(problem: Any) -> ts.Term:
    """The sum of terms that ``method="trisplit"`` minimises for a model. Print it to see which atoms stayed whole.

    Parameters
    ----------
    problem
        A continuous ``cvxpy.Problem`` that follows the DCP rules.

    Returns
    -------
    Term
        Of one array, which holds the variables end to end. A maximised objective is negated.

    Examples
    --------
    >>> X = cp.Variable((3, 3))
    >>> terms_of(cp.Problem(cp.Minimize(cp.normNuc(X) + cp.sum(cp.abs(X - 1)))))
    Nuclear + L1.shift(…)
    """
    try:
        return _compiled(problem).model.sum().objective
    except UnsupportedError:
        raise ValueError(
            "this model is not read as terms; a continuous DCP model then goes whole to TRISPLIT()"
        ) from None


def solve(problem: Any, solver: Any = None, warm_start: bool = True, verbose: bool = False, **keywords: Any) -> Any:
    """It takes the options of :func:`trisplit.minimize`. ``solver`` is ignored, as some libraries always pass one."""
    own = {name: value for name, value in keywords.items() if name not in (*_REDUCING, *_UNUSED)}
    options = options_of(own, verbose)

    def by_cones() -> Any:
        """CVXPY's own chain takes it, or gives its usual error."""
        return problem.solve(method=None, solver=TRISPLIT(), warm_start=warm_start, verbose=verbose, **keywords)

    try:
        if any(keywords.get(name) for name in _REDUCING):
            raise UnsupportedError
        compiled = _compiled(problem)
        objective, duals = compiled.model.sum()
    except (UnsupportedError, ts.InfeasibleError):
        return by_cones()
    if verbose:
        print(f"The model is {objective!r}, of an array of shape {compiled.model.variables.shape}.", file=sys.stderr)
    set_up, start = options.elapsed(), np.zeros(compiled.model.variables.shape)
    try:
        compiled.earlier = result = run(objective, start, options, compiled.earlier if warm_start else None)
    except ts.InfeasibleError:  # Bounds that cross. As rows of the conic form they get a certificate.
        return by_cones()
    status, statistics = status_of(result, options), statistics_of(result)
    statistics |= {settings.SETUP_TIME: set_up, settings.SOLVE_TIME: result.seconds - set_up}
    if status in settings.ERROR:
        raise cp.SolverError(f"Solver '{NAME}' failed. {result.message}")
    if status in settings.INACCURATE:
        warn(f"Solution may be inaccurate. {result.message}", ts.ConvergenceWarning)
    # Those of an infeasible model are its Farkas certificate.
    has_duals = result.certificate and status != settings.UNBOUNDED
    dual_values = {key: dual(result) for key, dual in duals.items()} if has_duals else {}
    if status in settings.SOLUTION_PRESENT:
        value = (result.objective or 0.0) * (1 if isinstance(problem.objective, cp.Minimize) else -1)
        solution = Solution(status, value, compiled.model.variables.values(result.x), dual_values, statistics)
    else:
        is_high = (status == settings.INFEASIBLE) == isinstance(problem.objective, cp.Minimize)
        solution = Solution(status, np.inf if is_high else -np.inf, {}, dual_values, statistics)
    problem.unpack(solution if compiled.from_real is None else compiled.from_real(solution))
    if status in settings.SOLUTION_PRESENT and not np.isfinite(problem.value):  # An atom of no weight, at its pole.
        problem._value = solution.opt_val
    # CVXPY has no public way for a method to set these.
    problem._solver_stats, problem._compilation_time = SolverStats.from_dict(statistics, NAME), set_up
    return problem.value
