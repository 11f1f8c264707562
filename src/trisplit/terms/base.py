"""How a term is built from simpler ones, and the two plainest ways: sums and multiples."""

from __future__ import annotations

import contextlib
import copy
import itertools
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from trisplit._checks import Array, Shape
from trisplit._linalg import DOUBLE, norm
from trisplit.linalg.derivatives import Derivative, Jacobian, Product
from trisplit.linalg.linear_maps import LinearMap
from trisplit.terms.conic import AffineArray, ConicModel, Epigraph
from trisplit.terms.function import Conjugacy, Function, Minorant, PiecewiseQuadratic, StepSize

VANISHING_STEP = 1e-30  # At this step a prox only projects onto the term's domain.
_ON_THE_SET = {np.dtype(np.float32): 1e-5, np.dtype(np.float64): 1e-10}  # What a projection's rounding can leave.


class Composition(NamedTuple):
    """A function as x ↦ outer(Kx). If it has a prox, ``multipliers`` solves Kᵀu = y for its subgradient y."""

    outer: Expression
    K: LinearMap
    multipliers: Product | None = None


class Expression(Function):
    """A function that knows what it is made of. Only this package looks inside."""

    _homogeneous: bool = False  # f(t x) = t f(x) for t > 0.
    _bounded: bool = False  # Its domain is bounded.
    _uniform: bool = False  # It applies one function to every entry, so takes an array of any shape.
    _dtype: DTypeLike | None = None  # The type of the term's data, if it has any; the answer keeps it.
    _token: Hashable = None  # Tells a user's term from every other, and survives pickling.

    def _check_shape(self, shape: Shape) -> None:
        if self.shape is not None and shape != self.shape:
            raise ValueError(f"{self!r} takes a variable of shape {self.shape}, not {shape}")

    def _summands(self) -> Sequence[Expression]:
        return (self,)

    def _parts(self, shape: Shape) -> Sequence[Expression]:
        """An equal sum in which each term is smooth, proximable, or a proximable term of a linear map."""
        return (self,)

    def _rows(self, shape: Shape) -> Composition | None:
        """The function as a simpler one of a linear map, if it is one."""
        return None

    def _domain(self) -> Expression | None:
        """The indicator of the closure of its domain, if the term can state it."""
        return None

    def _recession(self, shape: Shape) -> Expression | None:
        """Its recession function, if the term can state it."""
        return None

    def _on_pairs(self, shape: Shape) -> Expression | None:
        """The function of a complex variable of this shape, on its real and imaginary parts, if it takes one."""
        return None

    def _on_rows(self) -> Expression | None:
        """The sum of the function over the rows of a matrix, if it can take them all at once."""
        return None

    def _negative(self) -> Expression | None:
        """−f, if it is linear."""
        return None

    def _sublevel(self, level: float, shape: Shape) -> Expression | None:
        """The set on which it is at most ``level``, if that is one of the catalogue's."""
        return None

    def restricted(self, kept: Array, shape: Shape) -> Expression | None:
        """The function of ``x[kept]``, where the rest of an x of this shape is 0, up to a constant; or ``None``.

        So ``kept`` lists entries of a vector, or rows of a matrix. It buys working sets. An entrywise term has it by
        default.
        """
        return Restricted(self, kept, shape) if self.entrywise and self.proximable else None

    def blocks(self, shape: Shape) -> Array | None:
        """A label for each entry of a vector, if those with one label leave 0 together, as groups do."""
        return None


class Restricted(Expression):
    """An entrywise term on some entries. The others are padded with zeros, unless a trial shows no need."""

    entrywise = True

    def __init__(self, term: Expression, kept: Array, shape: Shape) -> None:
        self.term, self._kept, self._whole = term, kept, shape
        self.smooth, self.has_value, self.precision = term.smooth, term.has_value, term.precision
        self.constrains, self.indicator = term.constrains, term.indicator
        count = len(kept) * math.prod(shape[1:])
        self._is_padded = True
        trial = np.reshape(np.logspace(-4, 4, count) * np.resize([1.0, -1.0], count), (-1, *shape[1:]))
        padded = self.prox_at(trial, 1.0)
        with contextlib.suppress(ValueError, IndexError):  # It holds an array with an entry for every variable.
            self._is_padded = term.shape is not None or not np.array_equal(term.prox_at(trial, 1.0), padded)

    def _wide(self, part: StepSize, fill: float = 0.0) -> Any:
        if not self._is_padded or np.ndim(part) == 0:
            return part
        whole = np.full(self._whole, fill)
        whole[self._kept] = part
        return whole

    def _narrow(self, whole: StepSize) -> Any:
        return np.asarray(whole)[self._kept] if self._is_padded and np.shape(whole) == self._whole else whole

    def value_at(self, x: Array) -> float:
        return self.term.value_at(self._wide(x))

    def prox_at(self, v: Array, step: StepSize) -> Array:
        return np.asarray(self._narrow(self.term.prox_at(self._wide(v), self._wide(step, 1.0))))

    def gradient_at(self, x: Array) -> Array:
        return np.asarray(self._narrow(self.term.gradient_at(self._wide(x))))

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        found = self.term.prox_derivative(self._wide(v), self._wide(step, 1.0))
        if isinstance(found, np.ndarray):
            return np.asarray(self._narrow(found))
        return np.asarray(self._narrow(found(self._wide(np.ones(v.shape)))))

    def corners(self) -> PiecewiseQuadratic | None:
        inner = self.term.corners()
        return inner and PiecewiseQuadratic(*map(self._narrow, inner))


