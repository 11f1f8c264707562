"""A user's subclass of a built-in term is another function, of which the parent's shortcuts may be false."""

import contextlib
import copy
import inspect
import math

import numpy as np

from trisplit._checks import Array, Shape
from trisplit._linalg import norm
from trisplit.linalg.derivatives import Jacobian
from trisplit.terms.base import Expression
from trisplit.terms.function import Conjugacy, PiecewiseQuadratic, StepSize
from trisplit.terms.guards import checked_output, checked_value

# The methods that say which function a term is. Each has a checked form and an unchecked one.
_DEFINING = {"value": ("__call__", "value_at"), "prox": ("prox", "prox_at"), "gradient": ("gradient", "gradient_at")}
_TRAITS = ("constrains", "indicator", "entrywise", "constant_hessian", "takes_single")
_TRIAL_SHAPES = (6,), (4, 4), (1024,)  # For a term that does not know its own.
_TRIAL_SCALES = 1e-4, 1.0, 1e4
_SAME = 1e-9  # Relative difference between two evaluations of one formula.


def built_in_parent(kind: type) -> type:
    return next(base for base in kind.__mro__ if base.__module__.startswith("trisplit."))


def _written(kind: type) -> set[str]:
    """The names that the user's own classes define."""
    own = kind.__mro__[: kind.__mro__.index(built_in_parent(kind))]
    return {name for base in own for name in vars(base).keys() - vars(base).get("_implied", ())}


def changes_its_parent(kind: type) -> bool:
    """Whether it overrides a defining method, or a private one that those may call."""
    parent = built_in_parent(kind)
    return any(
        inspect.isfunction(getattr(parent, name, None))
        and (any(name in names for names in _DEFINING.values()) or (name[0] == "_" and not name.endswith("__")))
        for name in _written(kind)
    )


def as_parent(term: Expression) -> Expression:
    """The same parameters, in the built-in class."""
    parent = copy.copy(term)
    parent.__class__ = built_in_parent(type(term))
    return parent


class Overridden(Expression):
    """Such a subclass, seen only through the methods that can be trusted to belong to it.

    An inherited value, prox or gradient is used only if the overriding methods agree with the parent's at trial
    points, as they do in a subclass that only logs its calls.
    """

    def __init__(self, term: Expression) -> None:
        self.original, self._token, self._written = term, term._token, _written(type(term))
        self.shape, self._dtype, self.precision = term.shape, term._dtype, term.precision
        parent = as_parent(term)
        overridden = {role for role, names in _DEFINING.items() if self._written & set(names)}
        inherited = {
            "value": parent.has_value,
            "prox": not parent.smooth or parent.proximable,
            "gradient": parent.smooth,
        }
        trial = self._trial_shape(parent)
        inherits = all(inherited[role] and trial and self._agrees(parent, role, trial) for role in overridden)
        self._relied_on, self._tried = overridden if inherits else set(), {trial}
        usable = overridden | {role for role, exists in inherited.items() if exists and inherits}
        if not usable & {"prox", "gradient"}:
            raise TypeError(
                f"{term!r} overrides the value of {type(parent).__name__}, so the inherited prox or gradient is that "
                "of another function; override that too"
            )
        self.has_value, self.proximable, self.smooth = ("value" in usable, "prox" in usable, "gradient" in usable)
        self.constrains = not self.smooth and (parent.constrains or not inherits)
        self.indicator = parent.indicator and inherits and "value" not in overridden
        # The conjugate belongs to the value, so it holds for as long as that is the parent's very own.
        self._keeps_conjugate = bool(overridden) and self.has_value and "value" not in overridden
        for trait in self._written.intersection(_TRAITS):
            setattr(self, trait, getattr(term, trait))

    def _trial_shape(self, parent: Expression) -> Shape | None:
        for shape in [self.shape] if self.shape is not None else _TRIAL_SHAPES:
            with contextlib.suppress(ValueError):
                parent._check_shape(shape)
                return shape
        return None

    def _agrees(self, parent: Expression, role: str, shape: Shape) -> bool:
        """Values may differ by a constant."""
        rng, offsets = np.random.default_rng(0), []
        for scale in _TRIAL_SCALES:
            x = scale * rng.standard_normal(shape)
            if role == "value":
                x = parent.prox_at(x, 1.0) if parent.constrains else x
                ours, theirs = self.value_at(x), parent.value_at(x)
                offsets.append(ours - theirs)
                if not math.isclose(offsets[0] + theirs, ours, rel_tol=_SAME, abs_tol=_SAME * abs(offsets[0])):
                    return False
                continue
            own = self.prox_at(x, 1.0) if role == "prox" else self.gradient_at(x)
            inherited = parent.prox(x, 1.0) if role == "prox" else parent.gradient_at(x)  # type: ignore[attr-defined]
            if norm(own - inherited) > _SAME * norm(inherited):
                return False
        return True

    def __repr__(self) -> str:
        return repr(self.original)

    def _check_shape(self, shape: Shape) -> None:
        self.original._check_shape(shape)
        for role in self._relied_on if shape not in self._tried else ():
            if not self._agrees(as_parent(self.original), role, shape):
                raise TypeError(
                    f"on a variable of shape {shape}, the {role} of {self!r} is not its parent's, so the inherited "
                    "methods are those of another function; subclass Term instead"
                )
        self._tried.add(shape)

    def value_at(self, x: Array) -> float:
        method = getattr(self.original, "value_at" if "value_at" in self._written else "__call__")
        return checked_value(method(x.copy()), f"the value of {self!r}")

    def prox_at(self, v: Array, step: StepSize) -> Array:
        method = getattr(
            self.original, "prox" if "prox" in self._written or "prox_at" not in self._written else "prox_at"
        )
        return checked_output(method(v.copy(), step), v, f"{self!r}.prox")

    def gradient_at(self, x: Array) -> Array:
        method = getattr(self.original, "gradient" if "gradient" in self._written else "gradient_at")
        return checked_output(method(x.copy()), x, f"{self!r}.gradient")

    def conjugate_near(self, y: Array) -> Conjugacy | None:
        is_known = "conjugate_near" in self._written or self._keeps_conjugate
        return self.original.conjugate_near(y) if is_known else None

    def prox_derivative(self, v: Array, step: StepSize) -> Jacobian:
        is_own = "prox_derivative" in self._written
        return self.original.prox_derivative(v, step) if is_own else super().prox_derivative(v, step)

    def hessian_at(self, x: Array) -> Jacobian:
        return self.original.hessian_at(x) if "hessian_at" in self._written else super().hessian_at(x)

    def corners(self) -> PiecewiseQuadratic | None:
        return self.original.corners() if "corners" in self._written else None

    @property
    def lipschitz(self) -> float | None:
        return self.original.lipschitz if "lipschitz" in self._written else None
