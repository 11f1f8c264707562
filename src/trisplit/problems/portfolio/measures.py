"""The measures of risk. Each is a convex function of the active weights, w − benchmark."""

import functools

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import dot
from trisplit.linalg.curvature import Curvature
from trisplit.problems.portfolio.lifting import Hinges, Lifting
from trisplit.terms.data_fit import LeastSquares
from trisplit.terms.quadratics import SquaredDistance
from trisplit.terms.sets import NonNegative, SquaredDistanceToSet

TIED = 1e-7  # Of the largest loss. An optimum ties many periods, and these share their part of the risk evenly.
# Of a typical asset's deviations. Smaller ones are what rounding leaves of a constant, and scaling would magnify them.
RISKLESS = 1e-12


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
            root = factored.loadings.T * (factored.diagonal > RISKLESS**2 * factored.scale)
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
        if self.centred:
            sizes = np.abs(self.losses).max(axis=0)
            self.losses[:, sizes <= RISKLESS * sizes.mean()] = 0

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
        return np.asarray(np.sign(losses) * (np.abs(losses) > TIED * np.abs(losses).max()) / self.periods)

    def _value(self, losses: Array) -> float:
        return float(np.abs(losses).mean())

    def hinges(self, lifting: Lifting) -> Hinges:
        # The deviations add up to 0, so those on one side make half of the total.
        return Hinges(None, {0: self.losses}, self.losses @ self.benchmark, 2 / self.periods)
