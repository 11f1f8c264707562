"""Exponential and power cones, with the primal-dual scaling and the corrector of Dahl and Andersen (2022).

Each has a barrier F of degree 3. The central path is z = −μ∇F(s).
"""

import math

import numpy as np
import scipy.sparse

from trisplit._checks import Array
from trisplit.engines.interior_point.cones import CurvedCone, Direction
from trisplit.linalg.derivatives import ConeWeights

_FURTHEST = 1.05  # Of a step. No more than the whole is taken, so a boundary beyond this does not matter.
_CENTRAL = 1e-6  # A cone this near its central path has only one secant to match.
_IMAGINARY = 1e-30  # The step of a complex-step derivative, which has no cancellation.
_RESOLUTION, _SHRINKING, _LEAST_SHARE = 9, 8.0, 1e-8  # Of the search for the boundary: its bisections, and its bracket.
_SHADOW_STEPS = 8


def _dots(a: Array, b: Array) -> Array:
    return np.asarray((a * b).sum(axis=0))


def _cross(a: Array, b: Array) -> Array:
    return np.asarray(a[[1, 2, 0]] * b[[2, 0, 1]] - a[[2, 0, 1]] * b[[1, 2, 0]])


class _NonsymmetricCones(CurvedCone):
    """Its helpers take arrays of shape (3, count), with a cone in each column."""

    def __init__(self, rows: slice) -> None:
        super().__init__(rows)
        self.degree = size = rows.stop - rows.start
        members = np.arange(size).reshape(-1, 1, 3).repeat(3, axis=1).ravel()
        self._vectors = scipy.sparse.csc_array((np.ones(3 * size), members, 3 * np.arange(size + 1)))

    def _is_inside(self, s: Array) -> Array:
        raise NotImplementedError

    def _is_inside_dual(self, z: Array) -> Array:
        raise NotImplementedError

    def _hessian_root(self, s: Array) -> Array:
        """Vectors b, along the first axis, for which ∇²F(s) = Σ bbᵀ. It also takes complex numbers."""
        raise NotImplementedError

    def _shadow(self, z: Array) -> Array:
        """The s at which −∇F(s) = z."""
        raise NotImplementedError

    def _largest(self, values: Array) -> Array:
        return np.abs(values)

    def scale(self, regularisation: Array) -> ConeWeights:
        """The update of μ∇²F(s), by the BFGS formula, that takes s to z and the shadow of z to that of s."""
        s, z = self.s.reshape(-1, 3).T, self.z.reshape(-1, 3).T
        self._root = root = self._hessian_root(s)
        self._shadow_of_s, mu = _dots(root, (root * s).sum(axis=1)[:, None]), _dots(s, z) / 3
        off_s, off_z = s - mu * self._shadow(z), z - mu * self._shadow_of_s
        is_central = ~(_dots(off_s, off_z) > _CENTRAL * mu)
        # There any second direction will do, with the barrier's own curvature along it.
        off_s = np.where(is_central, self._tangent(s, z), off_s)
        pushed = mu * _dots(root, (root * off_s).sum(axis=1)[:, None])
        off_z = np.where(is_central, pushed - z * _dots(pushed, s) / (3 * mu), off_z)
        # What is left acts along the normal of those two directions, with the curvature that the Hessian has there.
        axis, across = _cross(s, off_s), _cross(z, off_z)
        curvature = mu * self._left_over(root, s, off_s, across) / _dots(axis, across) ** 2
        self._columns = np.array([z / np.sqrt(3 * mu), off_z / np.sqrt(_dots(off_s, off_z)), axis * np.sqrt(curvature)])
        self._vectors.data = self._columns.transpose(2, 0, 1).ravel()
        return ConeWeights(np.zeros(self.degree), self._vectors.copy(), np.ones(self.degree))

    def _tangent(self, s: Array, z: Array) -> Array:
        """A direction with ⟨z, ·⟩ = 0."""
        size = (np.abs(s[1]) + np.abs(s[2])) / (np.abs(z[1]) + np.abs(z[2]))
        return np.array([0 * size, -z[2] * size, z[1] * size])

    @staticmethod
    def _left_over(root: Array, *directions: Array) -> Array:
        """The squared length of the last direction in the Hessian's norm, once it is orthogonal to the others."""
        images = [(root * direction).sum(axis=1) for direction in directions]
        for place, image in enumerate(images[:-1]):
            for later in images[place + 1 :]:
                later -= image * _dots(image, later) / _dots(image, image)
        return _dots(images[-1], images[-1])

    def weigh(self, values: Array) -> Array:
        columns = self._columns
        return _dots(columns, (columns * values.reshape(-1, 3).T).sum(axis=1)[:, None]).T.ravel()

    def target(self, predictor: Direction, mu: float, trust: float) -> Array:
        """As the change of z that it asks for: −μ∇F(s) + ½∇³F(s)[Δs, ∇²F(s)⁻¹Δz]."""
        s, change = self.s.reshape(-1, 3).T, predictor.s.reshape(-1, 3).T
        upper = np.asarray(np.linalg.qr(self._root.transpose(2, 0, 1), "r")).transpose(1, 2, 0)
        solved = predictor.z.reshape(-1, 3).T.copy()
        for i in range(3):
            solved[i] = (solved[i] - _dots(upper[:i, i], solved[:i])) / upper[i, i]
        for i in reversed(range(3)):
            solved[i] = (solved[i] - _dots(upper[i, i + 1 :], solved[i + 1 :])) / upper[i, i]
        root = self._hessian_root(s + 1j * _IMAGINARY * change)
        third = _dots(root, (root * solved).sum(axis=1)[:, None]).imag / _IMAGINARY
        return np.ravel((mu * self._shadow_of_s + trust / 2 * third).T)

    def _aim(self, target: Array) -> Array:
        return target

    def _limits(self, s: Array, z: Array) -> tuple[float, float]:
        limits = []
        for is_inside, point, change in ((self._is_inside, self.s, s), (self._is_inside_dual, self.z, z)):
            here, along, high = point.reshape(-1, 3).T, change.reshape(-1, 3).T, _FURTHEST
            if is_inside(here + high * along).all():
                limits.append(math.inf)
                continue
            while high > _LEAST_SHARE and not is_inside(here + high / _SHRINKING * along).all():
                high /= _SHRINKING
            low = high / _SHRINKING
            for _ in range(_RESOLUTION):
                middle = (low + high) / 2
                low, high = (middle, high) if is_inside(here + middle * along).all() else (low, middle)
            limits.append(low)
        return limits[0], limits[1]

    def holds(self, z: Array) -> bool:
        return bool(self._is_inside_dual(z.reshape(-1, 3).T).all())

    def admits(self, direction: Direction, primal: float, dual: float) -> bool:
        s = (self.s + primal * direction.s).reshape(-1, 3).T
        return bool(self._is_inside(s).all()) and self.holds(self.z + dual * direction.z)


