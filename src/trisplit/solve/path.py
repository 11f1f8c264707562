"""Warm-started regularisation paths."""

from collections.abc import Callable, Iterable
from typing import Any, Unpack

from trisplit._checks import ArrayLike, function
from trisplit.solve.driver import warn_unless_converged
from trisplit.solve.minimize import solve
from trisplit.solve.options import Keywords, Options, shows_options
from trisplit.solve.result import Result, Status
from trisplit.terms.split import Split
from trisplit.terms.term import Term


@shows_options
def minimize_path(
    objective: Callable[[Any], Term | Split],
    values: Iterable[Any],
    x0: ArrayLike | None = None,
    **keywords: Unpack[Keywords],
) -> list[Result]:
    """Minimise ``objective(value)`` for each value in turn, each run starting where the last one ended.

    Parameters
    ----------
    objective
        A function from a value to a sum of terms.
    values
        Go from the heaviest penalty to the lightest.
    x0
        A start for the first run.
    **keywords
        The options of :func:`minimize`. ``max_iter`` is for each run and ``time_limit`` for the whole path.

    Returns
    -------
    list of Result
        One for each value. The path ends early if a run is stopped or out of time.

    Examples
    --------
    >>> import trisplit as ts
    >>> fit = ts.SquaredDistance([3.0, 1.0])
    >>> [r.x.round(4).tolist() for r in minimize_path(lambda weight: fit + ts.L1(weight), [2.0, 0.5])]
    [[1.0, 0.0], [2.5, 0.5]]
    """
    if isinstance(objective, Term):
        raise TypeError("objective must be a function from a value to a term, such as lambda w: fit + L1(w)")
    function(objective, "objective")
    options = Options.of(keywords)
    results = []
    for value in values:
        options.reasons.clear()
        results.append(solve(objective(value), x0, options))
        warn_unless_converged(results[-1])
        if results[-1].status in (Status.STOPPED, Status.TIME_LIMIT):
            break
        if results[-1].status in (Status.CONVERGED, Status.MAX_ITER):
            options.warm_start = results[-1]
    return results
