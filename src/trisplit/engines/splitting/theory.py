"""The parameters that the paper's theorems allow."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from trisplit._checks import non_negative, number, positive
from trisplit._linalg import dot


def averagedness(step: float, lipschitz: float) -> float:
    """α = 2/(4 − γL)."""
    return 2 / (4 - step * lipschitz)


def _largest_relaxation(tau: float) -> float:
    """The supremum over δ of Theorem 1's bound on αλ, in the limit σ → 0."""
    if tau == 0:
        return 1.0
    # The bound is (aδ − b)/(δ(c + τδ)), which peaks at the larger root of aτδ² − 2bτδ − bc.
    a, b, c = 1 - tau**2, tau**2 * (1 + tau), 1 + tau + tau**2
    delta = (b + (b * b + a * b * c / tau) ** 0.5) / a
    return float((a * delta - b) / (delta * (c + tau * delta)))


def max_inertia(step: float, lipschitz: float, relaxation: float = 1.0) -> float:
    """The supremum of the inertia τ for which Theorem 1 proves convergence.

    With α = 2/(4 − γL), τ is allowed if some δ > τ²(1 + τ)/(1 − τ²) gives
    αλ < (δ − τ(τ + τ² + τδ)) / (δ(1 + τ + τ² + τδ)). Where no positive τ is allowed, the result is 0.

    Parameters
    ----------
    step, lipschitz, relaxation
        γ, L and λ.

    Returns
    -------
    float
        The supremum of τ.

    Examples
    --------
    >>> round(max_inertia(step=1.0, lipschitz=1.0), 4)
    0.1896
    """
    step, lipschitz = positive(step, "step"), non_negative(lipschitz, "lipschitz")
    relaxation = positive(relaxation, "relaxation")
    if step * lipschitz >= 2:
        return 0.0
    needed = averagedness(step, lipschitz) * relaxation
    allowed, refused = 0.0, 1.0
    for _ in range(50):
        middle = 0.5 * (allowed + refused)
        if needed < _largest_relaxation(middle):
            allowed = middle
        else:
            refused = middle
    return allowed


def _checked_t(t: float) -> float:
    if number(t, "t") < 2:
        raise ValueError(f"t must be at least 2, but is {t:g}")
    return float(t)


@dataclass(frozen=True)
class AcceleratedSchedule:
    """Theorem 3's inertia τₙ = (n − 1)/(n + t), which comes from θₙ = t/(n + t); for ``IFDR(inertia=…)``.

    The theorem also asks for an indicator as g, γ ≤ 1/L, λ = 1, and a condition that
    :class:`RateMonitor` watches.

    >>> AcceleratedSchedule(t=3)(5)
    0.5
    """

    t: float = 3.0

    def __post_init__(self) -> None:
        _checked_t(self.t)

    def __call__(self, n: int) -> float:
        return (n - 1) / (n + self.t)


@dataclass
class RateMonitor:
    """A callback that adds up eₙ/θₙ², whose sum must stay finite for Theorem 3's O(1/n²) rate.

    eₙ = max(0, ⟨xₙ − yₙ, wₙ₋₁ − xₙ₋₁⟩ + ⟨yₙ₋₁ − xₙ, wₙ − xₙ⟩). ``errors`` holds eₙ and ``sums`` the
    partial sums, from n = 2. Use one monitor for one run.

    >>> import trisplit as ts
    >>> monitor = RateMonitor(t=3)
    >>> split = ts.Split(f=ts.L1(), h=ts.SquaredDistance([3.0, -2.0]))
    >>> _ = ts.minimize(split, method=ts.IFDR(0.5, AcceleratedSchedule(3)), callback=monitor)
    >>> monitor.sums[-1]
    0.0
    """

    t: float = 3.0
    errors: list[float] = field(default_factory=list, init=False)
    sums: list[float] = field(default_factory=list, init=False)
    _previous: Any = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        _checked_t(self.t)

    def __call__(self, iterate: Any) -> None:
        x, y, normal = iterate.x, iterate.y, iterate.w - iterate.x
        if self._previous is not None:
            y_before, normal_before = self._previous
            error = max(0.0, dot(x - y, normal_before) + dot(y_before - x, normal))
            theta = self.t / (iterate.iteration + self.t)
            self.errors.append(error)
            self.sums.append((self.sums[-1] if self.sums else 0.0) + error / theta**2)
        self._previous = y, normal


def as_sequence(value: Any, name: str, check: Callable[[Any, str], float]) -> Callable[[int], float]:
    """A function of n = 1, 2, … from a number, a function, or a list whose last entry then repeats."""
    if callable(value):
        return lambda n: check(value(n), f"{name}({n})")
    if hasattr(value, "__len__") and not isinstance(value, str) and getattr(value, "ndim", 1) == 1:
        entries = [check(entry, name) for entry in value]
        if not entries:
            raise ValueError(f"{name} is empty")
        return lambda n: entries[min(n, len(entries)) - 1]
    constant = check(value, name)
    return lambda n: constant