E = TypeVar("E", bound=Expression)


def conjugate_by_rows(rows: Composition | None, y: Array) -> Conjugacy:
    """The conjugate of x ↦ outer(Kx) at Kᵀu, for a K with independent rows. With no rows the function is 0."""
    if rows is None:
        return np.zeros_like(y), 0.0
    assert rows.multipliers is not None
    found = rows.outer.conjugate_near(rows.multipliers(y))
    assert found is not None
    return rows.K.adjoint(found[0]), found[1]


def with_entries(term: E, kept: Array, shape: Shape) -> E:
    """A copy of an entrywise term, with each of its arrays that has an entry for every variable cut down."""
    cut = {
        id(v): v[kept]
        for v in vars(term).values()
        if isinstance(v, np.ndarray) and v.ndim == len(shape) and len(v) == shape[0]
    }
    smaller = copy.copy(term)
    vars(smaller).update({name: cut[id(value)] for name, value in vars(term).items() if id(value) in cut})
    smaller.shape = None
    return smaller


def is_close(x: Array, projection: Array) -> bool:
    return norm(x - projection) <= _ON_THE_SET[x.real.dtype] * norm(x)


def common_shape(terms: Iterable[Function]) -> Shape | None:
    """The shape that the terms imply: the largest known one, which every term must then accept."""
    shapes = [term.shape for term in terms if term.shape is not None]
    return max(shapes, key=lambda shape: (math.prod(shape), len(shape)), default=None)


def common_dtype(dtypes: Iterable[DTypeLike | None]) -> DTypeLike | None:
    known = [dtype for dtype in dtypes if dtype is not None]
    return np.result_type(*known) if known else None


class Sum(Expression):
    """The result of adding terms."""

    proximable = False

    def __init__(self, terms: Iterable[Expression]) -> None:
        # The traits come from the operands and not from their summands, so that a long chain of additions is quick.
        operands = [trusted(term) for term in terms]
        summands = [tuple(term._summands()) for term in operands]
        self.terms: tuple[Expression, ...] = (
            summands[0] + summands[1] if len(summands) == 2 else tuple(itertools.chain.from_iterable(summands))
        )
        self.shape = common_shape(operands)
        self.smooth = all(term.smooth for term in operands)
        self.indicator = all(term.indicator for term in operands)
        self.constrains = any(term.constrains for term in operands)
        self.has_value = all(term.has_value for term in operands)
        self._dtype = common_dtype(term._dtype for term in operands)
        self.precision = max((term.precision for term in operands), default=DOUBLE)

    @property
    def lipschitz(self) -> float | None:
        constants = [term.lipschitz for term in self.terms]
        return None if None in constants else sum(c for c in constants if c is not None)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    def _check_shape(self, shape: Shape) -> None:
        for term in self.terms:
            term._check_shape(shape)

    def value_at(self, x: Array) -> float:
        return sum(term.value_at(x) for term in self.terms)

    def gradient_at(self, x: Array) -> Array:
        total = self.terms[0].gradient_at(x)
        for term in self.terms[1:]:
            total = total + term.gradient_at(x)
        return total

    def strong_convexity(self) -> float:
        return sum(term.strong_convexity() for term in self.terms)

    def _summands(self) -> Sequence[Expression]:
        return self.terms

    def _parts(self, shape: Shape) -> Sequence[Expression]:
        return [part for term in self.terms for part in term._parts(shape)]

    def _on_pairs(self, shape: Shape) -> Expression | None:
        terms = [paired for term in self.terms if (paired := term._on_pairs(shape)) is not None]
        return Sum(terms) if len(terms) == len(self.terms) else None


def added(terms: Sequence[Expression]) -> Expression:
    return terms[0] if len(terms) == 1 else Sum(terms)


