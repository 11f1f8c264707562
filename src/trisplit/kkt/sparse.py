"""The KKT equations as a sparse quasi-definite solver, factorised on one fixed pattern.

    [ P + diagonal   (√W·K)ᵀ ] [ d ]   [ r ]
    [ √W·K           −I      ] [ u ] = [ 0 ]

KᵀWK is never formed: it would fill in, and square the condition number.
"""

import contextlib
import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from trisplit._checks import Array, Entries
from trisplit._linalg import distinct
from trisplit.kkt.cone_entries import cone_entries
from trisplit.kkt.solver import KKTSolver
from trisplit.linalg.clock import CALL, PASS, SPARSE_FLOP, Clock
from trisplit.linalg.derivatives import ConeWeights, Derivative, Product
from trisplit.linalg.fill import column_counts, envelope_flops
from trisplit.linalg.linear_maps import as_csr
from trisplit.model.form import Form
from trisplit.model.structure import StructuredAtom

# A factorisation is simply tried, and its cost read off, if at worst it takes these seconds, and this many times
# what it has to beat.
_HARMLESS, _WASTE = 1.0, 30
_SCHUR_ENTRY = 50 * PASS  # Seconds to find the place of one of the cones' entries.
_FULL = 0.1  # Of a matrix's entries. A Schur complement with more is factorised as a dense one.
_CONE_NUDGE = 1e-14  # Of the diagonal of KᵀWK. With less the last steps lose their digits, and with more they slow.
_NUDGE = 1e-13  # Of P's diagonal. Without it rounding could leave a singular P indefinite.


def _is_held(atom: StructuredAtom, weight: Derivative) -> bool:
    return atom.term.constant_hessian and weight.rest is not None and not callable(weight.rest)


def _coupling_rows(form: Form) -> Entries:
    stacks = [as_csr(b.coupling[1]).astype(float, copy=False) for b in form.atoms if b.coupling[1] is not None]
    K = scipy.sparse.vstack(stacks, "csr") if stacks else scipy.sparse.csr_array((0, form.size))
    K.sum_duplicates()
    return K


