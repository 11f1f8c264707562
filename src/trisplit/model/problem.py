"""A sum in its two views, the splitting's roles and the form's atoms, and the way between them."""

from collections.abc import Iterable, Sequence
from typing import cast

import numpy as np

from trisplit._checks import Array, Shape
from trisplit.model.form import Form, PrimalDual
from trisplit.model.roles import Subgradient, assign_roles
from trisplit.model.structure import StructuredAtom
from trisplit.terms.atom import ProxTerm
from trisplit.terms.base import Expression
from trisplit.terms.decomposition import multiplier_of_nothing, summands
from trisplit.terms.function import Function
from trisplit.terms.limits import domain_of
from trisplit.terms.merging import shares
from trisplit.terms.split import Split, total_of

_UNEVEN = 8  # Columns whose scales differ by less are left as they are: rescaling them would not repay its cost.


class Problem:
    def __init__(self, objective: Expression | Split, shape: Shape) -> None:
        self._sources = summands(total_of(objective))
        self.roles, self.parts = assign_roles(objective, shape)
        self.has_given_roles = isinstance(objective, Split)
        self.form = Form([StructuredAtom.of(part.atom) for part in self.parts], shape)
        for part, atom in zip(self.parts, self.form.atoms):
            part.atom = atom  # They then share their last product.
        # For each piece, the part behind each of its members. One term may stand in the sum twice.
        waiting = [(index, part.piece) for index, part in enumerate(self.parts) if part.piece is not None]
        self._behind: dict[ProxTerm, list[int | None]] = {}
        for piece in self.roles.nonsmooth:
            self._behind[piece] = []
            for member in piece.members:
                found = next((pair for pair in waiting if pair[1].term is member and pair[1].K is piece.K), None)
                self._behind[piece].append(found and found[0])
                waiting = [pair for pair in waiting if pair is not found]
        self.in_g = [] if self.roles.g is None else [index for index in self._behind[self.roles.g] if index is not None]

    def splitting_scale(self) -> Array | None:
        """The columns' scaling as powers of two, so that bounds still hold exactly, if f and g allow such steps."""
        direct, ones = [piece.term for piece in self.roles.nonsmooth if piece.K is None], np.ones(self.roles.shape)
        if not all(term.entrywise or term.step_pattern(ones) is not None for term in direct):
            return None
        scaling = self.form.column_scaling
        if scaling.max() < _UNEVEN * scaling.min():
            return None
        for term in direct:
            if not term.entrywise:
                sides = np.exp2(np.round(np.log2(np.diagonal(cast(Array, term.step_pattern(scaling)))) / 2))
                return np.outer(sides, sides)
        return np.asarray(np.exp2(np.round(np.log2(scaling))))

    def diagonal_hessian(self) -> Array | None:
        """h's curvature, if it is a strongly convex parabola that lets the dual problem replace a product space."""
        smooth, g = [atom for atom in self.form.atoms if atom.smooth], self.roles.g
        if self.has_given_roles or not (self.roles.lifted and smooth):
            return None
        if not all(atom.K is None and atom.term.entrywise and atom.term.constant_hessian for atom in smooth):
            return None
        weights = self.form.curvature
        even = weights.max() <= (_UNEVEN**2 if g is None or g.term.entrywise else 1) * weights.min()
        return weights if even and weights.min() > 0 else None

    def with_subgradients(self, iterate: PrimalDual, subgradients: Iterable[Subgradient]) -> PrimalDual:
        """Fills in the atoms that these pieces stand for."""
        for piece, point, dual, step in subgradients:
            unclaimed = list(zip(piece.members, self._behind[piece]))
            for member, share in shares(piece.term, point, dual, step):
                index = unclaimed.pop([candidate for candidate, _ in unclaimed].index(member))[1]
                if index is not None and not self.form.atoms[index].smooth:
                    iterate.points[index], iterate.duals[index] = self.parts[index].in_atom(point, share)
        return iterate

    @property
    def exact_domain(self) -> Function | None:
        """g's domain, which an answer lies in exactly."""
        g = self.roles.g
        return domain_of(cast(Expression, g.term)) if g is not None and g.term.constrains else None

    def prox_duals(self, duals: Sequence[Array]) -> list[Array] | None:
        """The atoms' multipliers as subgradients of the pieces, if they fit this problem."""
        if [dual.shape for dual in duals] != [atom.shape for atom in self.form.atoms]:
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

    @property
    def is_linear_over_matrices(self) -> bool:
        """Whether it is a linear cost over several sets or a set of a map, among them one of matrices."""
        atoms, roles = self.form.atoms, self.roles
        has_matrices = any(len(atom.shape) > 1 and not (atom.smooth or atom.term.entrywise) for atom in atoms)
        return has_matrices and bool(roles.f) and all(atom.is_linear or atom.term.indicator for atom in atoms)
