"""The measures of risk. Each is a convex function of the active weights, w − benchmark."""

import functools
import math

import numpy as np
import scipy.sparse

from trisplit._checks import Array, Labelled, number
from trisplit._linalg import dot
from trisplit.core.curvature import Curvature
from trisplit.problems.portfolio.lifting import Hinges, Lifting
from trisplit.problems.portfolio.market import Market
from trisplit.terms.data_fit import LeastSquares
from trisplit.terms.quadratics import SquaredDistance
from trisplit.terms.sets import NonNegative, SquaredDistanceToSet

_TIED = 1e-7  # Of the largest loss. An optimum ties many periods, and these share their part of the risk evenly.


class Measure:
    name: str
    degree = 1  # Scaling the active weights by t scales it by t to this power.

    def __init__(self, benchmark: Array) -> None:
        self.benchmark = benchmark

    @property
    def scale(self) -> float:
        """Its size for a typical asset."""
        raise NotImplementedError

    def gradient(self, weights: Array) -> Array:
        """Or a subgradient."""
        raise NotImplementedError

    def __call__(self, weights: Array) -> float:
        raise NotImplementedError

    def parts(self, weights: Array) -> Array:
        """Each asset's part of the risk. By Euler's theorem they add up to it."""
        return np.asarray((weights - self.benchmark) * self.gradient(weights) / self.degree)

    def add_to(self, lifting: Lifting, weight: float) -> None:
        raise NotImplementedError


class Variance(Measure):
    name, degree = "variance", 2

    def __init__(self, curvature: Curvature, benchmark: Array) -> None:
        self.curvature, self.benchmark = curvature, benchmark

    @property
    def scale(self) -> float:
        return self.curvature.scale

    def gradient(self, weights: Array) -> Array:
        return 2 * self.curvature.times(weights - self.benchmark)

    def __call__(self, weights: Array) -> float:
        active = weights - self.benchmark
        return max(dot(active, self.curvature.times(active)), 0.0)

    def add_to(self, lifting: Lifting, weight: float) -> None:
        factored = self.curvature.factored()
        if factored.loadings.size:
            root = factored.loadings.T
            lifting.add(lambda K: LeastSquares(K, root @ self.benchmark, np.full(len(root), 2 * weight)), {0: root})
        if factored.specific.any():
            lifting.separable.append(
                lambda pad: SquaredDistance(pad(self.benchmark), pad(2 * weight * factored.specific))
            )


class _OfPeriods(Measure):
    """A function of the portfolio's losses in the periods: of minus its returns, or of their deviations."""

    centred = False

    def __init__(self, returns: Array, benchmark: Array) -> None:
        super().__init__(benchmark)
        self.losses = returns.mean(axis=0) - returns if self.centred else -returns
        self.periods = len(returns)

    @functools.cached_property
    def scale(self) -> float:
        return float((dot(self.losses, self.losses) / self.losses.size) ** (self.degree / 2)) or 1.0

    def _slopes(self, losses: Array) -> Array:
        raise NotImplementedError

    def _value(self, losses: Array) -> float:
        return dot(self._slopes(losses), losses) / self.degree

    def gradient(self, weights: Array) -> Array:
        return np.asarray(self._slopes(self.losses @ (weights - self.benchmark)) @ self.losses)

    def __call__(self, weights: Array) -> float:
        return self._value(self.losses @ (weights - self.benchmark))


class Semivariance(_OfPeriods):
    name, degree, centred = "semivariance", 2, True

    def _slopes(self, losses: Array) -> Array:
        return np.asarray(2 * np.maximum(losses, 0) / (self.periods - 1))

    def add_to(self, lifting: Lifting, weight: float) -> None:
        squares = 2 * weight / (self.periods - 1) * SquaredDistanceToSet(NonNegative())
        lifting.add(lambda K: squares.of(K, self.losses @ self.benchmark), {0: -self.losses})


class Polyhedral(_OfPeriods):
    """A measure that linear programming can write: the least of a threshold plus a sum of hinges."""

    def hinges(self, lifting: Lifting) -> Hinges:
        raise NotImplementedError

    def add_to(self, lifting: Lifting, weight: float) -> None:
        lifting.charge(self.hinges(lifting), weight)


