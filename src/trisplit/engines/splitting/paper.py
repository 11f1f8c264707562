"""The paper's methods and its baselines, each a short iterator of states."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from trisplit._checks import function, number, positive
from trisplit._errors import ParameterWarning
from trisplit.engines.splitting.map import Method, Operators, Start, State, splitting_map
from trisplit.engines.splitting.step_size import known_or_estimated_lipschitz, natural_step
from trisplit.engines.splitting.theory import AcceleratedSchedule, as_sequence, averagedness, max_inertia

Schedule = float | Sequence[float] | Callable[[int], float]


def _warn(message: str) -> None:
    warnings.warn(f"{message}; convergence is not proved", ParameterWarning, stacklevel=2)


def _step_and_lipschitz(
    step: float | None, operators: Operators, start: Start, *, fraction: float = 1.0, limit: float = 2.0
) -> tuple[float, float]:
    """The given step, or else ``fraction``/L."""
    lipschitz = known_or_estimated_lipschitz(operators, start.x)
    if step is None:
        step = fraction / lipschitz if lipschitz else operators.step or natural_step(operators, start.x)
    elif step * lipschitz >= limit:
        _warn(f"step = {step:g} is not below {limit:g}/L = {limit / lipschitz:g}")
    return step, lipschitz


def _check_step(step: float | None) -> None:
    if step is not None:
        positive(step, "step")


@dataclass(frozen=True)
class IFDR(Method):
    """Inertial forward–Douglas–Rachford splitting: Algorithms 1 to 3, with w = z + τₙ(z − z_prev).

    ``step`` is γ, by default 1/L. ``inertia`` (τ) and ``relaxation`` (λ) are each a number, a list or
    a function of n = 1, 2, …; the default inertia is the largest that Theorem 1 proves. Parameters
    outside the theorem, negative inertia among them, run with a :class:`ParameterWarning`.

    >>> import trisplit as ts
    >>> ts.minimize(ts.SquaredDistance([2.0, -1.0]) + ts.NonNegative(), method=IFDR(step=0.5)).x.round(4)
    array([2., 0.])
    """

    step: float | None = None
    inertia: Schedule | None = None
    relaxation: Schedule = 1.0

    def __post_init__(self) -> None:
        _check_step(self.step)
        as_sequence(self.relaxation, "relaxation", positive)
        if self.inertia is not None:
            as_sequence(self.inertia, "inertia", number)

    def states(self, operators: Operators, start: Start) -> Iterator[State]:
        step, lipschitz = _step_and_lipschitz(self.step, operators, start)
        relaxation = as_sequence(self.relaxation, "relaxation", positive)
        inertia = self.inertia
        if inertia is None:
            # The theorem's inequality is strict, and must hold for the largest λ.
            inertia = 0.999 * max_inertia(step, lipschitz, max(map(relaxation, range(1, 1001))))
        tau, theorem = as_sequence(inertia, "inertia", number), _Theorem(step, lipschitz, inertia)
        z = z_previous = start.z(step)
        for n in itertools.count(1):
            tau_n, lambda_n = tau(n) if n > 1 else 0.0, relaxation(n)
            theorem.check(tau_n, lambda_n)
            w = z + tau_n * (z - z_previous) if tau_n else z
            state = splitting_map(operators, w, step, lambda_n)
            state.inertia = tau_n
            yield state
            z_previous, z = z, state.z


class _Theorem:
    """Warns, once, when τₙ and λₙ leave the range of Theorem 1, or of Theorem 3 for its schedule."""

    def __init__(self, step: float, lipschitz: float, inertia: Schedule) -> None:
        self._step, self._lipschitz = step, lipschitz
        self._accelerated = isinstance(inertia, AcceleratedSchedule)
        self._warned = step * lipschitz >= 2
        self._tau = self._relaxation = self._bound = 0.0

    def check(self, tau: float, relaxation: float) -> None:
        fault = None if self._warned else self._fault(tau, relaxation)
        self._tau = tau
        if fault:
            self._warned = True
            _warn(fault)

    def _fault(self, tau: float, relaxation: float) -> str | None:
        if self._accelerated:
            within = self._step * self._lipschitz <= 1 + 1e-12 and relaxation == 1
            return None if within else "Theorem 3 needs step ≤ 1/L and relaxation = 1"
        if relaxation > self._relaxation:
            self._relaxation, self._bound = relaxation, max_inertia(self._step, self._lipschitz, relaxation)
        limit = 1 / averagedness(self._step, self._lipschitz)
        if relaxation >= limit:
            return f"relaxation = {relaxation:g} is not below Theorem 1's bound of {limit:g}"
        if tau < self._tau:
            return f"Theorem 1 needs an inertia that never falls or is negative, but it is {tau:g}"
        if tau > self._bound:
            return f"inertia = {tau:g} is above Theorem 1's bound of {self._bound:.4g}"
        return None


@dataclass(frozen=True)
class DavisYin(Method):
    """Davis and Yin's three-operator splitting (the paper's TOSM): w = z. The default step is 1/L.

    >>> import trisplit as ts
    >>> ts.minimize(ts.SquaredDistance([2.0, -1.0]) + ts.NonNegative(), method=DavisYin()).x
    array([2., 0.])
    """

    step: float | None = None
    relaxation: Schedule = 1.0

    def __post_init__(self) -> None:
        IFDR(self.step, 0.0, self.relaxation)

    def states(self, operators: Operators, start: Start) -> Iterator[State]:
        return IFDR(self.step, 0.0, self.relaxation).states(operators, start)


@dataclass(frozen=True)
class RestartedIFDR(Method):
    """Algorithm 4: τₙ = (n − t)/(n + 3 − t); where ψ(xₙ) ≥ ψ(xₙ₋₁), t = n and the step is redone with τ = 0.

    ``merit`` is ψ. By default it is f + g + h, or f + h when g is an indicator; when f is one too, it
    is h, and leaving f's set also restarts. ``negative`` uses −τₙ. This is a heuristic, with no proof.

    >>> import trisplit as ts
    >>> ts.minimize(ts.SquaredDistance([2.0, -1.0]) + ts.L1(), method=RestartedIFDR(0.5)).x.round(4)
    array([1., 0.])
    """

    step: float | None = None
    merit: Callable[[Any], float] | None = None
    negative: bool = False

    def __post_init__(self) -> None:
        _check_step(self.step)
        if self.merit is not None:
            function(self.merit, "merit")

    def states(self, operators: Operators, start: Start) -> Iterator[State]:
        step, _ = _step_and_lipschitz(self.step, operators, start)
        z = z_previous = start.z(step)
        t, before = 1, None
        for n in itertools.count(1):
            tau = (-1 if self.negative else 1) * (n - t) / (n + 3 - t)
            state = splitting_map(operators, z + tau * (z - z_previous), step)
            state.inertia, now = tau, self._psi(state)
            if before is not None and _has_not_fallen(before, now):
                state.accepted, t = False, n
                yield state
                state = splitting_map(operators, z, step)
                now = self._psi(state)
            yield state
            z_previous, z, before = z, state.z, now

    def _psi(self, state: State) -> tuple[bool, float]:
        if self.merit is not None:
            return True, float(self.merit(state.unscale(state.x)))
        # An inclusion has no objective, so its residual stands in.
        return (True, state.residual) if state.operators.merit is None else state.operators.merit(state)


def _has_not_fallen(before: tuple[bool, float], now: tuple[bool, float]) -> bool:
    (was_inside, old), (is_inside, new) = before, now
    return new >= old if was_inside == is_inside else was_inside


@dataclass(frozen=True)
class StrongDavisYin(Method):
    """Davis and Yin's variant for a μ-strongly convex h (TOSM-μ): γ ← −γ²μη + √((γ²μη)² + γ²).

    ``step`` is γ₀ < 2(1 − η)/L, by default (1 − η)/L. μ comes from h unless it is given.

    >>> import trisplit as ts
    >>> ts.minimize(ts.SquaredDistance([2.0, -1.0]) + ts.NonNegative(), method=StrongDavisYin()).x.round(4)
    array([2., 0.])
    """

    step: float | None = None
    eta: float = 0.1
    strong_convexity: float | None = None

    def __post_init__(self) -> None:
        _check_step(self.step)
        if not 0 < number(self.eta, "eta") < 1:
            raise ValueError(f"eta must lie strictly between 0 and 1, but is {self.eta:g}")
        if self.strong_convexity is not None:
            positive(self.strong_convexity, "strong_convexity")

    def states(self, operators: Operators, start: Start) -> Iterator[State]:
        mu = self.strong_convexity or operators.strong_convexity()
        if not mu:
            raise ValueError(
                "StrongDavisYin needs a strongly convex smooth term, and this one is not known to be; "
                "pass strong_convexity=, or use DavisYin"
            )
        room = 1 - self.eta
        step, _ = _step_and_lipschitz(self.step, operators, start, fraction=room, limit=2 * room)
        z = start.z(step)
        while True:
            pull = step**2 * mu * self.eta
            state = splitting_map(operators, z, step, new_step=-pull + math.hypot(pull, step))
            yield state
            z, step = state.z, state.step
