"""A cone program, minimise ⟨cost, u⟩ over Gu + offset ∈ cones, and the changes that make it smaller.

Its multipliers z lie in the dual cones, with Gᵀz = cost at the optimum.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from trisplit._checks import Array, Entries
from trisplit._linalg import DOUBLE, ROUNDING
from trisplit.linalg.linear_maps import one_entry_each
from trisplit.terms.conic import ConeKind, Constraint


class Cones(NamedTuple):
    """Cones of one kind, on consecutive rows. Semidefinite ones are also of one size."""

    kind: ConeKind
    sizes: Array
    alphas: Array | None = None

    @property
    def side(self) -> int:
        return math.isqrt(int(self.sizes[0]))

    def transposing(self) -> Array:
        """For semidefinite cones, the row of each row's mirror image."""
        return np.arange(self.sizes.sum()).reshape(-1, self.side, self.side).transpose(0, 2, 1).ravel()


def _linear(kind: ConeKind, count: int) -> list[Cones]:
    return [Cones(kind, np.ones(count, np.intp))] if count else []


@dataclass
class ConeProgram:
    cost: Array
    G: Entries
    offset: Array
    cones: Sequence[Cones]

    @functools.cached_property
    def places(self) -> list[slice]:
        ends = [0, *itertools.accumulate(int(cones.sizes.sum()) for cones in self.cones)]
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    @staticmethod
    def of(cost: Array, constraints: Sequence[Constraint]) -> "ConeProgram":
        def group_of(constraint: Constraint) -> tuple[ConeKind, int]:
            return constraint.kind, constraint.rows.shape[1] * (constraint.kind is ConeKind.SEMIDEFINITE)

        ordered, cones = sorted(constraints, key=group_of), []
        for (kind, _), alike in itertools.groupby(ordered, group_of):
            members = list(alike)
            sizes = np.repeat([each.rows.shape[1] for each in members], [each.rows.shape[0] for each in members])
            alphas = np.concatenate([np.ravel(each.alpha) for each in members]) if kind is ConeKind.POWER else None
            cones.append(Cones(kind, sizes, alphas))
        rows = [each.rows for each in ordered]
        counts = np.repeat([each.values.shape[-1] for each in rows], [each.offset.size for each in rows])
        values, columns, offset = (
            np.concatenate([getattr(each, name).ravel() for each in rows]) for name in ("values", "columns", "offset")
        )
        G = scipy.sparse.csr_array((values, columns, np.append(0, counts.cumsum())), (len(offset), len(cost)))
        return ConeProgram(cost, G, offset, cones)

    def _mirror(self) -> Array:
        """For each row, its mirror image in a semidefinite matrix; or else itself."""
        mirror = np.arange(len(self.offset))
        for cones, place in zip(self.cones, self.places):
            if cones.kind is ConeKind.SEMIDEFINITE:
                mirror[place] = place.start + cones.transposing()
        return mirror

    def _sizes_in_their_matrices(self) -> Array:
        """The size of each row, or of its diagonal entries' rows if that is larger."""
        sizes = abs(self.G).sum(axis=1) + np.abs(self.offset)
        for cones, place in zip(self.cones, self.places):
            if cones.kind is ConeKind.SEMIDEFINITE:
                roots = np.sqrt(sizes[place].reshape(-1, cones.side, cones.side).diagonal(0, 1, 2))
                sizes[place] += (roots[:, :, None] * roots[:, None]).ravel()
        return np.asarray(sizes)

    def asymmetry(self) -> Entries | None:
        """The differences of mirror rows that are more than rounding, as a map from the rows. They must be 0."""
        if self.cones[-1].kind is not ConeKind.SEMIDEFINITE:
            return None
        mirror = self._mirror()
        below = np.flatnonzero(mirror < np.arange(len(mirror)))
        differences = one_entry_each(below, len(mirror)) - one_entry_each(mirror[below], len(mirror))
        misses = abs(differences @ self.G).sum(axis=1) + np.abs(differences @ self.offset)
        if not misses.any():
            return None
        return differences[misses > ROUNDING * DOUBLE * self._sizes_in_their_matrices()[below]]

    def symmetrised(self, equations: Entries) -> "ConeProgram":
        """With its matrices' symmetric parts, and these combinations of its rows as its first equations."""
        size, rest = len(self.offset), list(self.cones)
        mean = (one_entry_each(np.arange(size), size) + one_entry_each(self._mirror(), size)) * 0.5
        rows = scipy.sparse.vstack([equations, mean], "csr")
        count = equations.shape[0] + (len(rest.pop(0).sizes) if rest[0].kind is ConeKind.ZERO else 0)
        return ConeProgram(self.cost, rows @ self.G, rows @ self.offset, _linear(ConeKind.ZERO, count) + rest)

    def on(self, substitution: Entries) -> "ConeProgram":
        """In the variable v, where u = substitution·v."""
        return ConeProgram(self.cost @ substitution, self.G @ substitution, self.offset, self.cones)


