"""The interface that every term shares, and sums and multiples of terms."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar

import numpy as np

from trisplit._checks import Array, Shape, non_negative, positive, real_array
from trisplit._linalg import DOUBLE, norm

# A step is a number; entrywise terms also take an array with a step for each entry.
Step = Any
# (H, q) of the function ½xᵀHx + qᵀx on the flattened variable.
QuadraticForm = tuple[Array, Array]


class Term:
    """A closed convex function. Terms add, scale by non-negative numbers and compose with linear maps.

    >>> import trisplit as ts
    >>> (2 * ts.L1() + ts.SquaredDistance([1.0, 0.0]))([1.0, -2.0])
    8.0
    """

    shape: Shape | None = None
    """The shape of the variable, where the term knows it."""
    smooth: bool = False
    """Whether the term has a Lipschitz gradient."""

    _proximable: bool = True  # The prox is exact and cheap.
    _indicator: bool = False  # The value is 0 or +inf.
    _constrains: bool = False  # The value can be +inf.
    _entrywise: bool = False  # A sum of functions of one entry each.
    _homogeneous: bool = False  # term(t x) = t term(x) for t > 0.
    _has_value: bool = True
    _dtype: Any = None  # The type of the term's data, if it has any; the answer keeps it.
    _precision: float = DOUBLE  # The relative rounding error of its arithmetic.

    # The solver installs this, so that terms need not import it.
    _iterative_prox: ClassVar[Callable[[Term, Array, float], Array]]

    __array_ufunc__ = None  # Makes `np.float64(2) * term` reach __rmul__.

    def __call__(self, x: Any) -> float:
        """The value at ``x``; infinite outside the term's domain."""
        return self._value(self._point(x, "x"))

    def prox(self, v: Any, step: float = 1.0) -> Array:
        """The minimiser of ``step * term(x) + ½‖x − v‖²``; found iteratively if it has no closed form."""
        point, step = self._point(v, "v"), positive(step, "step")
        result = self._prox(point, step) if self._proximable else Term._iterative_prox(self, point.astype(float), step)
        return np.array(result, dtype=point.dtype)

    def gradient(self, x: Any) -> Array:
        """The gradient at ``x``, for a smooth term."""
        if not self.smooth:
            raise TypeError(f"{self!r} is not smooth, so it has no gradient; use .prox or .envelope()")
        point = self._point(x, "x")
        return np.array(self._gradient(point), dtype=point.dtype)

    @property
    def lipschitz(self) -> float | None:
        """A Lipschitz constant of the gradient, or ``None`` if none is known."""
        return None

    def of(self, K: Any, offset: Any = None, *, shape: Shape | None = None) -> Term:
        """x ↦ term(Kx + offset), for a dense or sparse matrix or a linear operator.

        K acts on the first axis of x if that fits, and otherwise on x flattened. ``shape`` is the
        shape of x, if K does not tell it.

        >>> import trisplit as ts
        >>> ts.L1().of([[1.0, -1.0]])([3.0, 1.0])
        2.0
        """
        from trisplit.terms.composition import Composed

        return Composed(self if offset is None else self.shift(-real_array(offset, "offset")), K, shape)

    def shift(self, center: Any) -> Term:
        """x ↦ term(x − center)."""
        from trisplit.terms.calculus import Shifted

        return Sum(Shifted(term, center) for term in self._summands()).simplified()

    def tilt(self, linear: Any = 0.0, quadratic: float = 0.0) -> Term:
        """x ↦ term(x) + ⟨linear, x⟩ + ½·quadratic·‖x‖², as one term with one prox."""
        from trisplit.terms.calculus import Tilted

        first, *rest = self._summands()
        return Sum([Tilted(first, linear, quadratic), *rest]).simplified()

    def conjugate(self) -> Term:
        """y ↦ supₓ ⟨x, y⟩ − term(x)."""
        from trisplit.terms.calculus import Conjugate

        return Conjugate(self)

    def envelope(self, smoothing: float = 1.0) -> Term:
        """The Moreau envelope x ↦ minᵤ term(u) + ‖x − u‖²/(2·smoothing), which is smooth."""
        from trisplit.terms.calculus import Envelope

        return Envelope(self, smoothing)

    def on(self, index: Any) -> Term:
        """x ↦ term(x[index]), for any NumPy index that names no entry twice."""
        from trisplit.terms.selection import OnSlice

        return Sum(OnSlice(term, index) for term in self._summands()).simplified()

    def along(self, axis: int) -> Term:
        """The sum of the term over the 1-D slices along ``axis``: ``along(1)`` applies it to each row."""
        from trisplit.terms.selection import AlongAxis

        return Sum(AlongAxis(term, axis) for term in self._summands()).simplified()

    def __add__(self, other: Term) -> Term:
        if isinstance(other, Term):
            return Sum([self, other])
        if isinstance(other, int) and other == 0:  # The start of the built-in sum().
            return self
        return NotImplemented

    __radd__ = __add__

    def __mul__(self, factor: float) -> Term:
        if isinstance(factor, Term):
            raise TypeError("a product of terms is not convex; terms only add and scale by numbers")
        factor = non_negative(factor, "the factor of a convex term")
        return Sum(t if t._indicator else Scaled(t, factor) for t in self._summands()).simplified()

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Term:
        return self * (1 / positive(divisor, "the divisor of a convex term"))

    def __repr__(self) -> str:
        return type(self).__name__

    def _point(self, x: Any, name: str) -> Array:
        point = real_array(x, name)
        self._check_shape(point.shape)
        return point

    def _check_shape(self, shape: Shape) -> None:
        if self.shape is not None and shape != self.shape:
            raise ValueError(f"{self!r} takes a variable of shape {self.shape}, not {shape}")

    def _value(self, x: Array) -> float:
        raise NotImplementedError

    def _prox(self, v: Array, step: Step) -> Array:
        """Like ``_gradient``, this checks nothing, may return its input, and never changes it."""
        raise NotImplementedError

    def _gradient(self, x: Array) -> Array:
        raise NotImplementedError

    def _members(self) -> Sequence[Term]:
        """The terms that were merged into this one."""
        return (self,)

    def _strong_convexity(self) -> float:
        """A modulus of strong convexity; 0 if none is known."""
        return 0.0

    def _summands(self) -> Sequence[Term]:
        return (self,)

    def _parts(self, shape: Shape) -> Sequence[Term]:
        """An equal sum in which each term is smooth, proximable, or a proximable term of a linear map."""
        return (self,)

    def _quadratic_form(self, shape: Shape) -> QuadraticForm | None:
        """The term as a dense quadratic, up to a constant, if it is one."""
        return None

    def _curvature(self, shape: Shape) -> Any:
        """A bound on the diagonal of a smooth term's Hessian, broadcastable to ``shape``, if known."""
        return self.lipschitz

    def _as_composition(self, shape: Shape) -> tuple[Term, Any] | None:
        """(outer, K) such that the term is x ↦ outer(Kx), if it has that form."""
        return None


