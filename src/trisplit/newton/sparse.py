"""Newton's equations as a sparse quasi-definite system, factorised on one fixed pattern.

    [ P + diagonal   (√W·K)ᵀ ] [ d ]   [ r ]
    [ √W·K           −I      ] [ u ] = [ 0 ]

KᵀWK is never formed: it would fill in, and square the condition number.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from trisplit._checks import Array, Entries
from trisplit._compiled import compiled
from trisplit.core.clock import CALL, PASS, SPARSE_FLOP, Clock
from trisplit.core.derivatives import Derivative, Product
from trisplit.newton.form import Form
from trisplit.newton.systems import System

_HARMLESS = 0.3  # Seconds. A factorisation that cannot take longer is simply tried, and its cost read off.
_HOPELESS_FILL = 3e8  # Entries of the factor, at which the count is given up.
_NUDGE = 1e-13  # Of P's diagonal. Without it rounding could leave a singular P indefinite.


@compiled
def _factor_counts(starts: Array, indices: Array, most: float) -> Array:
    """The entries in each column of the factor of an upper triangle, by walking its elimination tree."""
    size = len(starts) - 1
    parent, visited, counts = np.full(size, -1), np.full(size, -1), np.zeros(size)
    total = 0
    for column in range(size):
        visited[column] = column
        for place in range(starts[column], starts[column + 1]):
            node = indices[place]
            while visited[node] != column:
                if parent[node] < 0:
                    parent[node] = column
                visited[node] = column
                counts[node] += 1
                total += 1
                node = parent[node]
        if total > most:
            return counts + np.inf
    return counts


def _predicted_counts(upper: Entries) -> Array:
    """Under a minimum-degree order, which an incomplete factorisation that drops everything gives cheaply."""
    pattern = scipy.sparse.csc_array((np.ones(upper.nnz), upper.indices, upper.indptr), upper.shape)
    pattern = (pattern + pattern.T).tocsc()
    degrees = np.diff(pattern.indptr)
    crowded = degrees > 10 * math.sqrt(len(degrees))  # These go last, as in AMD; ordering them is quadratic.
    order = np.flatnonzero(~crowded)
    if len(order):
        thin = (pattern[order][:, order] + scipy.sparse.diags_array(1e3 * degrees[order])).tocsc()
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        order = order[np.argsort(scipy.sparse.linalg.spilu(thin, drop_tol=1, fill_factor=1, **options).perm_c)]
    order = np.concatenate([order, np.flatnonzero(crowded)])
    ordered = scipy.sparse.triu(pattern[order][:, order], format="csc")
    return _factor_counts(ordered.indptr.astype(np.int64), ordered.indices.astype(np.int64), _HOPELESS_FILL)


def _envelope_flops(upper: Entries) -> float:
    """The work under a bandwidth-reducing order, which minimum degree seldom exceeds."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    pattern = scipy.sparse.csc_array((np.ones(upper.nnz), upper.indices, upper.indptr), upper.shape)
    pattern = (pattern + pattern.T).tocsr()
    order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
    places = np.empty(len(order))
    places[order] = np.arange(len(order))
    widths = places - np.minimum.reduceat(places[pattern.indices], pattern.indptr[:-1])
    # A column of the factor holds an entry for each row whose envelope reaches it.
    heights = np.cumsum(np.bincount((places - widths).astype(np.intp), minlength=len(order)) - 1.0)
    return float(heights @ heights)


class SparseSystem(System):
    name = "sparse factorisations"
    direct = True
    most_products = 100
    least_ridge = 1e-10

    @staticmethod
    def least_cost(form: Form) -> float:
        """That of a factor with no fill."""
        if any(block.opaque for block in form.blocks):
            return math.inf
        matrices = [block.coupling[1] for block in form.blocks if block.coupling[1] is not None]
        flops = sum(m.size * (min(m.shape) if isinstance(m, np.ndarray) else 10) for m in matrices)
        return float(SPARSE_FLOP * flops + 100 * CALL)

    def __init__(self, form: Form, clock: Clock, weights: Sequence[Derivative]) -> None:
        super().__init__(form, clock)
        size, couplings = form.size, [block.coupling[1] for block in form.blocks]
        # Quadratics that come as matrices are part of the pattern. Whatever else is not diagonal is left to CG.
        self._held = [
            b.term.constant_hessian and w.rest is not None and not callable(w.rest)
            for b, w in zip(form.blocks, weights)
        ]
        P = scipy.sparse.eye_array(size, format="csr") * 0.0
        for block, weight, held in zip(form.blocks, weights, self._held):
            if held:
                P = P + scipy.sparse.csr_array(
                    weight.rest if block.K is None else block.K.matrix.T @ weight.rest @ block.K.matrix
                )
        stacks = [scipy.sparse.csr_array(m).astype(float, copy=False) for m in couplings if m is not None]
        self._K = scipy.sparse.vstack(stacks, "csr") if stacks else scipy.sparse.csr_array((0, size))
        self._K.sum_duplicates()
        self._P_diagonal = (1 + _NUDGE) * P.diagonal()
        self._upper, self._places = _pattern(scipy.sparse.tril(P, -1, "csr"), self._K)
        self._row_of_entry = np.arange(self._K.shape[0]).repeat(np.diff(self._K.indptr))
        self._solver: Entries | None = None
        order = self._upper.shape[0]
        harmless = SPARSE_FLOP * order**3 / 3 < _HARMLESS or SPARSE_FLOP * _envelope_flops(self._upper) < _HARMLESS
        if harmless:
            self._factorise(
                [Derivative(np.ones(block.size)) for block in form.blocks], np.ones(size) + self._P_diagonal
            )
            assert self._solver is not None
            counts = np.diff(self._solver.factors()[0].indptr).astype(float)
        else:
            counts = clock.run(lambda: _predicted_counts(self._upper), 1000 * PASS * self._upper.nnz)
        self.cost = SPARSE_FLOP * float(counts @ counts + 12 * counts.sum() + 60 * order) + 100 * CALL
        self.memory = 16 * float(counts.sum())
        if not all(held or weight.is_diagonal for held, weight in zip(self._held, weights)):
            self.cost += 20 * (form.sweep_cost + 4 * SPARSE_FLOP * float(counts.sum()))

    def _factorise(self, weights: Sequence[Derivative], ridge: Array) -> tuple[Product, bool]:
        import qdldl

        size, upper, blocks = self.form.size, self._upper, self.form.blocks
        on_rows = [w.diagonal[b.coupling[0]] for b, w in zip(blocks, weights) if b.coupling[1] is not None]
        roots = np.sqrt(np.maximum(np.concatenate([np.zeros(0), *on_rows]), 0))
        diagonal = self._singles_diagonal(weights, ridge) + self._P_diagonal
        upper.data[upper.indptr[1 : size + 1] - 1] = diagonal
        upper.data[self._places] = self._K.data * roots[self._row_of_entry]

        def factorise() -> None:
            if self._solver is None:
                self._solver = qdldl.Solver(upper, upper=True)
            else:
                self._solver.update(upper, upper=True)

        self.clock.run(factorise, self.cost)
        solver, padding = self._solver, np.zeros(len(roots))
        assert solver is not None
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
