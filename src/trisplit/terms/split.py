"""A sum whose roles in the splitting are fixed by its user."""

from dataclasses import dataclass

from trisplit.terms.base import Expression, Sum
from trisplit.terms.term import Term


@dataclass(frozen=True)
class Split:
    """The objective f + g + h with the roles fixed: x = prox_γg(w), y = prox_γf(2x − w − γ∇h(x)).

    The solution ``x`` lies exactly in the domain of g. Any role may be left out.

    Parameters
    ----------
    f
        A term that is used by its prox.
    g
        Another.
    h
        A smooth term.

    Examples
    --------
    >>> import trisplit as ts
    >>> split = ts.Split(f=ts.L1(), g=ts.Box(0, 1), h=ts.SquaredDistance([3.0, 1.5, -1.0]))
    >>> ts.minimize(split).x.round(4)
    array([1. , 0.5, 0. ])
    """

    f: Term | None = None
    g: Term | None = None
    h: Term | None = None

    def __post_init__(self) -> None:
        for name in "fgh":
            if not isinstance(getattr(self, name), Expression | None):
                raise TypeError(f"{name} must be a term; wrap a function in Smooth(…) or Proximable(…)")
        if self.f is None and self.g is None and self.h is None:
            raise ValueError("a Split needs at least one of f, g and h")
        if self.h is not None and not self.h.smooth:
            raise TypeError(f"h must be smooth, but {self.h!r} has no gradient; give it the role f or g")


def total_of(objective: Expression | Split) -> Expression:
    if isinstance(objective, Split):
        return Sum(term for term in (objective.f, objective.g, objective.h) if term is not None)
    return objective
