"""What the scaling of cones adds to the sparse KKT matrix, beyond its diagonal.

A term w·vvᵀ with w > 0 is one more row, √w·vᵀK. With w < 0 it is one more variable a, as in ECOS (Domahidi, Chu and
Boyd, 2013), which keeps the matrix quasi-definite. For a diagonal D, and p = √−w·v,

    xᵀ(D − ppᵀ)x = the least over a of ‖√D·x − a·p/√D‖² + a²·(1 − pᵀD⁻¹p).
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from trisplit._checks import Array, Entries
from trisplit._linalg import DOUBLE
from trisplit.linalg.derivatives import ConeWeights, Derivative
from trisplit.model.form import Form


def cone_entries(
    form: Form, weights: Sequence[Derivative], row_count: int, *, pattern: bool = False
) -> tuple[Array, Array, Array]:
    """Rows, columns and values in the upper triangle. New unknowns follow the variables and the coupling rows.

    With ``pattern`` it lists every entry that any such weights could give.
    """
    entries: list[tuple[Array, Array, Array]] = []
    first_row, first_new = form.size, form.size + row_count

    def add(block: Entries, row: int) -> None:
        listed = scipy.sparse.coo_array(block)
        entries.append((row + listed.row, first_new + listed.col, listed.data))

    for atom, weight in zip(form.atoms, weights):
        coupling_rows, coupling = atom.coupling
        if isinstance(weight, ConeWeights) and weight.schur is not None:
            entries.append(weight.schur.sparse())
        elif isinstance(weight, ConeWeights) and weight.vectors is not None and atom.K is not None:
            vectors, count = weight.vectors.copy(), weight.vectors.shape[1]
            owners = np.arange(count).repeat(np.diff(vectors.indptr))
            vectors.data = np.ones(vectors.nnz) if pattern else vectors.data * np.sqrt(np.abs(weight.weights))[owners]
            is_coupling = np.zeros(atom.size, bool)
            is_coupling[coupling_rows] = True
            is_lowering = owners >= count - weight.lowering
            in_rows, on_rows = is_lowering & is_coupling[vectors.indices], vectors.copy()
            on_rows.data = np.where(in_rows, -vectors.data / np.sqrt(weight.diagonal[vectors.indices] + ~in_rows), 0.0)
            on_rows.eliminate_zeros()
            vectors.data = np.where(in_rows, 0.0, np.where(is_lowering & (not pattern), -vectors.data, vectors.data))
            add((abs(atom.K.matrix) if pattern else atom.K.matrix).T @ vectors, 0)
            add(on_rows.tocsr()[coupling_rows], first_row)
            left = np.maximum(1 - (on_rows * on_rows).sum(axis=0), DOUBLE)
            new = first_new + np.arange(count)
            entries.append((new, new, np.where(np.arange(count) >= count - weight.lowering, left, -1.0)))
            first_new += count
        first_row += 0 if coupling is None else coupling.shape[0]
    rows, columns, values = map(np.concatenate, zip(*entries))
    return rows, columns, values
