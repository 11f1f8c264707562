"""The KKT equations by dense factorisations: of the whole matrix, or of a few rows beside a diagonal."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dpotrf, dpotrs

from trisplit._checks import Array, Entries
from trisplit._linalg import eigh
from trisplit.kkt.solver import KKTSolver
from trisplit.linalg.clock import CALL, DENSE_FLOP, PASS, SPARSE_FLOP, Clock
from trisplit.linalg.derivatives import ConeWeights, Derivative, Product
from trisplit.linalg.linear_maps import dense
from trisplit.model.form import Form
from trisplit.model.structure import StructuredAtom

# A Cholesky pivot this small, beside its diagonal entry, has few digits left. The rows themselves are then
# factorised by QR, which does not square their condition number.
_LEAST_PIVOT = 1e-12
_RAISED = 0.0, 1e-15, 1e-14, 1e-13, 1e-11, 1e-8, 1e-4
_CHOLESKY_OVERHEAD = 2  # Small factorisations run at about half the speed of a product.


def _coupling(atom: StructuredAtom) -> tuple[Array | slice, Entries | None]:
    """An operator is turned into its matrix, which the cost allows for."""
    return (slice(None), atom.K.matrix) if atom.K is not None and atom.opaque else atom.coupling


def _active_rows(atom: StructuredAtom, weight: Derivative) -> Entries | None:
    """√W·K, for the rows that couple variables and have any weight."""
    if isinstance(weight, ConeWeights) and not weight.diagonal.any():
        return None
    rows, matrix = _coupling(atom)
    if matrix is None:
        return None
    diagonal = weight.diagonal[rows]
    active = np.flatnonzero(diagonal > 0)
    roots = np.sqrt(diagonal[active])[:, None]
    return (matrix if len(active) == len(diagonal) else matrix[active]) * roots


def _pulled(atom: StructuredAtom, vectors: Entries) -> Array:
    return dense(vectors if atom.K is None else atom.K.matrix.T @ vectors)


def _cholesky(matrix: Array, clock: Clock) -> tuple[Array, bool]:
    """The lower factor, and whether it can be trusted."""
    factor, failed = clock.run(lambda: dpotrf(matrix.T, lower=True, clean=False), DENSE_FLOP * len(matrix) ** 3)
    return factor, not failed and bool((factor.diagonal() ** 2 > _LEAST_PIVOT * matrix.diagonal()).all())


def _cholesky_of_raised(matrix: Array, clock: Clock) -> Array:
    """The lower factor, once the diagonal is raised by the least share that gives one."""
    diagonal = matrix.diagonal().copy()
    for share in _RAISED:
        np.fill_diagonal(matrix, diagonal * (1 + share))
        factor, failed = clock.run(lambda: dpotrf(matrix.T, lower=True, clean=False), DENSE_FLOP * len(matrix) ** 3)
        if not failed:
            break
    return np.asarray(factor)


class DenseKKT(KKTSolver):
    name = "dense factorisations"
    direct = True
    least_regularisation = 1e-24

    def __init__(self, form: Form, clock: Clock, weights: Sequence[Derivative]) -> None:
        super().__init__(form, clock)
        size = form.size
        self.cost = DENSE_FLOP * _CHOLESKY_OVERHEAD * size**3 / 3 + 4 * PASS * size**2 + 20 * CALL
        self.memory = 40.0 * size**2
        for atom, weight in zip(form.atoms, weights):
            if isinstance(weight, ConeWeights) and weight.schur is not None:
                self.cost, self.memory = self.cost + weight.schur.cost, self.memory + weight.schur.memory
                continue
            if isinstance(weight, ConeWeights) and weight.vectors is not None:
                self.cost += weight.vectors.shape[1] * size * (2 * DENSE_FLOP * size + 4 * PASS)
                self.memory += 24.0 * weight.vectors.shape[1] * size
            matrix = atom.coupling[1]
            if atom.opaque or isinstance(matrix, np.ndarray):
                # Near a solution about as many rows are active as there are variables.
                active = atom.size if atom.smooth else min(atom.size, 2 * size)
                self.cost += DENSE_FLOP * active * size**2 / (10 if atom.term.constant_hessian else 1)
                self.memory += 24.0 * atom.size * size
            elif matrix is not None:
                self.cost += 4 * SPARSE_FLOP * float(np.sum(np.diff(matrix.indptr) ** 2.0)) + 200 * CALL
            if atom.opaque:  # Once, and not at every step.
                self.cost += size * form.sweep_cost / 40
            if callable(weight.rest):
                self.cost += size * atom.term.cost(atom.shape) / 2 + DENSE_FLOP * atom.size * size**2
        self._grams: dict[int, tuple[Derivative, Array]] = {}

    def _beyond_diagonal(
        self, atom: StructuredAtom, weight: Derivative, *, negative_only: bool = False
    ) -> Array | float:
        if isinstance(weight, ConeWeights) and weight.schur is not None:
            return self.clock.run(weight.schur.dense, weight.schur.cost)
        total: Array | float = 0.0
        if weight.vectors is not None and not (negative_only and np.min(weight.weights, initial=0) >= 0):
            pulled = _pulled(atom, weight.vectors)
            total = (pulled * weight.weights) @ pulled.T
        if weight.rest is not None:
            rest = weight.rest
            columns = np.eye(atom.size) if atom.K is None else dense(atom.K.matrix)
            if callable(rest):
                products = np.array([self.clock.check() or rest(column) for column in columns.T]).T  # type: ignore[func-returns-value]
            else:
                products = dense(rest) if atom.K is None else rest @ columns
            products = products if atom.K is None else columns.T @ products
            total = total + 0.5 * (products + products.T)
        return total

    def _gram(self, index: int, weight: Derivative) -> Array | float:
        """KᵀWK without the single rows. A quadratic's is worked out once."""
        atom = self.form.atoms[index]
        if index in self._grams and self._grams[index][0] is weight:
            return self._grams[index][1]
        gram, rows = self._beyond_diagonal(atom, weight), _active_rows(atom, weight)
        if rows is not None and rows.shape[0]:
            gram = gram + self.clock.run(lambda: dense(rows.T @ rows), DENSE_FLOP * rows.size * self.form.size)
        if atom.term.constant_hessian and isinstance(gram, np.ndarray):
            self._grams[index] = weight, gram
        return gram

    def _factorise(self, weights: Sequence[Derivative], regularisation: Array) -> tuple[Product, bool]:
        diagonal = self._singles_diagonal(weights, regularisation)
        matrix = np.diag(diagonal)
        for index, weight in enumerate(weights):
            gram = self._gram(index, weight)
            if isinstance(gram, np.ndarray):
                matrix += gram
        factor, sound = _cholesky(matrix, self.clock)
        if not sound and any(isinstance(weight, ConeWeights) and weight.schur for weight in weights):
            factor = _cholesky_of_raised(matrix, self.clock)  # A Schur complement has no rows to go back to.
        elif not sound:
            stack = self._roots(weights, regularisation)
            factor = self.clock.run(
                lambda: np.asarray(np.linalg.qr(stack, "r")).T, 4 * DENSE_FLOP * stack.size * len(regularisation)
            )
        return lambda right: dpotrs(factor, right, lower=True)[0], True

    def _roots(self, weights: Sequence[Derivative], regularisation: Array) -> Array:
        """Rows whose Gram matrix is the system's."""
        roots, diagonal = [], regularisation
        for atom, weight in zip(self.form.atoms, weights):
            alone = [weight if other is atom else Derivative(np.zeros(other.size)) for other in self.form.atoms]
            singles, rows = self._singles_diagonal(alone, np.zeros(len(regularisation))), _active_rows(atom, weight)
            rows = np.zeros((0, len(regularisation))) if rows is None else dense(rows)
            remainder = self._beyond_diagonal(atom, weight, negative_only=True)
            if isinstance(remainder, np.ndarray):
                roots.append(_root(remainder + np.diag(singles) + rows.T @ rows))
                continue
            diagonal = diagonal + singles
            roots.append(rows)
            if weight.vectors is not None:
                roots.append((_pulled(atom, weight.vectors) * np.sqrt(weight.weights)).T)
        return np.vstack([*roots, np.diag(np.sqrt(diagonal))])


