"""A sum in its two views, the splitting's roles and the form's blocks, and the way between them."""

from collections.abc import Sequence

import numpy as np

from trisplit._checks import Array, Shape
from trisplit.core.function import Function
from trisplit.methods.formulation import Piece
from trisplit.methods.splitting import State
from trisplit.newton.form import Form, Pairs
from trisplit.newton.iteration import Newton
from trisplit.solver.roles import Split, assign_roles, total_of
from trisplit.terms.base import VANISHING_STEP, Expression
from trisplit.terms.decomposition import multiplier_of_nothing, summands
from trisplit.terms.merging import shares

_UNEVEN = 8  # Columns whose units differ by less are left as they are: a change of units would not repay its cost.


class Problem:
    def __init__(self, objective: Expression | Split, shape: Shape) -> None:
        self._sources = summands(total_of(objective))
        self.roles, self._parts = assign_roles(objective, shape)
        self.form = Form([part.block for part in self._parts], shape)
        # For each piece, the part behind each of its members. One term may stand in the sum twice.
        waiting = [(index, part.piece) for index, part in enumerate(self._parts) if part.piece is not None]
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
        if not all(piece.K is not None or piece.term.entrywise for piece in self.roles.nonsmooth):
            return None
        units = self.form.column_units
        return None if units.max() < _UNEVEN * units.min() else np.exp2(np.round(np.log2(units)))

    def pairs(self, state: State) -> Pairs:
        """What a state proves about each block. The smooth blocks' entries are for the judge to fill in."""
        if state.newton:
            return self._inside_g(state.v, state.operators.formulation)
        x = state.operators.reveal(state.x)
        points, duals = [x] * len(self._parts), [x] * len(self._parts)
        for piece, point, dual, step in state.operators.formulation.evidence(state):
            unclaimed = list(zip(piece.members, self._behind[piece]))
            for member, share in shares(piece.term, point, dual, step):
                index = unclaimed.pop([candidate for candidate, _ in unclaimed].index(member))[1]
                if index is not None and not self._parts[index].block.smooth:
                    points[index], duals[index] = self._parts[index].in_block(point, share)
        return Pairs(x, points, duals)

    def complete_pairs(self, state: State) -> Pairs:
        return self.form.with_gradients(self.pairs(state))

    def _inside_g(self, pairs: Pairs, newton: Newton) -> Pairs:
        """A Newton iterate meets g only in the limit. One prox puts it in g's domain, and makes its zeros exact."""
        g = self.roles.g
        if g is None or g.term.smooth:
            return pairs
        force = sum(self._parts[index].block.force(pairs.duals[index]) for index in self.in_g)
        steps = newton.shortest_steps(self.in_g) if self.in_g else 1.0
        step = steps if g.term.entrywise else float(np.min(steps))
        return Pairs(g.term.prox_at(pairs.x + step * force, step), pairs.points, pairs.duals)

    def holds_g(self, x: Array) -> bool:
        """Whether x, which was changed after g's prox gave it, is still exactly in g's domain."""
        g = self.roles.g
        return g is None or not g.term.constrains or bool((g.term.prox_at(x, VANISHING_STEP) == x).all())

    def piece_duals(self, duals: Sequence[Array]) -> list[Array] | None:
        """The blocks' multipliers as subgradients of the pieces, if they fit this problem."""
        if [dual.shape for dual in duals] != [block.shape for block in self.form.blocks]:
            return None
        return [
            sum(
                (self._parts[index].in_piece(duals[index]) for index in self._behind[piece] if index is not None),
                np.zeros(self.roles.shape if piece.K is None else piece.K.out_shape),
            )
            for piece in self.roles.nonsmooth
        ]

    def multipliers(self, duals: Sequence[Array]) -> list[tuple[Function, Array]]:
        """For each summand that the user wrote. One that stands twice gets the mean, which is a subgradient too."""
        totals = {source: multiplier_of_nothing(source, self.roles.shape) for source in self._sources}
        for part, dual in zip(self._parts, duals):
            totals[part.source] += part.in_source(dual).reshape(totals[part.source].shape)
        return [(source, total / self._sources.count(source)) for source, total in totals.items()]
