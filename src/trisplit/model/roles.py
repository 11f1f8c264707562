"""Which term plays f, g and h."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

from trisplit._checks import Array, Shape
from trisplit.terms.atom import ProxTerm
from trisplit.terms.base import Expression, added, trusted
from trisplit.terms.custom import Proximable
from trisplit.terms.decomposition import Part, decompose
from trisplit.terms.function import Function, StepSize
from trisplit.terms.merging import members, merge
from trisplit.terms.split import Split
from trisplit.terms.term import Term


@dataclass(frozen=True)
class Roles:
    """f is a sum. Unless it is one plain term, the map runs on a product space."""

    f: Sequence[ProxTerm]
    g: ProxTerm | None
    h: Function | None
    shape: Shape

    @property
    def lifted(self) -> bool:
        return len(self.f) > 1 or any(piece.K is not None for piece in self.f)

    @property
    def nonsmooth(self) -> list[ProxTerm]:
        return [*([] if self.g is None else [self.g]), *self.f]

    def describe(self, how: str = "") -> str:
        """A line for each role that is filled."""
        how = how or ("lifted to a product space (PD3O)" if self.lifted else "by its prox")
        lines = [
            self.g and f"g = {self.g!r}: by its prox; x lies exactly in its domain",
            self.f and f"f = {' + '.join(map(repr, self.f))}: {how}",
            self.h is not None and f"h = {self.h!r}: by its gradient",
        ]
        return "\n".join(line for line in lines if isinstance(line, str))


class Subgradient(NamedTuple):
    """What a prox with this step proves about one piece: ``dual`` is a subgradient of its term at ``point``."""

    piece: ProxTerm
    point: Array
    dual: Array
    step: StepSize


def each_role(objective: Expression | Split, change: Callable[[Expression], Expression]) -> Expression | Split:
    if not isinstance(objective, Split):
        return change(objective)
    return Split(
        *(None if term is None else cast(Term, change(term)) for term in (objective.f, objective.g, objective.h))
    )


def _pieces(parts: Sequence[Part], shape: Shape, role: str) -> list[ProxTerm]:
    """The plain terms, merged, and then the terms of linear maps."""
    merged = merge([part.whole for part in parts if part.whole.proximable], shape)
    pieces = [ProxTerm(term, merged=members(term)) for term in merged]
    for part in parts:
        if part.piece is None:
            raise TypeError(f"{role} needs a prox, which {part.whole!r} lacks; give it the role h")
        if not part.whole.proximable:
            pieces.append(part.piece)
    return pieces


def _exactness_rank(piece: ProxTerm) -> tuple[bool, bool, bool, bool]:
    """g holds exactly at x, so it goes to a restricted domain, then a constraint, then to sparsity."""
    known = [term for term in piece.members if term.constrains and not isinstance(term, Proximable)]
    restricted = any(not term.indicator for term in known)
    return restricted, bool(known), piece.term.constrains, any(term.entrywise for term in piece.members)


def assign_roles(objective: Expression | Split, shape: Shape) -> tuple[Roles, list[Part]]:
    """The roles, and the parts of the sum that fill them."""
    if isinstance(objective, Split):
        return _given_roles(objective, shape)
    parts = decompose(objective, shape)
    return roles_of_parts(parts, shape), parts


def roles_of_parts(parts: Sequence[Part], shape: Shape) -> Roles:
    smooth = [part.whole for part in parts if part.whole.smooth]
    pieces = _pieces([part for part in parts if not part.whole.smooth], shape, "a non-smooth term")
    exact = max((piece for piece in pieces if piece.K is None), key=_exactness_rank, default=None)
    rest = [piece for piece in pieces if piece is not exact]
    return Roles(rest, exact, added(smooth) if smooth else None, shape)


def _given_roles(split: Split, shape: Shape) -> tuple[Roles, list[Part]]:
    split = cast(Split, each_role(split, trusted))
    of_f, of_g, of_h = ([] if term is None else decompose(term, shape) for term in (split.f, split.g, split.h))
    f, g = (
        [ProxTerm(term)] if term is not None and term.smooth and term.proximable else _pieces(parts, shape, role)
        for term, parts, role in ((split.f, of_f, "f"), (split.g, of_g, "g"))
    )
    if len(g) > 1 or (g and g[0].K is not None):
        raise TypeError(f"g needs a closed-form prox, which {split.g!r} lacks; give it the role f")
    return Roles(f, g[0] if g else None, split.h, shape), of_f + of_g + of_h
