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
    bounds: Labelled
    budget: float
    groups: Ranges | None
    exposures: Ranges | None
    leverage: float | None
    holdings: Labelled
    turnover_cost: Labelled
    max_turnover: float | None
    risk: str
    level: float
    benchmark: Labelled
    max_volatility: float | None
    max_risk: float | None
    extra: Term | None


class Estimates(NamedTuple):
    mean: Labelled = None
    cov: MatrixLike = None
    shrinkage: float | str = 0.0


DEFAULTS = Estimates, Demands, Attitude
_HOLDER = {name: index for index, holder in enumerate(DEFAULTS) for name in holder.__annotations__}


def mandate_from(returns: MatrixLike, keywords: PortfolioKeywords) -> Mandate:
    given: list[Any] = [{}, {}, {}, {}]
    for name, value in keywords.items():
        given[_HOLDER.get(name, -1)][name] = value
    estimates, demands, attitude, options = given
    checked = Options.of(options)  # First, since it starts the clock.
    return Mandate(market_from(returns, *Estimates(**estimates)), Demands(**demands), Attitude(**attitude), checked)
