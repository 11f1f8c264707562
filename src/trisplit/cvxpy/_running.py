"""What both doors share: the options, the run, and its status in CVXPY's words."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import scipy.sparse
from cvxpy import settings

from trisplit._checks import Array, Entries
from trisplit._linalg import eigh
from trisplit.linalg.linear_maps import dense
from trisplit.solve.minimize import solve
from trisplit.solve.options import Keywords, Options
from trisplit.solve.result import Result, Status, was_interrupted
from trisplit.terms.quadratics import Quadratic
from trisplit.terms.term import Term

NAME = "TRISPLIT"
_CVXPYS_OWN = {"use_quad_obj"}  # Options that it passes on to every solver.
_NEARLY_SEMIDEFINITE = 1e-8  # Of the largest eigenvalue. CVXPY takes such a matrix as semidefinite.


def options_of(given: Mapping[str, Any], verbose: bool) -> Options:
    """The clock starts here."""
    keywords = {name: value for name, value in given.items() if name not in _CVXPYS_OWN}
    return Options.of(cast(Keywords, {**keywords, "verbose": verbose}))


def run(objective: Term, start: Array, options: Options, earlier: Result | None) -> Result:
    options.warm_start = earlier if earlier is not None and earlier.success and earlier.x.shape == start.shape else None
    result = solve(objective, start, options)
    if was_interrupted(result):
        raise KeyboardInterrupt
    return result


def status_of(result: Result, options: Options) -> str:
    """Only a proof is ``optimal``, ``infeasible`` or ``unbounded``."""
    if result.status is Status.CONVERGED:
        return str(settings.OPTIMAL if result.gap is not None else settings.OPTIMAL_INACCURATE)
    if result.status is Status.INFEASIBLE:
        return str(settings.INFEASIBLE)
    if result.status is Status.DIVERGED:
        return str(settings.SOLVER_ERROR if result.ray is None else settings.UNBOUNDED)
    has_stalled = result.status is Status.MAX_ITER and result.n_iter < options.max_iter
    return str(settings.OPTIMAL_INACCURATE if has_stalled else settings.USER_LIMIT)


def statistics_of(result: Result) -> dict[str, Any]:
    return {settings.SOLVE_TIME: result.seconds, settings.NUM_ITERS: result.n_iter, settings.EXTRA_STATS: result}


def quadratic(P: Entries) -> Term:
    """½xᵀPx. If P is semidefinite by CVXPY's standard and not by ours, its negative eigenvalues are taken as 0."""
    try:
        return Quadratic(P if isinstance(P, np.ndarray) else scipy.sparse.csr_array(P))
    except ValueError:
        values, vectors = eigh(dense(P + P.T) / 2)
        if values[0] < -_NEARLY_SEMIDEFINITE * values[-1]:
            raise
        root = vectors * np.sqrt(np.maximum(values, 0))
        return Quadratic(root @ root.T)