def _root(matrix: Array) -> Array:
    lengths = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
    values, vectors = eigh(matrix / lengths / lengths[:, None])
    return np.asarray((vectors[:, values > 0] * np.sqrt(values[values > 0])).T * lengths)


class LowRankKKT(KKTSolver):
    """Woodbury's identity, for far fewer coupling rows than variables. It is not stable, so it only preconditions."""

    name = "low-rank updates of a diagonal"
    direct = True
    most_products = 20
    least_regularisation = 1e-8

    def __init__(self, form: Form, clock: Clock, weights: Sequence[Derivative]) -> None:
        super().__init__(form, clock)
        rank = sum(0 if atom.coupling[1] is None else atom.coupling[1].shape[0] for atom in form.atoms)
        rank += sum(0 if weight.vectors is None else weight.vectors.shape[1] for weight in weights)
        self.cost = DENSE_FLOP * rank**2 * (2 * form.size + rank) + 3 * PASS * rank * form.size + 3 * form.sweep_cost
        self.memory = 24.0 * rank * (form.size + rank)
        if any(atom.opaque for atom in form.atoms) or any(
            w.rest is not None or isinstance(w, ConeWeights) for w in weights
        ):
            self.cost = math.inf

    def _factorise(self, weights: Sequence[Derivative], regularisation: Array) -> tuple[Product, bool]:
        roots = np.sqrt(self._singles_diagonal(weights, regularisation))
        stack, signs = [np.zeros((0, len(regularisation)))], [np.zeros(0)]
        for atom, weight in zip(self.form.atoms, weights):
            rows = _active_rows(atom, weight)
            if rows is not None:
                stack.append(dense(rows))
                signs.append(np.ones(rows.shape[0]))
            if weight.vectors is not None:
                stack.append((_pulled(atom, weight.vectors) * np.sqrt(np.abs(weight.weights))).T)
                signs.append(np.where(weight.weights + np.zeros(len(stack[-1])) < 0, -1.0, 1.0))
        border = np.vstack(stack) / roots
        if not len(border):
            return lambda right: right / roots**2, True

        def factorise() -> tuple[Array, Array]:
            return scipy.linalg.lu_factor(border @ border.T + np.diag(np.concatenate(signs)), check_finite=False)  # type: ignore[no-any-return]

        core = self.clock.run(factorise, self.cost)

        def inverse(right: Array) -> Array:
            scaled = right / roots
            return np.asarray(
                (scaled - scipy.linalg.lu_solve(core, border @ scaled, check_finite=False) @ border) / roots
            )

        return inverse, False
