"""A sum taken apart into atoms: simple functions of linear maps."""

import contextlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from trisplit._checks import Array, Shape
from trisplit.linalg.linear_maps import LinearMap
from trisplit.terms.atom import Atom, ProxTerm
from trisplit.terms.base import Composition, Expression, Scaled, Sum, common_dtype
from trisplit.terms.composition import Composed
from trisplit.terms.function import Function
from trisplit.terms.limits import domain_of, recession_of


@dataclass(eq=False)
class Part:
    """One function of the sum, ``whole``. It is ``piece`` to a prox, and ``atom`` once every map is taken out.

    ``steps`` lead from the piece's term down to the atom's. ``source`` is the summand that the user wrote.
    """

    source: Expression
    whole: Expression
    piece: ProxTerm | None
    atom: Atom
    steps: Sequence[Composition]

    def in_atom(self, point: Array, dual: Array) -> tuple[Array, Array]:
        """A point of the piece and a subgradient there, as the same for the atom."""
        for _, K, multipliers in self.steps:
            assert multipliers is not None
            point, dual = K.forward(point), multipliers(dual)
        return point, dual

    def in_piece(self, dual: Array) -> Array:
        for step in reversed(self.steps):
            dual = step.K.adjoint(dual)
        return dual

    def in_source(self, dual: Array) -> Array:
        """The atom's multiplier as the summand's: shaped like Kx for ``f.of(K)``, and otherwise like x."""
        if not is_written_with_a_map(self.source) or self.atom.K is None:
            return self.atom.adjoint(dual)
        for K in self.atom.K.outer:
            dual = K.adjoint(dual)
        return dual


def after(outer: LinearMap | None, inner: LinearMap | None) -> LinearMap | None:
    return inner if outer is None else outer.after(inner)


def _part(source: Expression, whole: Expression, shape: Shape) -> Part:
    chain: list[Composition] = []
    term, K = whole, None
    while (rows := term._rows(shape if K is None else K.out_shape)) is not None:
        chain.append(rows)
        term, K = rows.outer, after(rows.K, K)
    atom = Atom(term, K, shape, whole.precision)
    if whole.proximable:
        return Part(source, whole, ProxTerm(whole), atom, chain)
    if chain and chain[0].outer.proximable:
        return Part(source, whole, ProxTerm(chain[0].outer, chain[0].K), atom, chain[1:])
    return Part(source, whole, None, atom, ())


def decompose(term: Expression, shape: Shape) -> list[Part]:
    return [_part(source, whole, shape) for source in term._summands() for whole in source._parts(shape)]


def domain_atom(atom: Atom) -> Atom:
    """The constraint that a constraining atom puts on x."""
    assert isinstance(atom.term, Expression)
    return atom if atom.term.indicator else Atom(domain_of(atom.term), atom.K, atom.variable, atom.precision)


def recession_atoms(atom: Atom) -> list[Atom] | None:
    """The atom's recession function, as a sum; ``None`` if its term is known only by its gradient."""
    assert isinstance(atom.term, Expression)
    recession = recession_of(atom.term, atom.shape)
    if recession is None:
        return None
    inner = [part.atom for part in decompose(recession, atom.shape)]
    return [Atom(each.term, after(each.K, atom.K), atom.variable, atom.precision) for each in inner]


def summands(term: Expression) -> Sequence[Expression]:
    return term._summands()


def multiplier_of_nothing(source: Expression, shape: Shape) -> Array:
    """The zeros that a summand's parts add their multipliers to."""
    rows = source._rows(shape) if is_written_with_a_map(source) else None
    return np.zeros(shape if rows is None else rows.K.out_shape)


def is_written_with_a_map(source: Expression) -> bool:
    """Whether it is ``f.of(K)``, or a multiple of that."""
    return is_written_with_a_map(source.term) if isinstance(source, Scaled) else isinstance(source, Composed)


def check_shape(term: Expression, shape: Shape) -> None:
    term._check_shape(shape)


def implied_shape(term: Expression) -> Shape | None:
    """The sum's own. A term on one row suggests a column, so if that does not fit, any other term's will do."""
    if not term.shape or term.shape[1:] != (1,):
        return term.shape
    for shape in dict.fromkeys([term.shape, *(summand.shape for summand in term._summands())]):
        with contextlib.suppress(ValueError):
            if shape is not None:
                term._check_shape(shape)
                return shape
    return term.shape


def data_type(term: Expression, others: Iterable[DTypeLike | None]) -> DTypeLike:
    """The type of the answer: that of the data."""
    return common_dtype([term._dtype, *others]) or float


def restricted(parts: Sequence[Part], kept: Array, shape: Shape) -> Expression | None:
    """The sum as a function of some entries of a vector whose others are 0. Its parts match these one for one."""
    terms = [term for part in parts if (term := part.whole.restricted(kept, shape)) is not None]
    return Sum(terms) if len(terms) == len(parts) else None


def blocks_of(term: Function, shape: Shape) -> Array | None:
    return term.blocks(shape) if isinstance(term, Expression) else None
