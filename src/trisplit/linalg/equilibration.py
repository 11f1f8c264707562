"""Units for the variables in which the rows and columns of the data are of one size."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from trisplit._checks import Array, Entries
from trisplit._errors import NonFiniteError
from trisplit._linalg import ROUNDING, norm

# Balancing the means of |a|^¼ all but forgets the units that the data came in, as geometric means would, and unlike
# them ignores tiny entries. Balancing the means of |a| then evens out the large entries, which set the conditioning.
_FORGETTING_SWEEPS, _EVENING_SWEEPS = 10, 2
# Sweeps even out neighbours, and not groups that few rows tie together, or none. There the costs decide, where the
# groups' differ by more than this factor from the middle one. Within it, they differ in ordinary problems too.
_COSTS_APART, _COSTING_ROUNDS = 30.0, 4
_MEASURING_ROUNDS, _PROBES = 6, 2  # Enough for units that are 10^±8 apart, to a factor of 2 or so.
_PROBE = 1e-6  # Of x: far above rounding, and well within most domains.


class Coupling(NamedTuple):
    """Rows that tie variables together, each with a free unit of its own, and each standing for ``copies`` rows."""

    matrix: Entries
    copies: int


def balanced_columns(couplings: Sequence[Coupling], size: int, costs: Callable[[], Array]) -> Array:
    """``costs()`` is about the slope of the objective in each variable, or 0."""
    if not couplings:
        return np.ones(size)
    units = _swept(couplings, np.ones(size))
    if any(matrix.shape[0] == 1 and (matrix != 0).sum() == size for matrix, _ in couplings):
        return units  # One row ties every variable to every other.
    for _ in range(_COSTING_ROUNDS):
        if (excess := _excess_of_groups(couplings, costs() * units)) is None:
            break
        units = _swept(couplings, units / excess)
    return units


def _excess_of_groups(couplings: Sequence[Coupling], costs: Array) -> Array | None:
    """The factor by which the costs in each variable's neighbourhood are out of line; ``None`` if none is."""
    known, reach = (costs > 0) & (costs < math.inf), math.log(_COSTS_APART)
    logs = np.log(costs, out=np.zeros(costs.shape), where=known)
    if not known.any() or np.ptp(logs[known]) <= 2 * reach:
        return None
    shares, patterns = np.column_stack([logs, known]), [1.0 * (matrix != 0) for matrix, _ in couplings]
    in_rows = [np.maximum(pattern.sum(axis=1), 1)[:, None] for pattern in patterns]
    in_columns = 1 + sum(pattern.sum(axis=0) for pattern in patterns)
    for _ in range(_FORGETTING_SWEEPS):  # Averaged as far as the sweeps reach, so one odd cost moves little.
        around = sum(pattern.T @ (pattern @ shares / count) for pattern, count in zip(patterns, in_rows))
        shares = (shares + around) / np.reshape(in_columns, (-1, 1))
    reached = shares[:, 1] > 0
    logs = np.divide(shares[:, 0], shares[:, 1], out=np.zeros(costs.shape), where=reached)
    logs = np.where(reached, logs - np.median(logs[known]), 0.0)
    return np.exp(logs - logs.clip(-reach / 2, reach / 2)) if np.abs(logs).max() > reach else None


def _swept(couplings: Sequence[Coupling], start: Array) -> Array:
    if len(couplings) == 1 and couplings[0].matrix.shape[0] == 1 and isinstance(couplings[0].matrix, np.ndarray):
        lengths = np.abs(couplings[0].matrix[0].astype(float))
        return _centred(1 / np.where(lengths > 0, lengths, 1), lengths > 0, start)
    sizes = [abs(matrix).astype(float, copy=False) for matrix, _ in couplings]
    present = [matrix != 0 for matrix in sizes]
    in_rows = [np.asarray(pattern.sum(axis=1), float) for pattern in present]
    weights = [max(1.0, count / max(rows.sum(), 1)) for (_, count), rows in zip(couplings, in_rows)]
    in_columns = sum(weight * np.asarray(pattern.sum(axis=0), float) for weight, pattern in zip(weights, present))
    used, units = np.asarray(in_columns) > 0, start
    for power, sweeps in ((0.25, _FORGETTING_SWEEPS), (1.0, _EVENING_SWEEPS)):
        powers = sizes if power == 1 else [(matrix**0.5) ** 0.5 for matrix in sizes]
        sides, columns = [(matrix, matrix.T) for matrix in powers], units**power
        for _ in range(sweeps):
            sums = np.where(used, 0.0, 1.0)
            for (matrix, transposed), counts, weight in zip(sides, in_rows, weights):
                sums += transposed @ (weight * counts / (matrix @ columns + (counts == 0)))
            columns = np.where(used, in_columns / sums, 1.0)
        units = columns ** (1 / power)
    return _centred(units, used, start)


def _centred(units: Array, used: Array, start: Array) -> Array:
    """With the geometric mean that they started with. A variable that no row mentions keeps its unit."""
    return np.where(used, units / np.exp(np.log(units[used] / start[used]).mean()), start) if used.any() else start


def measured_diagonal(gradient: Callable[[Array], Array], x: Array, value: float, precision: float) -> Array:
    """About the diagonal of a Hessian that is known only by its gradient; 0 where the gradient does not change.

    Each round probes in the units found so far, and halves the logarithm of their error.
    """
    rng, at_x, diagonal = np.random.default_rng(0), gradient(x), np.zeros(x.shape)
    units = np.full(x.shape, norm(x) / math.sqrt(value) if value and x.any() else 1.0)
    for attempt in range(_MEASURING_ROUNDS):
        length = _PROBE * norm(x / units) + _PROBE * math.sqrt(value) * bool(attempt) or _PROBE
        moves = [length * units * rng.standard_normal(x.shape) for _ in range(_PROBES)]
        # Both ways, as a bound may block one; and never across 0, where many functions end.
        points = [
            np.where(x >= 0, np.maximum(x + side * move, x / 2), x + side * move) for move in moves for side in (1, -1)
        ]
        try:
            changes = [gradient(point) - at_x for point in points]
        except NonFiniteError:
            break
        rows = np.sqrt(sum(change**2 for change in changes) / len(changes))
        is_clear = rows > ROUNDING * precision * np.abs(at_x)
        units = np.where(is_clear, np.sqrt(length * units / np.where(is_clear, rows, 1)), units)
        diagonal = np.where(is_clear, units**-2, 0.0)
    return diagonal
