"""The normal form of a sum, so that how it was written does not decide how fast it is solved.

Like terms of maps are stacked into one term of the stacked maps. Like terms on disjoint slices become one term with a
prox. A diagonal map is folded into weights and bounds. Only the solver sees this form: its multipliers are dealt back
to the terms as they were written, and ``verify`` checks those.
"""

import collections
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from trisplit._checks import Array, Shape
from trisplit.linalg.layout import Layout
from trisplit.linalg.linear_maps import LinearMap, selecting, single_entries, stacked
from trisplit.terms.base import Expression, Scaled, Sum, scaled
from trisplit.terms.composition import Composed
from trisplit.terms.decomposition import decompose, is_written_with_a_map
from trisplit.terms.groups import GroupL2
from trisplit.terms.linear_sets import Affine
from trisplit.terms.parabola import Constant
from trisplit.terms.selection import AlongAxis, OnSlice
from trisplit.terms.stacking import (
    BOUNDS,
    KINKS,
    LENGTHS,
    PARABOLAS,
    Piece,
    entrywise_parameters,
    entrywise_term,
    stacked_term,
    weights_of,
)
from trisplit.terms.statement import Statement, TermMultiplier

_FEWEST = 4  # Fewer like terms are as quick apart, where each keeps its own prox and scale.
_LARGEST_MAP = 2**18  # Entries. A larger map is worth a term of its own, and is not copied.
_MOST_LAYERS = 2  # Of disjoint slices: as many as the splitting has proximal roles.
_FOLDED_DECADES = 50  # A scale further from 1 could make a folded weight or bound underflow.
_OUTSIDE = {BOUNDS: (-math.inf, math.inf), KINKS: (0.0, 0.0, 0.0), PARABOLAS: (0.0, 0.0, 0.0)}  # No term at all.


class _Member(NamedTuple):
    """The summand at this place: a piece of K·x, or of x at these flat positions."""

    place: int
    piece: Piece
    K: LinearMap | None = None
    positions: Array | None = None


class _Stack(NamedTuple):
    """``term`` is the members' sum. ``dealt`` takes the multiplier of its atom to those of theirs, end to end."""

    term: Expression
    members: Sequence[_Member]
    dealt: Callable[[Array], Array] = np.ravel
    atom_shape: Shape | None = None  # Of each member's atom, if that is not its piece's.
    constant: float = 0.0  # What the term leaves out of that sum.


def _likeness(piece: Piece) -> Any:
    """For any other term on a vector: equal for terms that are the same function."""
    settings = [value for name, value in vars(piece.core).items() if name != "_token"]
    is_plain = type(piece.core).__module__.startswith("trisplit.") and all(
        value is None or isinstance(value, int | float | tuple) for value in settings
    )
    if len(piece.shape) > 1 or piece.center is not None:
        return None
    return AlongAxis, piece.shape, piece.factor, (type(piece.core), repr(settings)) if is_plain else id(piece.core)


def _classified(place: int, term: Expression, shape: Shape) -> tuple[Hashable, _Member] | None:
    factor, inner = 1.0, term
    while isinstance(inner, Scaled):
        factor, inner = factor * inner.factor, inner.term
    if isinstance(inner, OnSlice):
        positions = inner._positions(shape)
        piece = Piece.of(inner.term, positions.shape, factor)
        kind, member = piece.kind or _likeness(piece), _Member(place, piece, positions=positions.ravel())
    elif (rows := inner._rows(shape)) is not None and rows.K.explicit and inner.precision == Expression.precision:
        if inner.proximable and not (inner.indicator or inner.smooth):
            return None  # Its prox is worth more than its rows.
        piece = Piece.of(rows.outer, rows.K.out_shape, factor)
        kind, member = piece.kind, _Member(place, piece, rows.K)
    else:
        return None
    return (kind, member) if kind is not None and piece.factor > 0 else None


def _on_the_variable(kind: Hashable, arrays: Sequence[Array], positions: Array, shape: Shape) -> Expression:
    """An entrywise term of the whole variable, from its parameters at some positions."""
    wide = [np.full(shape, outside) for outside in _OUTSIDE[str(kind)]]
    for whole, part in zip(wide, arrays):
        whole.ravel()[positions] = part
    return entrywise_term(kind, wide)


