"""Projections onto the exponential and power cones. Each is one equation in one unknown, solved by bisection.

Both give Moreau's decomposition v = nearest + normal. Each part comes from its own formula, so that it lies on its
cone's boundary to the last digit of every entry.
"""

import math

import numpy as np

from trisplit._checks import Array
from trisplit._compiled import compiled_unless_brief, subroutine

_BISECTIONS = 64  # From the widest bracket down to the last digit.
_STEEPEST = 600.0  # Of an exponent. Beyond it the boundary cannot be told from a face of the orthant.


@compiled_unless_brief(lambda rows: 10 * _BISECTIONS * len(rows))
def exponential_decomposition(rows: Array) -> Array:
    """On the curved boundary v = a·(ρ, 1, e^ρ) + b·(1, 1 − ρ, −e^−ρ), with a, b > 0 (Friberg, 2023)."""
    parts = np.zeros((2, len(rows), 3))
    for i in range(len(rows)):
        x, y, z = rows[i, 0], rows[i, 1], rows[i, 2]
        if y > 0 and z > 0 and x <= y * (math.log(z) - math.log(y)):
            parts[0, i] = rows[i]
            continue
        if x > 0 and z < 0 and y <= x * (1 + math.log(-z) - math.log(x)):
            parts[1, i] = rows[i]
            continue
        low = max(1 - y / x, -_STEEPEST) if x > 0 else -_STEEPEST
        high = min(x / y, _STEEPEST) if y > 0 else _STEEPEST
        if (x <= 0 and y <= 0) or not low < high:
            is_kept = x <= 0 or high < 0
            parts[0, i, 0], parts[0, i, 1] = x if is_kept else 0.0, max(y, 0.0) if is_kept else 0.0
            parts[0, i, 2] = max(z, 0.0)
            parts[1, i] = rows[i] - parts[0, i]
            continue
        rho = a = b = 0.0
        for _ in range(_BISECTIONS):
            rho = (low + high) / 2
            spread, power = rho * (rho - 1) + 1, math.exp(rho)
            a, b = ((rho - 1) * x + y) / spread, (x - rho * y) / spread
            low, high = (rho, high) if a * power - b / power < z else (low, rho)
        # The factor that a large exponential multiplies has lost its digits, so it is taken from the third entry.
        power = math.exp(rho)
        a, b = (max(z + b / power, 0.0) / power, b) if rho > 0 else (a, max(a * power - z, 0.0) * power)
        a, b = max(a, 0.0), max(b, 0.0)
        parts[0, i, 0], parts[0, i, 1], parts[0, i, 2] = a * rho, a, a * power
        parts[1, i, 0], parts[1, i, 1], parts[1, i, 2] = b, b * (1 - rho), -b / power
    return parts


@subroutine
def _positive_root(v: float, product: float) -> float:
    """Of x² − vx − product."""
    larger = 0.5 * (abs(v) + math.sqrt(v * v + 4 * product))
    return larger if v >= 0 else product / larger


@compiled_unless_brief(lambda rows, _: 20 * _BISECTIONS * len(rows))
def power_decomposition(rows: Array, alphas: Array) -> Array:
    """The unknown is the log-odds of the share of |z| that the projection keeps (Hien, 2015)."""
    parts = np.zeros((2, len(rows), 3))
    for i in range(len(rows)):
        size = max(abs(rows[i, 0]), abs(rows[i, 1]), abs(rows[i, 2]))
        size = 2.0 ** math.frexp(size)[1]  # A power of two changes no digit.
        x, y, z, alpha = rows[i, 0] / size, rows[i, 1] / size, abs(rows[i, 2]) / size, alphas[i]
        if z == 0 or (x > 0 and y > 0 and z <= x**alpha * y ** (1 - alpha)):
            parts[0, i, 0], parts[0, i, 1], parts[0, i, 2] = max(x, 0.0) * size, max(y, 0.0) * size, rows[i, 2]
            parts[1, i] = rows[i] - parts[0, i]
            continue
        if x < 0 and y < 0 and z <= (-x / alpha) ** alpha * (-y / (1 - alpha)) ** (1 - alpha):
            parts[1, i] = rows[i]
            continue
        low, high, kept, lost = -_STEEPEST, _STEEPEST, 0.0, 0.0
        for _ in range(_BISECTIONS):
            odds = (low + high) / 2
            kept, lost = z / (1 + math.exp(-odds)), z / (1 + math.exp(odds))
            first, second = _positive_root(x, alpha * kept * lost), _positive_root(y, (1 - alpha) * kept * lost)
            low, high = (odds, high) if first**alpha * second ** (1 - alpha) > kept else (low, odds)
        for part, sign, share in ((0, 1.0, kept), (1, -1.0, lost)):
            parts[part, i, 0] = sign * size * _positive_root(sign * x, alpha * kept * lost)
            parts[part, i, 1] = sign * size * _positive_root(sign * y, (1 - alpha) * kept * lost)
            parts[part, i, 2] = math.copysign(size * share, rows[i, 2])
    return parts
