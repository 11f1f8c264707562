"""The size of a linear row whose own entries all vanish.

Real data hold constants such as 2e-16 where 0 was meant, and rows such as x₁ − x₂ = 0 at x₁ = x₂ = 0. Such a row
takes its size from the largest bound that x attains among the rows that are tied to it, through a chain of shared
variables. Rows and columns are balanced first, so that their units do not matter. The size never exceeds the data's.
"""

import functools
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse

from trisplit._checks import Array
from trisplit._linalg import DOUBLE
from trisplit.linalg.equilibration import Coupling, balanced_columns
from trisplit.terms.atom import Atom
from trisplit.terms.decomposition import domain_atom

_STRAY = 4 * DOUBLE  # Of that size. A row that misses a larger constant has a size of its own.
_ATTAINED = 1e-3  # A bound counts if a row is within this share of it.


class Ties:
    def __init__(self, atoms: Sequence[Atom]) -> None:
        self._rows = {
            index: domain_atom(atom)
            for index, atom in enumerate(atoms)
            if atom.term.constrains and atom.term.entrywise and (atom.K is None or atom.K.explicit)
        }

    def covers(self, index: int) -> bool:
        """A bound on a variable itself can be met exactly, so it needs no size."""
        return index in self._rows and self._rows[index].K is not None

    @functools.cached_property
    def _units_and_groups(self) -> tuple[Array, Array]:
        from scipy.sparse.csgraph import connected_components

        matrices = [scipy.sparse.eye_array(a.size) if a.K is None else a.K.matrix for a in self._rows.values()]
        sizes = abs(scipy.sparse.vstack([scipy.sparse.csr_array(matrix) for matrix in matrices], "csr", float))
        sizes.eliminate_zeros()
        (height, width), coupling = sizes.shape, sizes[np.diff(sizes.indptr) > 1]
        columns = balanced_columns([Coupling(coupling, 1)] if coupling.nnz else [], width, lambda: np.zeros(width))
        starts = np.concatenate([sizes.indptr, np.full(width, sizes.nnz)])
        graph = scipy.sparse.csr_array((sizes.data, sizes.indices + height, starts), (height + width,) * 2)
        return sizes @ columns, connected_components(graph, directed=False)[1][:height]

    def sizes(self, images: Sequence[Array] | Mapping[int, Array]) -> dict[int, Array]:
        """For each row of each atom that it covers."""
        attained, own = [], []
        for index, row in self._rows.items():
            image, bounds = images[index], np.zeros(row.shape)
            for probe in (image * (1 + _ATTAINED), image * (1 - _ATTAINED)):
                nearest = row.term.prox_at(probe, 1.0)
                bounds = np.where(nearest == probe, bounds, np.minimum(np.abs(nearest), np.abs(image)))
            attained.append(bounds.ravel())
            nearest = row.term.prox_at(image, 1.0)
            own.append(np.where(nearest == image, 0.0, np.abs(nearest)).ravel())
        units, groups = self._units_and_groups
        largest = np.zeros(groups.max() + 1)
        np.maximum.at(largest, groups, np.concatenate(attained) / np.where(units > 0, units, np.inf))
        sizes = largest[groups] * units
        sizes[np.concatenate(own) > _STRAY * sizes] = 0
        pieces = np.split(sizes, np.cumsum([len(bounds) for bounds in attained])[:-1])
        return {i: size.reshape(row.shape) for (i, row), size in zip(self._rows.items(), pieces) if self.covers(i)}
