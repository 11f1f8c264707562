"""Terms made from a user's own functions."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from trisplit._checks import Array, function, non_negative
from trisplit._errors import NonFiniteError, OverflowedError
from trisplit.terms.base import Step, Term


def checked_output(output: Any, like: Array, source: str) -> Array:
    """A private copy of what a user's function returned, which may be a buffer that it reuses."""
    if output is None or np.iscomplexobj(output):
        raise TypeError(f"{source} must return a real array, not {'None' if output is None else 'complex'}")
    result = np.array(output, dtype=like.dtype)
    if result.shape != like.shape:
        raise ValueError(f"{source} returned shape {result.shape} for a variable of shape {like.shape}")
    if np.isnan(result).any():
        raise NonFiniteError(f"{source} returned NaN")
    if np.isinf(result).any():
        raise OverflowedError(f"{source} returned infinity")
    return result


def _checked_value(value: Callable[[Array], float] | None, x: Array, owner: str) -> float:
    if value is None:
        raise TypeError(f"this {owner} was built without a value function")
    output = np.asarray(value(x.copy()))
    if output.size != 1 or output.dtype.kind not in "fiub":
        raise TypeError(f"the value function of {owner} must return one real number")
    result = float(output.item())
    if math.isnan(result) or result == -math.inf:
        raise NonFiniteError(f"the value function of {owner} returned {'NaN' if result != result else result}")
    return result


class Smooth(Term):
    """A convex function given by its value and gradient. The Lipschitz constant is estimated if absent.

    >>> import numpy as np, trisplit as ts
    >>> log_cosh = ts.Smooth(lambda x: np.log(np.cosh(x)).sum(), np.tanh, lipschitz=1.0)
    >>> log_cosh.gradient([0.0])
    array([0.])
    """

    smooth = True
    _proximable = False
    _source = "the gradient function of Smooth"

    def __init__(
        self, value: Callable[[Any], float] | None, gradient: Callable[[Any], Any], lipschitz: float | None = None
    ) -> None:
        if value is not None:
            function(value, "value")
        function(gradient, "gradient")
        self._value_function, self._gradient_function = value, gradient
        self._has_value = value is not None
        self._lipschitz = None if lipschitz is None else non_negative(lipschitz, "lipschitz")

    @property
    def lipschitz(self) -> float | None:
        return self._lipschitz

    def _value(self, x: Array) -> float:
        return _checked_value(self._value_function, x, "Smooth")

    def _gradient(self, x: Array) -> Array:
        return checked_output(self._gradient_function(x.copy()), x, self._source)


class Proximable(Term):
    """A convex function given by ``prox(v, step)``, the minimiser of step·f(x) + ½‖x − v‖².

    Without ``value``, a result's ``objective`` is ``None``.

    >>> import numpy as np, trisplit as ts
    >>> positive_part = ts.Proximable(lambda v, step: v - np.clip(v, 0, step), lambda x: x[x > 0].sum())
    >>> positive_part.prox([3.0, -1.0], 1.0)
    array([ 2., -1.])
    """

    _constrains = True  # It may, for all we know.
    _source = "the prox function of Proximable"

    def __init__(self, prox: Callable[[Array, float], Any], value: Callable[[Array], float] | None = None) -> None:
        function(prox, "prox")
        if value is not None:
            function(value, "value")
        self._prox_function, self._value_function = prox, value
        self._has_value = value is not None

    def _value(self, x: Array) -> float:
        return _checked_value(self._value_function, x, "Proximable")

    def _prox(self, v: Array, step: Step) -> Array:
        return checked_output(self._prox_function(v.copy(), step), v, self._source)
