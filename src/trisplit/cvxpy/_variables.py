"""A model's variables as one array, and terms of its affine expressions as terms of that array."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

import trisplit as ts
from trisplit._checks import Array, Entries, Shape
from trisplit.cvxpy._affine import Affine, Jacobian, UnsupportedError, by_columns, side_by_side, value_of
from trisplit.linalg.linear_maps import one_entry_each, single_entries


class Placed(NamedTuple):
    """A term of the whole array, and the way from its multiplier to that of the expression."""

    term: ts.Term
    multiplier: Callable[[Array], Array]


def _storage(variable: Any, is_kept_whole: bool) -> Entries:
    """The matrix from the numbers that are stored to the variable's entries."""
    attributes, size = variable.attributes, variable.size
    if (attributes["symmetric"] or attributes["PSD"] or attributes["NSD"]) and not is_kept_whole:
        if variable.ndim != 2:
            raise UnsupportedError
        low, high = np.sort(np.indices(variable.shape).reshape(2, -1), axis=0)
        return one_entry_each(high * (high + 1) // 2 + low, (size + variable.shape[0]) // 2)
    if attributes["diag"]:
        places = np.arange(variable.shape[0]) * (variable.shape[0] + 1)
    elif attributes["sparsity"] is not False and attributes["sparsity"] is not None:
        places = np.ravel_multi_index(tuple(variable.sparse_idx), variable.shape)
    else:
        return one_entry_each(np.arange(size), size)
    return scipy.sparse.csr_array(one_entry_each(places, size).T)


def bounds_of(variable: Any) -> Iterator[ts.Box]:
    attributes = variable.attributes
    if attributes["nonneg"] or attributes["pos"]:
        yield ts.NonNegative()
    if attributes["nonpos"] or attributes["neg"]:
        yield ts.Box(None, 0)
    if attributes.get("bounds") is not None:
        yield ts.Box(*(value_of(bound) if hasattr(bound, "value") else bound for bound in variable.bounds))


class Variables:
    """They stand end to end. If all are matrices or rows of one width, the array is a matrix of that width."""

    def __init__(self, variables: Sequence[Any], kept_whole: Collection[int]) -> None:
        """``kept_whole`` are the symmetric matrices whose symmetry a term on the matrix itself ensures."""
        self.all = variables
        self.storage = {each.id: _storage(each, each.id in kept_whole) for each in variables}
        ends = np.cumsum([0, *(matrix.shape[1] for matrix in self.storage.values())])
        self._slices = {each.id: slice(*ends[place : place + 2]) for place, each in enumerate(variables)}
        widths = {
            each.shape[-1] if each.ndim and self.storage[each.id].shape[1] == each.size else 1 for each in variables
        }
        is_matrix = len(widths) == 1 and max(each.ndim for each in variables) == 2 and max(widths) > 1
        self.shape: Shape = (int(ends[-1]) // max(widths), max(widths)) if is_matrix else (int(ends[-1]),)

    def values(self, x: Array) -> dict[int, Array]:
        return {
            each.id: (self.storage[each.id] @ x.ravel()[self._slices[each.id]]).reshape(each.shape) for each in self.all
        }

    def gradient(self, affine: Affine, weights: Array) -> Array:
        """Of ⟨weights, the expression⟩."""
        total = np.zeros(math.prod(self.shape))
        for key, block in affine.blocks.items():
            total[self._slices[key]] = block.transposed_times(weights, (-1,))
        return total.reshape(self.shape)

    def _matrix(self, affine: Affine, width: int) -> Entries | None:
        matrices, rows = [], affine.offset.size // width
        for key, place in self._slices.items():
            nothing = Jacobian(scipy.sparse.csr_array((rows, (place.stop - place.start) // width)), width)
            if (matrix := by_columns(affine.blocks.get(key, nothing), width)) is None:
                return None
            matrices.append(matrix)
        return side_by_side(matrices)

    def matrix(self, affine: Affine) -> tuple[Entries, Shape]:
        """K, and the shape of its image. It acts on each column of the array if the expression does."""
        has_width = len(self.shape) == 2 and any(block.width == self.shape[1] for block in affine.blocks.values())
        if (
            has_width
            and affine.offset.shape[1:] == self.shape[1:]
            and (K := self._matrix(affine, self.shape[1])) is not None
        ):
            return K, affine.offset.shape
        return self._matrix(affine, 1), (affine.offset.size,)

    def place(self, term: ts.Term, affine: Affine, *, is_even: bool = False) -> Placed:
        """term(expression). An even term of minus a variable is the same of the variable."""
        (K, _), offset = self.matrix(affine), np.atleast_1d(affine.offset)
        picked = single_entries(K) if K.shape[0] == offset.size else None
        if (
            picked is not None
            and ((sign := picked[1][0]) == 1 or (is_even and sign == -1))
            and (picked[1] == sign).all()
        ):
            positions, term = picked[0].reshape(offset.shape), term.shift(-sign * offset) if offset.any() else term
            if positions.shape != self.shape or (np.diff(picked[0]) != 1).any():
                term = term.on(np.unravel_index(positions, self.shape))
            return Placed(term, lambda y: sign * y.ravel()[positions])
        needs_offset = offset.any() or (offset.ndim > 1 and K.shape[0] == offset.size)  # It gives Kx its shape.
        return Placed(term.of(K, offset if needs_offset else None, shape=self.shape), lambda y: y.reshape(offset.shape))
