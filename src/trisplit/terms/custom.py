"""Terms made from a user's own functions."""

from collections.abc import Callable
from typing import Any, TypeAlias

from trisplit._checks import Array, ArrayLike, function, non_negative
from trisplit.terms.function import StepSize
from trisplit.terms.guards import checked_output, checked_value
from trisplit.terms.term import Term

Point: TypeAlias = Any  # An array; in minimize_blocks, a tuple or dict of them.


def _value_of(value: Callable[[Array], float] | None, x: Array, owner: str) -> float:
    if value is None:
        raise TypeError(f"this {owner} was built without a value function")
    return checked_value(value(x.copy()), f"the value function of {owner}")


class Smooth(Term):
    """A convex function given by its value and gradient. The Lipschitz constant is estimated if absent.

    Parameters
    ----------
    value
        x ↦ f(x), or ``None``.
    gradient
        x ↦ ∇f(x).
    lipschitz
        Of the gradient.

    Examples
    --------
    >>> import numpy as np, trisplit as ts
    >>> log_cosh = ts.Smooth(lambda x: np.log(np.cosh(x)).sum(), np.tanh, lipschitz=1.0)
    >>> log_cosh.gradient([0.0])
    array([0.])
    """

    smooth = True
    proximable = False
    source = "the gradient function of Smooth"

    def __init__(
        self, value: Callable[[Point], float] | None, gradient: Callable[[Point], Point], lipschitz: float | None = None
    ) -> None:
        if value is not None:
            function(value, "value")
        function(gradient, "gradient")
        self._value_function, self._gradient_function = value, gradient
        self.has_value = value is not None
        self._lipschitz = None if lipschitz is None else non_negative(lipschitz, "lipschitz")

    @property
    def lipschitz(self) -> float | None:
        return self._lipschitz

    def value_at(self, x: Array) -> float:
        return _value_of(self._value_function, x, "Smooth")

    def gradient_at(self, x: Array) -> Array:
        return checked_output(self._gradient_function(x.copy()), x, self.source)


def on_vectors(term: Smooth, unpack: Callable[[Array], Point], pack: Callable[[Point], Array]) -> Smooth:
    """A function of several blocks, as a function of the vector that holds them all."""
    value, gradient = term._value_function, term._gradient_function
    return Smooth(value and (lambda x: value(unpack(x))), lambda x: pack(gradient(unpack(x))), term.lipschitz)


class Proximable(Term):
    """A convex function given by ``prox(v, step)``, the minimiser of step·f(x) + ½‖x − v‖².

    Without ``value``, a result's ``objective`` is ``None``.

    Parameters
    ----------
    prox
        It should cope with any positive step.
    value
        x ↦ f(x), or ``None``.

    Examples
    --------
    >>> import numpy as np, trisplit as ts
    >>> positive_part = ts.Proximable(lambda v, step: v - np.clip(v, 0, step), lambda x: x[x > 0].sum())
    >>> positive_part.prox([3.0, -1.0], 1.0)
    array([ 2., -1.])
    """

    constrains = True  # It may, for all we know.
    source = "the prox function of Proximable"

    def __init__(
        self, prox: Callable[[Array, float], ArrayLike], value: Callable[[Array], float] | None = None
    ) -> None:
        function(prox, "prox")
        if value is not None:
            function(value, "value")
        self._prox_function, self._value_function = prox, value
        self.has_value = value is not None

    def value_at(self, x: Array) -> float:
        return _value_of(self._value_function, x, "Proximable")

    def prox_at(self, v: Array, step: StepSize) -> Array:
        return checked_output(self._prox_function(v.copy(), float(step)), v, self.source)