class ExponentialCones(_NonsymmetricCones):
    """F = −log(y·log(z/y) − x) − log y − log z."""

    def _centre(self) -> Array:
        return np.tile([-0.8278383990656786, 0.8051020015847954, 1.290927709856958], self.degree // 3)

    def _is_inside(self, s: Array) -> Array:
        x, y, z = s
        return np.asarray((y > 0) & (y * np.log(z / y) > x))

    def _is_inside_dual(self, z: Array) -> Array:
        u, v, w = z
        return np.asarray((u < 0) & (v > u * (1 + np.log(-w / u))))

    def _hessian_root(self, s: Array) -> Array:
        x, y, z = s
        logs, zero = np.log(z / y), 0 * x
        margin = y * logs - x
        bend = 1 / np.sqrt(y * margin)
        normal = [-1 / margin, (logs - 1) / margin, y / z / margin]
        return np.array([normal, [zero, bend, -bend * y / z], [zero, 1 / y, zero], [zero, zero, 1 / z]])

    def _shadow(self, z: Array) -> Array:
        from scipy.special import wrightomega

        u, v, w = z
        second = 1 / (u * (1 - wrightomega(2 - v / u + np.log(-w / u))))
        third = (1 - u * second) / w
        return np.array([second * np.log(third / second) + 1 / u, second, third])


class PowerCones(_NonsymmetricCones):
    """F = −log(φ² − z²) − (1 − α)·log x − α·log y, where φ = x^α·y^(1 − α)."""

    def __init__(self, rows: slice, alphas: Array) -> None:
        super().__init__(rows)
        self._alpha, self._beta = alphas, 1 - alphas

    def _centre(self) -> Array:
        return np.ravel(np.sqrt([1 + self._alpha, 1 + self._beta, 0 * self._alpha]).T)

    def _mean(self, x: Array, y: Array) -> Array:
        return np.asarray(x**self._alpha * y**self._beta)

    def _is_inside(self, s: Array) -> Array:
        return np.asarray(self._mean(s[0], s[1]) > np.abs(s[2]))

    def _is_inside_dual(self, z: Array) -> Array:
        return np.asarray(self._mean(z[0] / self._alpha, z[1] / self._beta) > np.abs(z[2]))

    def _hessian_root(self, s: Array) -> Array:
        (x, y, z), alpha, beta = s, self._alpha, self._beta
        mean, zero = self._mean(x, y), 0 * x
        sides = [np.array([alpha * mean / x, beta * mean / y, zero + sign]) / (mean + sign * z) for sign in (1, -1)]
        bend = np.sqrt(alpha * beta * mean * (1 / (mean + z) + 1 / (mean - z)))
        rest = [[bend / x, -bend / y, zero], [np.sqrt(beta) / x, zero, zero], [zero, np.sqrt(alpha) / y, zero]]
        return np.array([*sides, *rest])

    def _shadow(self, z: Array) -> Array:
        """q = −w·z solves q(q + 2) = ρ²(q + m)², where m changes only slowly with q."""
        (u, v, w), alpha, beta = z, self._alpha, self._beta
        squares, q = (w / self._mean(u / alpha, v / beta)) ** 2, 0 * w
        for _ in range(_SHADOW_STEPS):
            m = self._mean(q + 1 + 1 / alpha, q + 1 + 1 / beta) - q
            half = 1 - squares * m
            root = np.sqrt(half**2 + (1 - squares) * squares * m**2)
            q = np.where(half > 0, squares * m**2 / (half + root), (root - half) / (1 - squares))
        x, y = (alpha * q + 1 + alpha) / u, (beta * q + 1 + beta) / v
        return np.array([x, y, -w * self._mean(x, y) ** 2 / (q + 2)])
