"""Second-order cones of any sizes, with the scaling of Nesterov and Todd. s∘z is (⟨s, z⟩, s₀z₁ + z₀s₁)."""

import math

import numpy as np
import scipy.sparse

from trisplit._checks import Array
from trisplit.engines.interior_point.cones import CurvedCone, Direction
from trisplit.linalg.derivatives import ConeWeights


class SecondOrderCones(CurvedCone):
    def __init__(self, rows: slice, sizes: Array) -> None:
        super().__init__(rows)
        self.degree, self._heads, self._owners = len(sizes), sizes.cumsum() - sizes, np.arange(len(sizes)).repeat(sizes)
        self._is_tail = 1 - self._centre()
        size = len(self._owners)
        starts = np.concatenate([self._heads, size + self._heads, [2 * size]])
        self._vectors = scipy.sparse.csc_array((np.ones(2 * size), np.tile(np.arange(size), 2), starts))

    def _centre(self) -> Array:
        return np.bincount(self._heads, minlength=len(self._owners)).astype(float)

    def _sums(self, values: Array) -> Array:
        return np.asarray(np.add.reduceat(values, self._heads))

    def _tail_lengths(self, values: Array) -> Array:
        return np.sqrt(self._sums(values * values * self._is_tail))

    def _largest(self, values: Array) -> Array:
        return np.sqrt(self._sums(values * values))

    def _normalised(self, values: Array) -> tuple[Array, Array]:
        """The point over the root of its determinant, and that root."""
        heads, lengths = values[self._heads], self._tail_lengths(values)
        roots = np.sqrt((heads - lengths) * (heads + lengths))
        return values / roots[self._owners], roots

    def scale(self, regularisation: Array) -> ConeWeights:
        """W = η²·(2wwᵀ − J). Its root stretches one ray of the cone by η·ρ, the opposite by η/ρ, the rest by η."""
        self._s, self._z = self._normalised(self.s), self._normalised(self.z)
        (s, s_roots), (z, z_roots), owners = self._s, self._z, self._owners
        w = (z + s * (1 - 2 * self._is_tail)) / np.sqrt(2 + 2 * self._sums(s * z))[owners]
        lengths = self._tail_lengths(w)
        self._eta, self._rho = np.sqrt(z_roots / s_roots), w[self._heads] + lengths
        axes = w * self._is_tail / np.where(lengths > 0, lengths, 1)[owners]
        self._rays = (1 - self._is_tail + axes) * math.sqrt(0.5), (1 - self._is_tail - axes) * math.sqrt(0.5)
        self._scaled = self._power(self.s, 1)
        self._determinants = s_roots * z_roots
        self._vectors.data = np.concatenate(self._rays)
        weights = np.concatenate([self._eta**2 * (self._rho**power - 1) for power in (2, -2)])
        return ConeWeights(self._eta[owners] ** 2, self._vectors.copy(), weights, lowering=self.degree)

    def _power(self, values: Array, power: int) -> Array:
        """The product with this power of the root of W."""
        stretched, factors = values, self._rho**power
        for ray, factor in zip(self._rays, (factors, 1 / factors)):
            stretched = stretched + ray * ((factor - 1) * self._sums(ray * values))[self._owners]
        return np.asarray(stretched * (self._eta**power)[self._owners])

    def weigh(self, values: Array) -> Array:
        return self._power(values, 2)

    def target(self, predictor: Direction, mu: float, trust: float) -> Array:
        s, z = self._power(predictor.s, 1), self._power(predictor.z, -1)
        target = -trust * (s[self._heads][self._owners] * z + z[self._heads][self._owners] * s)
        target[self._heads] = mu - trust * self._sums(s * z)
        return np.asarray(target)

    def _aim(self, target: Array) -> Array:
        scaled, heads, owners = self._scaled, self._heads, self._owners
        firsts = (scaled[heads] * target[heads] - self._sums(scaled * target * self._is_tail)) / self._determinants
        quotient = (target - firsts[owners] * scaled) / scaled[heads][owners]
        quotient[heads] = firsts
        return self._power(quotient, 1)

    def _limit(self, point: Array, roots: Array, change: Array) -> float:
        """In the frame in which the point is the cone's axis."""
        heads = self._heads
        along = point[heads] * change[heads] - self._sums(point * change * self._is_tail)
        across = change - ((along + change[heads]) / (point[heads] + 1))[self._owners] * point
        steepest = float(np.max((self._tail_lengths(across) - along) / roots))
        return 1 / steepest if steepest > 0 else math.inf

    def _limits(self, s: Array, z: Array) -> tuple[float, float]:
        return self._limit(*self._s, s), self._limit(*self._z, z)

    def holds(self, z: Array) -> bool:
        return bool((z[self._heads] > self._tail_lengths(z)).all())

    def admits(self, direction: Direction, primal: float, dual: float) -> bool:
        return self.holds(self.s + primal * direction.s) and self.holds(self.z + dual * direction.z)
