"""``Term``: a function with checked calls and an algebra, which the catalogue and users subclass."""

from __future__ import annotations

import copy
import itertools
import math
import numbers
import os
from collections.abc import Callable, Iterable, Sequence
from typing import ClassVar, Self

import numpy as np

import trisplit
from trisplit._checks import Array, ArrayLike, MatrixLike, Shape, non_negative, number, positive, real_or_complex
from trisplit.linalg.complex import as_complex, as_pairs
from trisplit.terms import base, calculus, composition, parabola, selection, sublevel
from trisplit.terms.base import Expression, is_close, with_entries
from trisplit.terms.complex import holds_complex, on_pairs, on_reals
from trisplit.terms.function import StepSize
from trisplit.terms.guards import checked_output, checked_value
from trisplit.terms.overrides import Overridden, as_parent, built_in_parent, changes_its_parent

_PROX_ACCURACY = 1e-12  # The problem is strongly convex, so a residual this small puts x about as near the answer.
_RUN, _SERIALS = os.urandom(8), itertools.count()


class Term(Expression):
    """A closed convex function. Terms add, scale by non-negative numbers and compose with linear maps.

    >>> import trisplit as ts
    >>> (2 * ts.L1() + ts.SquaredDistance([1.0, 0.0]))([1.0, -2.0])
    8.0

    A subclass needs only ``prox`` or ``gradient``. ``__call__`` adds the objective, ``conjugate_near`` a
    proved gap, and ``prox_derivative`` or ``hessian_at`` a quicker finish.

    >>> class Positive(Term):
    ...     def prox(self, v, step=1.0):
    ...         return np.maximum(v, 0)
    >>> ts.minimize(ts.SquaredDistance([2.0, -1.0]) + Positive()).x.round(6)
    array([2., 0.])
    """

    _implied: ClassVar[frozenset[str]] = frozenset()  # The traits that this class was given, and did not state.
    __array_ufunc__ = None  # Makes `np.float64(2) * term` reach __rmul__.

    def __new__(cls, *_: object, **__: object) -> Self:
        term = super().__new__(cls)
        vars(term)["_token"] = _RUN, os.getpid(), next(_SERIALS)
        return term

    def __init_subclass__(cls) -> None:
        """A subclass that writes the checked methods has the traits that they imply, unless it says otherwise."""

        def writes(*names: str) -> bool:
            return any(getattr(cls, name) is not getattr(Term, name) for name in names)

        if built_in_parent(cls) not in (cls, Term) and changes_its_parent(cls):
            cls._summands = _as_overridden  # type: ignore[method-assign,assignment]
        implied = {}
        if writes("prox", "gradient") and cls.value_at is Term.value_at:
            implied["has_value"] = writes("__call__")
        if writes("gradient"):
            implied |= {"smooth": True, "proximable": writes("prox", "prox_at"), "constrains": False}
        elif writes("prox") and cls.prox_at is Term.prox_at:
            implied["constrains"] = True  # It may, for all we know.
        for name, value in implied.items():
            if not any(name in vars(parent).keys() - vars(parent).get("_implied", ()) for parent in _below_term(cls)):
                setattr(cls, name, value)
                cls._implied = frozenset({name, *vars(cls).get("_implied", ())})

    def __call__(self, x: ArrayLike) -> float:
        """The value at ``x``; infinite outside the term's domain."""
        term, point, _ = self._in_reals(x, "x")
        return term.value_at(point)

    def prox(self, v: ArrayLike, step: float = 1.0) -> Array:
        """The minimiser of ``step * term(x) + ½‖x − v‖²``; found iteratively if it has no closed form."""
        (term, point, restore), step = self._in_reals(v, "v"), positive(step, "step")
        return restore(
            term.prox_at(point, step) if term.proximable else _prox_by_minimising(term, point.astype(float), step)
        )

    def gradient(self, x: ArrayLike) -> Array:
        """The gradient at ``x``, for a smooth term."""
        if not self.smooth:
            raise TypeError(f"{self!r} is not smooth, so it has no gradient; use .prox or .envelope()")
        term, point, restore = self._in_reals(x, "x")
        return restore(term.gradient_at(point))

    # The solver calls these three. The catalogue overrides them; here they guard what a user wrote.
    def value_at(self, x: Array) -> float:
        self._require("__call__")
        return checked_value(self(x.copy()), f"the value of {self!r}")

    def prox_at(self, v: Array, step: StepSize) -> Array:
        self._require("prox")
        return checked_output(self.prox(v.copy(), step), v, f"{self!r}.prox")  # type: ignore[arg-type]

    def gradient_at(self, x: Array) -> Array:
        self._require("gradient")
        return checked_output(self.gradient(x.copy()), x, f"{self!r}.gradient")

    def _require(self, method: str) -> None:
        if getattr(type(self), method) is getattr(Term, method):
            raise TypeError(
                f"{self!r} lacks the method {method}; a term needs prox or gradient, and __call__ for a value"
            )

    def of(self, K: MatrixLike, offset: ArrayLike | None = None, *, shape: Shape | None = None) -> Term:
        """x ↦ term(Kx + offset), for a dense or sparse matrix or a linear operator.

        K acts on the first axis of x if that fits, and otherwise on x flattened. ``shape`` is the
        shape of x, if K does not tell it.

        >>> import trisplit as ts
        >>> ts.L1().of([[1.0, -1.0]])([3.0, 1.0])
        2.0
        """
        return Composed(self if offset is None else self.shift(-real_or_complex(offset, "offset")), K, shape)

    def shift(self, center: ArrayLike) -> Term:
        """x ↦ term(x − center)."""
        return self._each(lambda term: Shifted(term, center))

    def tilt(self, linear: ArrayLike = 0.0, quadratic: float = 0.0) -> Term:
        """x ↦ term(x) + ⟨linear, x⟩ + ½·quadratic·‖x‖², as one term with one prox."""
        first, *rest = self._summands()
        return _added([Tilted(first, linear, quadratic), *rest])

    def conjugate(self) -> Term:
        """y ↦ supₓ ⟨x, y⟩ − term(x)."""
        terms, constant = parabola.without_constants(self._summands())
        return Conjugate(base.added(terms)) - constant if constant else Conjugate(self)

    def envelope(self, smoothing: float = 1.0) -> Term:
        """The Moreau envelope x ↦ minᵤ term(u) + ‖x − u‖²/(2·smoothing), which is smooth."""
        terms, constant = parabola.without_constants(self._summands())
        return Envelope(base.added(terms) if constant else self, smoothing) + constant

    def on(self, index: selection.Index) -> Term:
        """x ↦ term(x[index]), for any NumPy index that names no entry twice."""
        return self._each(lambda term: OnSlice(term, index))

    def along(self, axis: int) -> Term:
        """The sum of the term over the 1-D slices along ``axis``: ``along(1)`` applies it to each row.

        A weight, radius or total may then hold one for each slice, and a centre or bound one for each entry.
        """
        return _added(_along(term, axis) for term in self._summands())

    def __add__(self, other: Term | float) -> Term:
        if isinstance(other, Term):
            return Sum([self, other])
        if not isinstance(other, numbers.Real):
            return NotImplemented
        return Sum([self, Constant(number(other, "a constant"))]) if other else self  # The built-in sum() starts at 0.

    __radd__ = __add__

    def __neg__(self) -> Term:
        return self._each(_negated, -1.0)

    def __sub__(self, other: Term | float) -> Term:
        return self + -other if isinstance(other, Term | numbers.Real) else NotImplemented

    def __rsub__(self, other: float) -> Term:
        return -self + other

    def __le__(self, level: Term | float) -> Term:
        """The constraint term(x) ≤ level. The level is a number, or a linear term."""
        if isinstance(level, Term):
            return self - level <= 0.0
        if not self.has_value:
            raise TypeError(f"{self!r} has no value, so it cannot be bounded")
        terms, constant = parabola.without_constants(self._summands())
        level, term = number(level, "the bound of a term") - constant, base.added(terms)
        is_simple = term.proximable and not term.indicator and not (term.shape and term._rows(term.shape))
        return LevelSet(term, level) if is_simple else Sublevel(term, level)

    def __ge__(self, level: Term | float) -> Term:
        """The constraint term(x) ≥ level, for a linear term."""
        return level <= self if isinstance(level, Term) else -self <= -number(level, "the bound of a term")

    def __mul__(self, factor: float) -> Term:
        if isinstance(factor, Term):
            raise TypeError("a product of terms is not convex; terms only add and scale by numbers")
        factor = non_negative(factor, "the factor of a convex term")
        return self._each(lambda term: term if term.indicator else Scaled(term, factor), factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Term:
        return self * (1 / positive(divisor, "the divisor of a convex term"))

    def _each(self, change: Callable[[Expression], Expression], factor: float = 1.0) -> Term:
        """The sum with each term changed, and each constant multiplied."""
        terms = self._summands()
        return _added(Constant(factor * t.value) if isinstance(t, Constant) else change(t) for t in terms)

    def _in_reals(self, x: ArrayLike, name: str) -> tuple[Expression, Array, Callable[[Array], Array]]:
        """The term and the checked point in real numbers, and the way back to a fresh array like the point."""
        point = real_or_complex(x, name)
        self._check_shape(point.shape)
        if np.isrealobj(point) and not (holds_complex(self) and self._on_pairs(point.shape)):
            real = (
                base.added([on_reals(term, point.shape) for term in self._summands()]) if holds_complex(self) else self
            )
            return real, point, lambda result: np.array(result, point.dtype)
        dtype = np.result_type(point, np.complex64)
        return on_pairs(self, point.shape), as_pairs(point), lambda result: np.array(as_complex(result), dtype)


def _as_overridden(term: Term) -> Sequence[Expression]:
    view = vars(term).get("_view")
    if view is None or view.original is not term:  # A copy of a term inherits the view of the original.
        view = vars(term)["_view"] = Overridden(term)
    return (view,)


def _prox_by_minimising(term: Expression, v: Array, step: float) -> Array:
    """The prox of a term that has no closed form is one more problem for ``minimize``."""
    term = as_parent(term) if type(term)._summands is _as_overridden else term  # Its own prox may have called this.
    parts = base.scaled(base.added(parabola.without_constants(term._summands())[0]), step)._parts(v.shape)
    if not parts or (len(parts) == 1 and parts[0].proximable):
        return parts[0].prox_at(v, 1.0) if parts else v
    objective = Sum([*parts, parabola.Parabola(np.array(1.0), v)])
    return np.asarray(trisplit.minimize(objective, v, tol=_PROX_ACCURACY).x)


def _negated(term: Expression) -> Expression:
    if isinstance(term, base.Sum):
        return Sum(map(_negated, term.terms))
    if type(term) in (Scaled, Shifted, Composed, OnSlice) and isinstance(term, base.Wrapper):
        negative = copy.copy(term)
        negative.term, negative._token = _negated(term.term), (_RUN, os.getpid(), next(_SERIALS))
        return negative
    if isinstance(term, AlongAxis):
        return AlongAxis(_negated(term.term), term.axis)
    if isinstance(term, Constant):
        return Constant(-term.value)
    if (found := term._negative()) is None:
        raise TypeError(f"the negative of {term!r} is not convex; only linear terms and constants can be subtracted")
    return found


def _along(term: Expression, axis: int) -> Expression:
    """A parameter that is shaped like the whole variable stays outside."""
    if len(term.shape or ()) < 2:
        return AlongAxis(term, axis)
    if isinstance(term, base.Scaled):
        return Scaled(_along(term.term, axis), term.factor)
    if isinstance(term, calculus.Shifted):
        return Shifted(_along(term.term, axis), term.array)
    if isinstance(term, calculus.Tilted):
        return Tilted(_along(term.term, axis), term.array, term.quadratic)
    return term if term.entrywise else AlongAxis(term, axis)


def _below_term(cls: type) -> tuple[type, ...]:
    return cls.__mro__[: cls.__mro__.index(Term)]


def _added(terms: Iterable[Expression]) -> Term:
    operands = [base.trusted(term) for term in terms]
    is_single = len(operands) == 1 and len(operands[0]._summands()) == 1
    return operands[0] if is_single and isinstance(operands[0], Term) else Sum(operands)


# The results of the algebra are terms again.
class Sum(base.Sum, Term):
    def simplified(self) -> Expression:
        """Its only term, if it has just one."""
        return base.added(self.terms) if len(self.terms) == 1 else self


class Scaled(base.Scaled, Term): ...


class Composed(composition.Composed, Term): ...


class Shifted(calculus.Shifted, Term): ...


class Tilted(calculus.Tilted, Term): ...


class Envelope(calculus.Envelope, Term): ...


class OnSlice(selection.OnSlice, Term): ...


class AlongAxis(selection.AlongAxis, Term): ...


class Constant(parabola.Constant, Term): ...


class _Comparison(Term):
    def __bool__(self) -> bool:
        """Python reads a <= f <= b as (a <= f) and (f <= b), which would drop the first."""
        raise TypeError("a constraint is neither true nor false; write a <= f <= b as (a <= f) + (f <= b)")


class LevelSet(sublevel.LevelSet, _Comparison): ...


class Sublevel(sublevel.Sublevel, _Comparison): ...


class Conjugate(calculus.Conjugate, Term):
    def conjugate(self) -> Term:
        return _added([self.term]) if not isinstance(self.term, Term) else self.term


class Broadcasting(Term):
    """A term whose array parameters broadcast against the variable, and so suggest its shape."""

    def _set_shape(self, **parameters: Array) -> None:
        try:
            arrays = [p.shape for p in parameters.values() if p.ndim]
            shape = np.broadcast_shapes(*arrays) if arrays else ()
        except ValueError:
            shapes = " and ".join(f"{name} {p.shape}" for name, p in parameters.items())
            raise ValueError(f"the shapes of {shapes} do not match") from None
        self.shape, self._uniform = shape or None, self.entrywise and not shape

    def _check_shape(self, shape: Shape) -> None:
        own = self.shape or ()
        if len(own) > len(shape) or any(a not in (1, b) for a, b in zip(own[::-1], shape[::-1])):
            super()._check_shape(shape)

    def restricted(self, kept: Array, shape: Shape) -> Expression | None:
        return with_entries(self, kept, shape) if self.entrywise else None

    def _on_rows(self) -> Expression | None:
        return self if self.entrywise and len(self.shape or ()) < 2 else None


class Indicator(Term):
    """The indicator of a closed convex set: 0 on it (to rounding) and +inf off it."""

    indicator = True
    constrains = True

    def _project(self, v: Array) -> Array:
        raise NotImplementedError

    def prox_at(self, v: Array, step: StepSize) -> Array:
        return self._project(v)

    def value_at(self, x: Array) -> float:
        return 0.0 if is_close(x, self._project(x)) else math.inf
