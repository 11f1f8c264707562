"""What a convex function can do: a small core, and three optional protocols. The solver uses nothing else."""

from __future__ import annotations

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from trisplit._checks import Array, Shape
from trisplit._errors import NonFiniteError
from trisplit._linalg import DOUBLE, ROUNDING, dot, norm
from trisplit.linalg.clock import CALL, PASS
from trisplit.linalg.derivatives import Jacobian, by_differences
from trisplit.linalg.semidefinite import Violation
from trisplit.terms.conic import AffineArray, ConicModel, Epigraph

_CONTINUOUS = 1e-3  # Of a value: more than a move of a few roundings changes it by.
TINY = 1e-300  # Keeps 0/0 at 0.

# A step is a number; entrywise terms also take an array with a step for each entry.
StepSize: TypeAlias = float | Array
# A slope y in the domain of the conjugate, and the conjugate's value there.
Conjugacy: TypeAlias = tuple[Array, float]


class Minorant(NamedTuple):
    """The function lies above x ↦ ⟨slope, x⟩ − conjugate. Rounding in the slope is relative to ``magnitude``."""

    slope: Array
    conjugate: float
    magnitude: Array


class PiecewiseQuadratic(NamedTuple):
    """Σ max(above·(x − kink), −below·(x − kink)) + ½·quadratic·x², over lower ≤ x ≤ upper, plus any constant.

    A term that is just this returns it from :meth:`Term.corners`, and so reaches the engines that work on bounds and
    kinks.

    Parameters
    ----------
    lower, upper, kink, below, above, quadratic
        Each is a number, or an array with one for each entry.

    Examples
    --------
    >>> PiecewiseQuadratic(below=2.0, above=2.0).kink  # 2|x|
    0.0
    """

    lower: Array | float = -math.inf
    upper: Array | float = math.inf
    kink: Array | float = 0.0
    below: Array | float = 0.0
    above: Array | float = 0.0
    quadratic: Array | float = 0.0

    def tilted(self, linear: Array | float, quadratic: Array | float = 0.0) -> PiecewiseQuadratic:
        return self._replace(below=self.below - linear, above=self.above + linear, quadratic=self.quadratic + quadratic)


class Core:
    """A closed convex function f. Its methods take float arrays, check nothing, and change no argument."""

    shape: Shape | None = None
    """The shape of the variable, where the term knows it."""
    smooth: bool = False
    """Whether f has a Lipschitz gradient."""
    proximable: bool = True
    """Whether its prox is exact and cheap."""
    has_value: bool = True
    """Whether its value is known."""
    constrains: bool = False
    """Whether its value can be +∞."""
    indicator: bool = False
    """Whether its value is always 0 or +∞."""
    entrywise: bool = False
    """Whether it is a sum of functions of one entry each. Its prox then takes a step for each entry."""
    precision: float = DOUBLE
    """The relative rounding error of its arithmetic."""

    def value_at(self, x: Array) -> float:
        """f(x)."""
        raise NotImplementedError

    def prox_at(self, v: Array, step: StepSize) -> Array:
        """The minimiser of step·f(x) + ½‖x − v‖². It may be ``v`` itself."""
        raise NotImplementedError

    def gradient_at(self, x: Array) -> Array:
        """∇f(x), if f is smooth."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return type(self).__name__


class Duality(Core):
    """The optional protocol that buys a proof."""

    exact_minorants: bool = False
    """Whether :meth:`minorant` accounts for its rounding, which lets it stand in for the conjugate."""

    def conjugate_near(self, y: Array) -> Conjugacy | None:
        """(u, f*(u)), where f*(u) = supₓ ⟨u, x⟩ − f(x), and u is y or else a nearby point at which f* is finite.

        It buys a proved gap. ``None`` means that the conjugate is not known.
        """
        return None

    def conjugate_prox(self, v: Array, step: float) -> Array:
        """The prox of f*, by Moreau's identity unless the term knows a quicker way."""
        return np.asarray(v - step * self.prox_at(v / step, 1 / step))

    def minorant(self, x: Array, move: Array) -> Minorant:
        """An affine function below a smooth f, with a slope near ∇f(x) + ∇²f(x)·move."""
        point = x + move
        slope, value = self.gradient_at(point), self.value_at(point) if self.has_value else 0.0
        rounding = self.precision * (dot(np.abs(slope), np.abs(point)) + abs(value))
        return Minorant(slope, dot(slope, point) - value + rounding, np.abs(slope))

    def constants(self, y: Array) -> Array | float:
        """The sizes of the bounds, centres or targets that f*(y) multiplies y by. Its rounding is relative to them."""
        return 0.0

    def violation(self, x: Array, slack: Array, tol: float) -> Violation:
        """For a set: how far x is from it, beside what is allowed.

        Each entry of x may move by its ``slack``, and the set's own bounds or radius by ``tol`` of themselves. The
        excess is entry by entry if the set is entrywise.
        """
        nearest = self.prox_at(x, 1.0)
        normal = x - nearest
        if self.entrywise:
            return Violation(np.abs(normal), np.abs(normal) / (slack + tol * np.abs(nearest) + TINY))
        distance = norm(normal)
        excess = distance - ROUNDING * self.precision * norm(x)  # The projection itself rounds.
        if excess <= 0:
            return Violation(np.abs(normal), 0.0)
        # The set lies behind the hyperplane through the nearest point, whose level is a constant of the set.
        found = self.conjugate_near(normal) if tol else (normal, 0.0)
        level = dot(normal, nearest) if found is None else found[1]
        return Violation(np.abs(normal), excess * distance / (dot(np.abs(normal), slack) + tol * abs(level) + TINY))