def _folded(kind: Hashable, members: Sequence[_Member], K: LinearMap) -> _Stack | None:
    """An entrywise term of a map that only scales and picks entries, as one of the entries themselves."""
    found = single_entries(K.matrix) if kind in _OUTSIDE else None
    if found is None or (np.abs(np.log10(np.abs(found[1][found[1] != 0]))) > _FOLDED_DECADES).any():
        return None
    (columns, scales), (arrays, constant) = found, entrywise_parameters(kind, [member.piece for member in members])
    used = scales != 0
    at_rest, zeros = np.zeros(len(used)), np.zeros(np.count_nonzero(~used))
    if len(zeros):  # An empty row is a constant, whose multiplier is any slope at 0.
        empty = entrywise_term(kind, [array[~used] for array in arrays])
        at_rest[~used], constant = (
            _slope_at_zero(kind, [array[~used] for array in arrays]),
            constant + empty.value_at(zeros),
        )
    columns, scales, (first, second, *third) = columns[used], scales[used], (array[used] for array in arrays)
    if kind == BOUNDS:
        arrays = [np.minimum(first / scales, second / scales), np.maximum(first / scales, second / scales)]
    elif kind == KINKS:
        slopes = np.where(scales > 0, [second, third[0]], [third[0], second]) * np.abs(scales)
        arrays = [first / scales, *slopes]
    else:
        arrays = [first * scales**2, second / scales, third[0] * scales]

    def dealt(y: Array) -> Array:
        rows = at_rest.copy()
        rows[used] = y.ravel()[columns] / scales
        return rows

    term = _on_the_variable(kind, arrays, columns, K.in_shape)
    return _Stack(term, members, dealt, constant=constant) if constant < math.inf else None


def _slope_at_zero(kind: Hashable, arrays: Sequence[Array]) -> Array | float:
    if kind == BOUNDS:
        return 0.0
    first, second, third = arrays
    return np.where(first < 0, third, -second * (first > 0)) if kind == KINKS else third - first * second


def _layers(members: Sequence[_Member], size: int) -> list[list[_Member]] | None:
    """The members in a few sets whose slices are disjoint."""
    if np.bincount(np.concatenate([member.positions for member in members])).max() == 1:
        return [list(members)]
    taken, layers = np.zeros((_MOST_LAYERS, size), bool), [list[_Member]() for _ in range(_MOST_LAYERS)]
    for member in members:
        free = next((layer for layer in range(_MOST_LAYERS) if not taken[layer, member.positions].any()), None)
        if free is None:
            return None
        taken[free, member.positions] = True
        layers[free].append(member)
    return layers


def _on_slices(term: Expression, positions: Array, shape: Shape) -> tuple[Expression, Callable[[Array], Array]]:
    """term(x[positions]), with the way from its multiplier to the positions. Whole rows or columns need no gather."""
    if isinstance(term, AlongAxis) and len(shape) == 2 and positions.size == math.prod(shape):
        in_order = np.arange(positions.size).reshape(shape)
        for axis, lines, dealt in ((1, in_order, np.ravel), (0, in_order.T, lambda y: y.T.ravel())):
            if np.array_equal(positions, lines):
                return AlongAxis(term.term, axis), dealt
    return OnSlice(term, np.unravel_index(positions, shape)), np.ravel