class Broadcasting(Term):
    """A term whose array parameters broadcast against the variable, and so suggest its shape."""

    def _set_shape(self, **parameters: Array) -> None:
        try:
            shape = np.broadcast_shapes(*(p.shape for p in parameters.values()))
        except ValueError:
            shapes = " and ".join(f"{name} {p.shape}" for name, p in parameters.items())
            raise ValueError(f"the shapes of {shapes} do not match") from None
        self.shape = shape or None

    def _check_shape(self, shape: Shape) -> None:
        own = self.shape or ()
        if len(own) > len(shape) or any(a not in (1, b) for a, b in zip(own[::-1], shape[::-1])):
            super()._check_shape(shape)


class Indicator(Term):
    """The indicator of a closed convex set: 0 on it (to rounding) and +inf off it."""

    _indicator = True
    _constrains = True

    def _project(self, v: Array) -> Array:
        raise NotImplementedError

    def _prox(self, v: Array, step: Step) -> Array:
        return self._project(v)

    def _value(self, x: Array) -> float:
        return 0.0 if is_close(x, self._project(x)) else math.inf


def is_close(x: Array, projection: Array) -> bool:
    rounding = 1e-5 if x.dtype == np.float32 else 1e-10
    return norm(x - projection) <= rounding * norm(x)


