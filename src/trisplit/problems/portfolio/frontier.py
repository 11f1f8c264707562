"""The efficient frontier."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Unpack

import numpy as np

from trisplit._checks import Array, ArrayLike, Labelled, MatrixLike, count, real_array
from trisplit._errors import OutOfTimeError
from trisplit._linalg import dot
from trisplit.problems.portfolio.goal import Solution
from trisplit.problems.portfolio.keywords import DEFAULTS, PortfolioKeywords, mandate_from
from trisplit.problems.portfolio.limits import Limits
from trisplit.problems.portfolio.mandate import Mandate
from trisplit.problems.portfolio.measures import Measure
from trisplit.solve.driver import Run, warn_unless_converged
from trisplit.solve.options import shows_keywords
from trisplit.solve.result import Result, Status

_SHORT_OF_THE_EDGE = 1e-4  # Of the range of returns.


class Context(NamedTuple):
    """What a plot needs to show the single assets and the present holdings beside the frontier."""

    measure: Measure
    mean: Array
    holdings: Array | None


def context_of(frontier: "FrontierResult") -> Context | None:
    return frontier._context


@dataclass(kw_only=True, repr=False, eq=False)
class FrontierResult(Result):
    """A :class:`Result` with one entry, or row of ``weights``, for each target. Figures are per period.

    ``risks`` are in the ``measure`` that was minimised. ``gap`` is the largest of ``gaps``,
    ``lower_bound`` has an entry for each target, and ``objective`` is ``None``.
    A frontier that was stopped or ran out of time holds the targets that it reached.

    >>> efficient_frontier(mean=[0.1, 0.2], cov=[[1.0, 0.0], [0.0, 1.0]], points=3).targets.round(6)
    array([0.15 , 0.175, 0.2  ])
    """

    lower_bound: Array | None = None  # type: ignore[assignment]
    targets: Array
    variances: Array
    expected_returns: Array
    gaps: Array
    weights: Labelled
    risks: Array | None = None
    measure: str = "variance"
    against_benchmark: bool = False
    """Whether ``risks`` are those of the weights less a benchmark."""
    _context: Context | None = None


class Walk:
    """Portfolios for one target after another, each starting from the last."""

    def __init__(self, mandate: Mandate, tol: float | None = None) -> None:
        self._mandate, self._tol, self.mean = mandate, tol, mandate.market.required_mean("a frontier")
        self._last: Solution | None = None
        goal = mandate.goal
        # At the top of a frontier that an extra set or a cap on another risk cuts off, no price may be finite.
        self.ends_steeply = any(term.constrains for term in goal.extra) or any(
            cap.measure is not mandate.measure or goal.extra or goal.costs.any() for cap in goal.caps
        )

    def at(self, target: float) -> tuple[Limits, Solution]:
        limits = self._mandate.with_target(target)
        self._last = self._mandate.solve(self._mandate.goal, limits, self._last, self._tol)
        return limits, self._last


def _even_targets(mandate: Mandate, walk: Walk, lowest: float, points: int) -> Array:
    top = mandate.highest_return()
    # Unlimited shorting has no best return, so the frontier then spans that of the assets.
    highest = lowest + float(np.ptp(walk.mean)) if top is None else -top.objective
    highest -= _SHORT_OF_THE_EDGE * (highest - lowest) * walk.ends_steeply
    return np.linspace(min(lowest, highest), highest, points)


@shows_keywords(*DEFAULTS)
def efficient_frontier(
    returns: MatrixLike = None,
    *,
    targets: ArrayLike | None = None,
    points: int = 50,
    **keywords: Unpack[PortfolioKeywords],
) -> FrontierResult:
    """The portfolio of least risk with meanᵀw ≥ target, for each of several targets.

    Parameters
    ----------
    returns
        Simple returns, a row for each period. Or give ``cov``.
    targets, points
        By default ``points`` targets run evenly from the return of the least risky portfolio to the best that the
        limits and caps allow.
    **keywords
        The data and limits of :func:`markowitz`, and the options of :func:`minimize`.

    Returns
    -------
    FrontierResult
        With a row of ``weights`` for each target.

    Examples
    --------
    >>> efficient_frontier(mean=[0.1, 0.2], cov=[[1.0, 0.0], [0.0, 1.0]], points=3).variances.round(6)
    array([0.5  , 0.625, 1.   ])
    """
    mandate = mandate_from(returns, keywords)
    market, options = mandate.market, mandate.solver.options
    walk, solver, found = Walk(mandate), mandate.solver, list[Solution]()
    levels = np.zeros(1)
    with mandate.threads():
        try:
            if targets is None:
                count(points, "points")
                found.append(walk.at(-math.inf)[1])
                levels[0] = dot(walk.mean, found[0].weights)
                levels = _even_targets(mandate, walk, levels[0], points)
            else:
                levels = np.array(real_array(market.calendar.figures(targets, "targets"), "targets", ndim=1), float)
                solver.inside(mandate.with_target(float(levels.max())))
            while len(found) < len(levels) and not solver.halted:
                found.append(walk.at(float(levels[len(found)]))[1])
        except KeyboardInterrupt:
            solver.interrupt()
        except OutOfTimeError:
            solver.failure = Run(Status.TIME_LIMIT, "Reached the time limit", [])
    levels = levels[: len(found)]
    weights = np.array([solution.weights for solution in found]).reshape(len(found), market.size)
    gaps = np.array([solution.gap if solution.proved else math.inf for solution in found])
    variances = np.maximum([dot(w, market.covariance.times(w)) for w in weights], 0)
    is_variance = mandate.measure is mandate.variance and not mandate.has_benchmark
    proved, labelled = bool(np.isfinite(gaps).all()), market.labelled(weights, levels)
    reached = "a proved relative gap" if proved else "no bound on the gap, but optimality residuals"
    result = FrontierResult(
        x=labelled,
        weights=labelled,
        targets=levels,
        variances=variances,
        expected_returns=weights @ walk.mean,
        risks=variances.copy() if is_variance else np.array([mandate.measure(w) for w in weights]),
        measure=keywords.get("risk", mandate.variance.name),
        against_benchmark=mandate.has_benchmark,
        gaps=gaps,
        _context=Context(mandate.measure, walk.mean, mandate.holdings),
        objective=None,
        lower_bound=np.array([solution.lower for solution in found]) if proved else None,
        gap=float(gaps.max(initial=0)) if proved else None,
        **solver.fields(f"Converged: all {len(levels)} portfolios have {reached} below {options.tol:g}"),
    )
    warn_unless_converged(result)
    return result