class NormalForm:
    """``objective`` equals the statement's sum. It begins with the summands that are as they were."""

    @staticmethod
    def of(statement: Statement) -> "NormalForm | None":
        """``None`` if the sum is already in normal form."""
        normal = NormalForm(statement)
        return normal if normal._stacks else None

    def __init__(self, statement: Statement) -> None:
        self._written, self._shape = statement, statement.shape
        self._stacks: list[_Stack] = []
        self._constant = 0.0
        groups: dict[tuple[Hashable, bool], list[_Member]] = collections.defaultdict(list)
        for place, summand in enumerate(statement.summands):
            found = _classified(place, summand.real, self._shape) if summand.real is summand.source else None
            if found is not None:
                groups[found[0], found[1].K is None].append(found[1])
        for (kind, are_slices), members in groups.items():
            if not are_slices:
                self._stack_maps(kind, members)
            elif len(members) >= _FEWEST:
                self._stack_slices(kind, members)

    def _stacked(self, kind: Hashable, members: Sequence[_Member]) -> tuple[Expression, Shape]:
        term, shape, constant = stacked_term(kind, [member.piece for member in members])
        self._constant += constant
        return term, shape

    def _stack_maps(self, kind: Hashable, members: Sequence[_Member]) -> None:
        small = [member for member in members if member.K is not None and member.K.cost <= _LARGEST_MAP]
        together = small if len(small) >= _FEWEST else []
        if together:
            K = stacked([member.K for member in together if member.K is not None])
            if (stack := _folded(kind, together, K)) is None:
                term, shape = self._stacked(kind, together)
                stack = _Stack(Composed(term, K if shape == K.out_shape else K.reshaped(shape)), together)
            self._stacks.append(stack)
        places = {member.place for member in together}
        for member in members:
            source = self._written.summands[member.place].source
            if member.place in places or member.K is None or member.K.is_stencil:
                continue
            if (stack := _folded(kind, [member], member.K)) is not None:
                self._stacks.append(stack)
            elif isinstance(source, Affine) and source._stays_sparse:
                self._stacks.append(_Stack(Composed(member.piece.core, member.K), [member]))

    def _stack_slices(self, kind: Hashable, members: Sequence[_Member]) -> None:
        layers, is_one_function = (
            _layers(members, math.prod(self._shape)),
            isinstance(kind, tuple) and kind[0] is AlongAxis,
        )
        if layers is None and not is_one_function:
            term, shape = self._stacked(kind, members)
            positions = np.concatenate([member.positions for member in members]).reshape(shape)
            self._stacks.append(_Stack(Composed(term, selecting(positions, self._shape)), members))
        for layer in layers or ():
            positions, pieces = np.concatenate([member.positions for member in layer]), [m.piece for m in layer]
            if is_one_function:
                inner = scaled(pieces[0].core, pieces[0].factor)
                if len(parts := decompose(inner, pieces[0].shape)) == 1 and len(parts[0].atom.shape) == 1:
                    term, dealt = _on_slices(AlongAxis(inner, 1), positions.reshape(len(layer), -1), self._shape)
                    self._stacks.append(_Stack(term, layer, dealt, parts[0].atom.shape))
            elif kind in _OUTSIDE:
                arrays, constant = entrywise_parameters(kind, pieces)
                self._constant += constant
                term = _on_the_variable(kind, arrays, positions, self._shape)
                self._stacks.append(_Stack(term, layer, lambda y, at=positions: y.ravel()[at]))  # type: ignore[misc]
            elif kind == LENGTHS and all(piece.center is None for piece in pieces):
                sizes = np.array([len(member.positions) for member in layer if member.positions is not None])
                if len(self._shape) == 2 and sizes.min() == sizes.max():
                    lengths = AlongAxis(type(pieces[0].core)(weights_of(pieces)), 1)
                    term, dealt = _on_slices(lengths, positions.reshape(len(layer), -1), self._shape)
                    if isinstance(term, AlongAxis):
                        self._stacks.append(_Stack(term, layer, dealt))
                        continue
                term = GroupL2._from_sizes(positions, sizes, weights_of(pieces))
                self._stacks.append(_Stack(term, layer, lambda y, at=positions: y.ravel()[at]))  # type: ignore[misc]
            else:
                term, shape = self._stacked(kind, layer)
                term, dealt = _on_slices(term, positions.reshape(shape), self._shape)
                self._stacks.append(_Stack(term, layer, dealt))

    @property
    def _kept(self) -> list[int]:
        stacked_places = {member.place for stack in self._stacks for member in stack.members}
        return [place for place in range(len(self._written.summands)) if place not in stacked_places]

    @property
    def objective(self) -> Expression:
        kept = [self._written.summands[place].real for place in self._kept]
        total = self._constant + sum(stack.constant for stack in self._stacks)
        constant = [Constant(total)] if total else []
        return Sum([*kept, *(stack.term for stack in self._stacks), *constant])

    def _pieces(self, stack: _Stack, y: Array) -> list[Array]:
        return Layout([stack.atom_shape or member.piece.shape for member in stack.members]).split(stack.dealt(y))

    def dealt(
        self, normal: Statement, on_atoms: Sequence[object], slopes: Sequence[Array]
    ) -> tuple[list[object], list[TermMultiplier]]:
        """For the sum as it was written: an entry for each atom, and the multiplier of each summand.

        ``normal`` states ``objective``. Each of its atoms has an entry ``on_atoms``, which is kept if the atom was;
        a stacked one's are its slopes.
        """
        kept, totals, remaining = self._kept, normal.term_multipliers(slopes), iter(zip(on_atoms, slopes))
        entries: dict[int, Sequence[object]] = {}
        multipliers = dict(zip(kept, totals))
        for place, parts in zip(kept, normal.parts):
            entries[place] = [next(remaining)[0] for _ in parts]
        for stack, (_, slope), total in zip(self._stacks, remaining, totals[len(kept) :]):
            for member, y in zip(stack.members, self._pieces(stack, slope)):
                source, entries[member.place] = self._written.summands[member.place].source, [y]
                if member.positions is not None:
                    value = y.ravel() if stack.atom_shape is None else total.value.ravel()[member.positions]
                else:
                    value = y if member.K is None or is_written_with_a_map(source) else member.K.adjoint(y)
                multipliers[member.place] = TermMultiplier(
                    source._token, id(source), None, value, member.positions, self._shape
                )
        places = range(len(self._written.summands))
        return [entry for place in places for entry in entries[place]], [multipliers[place] for place in places]
