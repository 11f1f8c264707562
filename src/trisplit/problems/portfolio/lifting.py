"""A sum of terms on the weights and on further variables, which turn maxima and distances into linear rows."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from trisplit._checks import Array, Entries
from trisplit.linalg.linear_maps import SMALL, dense
from trisplit.terms.entrywise import Pinball
from trisplit.terms.quadratics import Linear
from trisplit.terms.sets import Box
from trisplit.terms.term import Term

# The columns of a matrix, by the number of the group of variables that they act on. Group 0 is the weights.
Composition: TypeAlias = dict[int, Entries]
_MOST_PADDING = 2  # A dense matrix may grow by this factor, in columns of zeros, before it is stored sparse.


class Hinges(NamedTuple):
    """threshold + weight·Σ max(rows·x − kinks, 0). An infinite weight makes the hinges constraints."""

    threshold: int | None
    rows: Composition
    kinks: Array
    weight: float


class Lifting:
    def __init__(self, lower: Array, upper: Array, linear: Array) -> None:
        self._lower, self._upper, self._linear = [lower], [upper], [linear]
        self._composed: list[tuple[Callable[[Entries], Term], Composition]] = []
        self.separable: list[Callable[[Callable[[Array], Array]], Term]] = []  # Each is given :meth:`pad`.

    @property
    def size(self) -> int:
        return sum(map(len, self._lower))

    def pad(self, on_weights: Array) -> Array:
        return np.concatenate([on_weights, np.zeros(self.size - len(on_weights))])

    def variables(self, count: int, lower: float = -math.inf) -> int:
        self._lower.append(np.full(count, lower))
        self._upper.append(np.full(count, math.inf))
        self._linear.append(np.zeros(count))
        return len(self._lower) - 1

    def add(self, term_of: Callable[[Entries], Term], rows: Composition) -> int:
        """Returns the term's place in :meth:`terms`."""
        self._composed.append((term_of, rows))
        return len(self._composed)

    def at_most(self, rows: Composition, most: Array | float) -> int:
        return self.add(Box(None, most).of, rows)

    def charge(self, hinges: Hinges, weight: float) -> None:
        """Add this multiple of the hinges to the objective."""
        if hinges.threshold is not None:
            self._linear[hinges.threshold] += weight
        if hinges.weight == math.inf:
            self.at_most(hinges.rows, hinges.kinks)
        else:
            self.add(Pinball(0, hinges.kinks, weight * hinges.weight).of, hinges.rows)

    def cap(self, hinges: Hinges, most: float, weight: float = 0.0) -> int:
        """Hold the hinges at or below ``most``, and add this multiple of them to the objective."""
        rows, count = hinges.rows, len(hinges.kinks)
        total = {} if hinges.threshold is None else {hinges.threshold: np.ones((1, 1))}
        if hinges.weight < math.inf:
            excess = self.variables(count, lower=0.0)
            rows, total[excess] = rows | {excess: -scipy.sparse.eye_array(count)}, np.full((1, count), hinges.weight)
        self.at_most(rows, hinges.kinks)
        for group, row in total.items():
            self._linear[group] += weight * row[0]
        return self.at_most(total, most)

    def _matrix(self, rows: Composition) -> Entries:
        height, widths = next(iter(rows.values())).shape[0], [len(lower) for lower in self._lower]
        filled = sum(block.size for block in rows.values())
        if height * self.size <= max(_MOST_PADDING * filled, SMALL):
            blocks = [dense(rows.get(group, np.zeros((height, width)))) for group, width in enumerate(widths)]
            return blocks[0] if len(blocks) == 1 else np.hstack(blocks)
        blocks = [_sparse(rows.get(group, (height, width))) for group, width in enumerate(widths)]
        return scipy.sparse.hstack(blocks, "csr")

    def terms(self) -> list[Term]:
        """The bounds come first."""
        linear, bounds = np.concatenate(self._linear), Box(np.concatenate(self._lower), np.concatenate(self._upper))
        terms = [bounds, *(term_of(self._matrix(rows)) for term_of, rows in self._composed)]
        return terms + [term_of(self.pad) for term_of in self.separable] + [Linear(linear)] * bool(linear.any())


def _sparse(block: Entries) -> Entries:
    if not isinstance(block, np.ndarray) or 2 * np.count_nonzero(block) < block.size:
        return scipy.sparse.csr_array(block)
    height, width = block.shape  # SciPy's own conversion searches for zeros, at ten times the cost.
    columns, starts = np.tile(np.arange(width, dtype=np.int32), height), width * np.arange(height + 1)
    return scipy.sparse.csr_array((block.ravel(), columns, starts), block.shape)
