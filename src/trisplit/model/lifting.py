"""A sum rewritten for the interior point, from its terms' conic forms; and the way back from that to the sum.

Quadratics and kinks stay as they are, since the interior point takes those without new variables.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from trisplit._checks import Array, Entries, Shape
from trisplit.linalg.layout import Layout
from trisplit.linalg.linear_maps import LinearMap, as_csr, of_matrix
from trisplit.model.cone_program import Aliases, ConeProgram, Cones, Dual
from trisplit.model.conic import InCones
from trisplit.model.form import Form, PrimalDual
from trisplit.model.structure import StructuredAtom
from trisplit.terms.conic import AffineArray, ConeKind, ConicModel
from trisplit.terms.parabola import Parabola
from trisplit.terms.sets import Box

_DUAL_SHARE = 0.7  # Of the unknowns. The dual is solved in place of the primal if it has fewer than this.


def _stays(atom: StructuredAtom) -> bool:
    if atom.smooth:
        return atom.term.constant_hessian and not atom.is_linear
    return atom.piecewise is not None and any(np.any(part) for part in atom.piecewise[3:])


def _matrix_of(atom: StructuredAtom) -> Entries:
    return scipy.sparse.eye_array(atom.size, format="csr") if atom.K is None else atom.K.matrix


def _tied_unknowns(original: Form, model: ConicModel, lifted: int) -> float:
    """About the least size of the Schur complement of the largest matrix, in the primal or the dual."""
    matrices = [each.rows for each in model.constraints if each.kind is ConeKind.SEMIDEFINITE]
    in_primal = min(original.size, max((rows.shape[1] for rows in matrices), default=0)) / 2
    others = sum(each.rows.offset.size for each in model.constraints if each.kind is not ConeKind.SEMIDEFINITE)
    return min(in_primal, others) if lifted == len(original.atoms) else in_primal


class Lifting:
    """``form`` is the cone program. Its variable holds x and the conic forms' own, or else the dual's unknowns."""

    @staticmethod
    def of(original: Form, most_unknowns: float = math.inf) -> "Lifting | None":
        """``None`` if a term has no conic form, or a semidefinite cone would tie too many unknowns together."""
        lifted = [index for index, atom in enumerate(original.atoms) if not _stays(atom)]
        if not lifted or any(atom.opaque for atom in original.atoms):
            return None
        layout = Layout([original.atoms[index].shape for index in lifted])
        model, values = ConicModel(layout.size), []
        for index, place, shape in zip(lifted, layout.slices, layout.shapes):
            value = original.atoms[index].term.conic_form(AffineArray.variables(place.start, shape), model)
            if value is None:
                return None
            values.append(AffineArray.of(value))
        if not model.constraints or _tied_unknowns(original, model, len(lifted)) > most_unknowns:
            return None
        cost = np.bincount(
            Layout.join([v.columns for v in values]), Layout.join([v.values for v in values]), model.size
        )
        constant = sum(float(value.offset.sum()) for value in values)
        return Lifting(original, lifted, layout, ConeProgram.of(cost.astype(float), model.constraints), constant)

    def __init__(self, original: Form, lifted: Sequence[int], layout: Layout, stated: ConeProgram, constant: float):
        """``stated`` is a program in the lifted atoms' images, and then in their new variables."""
        self._original, self._lifted, self._layout, self._stated = original, lifted, layout, stated
        self._staying = [index for index in range(len(original.atoms)) if _stays(original.atoms[index])]
        images = scipy.sparse.vstack([as_csr(_matrix_of(original.atoms[index])) for index in lifted], "csr")
        extra = np.arange(len(stated.cost) - layout.size)
        entries = np.append(images.data, 1.0 + 0 * extra), np.append(images.indices, original.size + extra)
        starts = np.append(images.indptr, images.nnz + 1 + extra)
        program = stated.on(scipy.sparse.csr_array((*entries, starts), (len(stated.cost), original.size + len(extra))))
        self._asymmetry, self._aliases = program.asymmetry(), None
        self._columns = np.arange(original.size)
        if self._asymmetry is not None:
            self._aliases = aliases = Aliases(self._asymmetry @ program.G, self._asymmetry @ program.offset)
            program = program.on(aliases.substitution).symmetrised(self._asymmetry[~aliases.are_met])
            self._columns = aliases.columns[: original.size]
        self.has_matrices = program.cones[-1].kind is ConeKind.SEMIDEFINITE
        dual = Dual(program) if self.has_matrices and not self._staying else None
        self._dual = dual if dual is not None and 0 < dual.size < _DUAL_SHARE * len(program.cost) else None
        if self._dual is not None:
            program, constant = self._dual.program, float(program.offset @ self._dual.shift) - constant
        self.constant, self.form = constant, self._form_of(program)

    def _on_the_program(self, atom: StructuredAtom, shape: Shape) -> StructuredAtom:
        picking = scipy.sparse.eye_array(shape[0], format="csr")[self._columns]
        K: LinearMap = of_matrix(_matrix_of(atom) @ picking, shape, atom.shape)
        return StructuredAtom(atom.term, K, shape, atom.precision)

    def _form_of(self, program: ConeProgram) -> Form:
        """Its atoms are those that stay, the cost, the linear rows, and the rows of each other kind of cone."""
        shape = program.cost.shape

        def on_rows(term: Box | InCones, place: slice) -> StructuredAtom:
            rows = program.G if place.stop - place.start == len(program.offset) else program.G[place]
            return StructuredAtom(term, of_matrix(rows, shape, rows.shape[:1]), shape)

        groups: list[tuple[Cones, slice]] = list(zip(program.cones, program.places))
        atoms = [self._on_the_program(self._original.atoms[index], shape) for index in self._staying]
        atoms.append(StructuredAtom(Parabola(np.array(0.0), linear=program.cost), None, shape))
        equations = sum(len(cones.sizes) for cones, _ in groups if cones.kind is ConeKind.ZERO)
        if linear := sum(len(cones.sizes) for cones, _ in groups if cones.kind <= ConeKind.NONNEGATIVE):
            floors = -program.offset[:linear]
            atoms.append(
                on_rows(Box(floors, np.where(np.arange(linear) < equations, floors, math.inf)), slice(0, linear))
            )
        atoms += [on_rows(InCones(c, program.offset[at]), at) for c, at in groups if c.kind > ConeKind.NONNEGATIVE]
        return Form(atoms, shape)

    def start(self) -> PrimalDual:
        atoms = self.form.atoms
        zeros = [np.zeros(atom.shape) for atom in atoms]
        points = [
            np.zeros(atom.shape) if atom.smooth else atom.term.prox_at(zero, 1.0) for atom, zero in zip(atoms, zeros)
        ]
        return self.form.with_gradients(PrimalDual(np.zeros(self.form.shape), points, zeros))

    def _solution(self, iterate: PrimalDual) -> tuple[Array, Array]:
        u, z = iterate.x, -Layout.join(iterate.duals[len(self._staying) + 1 :])
        if self._dual is not None:
            u, z = self._dual.primal_solution(u, z)
        return u[self._columns].reshape(self._original.shape), z

    def restored(self, iterate: PrimalDual) -> PrimalDual:
        """A primal-dual point of the cone program, as one of the sum."""
        (x, z), atoms = self._solution(iterate), self._original.atoms
        points, duals = [atom.image(x) for atom in atoms], [x] * len(atoms)
        for place, index in enumerate(self._staying):
            points[index], duals[index] = iterate.points[place], iterate.duals[place]

        def take(multipliers: Array) -> None:
            slopes = (self._stated.cost - multipliers @ self._stated.G)[: self._layout.size]
            for index, slope in zip(self._lifted, self._layout.split(slopes)):
                duals[index] = slope

        if self._asymmetry is None or (aliases := self._aliases) is None:
            take(z)
            return PrimalDual(x, points, duals)
        of_equations, count = np.zeros(len(aliases.are_met)), int(np.count_nonzero(~aliases.are_met))
        of_equations[~aliases.are_met] = z[:count]
        take(z[count:] + of_equations @ self._asymmetry)
        # An equation that was met by substitution has the multiplier that balances the variable which it dropped.
        residual = np.append(self._original.dual_residual(duals), np.zeros(len(aliases.columns) - x.size))
        if residual[aliases.dropped].any():
            of_equations[aliases.rows] = residual[aliases.dropped] / aliases.coefficients
            take(z[count:] + of_equations @ self._asymmetry)
        return PrimalDual(x, points, duals)
