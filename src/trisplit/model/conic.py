"""A linear or quadratic program as a conic program: its equations, bounds and kinks as rows of one kind.

Row j has the excess eⱼ = signⱼ·(z[indexⱼ] − levelⱼ), where z lists Kx for every atom that is not smooth. An equation
asks for eⱼ = 0, a bound for eⱼ ≤ 0, and a kink costs capⱼ·max(eⱼ, 0).
"""

import numpy as np

from trisplit._checks import Array
from trisplit.linalg.layout import Layout
from trisplit.model.form import Form


class ConicRows:
    def __init__(self, form: Form) -> None:
        self.atom_indices = [index for index, atom in enumerate(form.atoms) if not atom.smooth]
        self._atoms = [form.atoms[index] for index in self.atom_indices]
        self.layout = Layout([atom.shape for atom in self._atoms])
        fields = np.empty((7, self.layout.size))
        for index, atom, place in zip(self.atom_indices, self._atoms, self.layout.slices):
            for field, value in zip(fields, (*(atom.piecewise or ()), form.row_scaling[index])):
                field[place].reshape(atom.shape)[...] = value
        lower, upper, kink, below, above, quadratic, scaling = fields
        self.lower, self.upper, self.slope = lower, upper, -below
        self.quadratic = quadratic if quadratic.any() else None
        fixed = lower == upper
        masks = fixed, (lower > -np.inf) & ~fixed, (upper < np.inf) & ~fixed, below + above > 0
        groups = [mask.nonzero()[0] for mask in masks]
        self._indices, counts = np.concatenate(groups), [len(group) for group in groups]
        self._signs = np.array([1.0, -1.0, 1.0, 1.0]).repeat(counts)
        self._levels = np.concatenate([values[group] for values, group in zip((lower, lower, upper, kink), groups)])
        self.size, self.scaling, self.caps = len(self._indices), scaling[self._indices], (below + above)[groups[-1]]
        self.equations, self.kinks = slice(0, counts[0]), slice(self.size - counts[-1], self.size)
        self.bounds = slice(self.equations.stop, self.kinks.start)
        self._is_in_order = self.size == self.layout.size and bool((self._indices == np.arange(self.size)).all())

    def images(self, x: Array) -> Array:
        """z."""
        return Layout.join([atom.image(x) for atom in self._atoms])

    def adjoint(self, duals: Array) -> Array:
        """Σ Kᵀy, for multipliers laid out like z."""
        first, *rest = (atom.adjoint(dual) for atom, dual in zip(self._atoms, self.layout.split(duals)))
        return sum(rest, first)

    def signed(self, images: Array) -> Array:
        """The change of the excess that goes with this change of z."""
        return np.asarray(self._signs * (images if self._is_in_order else images[self._indices]))

    def excess(self, images: Array) -> Array:
        return np.asarray(self.signed(images) - self._signs * self._levels)

    def added_up(self, on_rows: Array) -> Array:
        """For each entry of z, the sum over its rows."""
        return on_rows if self._is_in_order else np.bincount(self._indices, on_rows, self.layout.size)

    def duals(self, multipliers: Array) -> Array:
        """The rows' multipliers, laid out like z."""
        return self.added_up(self._signs * multipliers)
