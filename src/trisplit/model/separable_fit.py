"""A sum seen as one data fit, loss(Ax), plus a piecewise quadratic of each entry of x."""

from typing import NamedTuple

import numpy as np

from trisplit._checks import Array
from trisplit.model.form import Form
from trisplit.model.structure import StructuredAtom
from trisplit.terms.function import PiecewiseQuadratic


class Penalty(NamedTuple):
    """Σ slope·(x − kink) + ½·quadratic·x² over lower ≤ x ≤ upper. The slope is ``left`` or ``right`` of the kink."""

    lower: Array
    upper: Array
    kink: Array
    left: Array
    right: Array
    quadratic: Array

    def on(self, entries: Array) -> "Penalty":
        return Penalty(*(part[entries] for part in self))

    def value(self, x: Array) -> float:
        offsets = x - self.kink
        return float(offsets @ np.where(offsets > 0, self.right, self.left) + 0.5 * (self.quadratic * x) @ x)

    def subdifferential(self, x: Array) -> tuple[Array, Array]:
        """Its ends, for each entry."""
        smooth = self.quadratic * x
        least = np.where(x <= self.lower, -np.inf, np.where(x > self.kink, self.right, self.left) + smooth)
        return least, np.where(x >= self.upper, np.inf, np.where(x < self.kink, self.left, self.right) + smooth)


def _corners(atom: StructuredAtom) -> PiecewiseQuadratic | None:
    if not atom.smooth:
        return atom.piecewise
    if not (atom.term.entrywise and atom.term.constant_hessian) or atom.row_curvature is None:
        return None
    return PiecewiseQuadratic().tilted(atom.term.gradient_at(np.zeros(atom.shape)), atom.row_curvature)


def _is_a_fit(atom: StructuredAtom) -> bool:
    has_columns = atom.K is not None and atom.K.has_columns and len(atom.shape) == 1
    return has_columns and atom.smooth and atom.term.entrywise and atom.term.has_value and not atom.is_linear


def _entries(atom: StructuredAtom) -> Array | slice | None:
    """Those of x that the atom takes, if its map only picks them."""
    rows, columns, values = atom.singles
    return columns if isinstance(rows, slice) or (len(rows) == atom.size and np.all(values == 1)) else None


class SeparableFit(NamedTuple):
    """``place`` is the fit's among the atoms, and ``penalty`` holds all the others."""

    place: int
    penalty: Penalty

    @staticmethod
    def of(form: Form) -> "SeparableFit | None":
        fits = [index for index, atom in enumerate(form.atoms) if _is_a_fit(atom)]
        if not fits:
            return None
        index = max(fits, key=lambda place: getattr(form.atoms[place].K, "cost", 0))
        total = Penalty(np.full(form.size, -np.inf), np.full(form.size, np.inf), *np.zeros((4, form.size)))
        for atom in (atom for place, atom in enumerate(form.atoms) if place != index):
            if (corners := _corners(atom)) is None or len(atom.shape) > 1 or (entries := _entries(atom)) is None:
                return None
            if not isinstance(entries, slice) and len(np.unique(entries)) < len(entries):
                return None
            has_kink = corners.below + corners.above + np.zeros(atom.shape) > 0
            if (has_kink & (total.left < total.right)[entries] & (total.kink[entries] != corners.kink)).any():
                return None
            total.lower[entries] = np.maximum(total.lower[entries], corners.lower)
            total.upper[entries] = np.minimum(total.upper[entries], corners.upper)
            total.kink[entries] = np.where(has_kink, corners.kink, total.kink[entries])
            total.left[entries] -= corners.below
            total.right[entries] += corners.above
            total.quadratic[entries] += corners.quadratic
        return SeparableFit(index, total) if (total.lower <= total.upper).all() else None