class SecondOrder(Core):
    """The optional protocol that buys quicker second-order engines."""

    constant_hessian: bool = False
    """Whether it is a quadratic."""

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        """The derivative of the prox in v: its diagonal, or a function that multiplies a direction by it.

        At a kink either side's will do. It buys quicker Newton steps than these finite differences.
        """
        return by_differences(lambda point: self.prox_at(point, step), v)

    def hessian_at(self, x: Array) -> Jacobian:
        """The derivative of the gradient, in the same forms."""
        return by_differences(self.gradient_at, x)

    def corners(self) -> PiecewiseQuadratic | None:
        """f's bounds and kinks, if those are all there is to it. They let the interior point take it."""
        return None

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        """f as a cone program, which lets the interior point take it. A term with corners has one by default.

        It adds variables and constraints to ``model``. It returns an expression whose entries add up to at least f(z),
        and to just that at the best values of those variables; or ``None``.
        """
        corners = self.corners()
        if corners is None or not (self.has_value or self.indicator):
            return None
        lower, upper, kink, below, above, quadratic = corners
        model.between(lower, z, upper)
        if not (np.any(below) or np.any(above) or np.any(quadratic)):
            return 0.0
        jumps, offsets = below + above + np.zeros(z.shape), z - kink
        value = (-below * offsets).sum() + (jumps[jumps > 0] * model.positive_part(offsets[jumps > 0])).sum()
        if np.any(quadratic):
            value = value + model.half_squares(np.sqrt(quadratic) * z)
        # The corners leave out a constant, which the value at any one point gives.
        point = np.clip(kink, lower, upper) + np.zeros(z.shape)
        slopes = np.maximum(above * (point - kink), -below * (point - kink))
        return value + (self.value_at(point) - float(np.sum(slopes + 0.5 * quadratic * point**2)))


class Hints(Core):
    """The optional protocol that guides steps and plans."""

    takes_single: bool = False
    """Whether its prox may be given float32, which speeds up the early iterations on a large array."""

    @property
    def lipschitz(self) -> float | None:
        """A Lipschitz constant of the gradient, or ``None`` if none is known."""
        return None

    def curvature(self, shape: Shape) -> Array | float | None:
        """A bound on the diagonal of the Hessian, broadcastable to ``shape``, if one is known."""
        return self.lipschitz

    def strong_convexity(self) -> float:
        """A modulus of strong convexity; 0 if none is known."""
        return 0.0

    def step_pattern(self, steps: Array) -> Array | None:
        """The array nearest to these steps that the prox takes in place of one number; ``None`` if there is none.

        The prox with an array of steps minimises f(x) + Σ (xᵢ − vᵢ)²/(2·stepᵢ). It lets data come in mixed units.
        A step of 0 is one that is not known.
        """
        return steps if self.entrywise else None

    def cost(self, shape: Shape) -> float:
        """Roughly the seconds that a prox or a gradient takes. It decides when a Newton step is worth its price."""
        return (4 if self.entrywise else 12) * (CALL + PASS * math.prod(shape))


class Function(Duality, SecondOrder, Hints):
    """The core, with a default for every optional protocol."""


def value_off_domain(term: Function, x: Array) -> float:
    """The value at a point where a user's formula, such as a logarithm, may not be defined."""
    try:
        return term.value_at(x)
    except NonFiniteError:
        return math.inf


def value_at_the_edge(term: Function, domain: Function, outside: Array) -> float:
    """At the nearest point of the domain. Rounding can leave that just inside a barrier, whose value there is +∞."""
    edge = domain.prox_at(outside, 1.0)
    value = value_off_domain(term, edge)
    further_in = value if term.entrywise else value_off_domain(term, domain.prox_at(2 * edge - outside, 1.0))
    return value if abs(value - further_in) <= _CONTINUOUS * abs(value) else math.inf
