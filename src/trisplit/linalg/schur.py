"""The Schur complement of semidefinite cones, Mᵢⱼ = ⟨Fᵢ, Z·Fⱼ·S⁻¹⟩, from the matrices Fᵢ that K's columns hold.

Sparse matrices are taken entry by entry, and the fuller ones by their rows (Fujisawa, Kojima and Nakata, 1997).
"""

import functools

import numpy as np
import scipy.sparse

from trisplit._checks import Array, Entries
from trisplit._compiled import compiled_unless_brief
from trisplit._linalg import distinct
from trisplit.linalg.clock import CALL, DENSE_FLOP, PASS, SPARSE_FLOP

_PAIR, _STREAMED = 5 * SPARSE_FLOP, SPARSE_FLOP / 4  # Seconds: for a pair of entries; for an entry of a row.
_BRIEF = 200 * CALL  # Dense products that take less are not worth a compiled loop.
_SMALL_PRODUCT = 1e-7  # Seconds for one product of a stack, however small.


@compiled_unless_brief(lambda z, inverse, entries, values, *_: len(values) ** 2 / len(z) * 10 + len(values) * z[0].size)
def _add_schur(z: Array, inverse: Array, entries: Array, values: Array, matrices: Array, out: Array) -> None:
    """Each row of ``matrices`` describes one Fᵢ within one block, as :meth:`SchurComplement._listed` says."""
    side = z.shape[1]
    half, product, is_used = np.zeros((side, side)), np.zeros((side, side)), np.zeros(side, np.bool_)
    for a in range(len(matrices)):
        block, first, last, others_end, _, row_start, by_rows = matrices[a]
        left, right = z[block], inverse[block]
        if by_rows:
            for e in range(first, last):
                for row, column in ((entries[e, 0], entries[e, 1]), (entries[e, 1], entries[e, 0])):
                    if not is_used[row]:
                        is_used[row], half[row] = True, 0.0
                    for k in range(side):
                        half[row, k] += values[e] * right[column, k]
            product[:] = 0.0
            for row in range(side):
                for i in range(side if is_used[row] else 0):
                    factor = left[row, i]
                    for k in range(side):
                        product[i, k] += factor * half[row, k]
            is_used[:] = False
        for b in range(a, others_end):
            total = 0.0
            for f in range(matrices[b, 1], matrices[b, 2]):
                p, q, paired = entries[f, 0], entries[f, 1], 0.0
                if by_rows:
                    paired = product[p, q] + product[q, p]
                else:
                    for e in range(first, last):
                        r, c = entries[e, 0], entries[e, 1]
                        paired += values[e] * (
                            left[c, p] * right[r, q]
                            + left[c, q] * right[r, p]
                            + left[r, p] * right[c, q]
                            + left[r, q] * right[c, p]
                        )
                total += values[f] * paired
            out[row_start + matrices[b, 4]] += total if b > a else total / 2


class SchurComplement:
    """K takes the variables to a flattened stack of symmetric matrices. Set ``z`` and ``inverse`` before use."""

    def __init__(self, K: Entries, side: int) -> None:
        self._K, self._side, self._count, self._size = K, side, K.shape[0] // side**2, K.shape[1]
        self.z = self.inverse = np.zeros(0)
        stacked = self._size * self._count
        dense_cost = DENSE_FLOP * stacked * side**2 * (4 * side + 2 * self._size) + 2 * _SMALL_PRODUCT * stacked
        self.cost = dense_cost + 6 * PASS * stacked * side**2
        self._is_dense = self.cost < _BRIEF or self.cost < self._listed[3]
        self.cost = self.cost if self._is_dense else self._listed[3]
        self.memory = 32.0 * stacked * side**2 if self._is_dense else 0.0

    @functools.cached_property
    def _listed(self) -> tuple[Array, Array, Array, float]:
        """The entries on and below the diagonals, where those on them are halved; a table of the Fᵢ; and the cost.

        The table gives an Fᵢ's block, where its entries begin and end, where its block's matrices end, its variable,
        and whether it is taken by rows. Within a block the fullest come first.
        """
        listed, side = scipy.sparse.coo_array(self._K), self._side
        blocks, rows, columns = np.unravel_index(listed.row, (self._count, side, side))
        lower = (rows >= columns) & (listed.data != 0)
        blocks, rows, columns, values = blocks[lower], rows[lower], columns[lower], listed.data[lower]
        keys, owners, counts = np.unique(blocks * self._size + listed.col[lower], False, True, True)
        touched = np.bincount(distinct(np.append(owners * side + rows, owners * side + columns)) // side)
        order = np.lexsort((-counts, keys // self._size))
        places = np.argsort(np.argsort(order)[owners], kind="stable")
        (blocks, variables), counts = np.divmod(keys[order], self._size), counts[order]
        ends, block_ends = counts.cumsum(), np.searchsorted(blocks, blocks, "right")
        remaining = ends[block_ends - 1] - ends + counts
        by_pairs = _PAIR * counts * remaining
        by_rows = _STREAMED * side * (2 * counts + (1 + touched[order]) * side) + _PAIR / 2 * remaining
        table = np.column_stack([blocks, ends - counts, ends, block_ends, variables, variables, by_rows < by_pairs])
        values = np.where(rows == columns, values / 2, values)
        return (
            np.column_stack([rows, columns])[places],
            values[places],
            table,
            float(np.minimum(by_rows, by_pairs).sum()),
        )

    @functools.cached_property
    def _matrices(self) -> Array:
        columns = self._K.T if isinstance(self._K, np.ndarray) else self._K.T.toarray()
        return np.ascontiguousarray(columns).reshape(self._size, self._count, self._side, self._side)

    def dense(self) -> Array:
        """M."""
        if self._is_dense:
            products = self.z @ self._matrices @ self.inverse
            half = self._matrices.reshape(self._size, -1) @ products.reshape(self._size, -1).T / 2
        else:
            entries, values, table, _ = self._listed
            half, table[:, 5] = np.zeros((self._size, self._size)), table[:, 4] * self._size
            _add_schur(self.z, self.inverse, entries, values, table, half.ravel())
        return np.asarray(half + half.T)

    @property
    def entry_count(self) -> float:
        """Of :meth:`sparse`."""
        table = self._listed[2]
        return float((table[:, 3] - np.arange(len(table))).sum())

    @functools.cached_property
    def _packed(self) -> tuple[Array, Array, Array]:
        """The table for an output that lists each block's triangle in turn, and the variables of that output."""
        table = self._listed[2].copy()
        numbers, variables = np.arange(len(table)), table[:, 4].copy()
        lengths = table[:, 3] - numbers
        table[:, 4], table[:, 5] = numbers, lengths.cumsum() - lengths - numbers
        first, second = variables.repeat(lengths), variables[np.arange(lengths.sum()) - table[:, 5].repeat(lengths)]
        return table, np.minimum(first, second), np.maximum(first, second)

    def sparse(self) -> tuple[Array, Array, Array]:
        """M's upper triangle as rows, columns and values, which may repeat. Only the values change."""
        (entries, values, _, _), (table, rows, columns) = self._listed, self._packed
        out = np.zeros(len(rows))
        _add_schur(self.z, self.inverse, entries, values, table, out)
        return rows, columns, np.where(rows == columns, 2 * out, out)
