"""A sum in its two views, the splitting's roles and the form's blocks, and the way between them."""

from collections.abc import Iterable, Sequence
from typing import cast

import numpy as np

from trisplit._checks import Array, Shape
from trisplit.core.atom import Piece
from trisplit.core.function import Function
from trisplit.methods.formulation import Evidence
from trisplit.methods.splitting import State
from trisplit.newton.block import Block
from trisplit.newton.form import Form, Pairs
from trisplit.newton.iteration import Newton
from trisplit.solver.roles import assign_roles
from trisplit.terms.base import Expression
from trisplit.terms.decomposition import multiplier_of_nothing, summands
from trisplit.terms.limits import domain_of
from trisplit.terms.merging import shares
from trisplit.terms.split import Split, total_of

_UNEVEN = 8  # Columns whose units differ by less are left as they are: a change of units would not repay its cost.


class Problem:
    def __init__(self, objective: Expression | Split, shape: Shape) -> None:
        self._sources = summands(total_of(objective))
        self.roles, self.parts = assign_roles(objective, shape)
        self._given_roles = isinstance(objective, Split)
        self.form = Form([Block.of(part.atom) for part in self.parts], shape)
        for part, block in zip(self.parts, self.form.blocks):
            part.atom = block  # They then share their last product.
        # For each piece, the part behind each of its members. One term may stand in the sum twice.
        waiting = [(index, part.piece) for index, part in enumerate(self.parts) if part.piece is not None]
        self._behind: dict[Piece, list[int | None]] = {}
        for piece in self.roles.nonsmooth:
            self._behind[piece] = []
            for member in piece.members:
                found = next((pair for pair in waiting if pair[1].term is member and pair[1].K is piece.K), None)
                self._behind[piece].append(found and found[0])
                waiting = [pair for pair in waiting if pair is not found]
        self.in_g = [] if self.roles.g is None else [index for index in self._behind[self.roles.g] if index is not None]

    def splitting_scale(self) -> Array | None:
        """The columns' units as powers of two, so that bounds still hold exactly, if f and g allow such steps."""
        direct, ones = [piece.term for piece in self.roles.nonsmooth if piece.K is None], np.ones(self.roles.shape)
        if not all(term.entrywise or term.step_pattern(ones) is not None for term in direct):
            return None
        units = self.form.column_units
        if units.max() < _UNEVEN * units.min():
            return None
        for term in direct:
            if not term.entrywise:
                sides = np.exp2(np.round(np.log2(np.diagonal(cast(Array, term.step_pattern(units)))) / 2))
                return np.outer(sides, sides)
        return np.asarray(np.exp2(np.round(np.log2(units))))

    def parabola_weights(self) -> Array | None:
        """h's curvature, if it is a strongly convex parabola that lets the dual problem replace a product space."""
        smooth, g = [block for block in self.form.blocks if block.smooth], self.roles.g
        if self._given_roles or not (self.roles.lifted and smooth):
            return None
        if not all(block.K is None and block.term.entrywise and block.term.constant_hessian for block in smooth):
            return None
        weights = self.form.curvature
        even = weights.max() <= (_UNEVEN**2 if g is None or g.term.entrywise else 1) * weights.min()
        return weights if even and weights.min() > 0 else None

    def pairs(self, state: State) -> Pairs:
        """What a state proves about each block. The smooth blocks' entries are for the judge to fill in."""
        formulation = state.operators.formulation
        if state.newton:
            return state.v if formulation is None else self._inside_g(state.v, formulation)
        x = state.operators.reveal(state.x)
        return self.with_evidence(Pairs(x, [x] * len(self.parts), [x] * len(self.parts)), formulation.evidence(state))

    def with_evidence(self, pairs: Pairs, evidence: Iterable[Evidence]) -> Pairs:
        """Fills in the blocks that these pieces stand for."""
        for piece, point, dual, step in evidence:
            unclaimed = list(zip(piece.members, self._behind[piece]))
            for member, share in shares(piece.term, point, dual, step):
                index = unclaimed.pop([candidate for candidate, _ in unclaimed].index(member))[1]
                if index is not None and not self.form.blocks[index].smooth:
                    pairs.points[index], pairs.duals[index] = self.parts[index].in_atom(point, share)
        return pairs

    def complete_pairs(self, state: State) -> Pairs:
        return self.form.with_gradients(self.pairs(state))

    def _inside_g(self, pairs: Pairs, newton: Newton) -> Pairs:
        """A Newton iterate meets g only in the limit. One prox puts it in g's domain, and makes its zeros exact."""
        g = self.roles.g
        if g is None or g.term.smooth:
            return pairs
        force = sum(self.form.blocks[index].adjoint(pairs.duals[index]) for index in self.in_g)
        steps = newton.shortest_steps(self.in_g) if self.in_g else 1.0
        pattern = g.term.step_pattern(steps + np.zeros(pairs.x.shape))
        step = float(np.min(steps)) if pattern is None else pattern
        return Pairs(g.term.prox_at(pairs.x + step * force, step), pairs.points, pairs.duals)

    def other_point(self, state: State) -> Array | None:
        """f's point, if g is a barrier and f no constraint. It is then feasible as a rule, and has f's exact zeros."""
        g, pieces = self.roles.g, self.roles.pieces
        barrier = g is not None and g.term.constrains and not any(member.indicator for member in g.members)
        usable = barrier and len(pieces) == 1 and not (self.roles.lifted or pieces[0].term.constrains or state.newton)
        return state.operators.reveal(state.y) if usable and not self._given_roles else None

    @property
    def exact_domain(self) -> Function | None:
        """g's domain, which an answer lies in exactly."""
        g = self.roles.g
        return domain_of(cast(Expression, g.term)) if g is not None and g.term.constrains else None

    def piece_duals(self, duals: Sequence[Array]) -> list[Array] | None:
        """The blocks' multipliers as subgradients of the pieces, if they fit this problem."""
        if [dual.shape for dual in duals] != [block.shape for block in self.form.blocks]:
            return None
        return [
            sum(
                (self.parts[index].in_piece(duals[index]) for index in self._behind[piece] if index is not None),
                np.zeros(self.roles.shape if piece.K is None else piece.K.out_shape),
            )
            for piece in self.roles.nonsmooth
        ]

    def multipliers(self, duals: Sequence[Array]) -> list[tuple[Function, Array]]:
        """For each summand that the user wrote. One that stands twice gets the mean, which is a subgradient too."""
        totals = {source: multiplier_of_nothing(source, self.roles.shape) for source in self._sources}
        for part, dual in zip(self.parts, duals):
            totals[part.source] += part.in_source(dual).reshape(totals[part.source].shape)
        return [(source, total / self._sources.count(source)) for source, total in totals.items()]