class MeanAbsoluteDeviation(Polyhedral):
    name, centred = "mad", True

    def _slopes(self, losses: Array) -> Array:
        return np.asarray(np.sign(losses) * (np.abs(losses) > _TIED * np.abs(losses).max()) / self.periods)

    def _value(self, losses: Array) -> float:
        return float(np.abs(losses).mean())

    def hinges(self, lifting: Lifting) -> Hinges:
        # The deviations add up to 0, so those on one side make half of the total.
        return Hinges(None, {0: self.losses}, self.losses @ self.benchmark, 2 / self.periods)


class Tail(Polyhedral):
    """The mean of the ``count`` largest losses, where ``count`` need not be whole: CVaR, or the worst period."""

    def __init__(self, name: str, returns: Array, benchmark: Array, count: float) -> None:
        super().__init__(returns, benchmark)
        self.name, self.count = name, max(count, 1.0)
        self._hinge = 1 / self.count if self.count > 1 else math.inf

    def _threshold(self, losses: Array) -> float:
        place = len(losses) - min(math.ceil(self.count), len(losses))
        return float(np.partition(losses, place)[place])

    def _value(self, losses: Array) -> float:
        threshold = self._threshold(losses)
        return threshold + float(np.maximum(losses - threshold, 0).sum()) / self.count

    def _slopes(self, losses: Array) -> Array:
        excess, slack = losses - self._threshold(losses), _TIED * np.abs(losses).max()
        beyond, tied = excess > slack, np.abs(excess) <= slack
        return np.asarray((beyond + tied * (self.count - beyond.sum()) / tied.sum()) / self.count)

    def hinges(self, lifting: Lifting) -> Hinges:
        threshold = lifting.variables(1)
        rows = {0: self.losses, threshold: np.full((self.periods, 1), -1.0)}
        return Hinges(threshold, rows, self.losses @ self.benchmark, self._hinge)


class Drawdown(Tail):
    """The same mean, of the falls of the running sum of returns from its peak: CDaR."""

    @staticmethod
    def _falls(losses: Array) -> Array:
        total = np.cumsum(losses)
        return np.asarray(total - np.minimum(np.minimum.accumulate(total), 0))

    def _value(self, losses: Array) -> float:
        return super()._value(self._falls(losses))

    def _slopes(self, losses: Array) -> Array:
        """A period's loss counts in every later drawdown, until the next peak."""
        falls, places = self._falls(losses), np.arange(self.periods + 1)
        later = np.append(np.cumsum(super()._slopes(falls)[::-1])[::-1], 0)
        next_peak = np.minimum.accumulate(np.where(np.append(falls, 0) == 0, places, self.periods)[::-1])[::-1]
        return np.asarray((later - later[next_peak])[:-1])

    def hinges(self, lifting: Lifting) -> Hinges:
        size = self.periods
        threshold, falls = lifting.variables(1), lifting.variables(size, lower=0.0)
        growth = scipy.sparse.diags_array([np.ones(size - 1), -np.ones(size)], offsets=[-1, 0])
        lifting.at_most({0: self.losses, falls: growth}, self.losses @ self.benchmark)
        rows = {threshold: np.full((size, 1), -1.0), falls: scipy.sparse.eye_array(size)}
        return Hinges(threshold, rows, np.zeros(size), self._hinge)


NAMES = ("variance", "cvar", "cdar", "mad", "semivariance", "worst")


def measures_of(market: Market, risk: str, level: float, benchmark: Labelled) -> tuple[Measure, Variance]:
    """The chosen measure, and the variance."""
    if risk not in NAMES:
        raise ValueError(f"risk must be one of {', '.join(map(repr, NAMES))}, or in markowitz 'target'; not {risk!r}")
    if not 0 <= number(level, "level") < 1:
        raise ValueError(f"level must be at least 0 and below 1, such as 0.95, but is {level:g}")
    centre = np.zeros(market.size) if benchmark is None else market.per_asset(benchmark, "benchmark", 0.0)
    variance, returns = Variance(market.covariance, centre), market.returns
    if risk == "variance":
        return variance, variance
    if returns is None:
        raise ValueError(f"the risk {risk!r} needs the returns of each period; a covariance does not tell it")
    if risk in ("mad", "semivariance"):
        return (MeanAbsoluteDeviation if risk == "mad" else Semivariance)(returns, centre), variance
    count = 1 if risk == "worst" else (1 - level) * len(returns)
    return (Drawdown if risk == "cdar" else Tail)(risk, returns, centre, count), variance
