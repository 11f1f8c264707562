"""The rows of a cone program: its equations, bounds, kinks and cones as rows of one kind.

Row j has the excess eⱼ = signⱼ·(z[indexⱼ] − levelⱼ), where z lists Kx for every atom that is not smooth. An equation
asks for eⱼ = 0, a bound for eⱼ ≤ 0, a kink costs capⱼ·max(eⱼ, 0), and any other cone must hold −e.
"""

import numpy as np

from trisplit._checks import Array, Shape
from trisplit.linalg.clock import CALL, DENSE_FLOP, PASS
from trisplit.linalg.layout import Layout
from trisplit.model.cone_program import Cones
from trisplit.model.form import Form
from trisplit.terms.conic import ConeKind
from trisplit.terms.function import Function, StepSize

_CALLS_ON_A_CONE, _PRODUCTS_OF_A_MATRIX = 20, 4  # In a quarter of a Newton step, which is what a sweep stands for.


class InCones(Function):
    """The set of the z for which z + offset lies in these cones. Only the interior point works with it."""

    indicator = constrains = True

    def __init__(self, cones: Cones, offset: Array) -> None:
        self.cones, self.offset = cones, offset

    def prox_at(self, v: Array, step: StepSize) -> Array:
        """Not the nearest point, but the cones' vertex, which gives the scale of the rows."""
        return -self.offset

    def step_pattern(self, steps: Array) -> Array:
        """One scale for each cone; or for a matrix, one for each of its rows and columns."""
        sizes = self.cones.sizes
        means = np.sqrt(np.add.reduceat(steps**2, sizes.cumsum() - sizes) / sizes)
        means = np.where(means > 0, means, means.max() or 1.0)
        if self.cones.kind is not ConeKind.SEMIDEFINITE:
            return means.repeat(sizes)
        return means.repeat(sizes)

    def cost(self, shape: Shape) -> float:
        side = self.cones.side if self.cones.kind is ConeKind.SEMIDEFINITE else 0
        return _CALLS_ON_A_CONE * (CALL + PASS * shape[0]) + _PRODUCTS_OF_A_MATRIX * DENSE_FLOP * side * shape[0]


class ConicRows:
    def __init__(self, form: Form) -> None:
        self.atom_indices = [index for index, atom in enumerate(form.atoms) if not atom.smooth]
        self._atoms = [form.atoms[index] for index in self.atom_indices]
        self.layout = Layout([atom.shape for atom in self._atoms])
        # The atoms that are cones come last, and each of their entries is a row.
        self.cones = {
            index: atom.term for index, atom in zip(self.atom_indices, self._atoms) if isinstance(atom.term, InCones)
        }
        self._flat = flat = self.layout.size - sum(len(term.offset) for term in self.cones.values())
        fields = np.empty((7, flat))
        for index, atom, place in zip(self.atom_indices, self._atoms, self.layout.slices):
            for field, value in zip(fields, (*atom.piecewise, form.row_scaling[index]) if atom.piecewise else ()):
                field[place].reshape(atom.shape)[...] = value
        lower, upper, kink, below, above, quadratic, scaling = fields
        self._lower, self._upper, self._slope = lower, upper, -below
        self.quadratic = np.pad(quadratic, (0, self.layout.size - flat)) if quadratic.any() else None
        fixed = lower == upper
        masks = fixed, (lower > -np.inf) & ~fixed, (upper < np.inf) & ~fixed, below + above > 0
        groups = [mask.nonzero()[0] for mask in masks]
        counts, self.caps = [len(group) for group in groups], (below + above)[groups[-1]]
        self._indices = np.concatenate([*groups, np.arange(flat, self.layout.size)])
        self._signs = np.array([1.0, -1.0, 1.0, 1.0, -1.0]).repeat([*counts, self.layout.size - flat])
        levels = [values[group] for values, group in zip((lower, lower, upper, kink), groups)]
        self._levels = self._signs * np.concatenate([*levels, *(-term.offset for term in self.cones.values())])
        self.size, self.polyhedral = len(self._indices), slice(0, sum(counts))
        scalings = [np.asarray(form.row_scaling[index]) for index in self.cones]
        self.scaling = np.concatenate([scaling[self._indices[self.polyhedral]], *scalings])
        self.equations, self.kinks = slice(0, counts[0]), slice(sum(counts[:-1]), sum(counts))
        self.bounds, shift = slice(self.equations.stop, self.kinks.start), sum(counts) - flat
        places = self.layout.slices[len(self._atoms) - len(self.cones) :]
        self.places_of_cones = [slice(place.start + shift, place.stop + shift) for place in places]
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
        return np.asarray(self.signed(images) - self._levels)

    def added_up(self, on_rows: Array) -> Array:
        """For each entry of z, the sum over its rows. The curved cones' rows may be left off the end."""
        if self._is_in_order:
            return on_rows
        sums = np.bincount(self._indices[self.polyhedral], on_rows[self.polyhedral], self._flat).astype(
            float, copy=False
        )
        return np.append(sums, on_rows[self.polyhedral.stop :]) if self.cones else sums

    def duals(self, multipliers: Array) -> Array:
        """The rows' multipliers, laid out like z."""
        return self.added_up(self._signs * multipliers)

    def subgradients(self, images: Array, multipliers: Array) -> tuple[Array, Array]:
        """The points within the bounds that are nearest to z, and the slopes that the multipliers give there."""
        points, slopes, flat = images.copy(), self.duals(multipliers), slice(self._flat)
        points[flat] = np.minimum(np.maximum(images[flat], self._lower), self._upper)
        slopes[flat] += self._slope
        return points, slopes if self.quadratic is None else slopes + self.quadratic * images
