"""Coordinate descent on a quadratic model plus a penalty, and Newton's steps on one of its faces.

``penalty`` has the fields of a ``Penalty`` as its rows. A sweep's residual is the longest of its moves, each times the
root of its curvature.
"""

import math

import numpy as np

from trisplit._checks import Array
from trisplit._compiled import compiled, subroutine


@subroutine
def _best_entry(penalty: Array, j: int, x: float, slope: float, curvature: float) -> float:
    """The minimiser in one entry, where the model has this slope and curvature at x."""
    kink, total = penalty[2, j], curvature + penalty[5, j]
    pull = curvature * x - slope
    best = max((pull - penalty[4, j]) / total, min((pull - penalty[3, j]) / total, kink))
    return float(min(max(best, penalty[0, j]), penalty[1, j]))


@compiled
def sweep_hessian(hessian: Array, gradient: Array, x: Array, penalty: Array, sweeps: int, wanted: float) -> float:
    """Changes x, and the model's gradient with it. Returns the last sweep's residual."""
    residual = 0.0
    for _ in range(sweeps):
        residual = 0.0
        for j in range(len(x)):
            best = _best_entry(penalty, j, x[j], gradient[j], hessian[j, j])
            move, x[j] = best - x[j], best
            if move != 0:
                residual = max(residual, abs(move) * math.sqrt(hessian[j, j]))
                for i in range(len(x)):
                    gradient[i] += move * hessian[j, i]
        if residual <= wanted:
            break
    return residual


@compiled
def sweep_columns(columns: tuple[Array, Array, Array], rows: Array, entries: Array, penalty: Array) -> float:
    """One such sweep from a sparse matrix, as the starts, rows and values of its columns, with no Hessian formed.

    ``rows`` holds the model's slopes and curvatures in the predictions, and ``entries`` x and its curvatures.
    """
    (starts, places, values), slopes, weights, x, curvatures = columns, rows[0], rows[1], entries[0], entries[1]
    residual = 0.0
    for j in range(len(x)):
        slope = 0.0
        for k in range(starts[j], starts[j + 1]):
            slope += values[k] * slopes[places[k]]
        best = _best_entry(penalty, j, x[j], slope, curvatures[j])
        move, x[j] = best - x[j], best
        if move != 0:
            residual = max(residual, abs(move) * math.sqrt(curvatures[j]))
            for k in range(starts[j], starts[j + 1]):
                slopes[places[k]] += move * values[k] * weights[places[k]]
    return residual


@compiled
def descend_on_face(factor: Array, descent: Array, x: Array, least: Array, most: Array) -> None:
    """Newton's step within least ≤ x ≤ most. An entry that meets its limit stays there, and the others go on.

    ``factor`` is the upper triangle U with UᵀU the Hessian, and ``descent`` is minus the gradient. All three change.
    """
    free, step = np.arange(len(x)), np.empty(len(x))
    for size in range(len(x), 0, -1):
        step[:size] = descent[:size]
        for i in range(size):
            step[i] /= factor[i, i]
            row, rest, pivot = factor[i, i + 1 : size], step[i + 1 : size], step[i]
            for j in range(len(row)):
                rest[j] -= pivot * row[j]
        for i in range(size - 1, -1, -1):
            row, rest, total = factor[i, i + 1 : size], step[i + 1 : size], 0.0
            for j in range(len(row)):
                total += row[j] * rest[j]
            step[i] = (step[i] - total) / factor[i, i]
        share, blocking = 1.0, -1
        for i in range(size):
            room = (most[free[i]] if step[i] > 0 else least[free[i]]) - x[free[i]]
            if abs(room) < share * abs(step[i]):
                share, blocking = room / step[i], i
        for i in range(size):
            x[free[i]] = min(max(x[free[i]] + share * step[i], least[free[i]]), most[free[i]])
            descent[i] *= 1 - share
        if blocking < 0:
            return
        x[free[blocking]] = most[free[blocking]] if step[blocking] > 0 else least[free[blocking]]
        # Its column leaves the factor, and Givens rotations make that triangular again.
        for i in range(size):
            row = factor[i, max(blocking, i - 1) : size]
            for j in range(len(row) - 1):
                row[j] = row[j + 1]
        for i in range(blocking, size - 1):
            free[i], descent[i] = free[i + 1], descent[i + 1]
            upper, lower = factor[i, i : size - 1], factor[i + 1, i : size - 1]
            length = math.hypot(upper[0], lower[0])
            cosine, sine = upper[0] / length, lower[0] / length
            for j in range(len(upper)):
                upper[j], lower[j] = cosine * upper[j] + sine * lower[j], cosine * lower[j] - sine * upper[j]
