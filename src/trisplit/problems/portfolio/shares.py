"""``whole_shares``: from weights to an order."""

import math

import numpy as np

from trisplit._checks import Array, Labelled, positive, real_array
from trisplit._frames import as_vector, is_pandas, with_labels
from trisplit.problems.labels import listed
from trisplit.problems.portfolio.report import PortfolioResult

_BISECTIONS = 60
_MOST_ORDERS = 5000  # Partial orders that are kept. Where more could be the best, the most promising are.
_MOST_TRIALS = 250_000  # Orders times counts of one asset. Beyond it a very cheap asset is counted in lots.
_ROUNDING = 1e-12  # Of the cash.


def _by_asset(weights: Labelled, prices: Labelled) -> tuple[Labelled, Array, Array]:
    import pandas as pd

    weights, prices = (pd.Series(each, dtype=float) if isinstance(each, dict) else each for each in (weights, prices))
    weights, prices = as_vector(weights), with_labels(prices)
    if is_pandas(prices) and prices.ndim == 2:
        prices = prices.sort_index().ffill().iloc[-1] if prices.index.dtype.kind == "M" else as_vector(prices)
    labels = weights.index if is_pandas(weights) else prices.index if is_pandas(prices) else None
    shares = real_array(weights, "weights", ndim=1).astype(float)
    costs = prices.reindex(labels) if is_pandas(prices) and is_pandas(weights) else prices
    costs = real_array(costs, "prices", ndim=1, allow_nan=True).astype(float)
    if costs.shape != shares.shape:
        raise ValueError(f"there are {len(shares)} weights, but {len(costs)} prices")
    if len(bad := np.flatnonzero(~(costs > 0) & (shares != 0))):
        raise ValueError(f"prices needs a positive price for {listed(bad if labels is None else labels[bad])}")
    if shares.sum() > 1 + 1e-6:
        raise ValueError(f"the weights add up to {shares.sum():g}, which is more than the cash can buy")
    return labels, shares, costs


def _changes(price: float, slope: float, most_loss: float, most: int) -> Array:
    """Of a count: those whose move m in money has m·(m + slope) ≤ most_loss, or about ``most`` of them."""
    reach = math.sqrt(slope**2 + 4 * most_loss)
    least, largest = math.floor((-slope - reach) / (2 * price)), math.ceil((reach - slope) / (2 * price))
    lot = 1 + (largest - least) // most
    return lot * np.arange(least // lot, largest // lot + 1)


def _nearest_counts(targets: Array, prices: Array, cash: float) -> Array:
    """A knapsack problem. A price on cash gives an order and a bound, which prune a dynamic program over the assets."""

    def counts_at(multiplier: float) -> Array:
        counts = np.rint((targets - multiplier / 2) / prices)
        return np.asarray(np.where(targets > 0, np.maximum(counts, 0), np.minimum(counts, 0)))

    if counts_at(0) @ prices <= cash:
        return counts_at(0)
    low, multiplier = 0.0, 2 * (prices.max() + abs(targets.sum() - cash))
    for _ in range(_BISECTIONS):
        middle = (low + multiplier) / 2
        low, multiplier = (low, middle) if counts_at(middle) @ prices <= cash else (middle, multiplier)
    base = counts_at(multiplier)
    spare = cash - base @ prices
    spent, errors, choices = np.zeros(1), np.zeros(1), []  # Of each partial order, less those of the base.
    order = np.argsort(-prices)
    for later, asset in zip(range(len(order))[::-1], order):
        miss = base[asset] * prices[asset] - targets[asset]
        steps = _changes(prices[asset], 2 * miss + multiplier, multiplier * spare, _MOST_TRIALS // len(spent))
        moves = steps * prices[asset]
        gains = moves * (moves + 2 * miss)
        kept = (gains + multiplier * moves <= multiplier * spare) & ((base[asset] + steps) * targets[asset] >= 0)
        spent, errors = np.add.outer(spent, moves[kept]).ravel(), np.add.outer(errors, gains[kept]).ravel()
        ranked = np.lexsort((errors, spent))
        ranked = ranked[errors[ranked] < np.minimum.accumulate(np.append(np.inf, errors[ranked][:-1]))]
        losses = errors[ranked] + multiplier * spent[ranked]
        excess = spent[ranked] - spare  # The later assets can share it out.
        to_come = excess**2 / later if later else np.where(excess > 0, np.inf, -multiplier * excess)
        promising = np.argsort(losses + to_come)
        promising = promising[losses[promising] <= multiplier * spare + _ROUNDING * cash * prices.max()]
        ranked = ranked[promising[:_MOST_ORDERS]]
        spent, errors = spent[ranked], errors[ranked]
        choices.append((ranked // kept.sum(), steps[kept][ranked % kept.sum()]))
    place = int(np.argmin(np.where(spent <= spare, errors, np.inf)))
    for asset, (parents, changes) in zip(order[::-1], choices[::-1]) if spent[place] <= spare else ():
        base[asset], place = base[asset] + changes[place], parents[place]
    return base


def whole_shares(weights: Labelled | PortfolioResult, prices: Labelled, cash: float) -> Labelled:
    """The whole numbers n that minimise Σ (nᵢ·priceᵢ − weightᵢ·cash)² and cost at most ``cash``.

    The search is exact until more than 5,000 partial orders could still be the best, which takes many assets of very
    different prices. It then keeps the most promising.

    Parameters
    ----------
    weights
        A vector, a Series or dict by asset, or a portfolio. An asset with no weight gets no share.
    prices
        Of one share of each, in the same forms; or a dated frame of prices, whose latest are taken.
    cash
        What there is to spend.

    Returns
    -------
    array or pandas.Series
        The number of shares of each asset, negative for a short position.

    Examples
    --------
    >>> whole_shares([0.5, 0.5], [30.0, 70.0], 1000)
    array([17,  7])
    """
    labels, shares, costs = _by_asset(weights.weights if isinstance(weights, PortfolioResult) else weights, prices)
    counts, is_held, cash = np.zeros(len(shares), np.int64), shares != 0, positive(cash, "cash")
    counts[is_held] = _nearest_counts(cash * shares[is_held], costs[is_held], cash * (1 + _ROUNDING))
    if labels is None:
        return counts
    import pandas as pd

    return pd.Series(counts, labels, name="shares")
