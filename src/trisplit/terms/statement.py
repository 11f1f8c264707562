"""A problem as its user stated it, written as one sum of a real array.

The user's variable may be complex, or several blocks. The solver and ``verify`` both start from here.
"""

import collections
import functools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from trisplit._checks import Array, Shape, real_array
from trisplit.linalg.complex import as_complex, as_pairs
from trisplit.linalg.layout import Layout
from trisplit.linalg.linear_maps import selecting
from trisplit.terms.atom import Atom
from trisplit.terms.base import Expression
from trisplit.terms.complex import holds_complex, on_pairs, on_reals
from trisplit.terms.custom import Smooth, on_vectors
from trisplit.terms.decomposition import Part, after, decompose, is_written_with_a_map, multiplier_of_nothing
from trisplit.terms.overrides import Overridden
from trisplit.terms.split import Split, total_of
from trisplit.terms.term import Sum, Term

Variable: TypeAlias = Any  # An array, or a tuple or dict of them.
BlockTerms: TypeAlias = Sequence[Term | Split | None] | Mapping[Any, Term | Split | None]


class Summand(NamedTuple):
    """A term that the user added, and the same as a function of a real array of this shape."""

    source: Expression
    real: Expression
    shape: Shape
    block: Hashable = None
    positions: Array | None = None  # Of its block, in the whole variable.


class TermMultiplier(NamedTuple):
    """What ``Result.dual`` gives for a summand. It holds no term, so that it pickles whatever the terms hold."""

    token: Hashable
    identity: int
    block: Hashable
    entries: Variable
    positions: Array | None = None  # Of the entries in an array of this shape, if they are only some of it.
    shape: Shape = ()

    @property
    def value(self) -> Variable:
        if self.positions is None:
            return self.entries
        return np.bincount(self.positions, self.entries, math.prod(self.shape)).reshape(self.shape)


def token_of(term: Expression) -> Hashable:
    return term._token


