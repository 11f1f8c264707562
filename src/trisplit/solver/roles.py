"""Which term plays f, g and h."""

from collections.abc import Sequence
from dataclasses import dataclass

from trisplit._checks import Shape
from trisplit.terms.base import Sum, Term
from trisplit.terms.custom import Proximable
from trisplit.terms.linear_maps import LinearMap
from trisplit.terms.merging import merge


@dataclass(frozen=True)
class Split:
    """The objective f + g + h with the roles fixed: x = prox_γg(w), y = prox_γf(2x − w − γ∇h(x)).

    The solution ``x`` lies exactly in the domain of g. Any role may be left out.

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
            if not isinstance(getattr(self, name), Term | None):
                raise TypeError(f"{name} must be a term; wrap a function in Smooth(…) or Proximable(…)")
        if self.f is None and self.g is None and self.h is None:
            raise ValueError("a Split needs at least one of f, g and h")
        if self.h is not None and not self.h.smooth:
            raise TypeError(f"h must be smooth, but {self.h!r} has no gradient; give it the role f or g")

    def _total(self) -> Term:
        return Sum(term for term in (self.f, self.g, self.h) if term is not None)


@dataclass(frozen=True)
class Piece:
    """x ↦ term(Kx), with a proximable term. K is ``None`` for the identity."""

    term: Term
    K: LinearMap | None = None

    def __repr__(self) -> str:
        return repr(self.term) if self.K is None else f"({self.term!r})∘K"


@dataclass(frozen=True)
class Roles:
    """f is the sum of ``pieces``. Unless that is one plain term, the map runs on a product space."""

    pieces: Sequence[Piece]
    g: Term | None
    h: Term | None
    shape: Shape

    @property
    def lifted(self) -> bool:
        return len(self.pieces) > 1 or any(piece.K is not None for piece in self.pieces)

    @property
    def nonsmooth(self) -> list[Piece]:
        return [*([] if self.g is None else [Piece(self.g)]), *self.pieces]

    def describe(self) -> str:
        f = " + ".join(map(repr, self.pieces)) or "0"
        how = "lifted to a product space (PD3O)" if self.lifted else "by its prox"
        return (
            f"g = {self.g or 0!r}: by its prox; x lies exactly in its domain\n"
            f"f = {f}: {how}\n"
            f"h = {self.h or 0!r}: by its gradient"
        )


def _pieces(parts: Sequence[Term], shape: Shape, role: str) -> list[Piece]:
    """The plain terms, merged, and then the terms of linear maps."""
    pieces = [Piece(term) for term in merge([part for part in parts if part._proximable], shape)]
    for part in parts:
        if not part._proximable:
            form = part._as_composition(shape)
            if form is None or not form[0]._proximable:
                raise TypeError(f"{role} needs a prox, which {part!r} lacks; give it the role h")
            pieces.append(Piece(*form))
    return pieces


def _exactness_rank(piece: Piece) -> tuple[bool, bool, bool, bool]:
    """g holds exactly at x, so it goes to a restricted domain, then a constraint, then to sparsity."""
    terms = piece.term._members()
    known = [term for term in terms if term._constrains and not isinstance(term, Proximable)]
    restricted = any(not term._indicator for term in known)
    return restricted, bool(known), piece.term._constrains, any(term._entrywise for term in terms)


def assign_roles(objective: Term | Split, shape: Shape) -> Roles:
    if isinstance(objective, Split):
        return _given_roles(objective, shape)
    parts = objective._parts(shape)
    smooth = [part for part in parts if part.smooth]
    pieces = _pieces([part for part in parts if not part.smooth], shape, "a non-smooth term")
    exact = max((piece for piece in pieces if piece.K is None), key=_exactness_rank, default=None)
    rest = [piece for piece in pieces if piece is not exact]
    return Roles(rest, exact.term if exact else None, Sum(smooth).simplified() if smooth else None, shape)


def _given_roles(split: Split, shape: Shape) -> Roles:
    f, g = (
        [] if term is None else [Piece(term)] if term._proximable else _pieces(term._parts(shape), shape, role)
        for term, role in ((split.f, "f"), (split.g, "g"))
    )
    if len(g) > 1 or (g and g[0].K is not None):
        raise TypeError(f"g needs a closed-form prox, which {split.g!r} lacks; give it the role f")
    return Roles(f, g[0].term if g else None, split.h, shape)
