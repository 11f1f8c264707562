"""A second formulation for small, hard problems: linear maps and quadratics go into one factorisation.

The variable is u = (sᵢ ∘ Kᵢx)ᵢ. g applies each term to its own block, f is the quadratic part on the
subspace of consistent u, and h = 0. The conditioning of the data then hardly matters. The weights sᵢ
play the part of the step, and are refitted between stages.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from trisplit._checks import Array
from trisplit._linalg import eigh, norm
from trisplit.methods.splitting import Operators, Start, State
from trisplit.solver.formulation import Candidate, Evidence, Layout
from trisplit.solver.roles import Piece, Roles
from trisplit.terms.quadratics import SquaredL2

LARGEST_VARIABLE = 1500
_LARGEST_MATRIX = 8_000_000


@dataclass
class Blocks:
    """The problem as ½‖Rx‖² + qᵀx + Σ termᵢ(Kᵢx), with dense matrices. The first block is x itself."""

    roles: Roles
    pieces: list[Piece]
    matrices: list[Array]
    root: Array
    linear: Array

    @staticmethod
    def of(roles: Roles) -> "Blocks | None":
        """``None`` if the problem is too large, or has a smooth term with neither a matrix nor a prox."""
        shape, size = roles.shape, math.prod(roles.shape)
        if size > LARGEST_VARIABLE:
            return None
        pieces = [Piece(roles.g or SquaredL2(0.0)), *roles.pieces]
        hessian, linear = np.zeros((size, size)), np.zeros(size)
        for term in () if roles.h is None else roles.h._summands():
            form = term._quadratic_form(shape)
            if form is not None:
                hessian, linear = hessian + form[0], linear + form[1]
                continue
            piece = Piece(*(term._as_composition(shape) or (term, None)))
            if not piece.term._proximable:
                return None
            pieces.append(piece)
        if size * sum(math.prod(p.K.out_shape) if p.K else size for p in pieces) > _LARGEST_MATRIX:
            return None
        lengths = np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1))
        values, vectors = eigh(hessian / lengths / lengths[:, None])
        kept = values > 1e-15 * values[-1]
        root = (vectors[:, kept] * np.sqrt(values[kept])).T * lengths
        return Blocks(roles, pieces, [p.K.dense() if p.K else np.eye(size) for p in pieces], root, linear)

    def evidence(self, candidate: Candidate) -> list[Evidence]:
        """A point and a subgradient for every block."""
        x, found = candidate.x, list(candidate.evidence)
        if self.roles.g is None:
            found.insert(0, Evidence(self.pieces[0], x, np.zeros_like(x)))
        for piece in self.pieces[len(found) :]:
            image = x if piece.K is None else piece.K.forward(x)
            found.append(Evidence(piece, image, piece.term._gradient(image)))
        return found


class Factorised:
    """One stage. ``penalties`` holds sᵢ² for each block: a number, or an array for an entrywise term."""

    def __init__(self, blocks: Blocks, evidence: Sequence[Evidence], penalties: Sequence[Any]) -> None:
        self._blocks, self._first_evidence, self.penalties = blocks, evidence, penalties
        self._layout = Layout([e.point.shape for e in evidence])
        self._weights = Layout.join([np.sqrt(p) + np.zeros(e.point.shape) for p, e in zip(penalties, evidence)])
        stacked = np.vstack([self._weights[:, None] * np.vstack(blocks.matrices), blocks.root])
        basis, self._triangle = np.linalg.qr(stacked)
        self._basis = np.ascontiguousarray(basis[: self._layout.size])
        self._offset = -scipy.linalg.solve_triangular(self._triangle, blocks.linear, trans="T", check_finite=False)
        self.operators = Operators(
            self._prox_f, self._prox_g, None, reveal=self.reveal, step=1.0, keep_step=True, formulation=self
        )

    def describe(self) -> str:
        return (
            f"{self._blocks.roles.describe()}\nThat was slow, so the run went on with the linear maps and "
            "quadratics factorised as f, and every other term by its prox as g."
        )

    def start(self) -> Start:
        points = Layout.join([e.point for e in self._first_evidence])
        duals = Layout.join([e.dual for e in self._first_evidence])
        return Start(points * self._weights, duals / self._weights)

    def reveal(self, u: Array) -> Array:
        return self._layout.split(u / self._weights)[0]

    def _points(self, w: Array, step: float) -> list[Array]:
        inputs = zip(self._blocks.pieces, self._layout.split(w / self._weights), self.penalties)
        return [piece.term._prox(block, step / penalty) for piece, block, penalty in inputs]

    def _prox_g(self, w: Array, step: float) -> Array:
        return np.asarray(Layout.join(self._points(w, step)) * self._weights)

    def _prox_f(self, v: Array, step: float) -> Array:
        return np.asarray(self._basis @ (v @ self._basis + self._offset))  # The step is always 1.

    def _evidence(self, state: State) -> list[Evidence]:
        duals = self._layout.split((state.w - state.x) * self._weights)
        return [Evidence(*triple) for triple in zip(self._blocks.pieces, self._points(state.w, 1.0), duals)]

    def candidate(self, state: State) -> Candidate:
        roles, evidence = self._blocks.roles, self._evidence(state)
        x = evidence[0].point
        if roles.g is None:
            coordinates = state.v @ self._basis + self._offset
            x = scipy.linalg.solve_triangular(self._triangle, coordinates, check_finite=False).reshape(x.shape)
        nonsmooth = evidence[int(roles.g is None) : 1 + len(roles.pieces)]
        return Candidate(x, None if roles.h is None else roles.h._gradient(x), nonsmooth)

    def refitted(self, state: State) -> "Factorised":
        """The next stage. Each penalty moves towards the ratio in which its dual and its point moved."""
        evidence = self._evidence(state)
        typical = typical_penalties(self._blocks, evidence)
        noise = 1e-3 * state.residual / math.sqrt(self._layout.size) + 1e-300
        penalties = []
        for old, new, penalty, centre in zip(self._first_evidence, evidence, self.penalties, typical):
            root = np.sqrt(penalty)
            primal, dual = np.abs(new.point - old.point) * root, np.abs(new.dual - old.dual) / root
            if new.piece.term._entrywise:
                ratio = (dual + noise) / (primal + noise)
            else:
                ratio = (norm(dual) + noise) / (norm(primal) + noise)
            moved = penalty * np.clip(np.sqrt(ratio), 0.1, 10)
            penalties.append(np.clip(moved, centre / 1e3, centre * 1e3))
        if self._blocks.roles.g is None:
            penalties[0] = typical[0]
        return Factorised(self._blocks, evidence, penalties)


def typical_penalties(blocks: Blocks, evidence: Sequence[Evidence]) -> list[Any]:
    """For each block, the size of its dual over that of its point, with the whole problem's as a fallback."""
    x = evidence[0].point.ravel()
    spreads = [np.sqrt(matrix**2 @ x**2) for matrix in blocks.matrices]
    sizes = [max(norm(e.point), 0.1 * norm(spread)) for e, spread in zip(evidence, spreads)]
    work = max(norm(e.dual) * size for e, size in zip(evidence, sizes)) or norm(blocks.root @ x) ** 2
    if not work > 0:
        work, sizes = 1.0, [0.0] * len(sizes)
    penalties: list[Any] = [
        max(norm(e.dual) * size, 1e-2 * work) / (size**2 or 1.0) for e, size in zip(evidence, sizes)
    ]
    columns = (blocks.root**2).sum(axis=0)
    for penalty, matrix in zip(penalties[1:], blocks.matrices[1:]):
        columns += penalty * (matrix**2).sum(axis=0)
    if blocks.roles.g is None:  # The block only keeps the factorisation regular.
        penalties[0] = 1e-12 * np.where(columns > 0, columns, 1.0).reshape(blocks.roles.shape)
    elif columns.all():
        for i, e in enumerate(evidence):
            if e.piece.K is None and e.piece.term._entrywise:
                penalties[i] = np.sqrt(penalties[i] * columns).reshape(blocks.roles.shape)
    return penalties
