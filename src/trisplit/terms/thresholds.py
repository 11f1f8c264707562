"""Projections that come down to finding one threshold."""

import numpy as np

from trisplit._checks import Array
from trisplit._compiled import compiled_unless_brief
from trisplit.linalg.derivatives import Derivative, projector


def project_simplex(v: Array, total: Array | float) -> Array:
    """Project each vector along the last axis onto {x ≥ 0, Σx = total}."""
    # Measuring from the largest entry keeps the answer exact when v dwarfs the total.
    v = v - v.max(axis=-1, keepdims=True)
    sums = np.cumsum(np.sort(v, axis=-1)[..., ::-1], axis=-1)
    threshold = ((sums - total) / np.arange(1, v.shape[-1] + 1, dtype=v.dtype)).max(axis=-1, keepdims=True)
    return np.asarray(np.maximum(v - threshold, 0))


def project_l1_ball(v: Array, radius: float) -> Array:
    sizes = np.abs(v)
    if sizes.sum() <= radius:
        return v
    return np.asarray(np.sign(v) * project_simplex(sizes.ravel(), radius).reshape(v.shape))


def l1_ball_derivative(v: Array, radius: float) -> Derivative:
    if np.abs(v).sum() <= radius:
        return Derivative(np.ones(v.size))
    return projector(project_l1_ball(v, radius) != 0, np.sign(v))


@compiled_unless_brief(lambda v, *_: 50 * v.size)
def prox_with_budget(
    v: Array, a: Array, total: float, lower: Array, upper: Array, center: Array, reach: Array
) -> Array:
    """Minimise ½‖x − v‖² + Σ reachᵢ|xᵢ − centerᵢ| over lower ≤ x ≤ upper and aᵀx = total, for a > 0.

    aᵀx falls piecewise linearly as its multiplier grows, so Newton's method, kept inside a bracket,
    ends on the exact root.
    """
    size = v.size
    x = np.empty(size)
    multiplier, excess, norm = 0.0, -total, 0.0
    for i in range(size):
        excess += a[i] * v[i]
        norm += a[i] * a[i]
    multiplier = excess / norm
    low, high, stride = -np.inf, np.inf, 0.0
    for _ in range(300):
        excess, slope, magnitude = -total, 0.0, abs(total)
        for i in range(size):
            value = v[i] - multiplier * a[i]
            moving = abs(value - center[i]) >= reach[i]
            if not moving:
                value = center[i]
            else:
                value += reach[i] if value < center[i] else -reach[i]
            if moving and lower[i] < value < upper[i]:
                slope += a[i] * a[i]
            x[i] = min(max(value, lower[i]), upper[i])
            excess += a[i] * x[i]
            magnitude += abs(a[i] * x[i])
        if not abs(excess) > 4e-16 * magnitude:
            return x
        if excess > 0:
            low = multiplier
        else:
            high = multiplier
        stride = max(4 * stride, abs(excess) / norm, 1e-15 * abs(multiplier))
        guess = multiplier + (excess / slope if slope > 0 else np.sign(excess) * stride)
        if slope > 0 and guess == multiplier:
            break
        if not low < guess < high:
            guess = 0.5 * (low + high)
            if not low < guess < high:
                break
        multiplier = guess
    # A large multiplier cannot resolve the last digits, so the entries with room take up the rest.
    for inside_only in (True, False):
        for i in range(size):
            if not inside_only or lower[i] < x[i] < upper[i]:
                moved = min(max(x[i] - excess / a[i], lower[i]), upper[i])
                excess += a[i] * (moved - x[i])
                x[i] = moved
                if abs(excess) <= 4e-16 * magnitude:
                    return x
    return x


def project_capped_simplex(v: Array, lower: Array | float, upper: Array | float, total: float) -> Array:
    """Project onto {lower ≤ x ≤ upper, Σx = total}."""
    zeros = np.zeros(v.size)
    low, high = ((bound + zeros.reshape(v.shape)).ravel() for bound in (lower, upper))
    flat = prox_with_budget(v.astype(float).ravel(), zeros + 1, total, low, high, zeros, zeros)
    return flat.reshape(v.shape)