def common_shape(terms: Iterable[Term]) -> Shape | None:
    """The shape that the terms imply: the largest known one, which every term must then accept."""
    shapes = [term.shape for term in terms if term.shape is not None]
    return max(shapes, key=lambda shape: (math.prod(shape), len(shape)), default=None)


def common_dtype(dtypes: Iterable[Any]) -> Any:
    known = [dtype for dtype in dtypes if dtype is not None]
    return np.result_type(*known) if known else None


class Sum(Term):
    """The result of adding terms."""

    _proximable = False

    def __init__(self, terms: Iterable[Term]) -> None:
        self.terms = tuple(part for term in terms for part in term._summands())
        self.shape = common_shape(self.terms)
        self.smooth = all(term.smooth for term in self.terms)
        self._indicator = all(term._indicator for term in self.terms)
        self._constrains = any(term._constrains for term in self.terms)
        self._has_value = all(term._has_value for term in self.terms)
        self._dtype = common_dtype(term._dtype for term in self.terms)
        self._precision = max((term._precision for term in self.terms), default=DOUBLE)

    def simplified(self) -> Term:
        return self.terms[0] if len(self.terms) == 1 else self

    @property
    def lipschitz(self) -> float | None:
        constants = [term.lipschitz for term in self.terms]
        return None if None in constants else sum(c for c in constants if c is not None)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    def _check_shape(self, shape: Shape) -> None:
        for term in self.terms:
            term._check_shape(shape)

    def _value(self, x: Array) -> float:
        return sum(term._value(x) for term in self.terms)

    def _gradient(self, x: Array) -> Array:
        total = self.terms[0]._gradient(x)
        for term in self.terms[1:]:
            total = total + term._gradient(x)
        return total

    def _strong_convexity(self) -> float:
        return sum(term._strong_convexity() for term in self.terms)

    def _summands(self) -> Sequence[Term]:
        return self.terms

    def _parts(self, shape: Shape) -> Sequence[Term]:
        return [part for term in self.terms for part in term._parts(shape)]


class Wrapper(Term):
    """A term made from one other term, whose traits it takes unless it says otherwise."""

    def __init__(self, term: Term) -> None:
        self.term = term
        self.shape, self.smooth, self._dtype = term.shape, term.smooth, term._dtype
        self._proximable, self._entrywise = term._proximable, term._entrywise
        self._indicator, self._constrains = term._indicator, term._constrains
        self._homogeneous, self._has_value, self._precision = term._homogeneous, term._has_value, term._precision

    @property
    def lipschitz(self) -> float | None:
        return self.term.lipschitz

    def _check_shape(self, shape: Shape) -> None:
        self.term._check_shape(shape)


class Scaled(Wrapper):
    """The result of multiplying a term by a number."""

    def __init__(self, term: Term, factor: float) -> None:
        super().__init__(term)
        self.factor = factor

    @property
    def lipschitz(self) -> float | None:
        inner = self.term.lipschitz
        return None if inner is None else self.factor * inner

    def __repr__(self) -> str:
        return f"{self.factor:g} * {self.term!r}"

    def _value(self, x: Array) -> float:
        value = self.term._value(x)
        return value if value == math.inf else self.factor * value

    def _prox(self, v: Array, step: Step) -> Array:
        # Zero times a term keeps its domain, which a vanishing step projects onto.
        return self.term._prox(v, step * (self.factor or 1e-30))

    def _gradient(self, x: Array) -> Array:
        return self.factor * self.term._gradient(x)

    def _strong_convexity(self) -> float:
        return self.factor * self.term._strong_convexity()

    def _parts(self, shape: Shape) -> Sequence[Term]:
        if self.factor == 0 and not self._constrains:
            return ()
        return [part * self.factor for part in self.term._parts(shape)]

    def _quadratic_form(self, shape: Shape) -> QuadraticForm | None:
        form = self.term._quadratic_form(shape)
        return None if form is None else (self.factor * form[0], self.factor * form[1])

    def _curvature(self, shape: Shape) -> Any:
        inner = self.term._curvature(shape)
        return None if inner is None else self.factor * inner

    def _as_composition(self, shape: Shape) -> tuple[Term, Any] | None:
        form = self.term._as_composition(shape)
        return None if form is None else (form[0] * self.factor, form[1])
