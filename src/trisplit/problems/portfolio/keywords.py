"""The keywords that the portfolio functions share, and the mandate that they make."""

from typing import Any, NamedTuple

from trisplit._checks import Labelled, MatrixLike
from trisplit.problems.portfolio.demands import Demands, Ranges
from trisplit.problems.portfolio.mandate import Attitude, Mandate
from trisplit.problems.portfolio.market import market_from
from trisplit.solve.options import Keywords, Options
from trisplit.terms.term import Term


class PortfolioKeywords(Keywords, total=False):
    """Their types. Their defaults are those of the classes in ``DEFAULTS``."""

    mean: Labelled
    cov: MatrixLike
    shrinkage: float | str
    periods_per_year: float | None
    gaps: str
    bounds: Labelled
    budget: float | str
    groups: Ranges | None
    exposures: Ranges | None
    leverage: float | str | None
    holdings: Labelled
    turnover_cost: Labelled
    max_turnover: float | str | None
    max_assets: int | None
    min_position: Labelled
    risk: str
    level: float | str
    benchmark: Labelled
    max_volatility: float | str | None
    max_risk: float | str | None
    extra: Term | None


class Estimates(NamedTuple):
    mean: Labelled = None
    cov: MatrixLike = None
    shrinkage: float | str = 0.0
    periods_per_year: float | None = None
    gaps: str = "refuse"


DEFAULTS = Estimates, Demands, Attitude
_HOLDER = {name: index for index, holder in enumerate(DEFAULTS) for name in holder.__annotations__}


def mandate_from(returns: MatrixLike, keywords: PortfolioKeywords) -> Mandate:
    given: list[Any] = [{}, {}, {}, {}]
    for name, value in keywords.items():
        given[_HOLDER.get(name, -1)][name] = value
    estimates, demands, attitude, options = given
    checked = Options.of(options)  # First, since it starts the clock.
    market = market_from(returns, *Estimates(**estimates), checked)
    demands, attitude = (
        {name: market.calendar.figures(value, name) for name, value in part.items()} for part in (demands, attitude)
    )
    return Mandate(market, Demands(**demands), Attitude(**attitude), checked)