class SparseKKT(KKTSolver):
    name = "sparse factorisations"
    direct = True
    most_products = 100
    least_regularisation = 1e-10

    @staticmethod
    def least_cost(form: Form) -> float:
        """That of a factor with no fill."""
        if any(atom.opaque for atom in form.atoms):
            return math.inf
        matrices = [atom.coupling[1] for atom in form.atoms if atom.coupling[1] is not None]
        flops = sum(m.size * (min(m.shape) if isinstance(m, np.ndarray) else 10) for m in matrices)
        return float(SPARSE_FLOP * flops + 100 * CALL)

    def __init__(self, form: Form, clock: Clock, weights: Sequence[Derivative], limit: float) -> None:
        """The cost is infinite if it would be over ``limit``."""
        super().__init__(form, clock)
        size = form.size
        # Quadratics that come as matrices are part of the pattern. Whatever else is not diagonal is left to CG.
        self._held = list(map(_is_held, form.atoms, weights))
        P = scipy.sparse.eye_array(size, format="csr") * 0.0
        for atom, weight, held in zip(form.atoms, weights, self._held):
            if held:
                P = P + scipy.sparse.csr_array(
                    weight.rest if atom.K is None else atom.K.matrix.T @ weight.rest @ atom.K.matrix
                )
        self._K = _coupling_rows(form)
        self._P_diagonal = (1 + _NUDGE) * P.diagonal()
        self._upper, self._places = _pattern(scipy.sparse.tril(P, -1, "csr"), self._K)
        self._row_of_entry = np.arange(self._K.shape[0]).repeat(np.diff(self._K.indptr))
        self._solver: Entries | None = None
        schurs = [w.schur for w in weights if isinstance(w, ConeWeights) and w.schur is not None]
        if sum(schur.entry_count for schur in schurs) > min(limit / _SCHUR_ENTRY, _FULL * size**2):
            self.cost = math.inf
            return
        self._fixed = self._keys = np.zeros(0)
        if has_cones := any(isinstance(weight, ConeWeights) for weight in weights):
            self._widen(*cone_entries(form, weights, self._K.shape[0], pattern=True))
        order = self._upper.shape[0]
        affordable, self.cost = min(_HARMLESS, _WASTE * limit), SPARSE_FLOP * order**3 / 3
        self.cost = self.cost if self.cost < affordable else SPARSE_FLOP * envelope_flops(self._upper)
        if self.cost < affordable:
            ones = [w if isinstance(w, ConeWeights) else Derivative(np.ones(len(w.diagonal))) for w in weights]
            self._factorise(ones, np.ones(size) + self._P_diagonal)
            assert self._solver is not None
            counts = np.diff(self._solver.factors()[0].indptr).astype(float)
        else:
            counts = clock.run(lambda: column_counts(self._upper, limit / SPARSE_FLOP), 1000 * PASS * self._upper.nnz)
        self.cost = SPARSE_FLOP * float(counts @ counts + 12 * counts.sum() + 60 * order) + 100 * CALL
        self.memory = 16 * float(counts.sum())
        self.cost += has_cones * (1000 * CALL + _SCHUR_ENTRY * self._upper.nnz) + sum(schur.cost for schur in schurs)
        if not (has_cones or all(held or weight.is_diagonal for held, weight in zip(self._held, weights))):
            self.cost += 20 * (form.sweep_cost + 4 * SPARSE_FLOP * float(counts.sum()))

    def moved_to(self, form: Form, clock: Clock, weights: Sequence[Derivative]) -> "SparseKKT | None":
        """This solver, with its ordering and pattern, for another form that has the very same matrices."""
        for old, new, held, weight in zip(self.form.atoms, form.atoms, self._held, weights):
            if held != _is_held(new, weight) or (held and (old.term is not new.term or new.K is not None)):
                return None
        K = _coupling_rows(form)
        parts = (K.data, self._K.data), (K.indices, self._K.indices), (K.indptr, self._K.indptr)
        if not all(np.array_equal(*pair) for pair in parts):
            return None
        self.form, self.clock, self._regularisation = form, clock, np.zeros(0)
        return self

    def _widen(self, rows: Array, columns: Array, _: Array) -> None:
        """Makes room for the cones' entries. ``_keys`` numbers the pattern's places, in their order."""
        old, order = self._upper.tocoo(), max(self._upper.shape[0], int(columns.max(initial=0)) + 1)
        before = old.col * np.int64(order) + old.row
        self._keys = distinct(np.append(before, columns * np.int64(order) + rows))
        moved, self._fixed = self._keys.searchsorted(before), np.zeros(len(self._keys))
        self._fixed[moved], self._places = old.data, moved[self._places]
        self._upper = scipy.sparse.csc_matrix((self._fixed, np.divmod(self._keys, order)[::-1]), (order, order))

    def _factorise(self, weights: Sequence[Derivative], regularisation: Array) -> tuple[Product, bool]:
        import qdldl

        size, upper, atoms = self.form.size, self._upper, self.form.atoms
        on_rows = [w.diagonal[b.coupling[0]] for b, w in zip(atoms, weights) if b.coupling[1] is not None]
        roots = np.sqrt(np.maximum(np.concatenate([np.zeros(0), *on_rows]), 0))
        diagonal = self._singles_diagonal(weights, regularisation) + self._P_diagonal
        if len(self._keys):
            upper.data[:] = self._fixed
        upper.data[upper.indptr[1 : size + 1] - 1] = diagonal
        upper.data[self._places] = self._K.data * roots[self._row_of_entry]
        if len(self._keys):
            rows, columns, values = cone_entries(self.form, weights, len(roots))
            places = self._keys.searchsorted(columns * np.int64(upper.shape[0]) + rows)
            upper.data += np.bincount(places, values, upper.nnz)
            # A curved cone's weights have no cap, so each variable's pivot is kept above their rounding.
            beside = upper.indptr[size]
            squares = np.bincount(upper.indices[beside:], upper.data[beside:] ** 2, size)[:size]
            upper.data[upper.indptr[1 : size + 1] - 1] += _CONE_NUDGE * squares

        def factorise() -> None:
            if self._solver is None:
                self._solver = qdldl.Solver(upper, upper=True)
            else:
                self._solver.update(upper, upper=True)

        with contextlib.suppress(RuntimeError):  # A first factorisation reports a zero pivot, and an update does not.
            self.clock.run(factorise, self.cost)
        solver, padding = self._solver, np.zeros(upper.shape[0] - size)
        if solver is None or not (np.abs(solver.factors()[1]) > 0).all():
            return super()._factorise(weights, regularisation)
        # It cannot pivot, so it may lose digits.
        return lambda right: solver.solve(np.concatenate([right, padding]))[:size], False


def _pattern(below: Entries, K: Entries) -> tuple[Entries, Array]:
    """The system's upper triangle, each column ending in its diagonal entry, and where K's entries are in it."""
    below.sum_duplicates()
    counts = np.concatenate([np.diff(below.indptr), np.diff(K.indptr)]) + 1
    starts = np.concatenate([[0], np.cumsum(counts)])
    off_diagonal = np.ones(starts[-1], bool)
    off_diagonal[starts[1:] - 1] = False
    places = np.flatnonzero(off_diagonal)
    data, indices = np.full(starts[-1], -1.0), np.arange(len(counts)).repeat(counts)
    data[places], indices[places] = np.concatenate([below.data, K.data]), np.concatenate([below.indices, K.indices])
    return scipy.sparse.csc_matrix((data, indices, starts), (len(counts),) * 2), places[below.nnz :]