class Statement:
    """The objective of ``minimize``, for a variable like ``x``."""

    def __init__(self, objective: Expression | Split, x: Array) -> None:
        total = total_of(objective)
        total._check_shape(x.shape)
        self.is_complex = np.iscomplexobj(x)
        self.shape: Shape = (*x.shape, 2) if self.is_complex else x.shape
        self.summands = [Summand(term, self.real_form(term, x.shape), self.shape) for term in total._summands()]

    def real_form(self, term: Expression, shape: Shape) -> Expression:
        return on_pairs(term, shape) if self.is_complex else on_reals(term, shape, with_map=is_written_with_a_map(term))

    def pack(self, x: Variable) -> Array:
        return as_pairs(x) if self.is_complex else np.asarray(x, float)

    def unpack(self, array: Array) -> Variable:
        return as_complex(array) if self.is_complex else array

    @staticmethod
    def arrays(value: Variable) -> list[Array]:
        """Those of a variable or a multiplier, which may be in blocks."""
        blocks = value.values() if isinstance(value, Mapping) else value if isinstance(value, tuple) else [value]
        return [np.asarray(block) for block in blocks]

    @staticmethod
    def as_written(source: Expression) -> Term:
        written = source.original if isinstance(source, Overridden) else source
        return written if isinstance(written, Term) else Sum([written])

    @functools.cached_property
    def parts(self) -> list[list[Part]]:
        """Those of each summand, as functions of its own block."""
        return [decompose(summand.real, summand.shape) for summand in self.summands]

    def reuse(self, parts: Sequence[Part]) -> None:
        """Take the parts of the whole sum, where someone has already found them."""
        by_source: dict[Expression, list[Part]] = {summand.real: [] for summand in self.summands}
        for part in parts:
            by_source[part.source].append(part)
        counts = collections.Counter(summand.real for summand in self.summands)
        self.parts = [by_source[s.real][: len(by_source[s.real]) // counts[s.real]] for s in self.summands]

    def atoms(self) -> list[Atom]:
        """The whole sum. A result's certificate has a multiplier for each of these, in this order."""
        atoms = []
        for summand, parts in zip(self.summands, self.parts):
            block = None if summand.positions is None else selecting(summand.positions, self.shape)
            for atom in (part.atom for part in parts):
                atoms.append(
                    atom if block is None else Atom(atom.term, after(atom.K, block), self.shape, atom.precision)
                )
        return atoms

    def _for_the_user(self, summand: Summand, multiplier: Array) -> Variable:
        is_paired = self.is_complex or (holds_complex(summand.source) and is_written_with_a_map(summand.source))
        return as_complex(multiplier) if is_paired else multiplier

    def term_multipliers(self, multipliers: Sequence[Array]) -> list[TermMultiplier]:
        """The atoms' multipliers, added up for each summand."""
        remaining, found = iter(multipliers), []
        for summand, parts in zip(self.summands, self.parts):
            total = multiplier_of_nothing(summand.real, summand.shape)
            for part in parts:
                total += part.in_source(next(remaining)).reshape(total.shape)
            value = self._for_the_user(summand, total)
            found.append(TermMultiplier(summand.source._token, id(summand.source), summand.block, value))
        return found


class BlockStatement(Statement):
    """The objective of ``minimize_blocks``, on the vector that holds all the blocks."""

    def __init__(self, coupling: Smooth | None, terms: BlockTerms, x0: Variable) -> None:
        if not isinstance(coupling, Smooth | None):
            raise TypeError("coupling must be Smooth(value, gradient), with functions that take the blocks")
        if not isinstance(x0, Mapping | tuple | list) or not x0:
            raise TypeError("x0 must be a tuple or dict with an array for each block")
        self.is_complex, self._is_named = False, isinstance(x0, Mapping)
        self.keys = list(x0) if self._is_named else list(range(len(x0)))
        self._layout = Layout([real_array(x0[key], f"x0[{key!r}]").shape for key in self.keys])
        self.shape, self.summands = (self._layout.size,), []
        if coupling is not None:
            packed = on_vectors(coupling, self.unpack, lambda blocks: self.pack(blocks, "the coupling's gradient"))
            self.summands.append(Summand(coupling, packed, self.shape))
        self.block_terms = dict(zip(self.keys, self._in_order(terms, "terms")))
        for (key, block), positions in zip(self.block_terms.items(), self._layout.split(np.arange(self._layout.size))):
            if not isinstance(block, Term | Split | None):
                raise TypeError(f"terms[{key!r}] must be a term, a Split or None, not {type(block).__name__}")
            if block is not None:
                total, positions = total_of(block), np.atleast_1d(positions)
                total._check_shape(positions.shape)
                self.summands += [Summand(term, term, positions.shape, key, positions) for term in total._summands()]

    def _in_order(self, blocks: Variable, name: str) -> list[Any]:
        """The entries in the order of x0. A dict may leave some out."""
        if self._is_named:
            if not isinstance(blocks, Mapping) or not set(blocks) <= set(self.keys):
                raise ValueError(f"{name} must be a dict with keys among those of x0, {self.keys}")
            return [blocks.get(key) for key in self.keys]
        if not isinstance(blocks, tuple | list) or len(blocks) != len(self.keys):
            raise ValueError(f"{name} must be a tuple with {len(self.keys)} entries, like x0")
        return list(blocks)

    def pack(self, x: Variable, name: str = "x") -> Array:
        arrays = self._in_order(x, name)
        for key, array, shape in zip(self.keys, arrays, self._layout.shapes):
            if array is None or np.shape(array) != shape:
                raise ValueError(f"block {key!r} of {name} must be an array of shape {shape}")
        return Layout.join([np.asarray(array) for array in arrays])

    def unpack(self, array: Array) -> Variable:
        arrays = self._layout.split(array)
        return dict(zip(self.keys, arrays)) if self._is_named else tuple(arrays)

    def _for_the_user(self, summand: Summand, multiplier: Array) -> Variable:
        return self.unpack(multiplier) if summand.positions is None else multiplier