def trusted(term: Expression) -> Expression:
    """The term itself; or, for a subclass that overrides a built-in term, the view of it that takes no shortcuts."""
    summands = term._summands()
    return summands[0] if len(summands) == 1 else term


class Wrapper(Expression):
    """A function made from one other, whose traits it takes unless it says otherwise."""

    def __init__(self, term: Expression) -> None:
        self.term = term = trusted(term)
        self.shape, self.smooth, self._dtype = term.shape, term.smooth, term._dtype
        self.proximable, self.entrywise = term.proximable, term.entrywise
        self.indicator, self.constrains = term.indicator, term.constrains
        self._homogeneous, self.has_value, self.precision = term._homogeneous, term.has_value, term.precision
        self.constant_hessian, self._bounded = term.constant_hessian, term._bounded
        self._uniform = term._uniform

    @property
    def lipschitz(self) -> float | None:
        return self.term.lipschitz

    def _check_shape(self, shape: Shape) -> None:
        self.term._check_shape(shape)

    def cost(self, shape: Shape) -> float:
        return self.term.cost(shape)


class Scaled(Wrapper):
    """The result of multiplying a term by a number. Zero times a term keeps its domain."""

    def __init__(self, term: Expression, factor: float) -> None:
        super().__init__(term)
        self.factor, self._positive = factor, factor or VANISHING_STEP
        self.exact_minorants = term.exact_minorants

    @property
    def lipschitz(self) -> float | None:
        inner = self.term.lipschitz
        return None if inner is None else self.factor * inner

    def __repr__(self) -> str:
        return f"{self.factor:g} * {self.term!r}"

    def value_at(self, x: Array) -> float:
        value = self.term.value_at(x)
        return value if value == math.inf else self.factor * value

    def prox_at(self, v: Array, step: StepSize) -> Array:
        return self.term.prox_at(v, step * self._positive)

    def gradient_at(self, x: Array) -> Array:
        return self.factor * self.term.gradient_at(x)

    def conjugate_near(self, y: Array) -> Conjugacy | None:
        inside = y / self._positive
        found = self.term.conjugate_near(inside)
        if found is None:
            return None
        return np.where(found[0] == inside, y, self._positive * found[0]), self._positive * found[1]

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        return self.term.prox_derivative(v, step * self._positive)

    def hessian_at(self, x: Array) -> Jacobian:
        return Derivative.of(self.term.hessian_at(x), x.shape).affine(0.0, self.factor)

    def corners(self) -> PiecewiseQuadratic | None:
        inner, factor = self.term.corners(), self.factor
        return inner and PiecewiseQuadratic(
            *inner[:3], factor * inner.below, factor * inner.above, factor * inner.quadratic
        )

    def minorant(self, x: Array, move: Array) -> Minorant:
        slope, conjugate, magnitude = self.term.minorant(x, move)
        return Minorant(self.factor * slope, self.factor * conjugate, self.factor * magnitude)

    def constants(self, y: Array) -> Array | float:
        return self.term.constants(y)

    def step_pattern(self, steps: Array) -> Array | None:
        return self.term.step_pattern(steps)

    def strong_convexity(self) -> float:
        return self.factor * self.term.strong_convexity()

    def curvature(self, shape: Shape) -> Array | float | None:
        inner = self.term.curvature(shape)
        return None if inner is None else self.factor * inner

    def _parts(self, shape: Shape) -> Sequence[Expression]:
        if self.factor == 0 and not self.constrains:
            return ()
        return [scaled(part, self.factor) for part in self.term._parts(shape)]

    def _rows(self, shape: Shape) -> Composition | None:
        rows = self.term._rows(shape)
        return rows and rows._replace(outer=scaled(rows.outer, self.factor))

    def restricted(self, kept: Array, shape: Shape) -> Expression | None:
        inner = self.term.restricted(kept, shape)
        return inner and Scaled(inner, self.factor)

    def _on_pairs(self, shape: Shape) -> Expression | None:
        inner = self.term._on_pairs(shape)
        return inner and Scaled(inner, self.factor)

    def conic_form(self, z: AffineArray, model: ConicModel) -> Epigraph:
        value = self.term.conic_form(z, model)
        return value and self.factor * value

    def _on_rows(self) -> Expression | None:
        inner = self.term._on_rows()
        return inner and Scaled(inner, self.factor)

    def _sublevel(self, level: float, shape: Shape) -> Expression | None:
        return self.term._sublevel(level / self.factor, shape) if self.factor else None

    def blocks(self, shape: Shape) -> Array | None:
        return self.term.blocks(shape)


def scaled(term: Expression, factor: float) -> Expression:
    return term if term.indicator else Scaled(term, factor)
