"""Whether a point meets the constraints, each row judged against the sizes of its own entries."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import ROUNDING, norm
from trisplit.newton.block import Block
from trisplit.newton.form import Form
from trisplit.terms.base import VANISHING_STEP

FEASIBILITY = 0.1  # Rows must hold to this share of tol.
# A row such as x₁ − x₂ ≤ 0 has no size of its own when its entries tend to 0. It is met if those entries can be set
# to 0 with every other row still met, which is tried for entries this small beside the largest.
_NEGLIGIBLE = 1e-4
_ROUNDS = 5  # Zeroing entries can unsettle a neighbouring row, whose entries are zeroed in the next round.
_TINY = 1e-300


@dataclass(slots=True)
class Shortfall:
    error: float  # The worst row's miss, over its magnitude.
    distance: float  # From Kx to the set that it misses most.
    witness: Array  # x, or x with negligible entries set to 0.


def noise(form: Form, x: Array) -> Array:
    """The rounding of each entry: that of the largest entry to which a chain of constraints ties it."""
    sizes, largest = np.abs(x / form.column_units).ravel(), np.zeros(x.size)
    np.maximum.at(largest, form.components, sizes)
    return np.asarray(ROUNDING * form.precision * largest[form.components].reshape(x.shape) * form.column_units)


def _misses(block: Block, x: Array, image: Array, blur: Array | None = None) -> tuple[Array, float]:
    """Each row's relative miss, which is the whole set's if its rows are not separate; and the distance."""
    nearest = block.term.prox_at(image, VANISHING_STEP)
    miss = np.abs(image - nearest)
    distance = norm(miss)
    if not distance:
        return miss, 0.0
    miss = miss if blur is None else np.maximum(miss - block.image_magnitude(blur), 0)
    magnitude = np.maximum(block.image_magnitude(x), np.abs(nearest))
    if block.term.entrywise:
        return miss / (magnitude + _TINY), distance
    return np.full(miss.shape, norm(miss) / (norm(magnitude) + _TINY)), distance


def _within_bounds(form: Form, x: Array) -> Array:
    """x, clipped to the rows that bound one variable each."""
    for block in form.blocks:
        if block.term.constrains and block.term.entrywise:
            x = block.clipped(x, block.term.prox_at(block.image(x), VANISHING_STEP))
    return x


def _worst(found: dict[int, tuple[Array, float]], x: Array) -> Shortfall:
    error = max((float(misses.max()) for misses, _ in found.values()), default=0.0)
    return Shortfall(error, max((distance for _, distance in found.values()), default=0.0), x)


def shortfall(form: Form, x: Array, images: Sequence[Array], tol: float, exact: Collection[int] = ()) -> Shortfall:
    """The blocks in ``exact`` hold at x by construction."""
    constraints = {index: block for index, block in enumerate(form.blocks) if block.term.constrains}
    found = {i: _misses(block, x, images[i]) for i, block in constraints.items() if i not in exact}
    result = _worst(found, x)
    if result.error <= tol:
        return result
    sizes, level, blur = np.abs(x / form.column_units), -1.0, None
    large = np.where(sizes > _NEGLIGIBLE * sizes.max(), x, 0.0)
    held = {index: block.image_magnitude(large) > 0 for index, block in constraints.items()}
    for attempt in range(_ROUNDS):
        stubborn = max(float(misses[held[index]].max(initial=0)) for index, (misses, _) in found.items())
        if stubborn > tol:  # The rows that have a size say how far there is to go.
            result.error = min(result.error, stubborn)
            return result
        if attempt:
            culprits = np.any([constraints[i].touched_by(misses > tol) for i, (misses, _) in found.items()], axis=0)
            before, level = level, float(sizes[culprits].max(initial=0))
            if level <= before:
                break
        blur = noise(form, x) if blur is None else blur
        witness = _within_bounds(form, np.where(sizes <= level, 0.0, x))
        found = {i: _misses(block, witness, block.image(witness), blur) for i, block in constraints.items()}
        if (snapped := _worst(found, witness)).error <= tol:
            return snapped
    result.error = min(result.error, 10 * tol)
    return result