class Aliases:
    """Equations uᵢ = uⱼ, which the symmetry of a matrix variable gives, are met by using one variable for both."""

    def __init__(self, equations: Entries, offset: Array) -> None:
        starts, size = equations.indptr, equations.shape[1]
        rows = np.flatnonzero((np.diff(starts) == 2) & (offset == 0))
        rows = rows[equations.data[starts[rows]] == -equations.data[starts[rows] + 1]]
        pairs = equations.indices[starts[rows] + np.array([[0], [1]])]
        # Two matrices may hold the same pair. Chains of pairs are left as equations.
        _, firsts, same = np.unique(pairs.min(0) * np.int64(size) + pairs.max(0), True, True)
        is_alone = (np.bincount(pairs[:, firsts].ravel(), minlength=size)[pairs[:, firsts]] == 1).all(axis=0)
        self.are_met = np.zeros(len(offset), bool)
        self.are_met[rows[is_alone[same]]] = True
        self.rows, (kept, self.dropped) = rows[firsts[is_alone]], pairs[:, firsts[is_alone]]
        self.coefficients = equations.data[starts[self.rows] + 1]
        is_kept = np.ones(size, bool)
        is_kept[self.dropped] = False
        self.columns = is_kept.cumsum() - 1
        self.columns[self.dropped] = self.columns[kept]
        self.substitution = one_entry_each(self.columns, size - len(self.rows))


class Dual:
    """The dual of a program in standard form, whose semidefinite matrices are variables.

    Its unknowns are the multipliers of the other rows, which may be far fewer than the matrices' entries. Those of
    the matrices, and of any variables that are only bounded, follow from Gᵀz = cost.
    """

    def __init__(self, primal: ConeProgram) -> None:
        self._primal, G = primal, primal.G
        self._is_variable, self._is_free = np.zeros(G.shape[0], bool), np.ones(G.shape[1], bool)
        self._mirror = primal._mirror()
        for cones, place in reversed(list(zip(primal.cones, primal.places))):
            if cones.kind in (ConeKind.SEMIDEFINITE, ConeKind.NONNEGATIVE):
                self._claim(np.arange(place.start, place.stop).reshape(len(cones.sizes), -1))
        self._unknown = ~self._is_variable & (self._mirror <= np.arange(len(self._mirror)))
        is_self_dual = all(cones.kind not in (ConeKind.EXPONENTIAL, ConeKind.POWER) for cones in primal.cones)
        self.size = int(self._unknown.sum()) if is_self_dual else math.inf

    def _claim(self, cones: Array) -> None:
        """Marks the cones, given by their rows, in which each entry is a variable that no other entry has."""
        G = self._primal.G
        cones = cones[(np.diff(G.indptr)[cones] == 1).all(axis=1)]
        if not len(cones):
            return
        columns = G.indices[G.indptr[cones[:, self._mirror[cones[0]] <= cones[0]]]]
        is_first = np.zeros(columns.size, bool)
        is_first[np.unique(columns, return_index=True)[1]] = True
        is_own = (is_first.reshape(columns.shape) & self._is_free[columns]).all(axis=1)
        self._is_variable[cones[is_own]], self._is_free[columns[is_own]] = True, False

    @functools.cached_property
    def _inverse(self) -> Entries:
        """From the rows that are variables back to those variables."""
        rows = self._primal.G * self._is_variable[:, None]
        squares = (rows * rows).sum(axis=0)
        return scipy.sparse.csr_array(rows * (1 / np.where(squares > 0, squares, 1))).T

    @functools.cached_property
    def program(self) -> ConeProgram:
        primal, numbers = self._primal, self._unknown.cumsum() - 1
        lower = np.maximum(self._mirror, np.arange(len(numbers)))
        given = one_entry_each(np.maximum(numbers[lower], 0), int(self.size), 1.0 * ~self._is_variable)
        columns = scipy.sparse.csr_array(primal.G.T @ given)
        # z = matrix·w + shift.
        self._matrix, self.shift = (
            scipy.sparse.csr_array(given - self._inverse.T @ columns),
            primal.cost @ self._inverse,
        )
        has_equations = primal.cones[0].kind is ConeKind.ZERO
        self._conic = slice(primal.places[0].stop if has_equations else 0, None)
        return ConeProgram(
            primal.offset @ self._matrix,
            scipy.sparse.vstack([columns[self._is_free], self._matrix[self._conic]], "csr"),
            np.append(-primal.cost[self._is_free], self.shift[self._conic]),
            _linear(ConeKind.ZERO, int(self._is_free.sum())) + list(primal.cones[has_equations:]),
        )

    def primal_solution(self, w: Array, multipliers: Array) -> tuple[Array, Array]:
        """u and z. The dual's multipliers are the primal's free variables and slacks."""
        free, slacks = int(self._is_free.sum()), np.zeros(len(self._mirror))
        slacks[self._conic] = multipliers[free:]
        u = self._inverse @ (slacks - self._primal.offset)
        u[self._is_free] = -multipliers[:free]
        return u, self._matrix @ w + self.shift
