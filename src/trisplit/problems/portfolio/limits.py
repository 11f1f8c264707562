"""What a portfolio must satisfy, as bounds, rows and distances, each with the name that the user knows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from trisplit._checks import Array
from trisplit.model.quadratic_program import QuadraticProgram

_LEAST_SPREAD = 1e-2  # Of the mean return. Means that differ by less are not stretched, which would magnify rounding.


class Limit(NamedTuple):
    """A row or a distance. The user's row is unit·row + centre, with the centre added to every entry."""

    kind: str
    name: object = None
    unit: float = 1.0
    centre: float = 0.0

    def __str__(self) -> str:
        return f"the {self.kind}" if self.kind in ("budget", "target") else self.kind + _named(self.name)


def _named(name: object) -> str:
    return "" if name is None else f" {name!r}"


@dataclass(slots=True)
class Limits:
    """lower ≤ w ≤ upper. ``least`` and ``most`` limit rows·w, and then each distance Σ|w − kink|.

    Row 0 is the budget. Then come the groups, the exposures and the target. ``costs`` are the prices of trading.
    """

    lower: Array
    upper: Array
    rows: Array
    least: Array
    most: Array
    kinks: Array
    costs: Array
    names: list[Limit]
    inside: Array | None = None  # A portfolio that meets them all, once one is known.

    @property
    def budget(self) -> float:
        return float(self.least[0])

    @property
    def target_index(self) -> int | None:
        return len(self.rows) - 1 if self.names[len(self.rows) - 1].kind == "target" else None

    def figure(self, index: int, level: float) -> float:
        """A level in the user's units."""
        return float(self.names[index].centre * self.budget + self.names[index].unit * level)

    def level(self, index: int, weights: Array) -> float:
        kink = index - len(self.rows)
        return float(self.rows[index] @ weights if kink < 0 else np.abs(weights - self.kinks[kink]).sum())

    def only(self, kept: Sequence[int]) -> "Limits":
        """Those rows. The other distances stay, without their limits."""
        count = len(self.rows)
        rows = sorted(index for index in kept if index < count)
        places = [*rows, *range(count, len(self.least))]
        most = np.array([self.most[index] if index in kept else math.inf for index in places])
        names = [self.names[index] for index in places]
        return Limits(self.lower, self.upper, self.rows[rows], self.least[places], most, self.kinks, self.costs, names)

    def with_target(self, row: Array, name: Limit, target: float) -> "Limits":
        count, least, most = len(self.rows), self.least.tolist(), self.most.tolist()
        least.insert(count, (target - name.centre * self.budget) / name.unit)
        most.insert(count, math.inf)
        rows, names = np.concatenate([self.rows, row[None]]), [*self.names[:count], name, *self.names[count:]]
        return Limits(self.lower, self.upper, rows, np.array(least), np.array(most), self.kinks, self.costs, names)

    def retargeted(self, target: float) -> "Limits":
        least, index = self.least.copy(), len(self.rows) - 1
        least[index] = (target - self.names[index].centre * self.budget) / self.names[index].unit
        return Limits(self.lower, self.upper, self.rows, least, self.most, self.kinks, self.costs, self.names)

    def at_infinity(self) -> "Limits | None":
        """The directions, of size at most 1, in which one can go for ever; ``None`` if there are plainly none."""
        is_open = np.isinf(self.lower).any() and np.isinf(self.upper).any()
        if not is_open or np.isfinite(self.most[len(self.rows) :]).any():
            return None
        lower, upper = -1.0 * np.isinf(self.lower), 1.0 * np.isinf(self.upper)
        least, most = (np.where(np.isinf(side), side, 0.0) for side in (self.least, self.most))
        return Limits(lower, upper, self.rows, least, most, 0 * self.kinks, self.costs, self.names, 0 * lower)

    def program(self, centre: Array, linear: Array, costs: Array, scale: float) -> QuadraticProgram:
        return QuadraticProgram(
            centre, linear, self.lower, self.upper, self.rows, self.least, self.most, self.kinks, costs, scale
        )


def return_row(mean: Array) -> tuple[Array, Limit]:
    """meanᵀw as a row of unit size. The budget fixes Σw, so the mean of the means can be taken out."""
    centre = float(mean.sum()) / len(mean)
    centred = mean - centre
    unit = max(float(np.abs(centred).max()), _LEAST_SPREAD * abs(centre)) or 1.0
    return centred / unit, Limit("target", None, unit, centre)
