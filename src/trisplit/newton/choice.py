"""Which linear algebra suits a problem, decided from estimates before any large factorisation starts."""

from collections.abc import Sequence

from trisplit._checks import available_memory
from trisplit.core.clock import Clock
from trisplit.core.derivatives import Derivative
from trisplit.newton.bordered import BorderedSystem
from trisplit.newton.dense import DenseSystem, LowRankSystem
from trisplit.newton.form import Form
from trisplit.newton.sparse import SparseSystem
from trisplit.newton.systems import System

_ALWAYS_DENSE = 64  # Variables. The dense system is the most accurate, and at this size no other is much quicker.
_DIRECT_PREFERENCE = 10  # Conjugate gradients can take far longer than is typical, and a factorisation cannot.
_CORNERS_PREFERENCE = 100  # A linear or quadratic program also needs far fewer steps with a factorisation.
_MEMORY_SHARE = 0.25
_FEWEST_STEPS = 4  # A factorisation is of no use unless there is time for a few.


def choose_system(form: Form, weights: Sequence[Derivative], clock: Clock) -> System:
    """``weights`` are any of the blocks' second derivatives; only their structure matters."""

    def fits(system: System) -> bool:
        return system.memory <= _MEMORY_SHARE * available_memory() and (
            _FEWEST_STEPS * system.cost < clock.remaining() or system.cost < iterative.cost
        )

    iterative = System(form, clock)
    dense = DenseSystem(form, clock, weights)
    if form.size <= _ALWAYS_DENSE and fits(dense):
        return dense
    candidates: list[System] = [system for system in (dense, LowRankSystem(form, clock, weights)) if fits(system)]
    limit = (_CORNERS_PREFERENCE if form.has_only_corners else _DIRECT_PREFERENCE) * iterative.cost
    to_beat = min([limit, *(system.cost for system in candidates)])
    # Its dense columns would fill a sparse factor, so that needs no analysis.
    if (bordered := BorderedSystem(form, clock, weights, to_beat)).cost < to_beat and fits(bordered):
        return bordered
    if SparseSystem.least_cost(form) < to_beat:
        candidates += filter(fits, [SparseSystem(form, clock, weights, to_beat)])
    return min((system for system in candidates if system.cost < limit), key=lambda s: s.cost, default=iterative)


class Algebra:
    """A form's system, chosen when it is first needed, and shared by the finish and the certificates."""

    def __init__(self, form: Form, clock: Clock) -> None:
        self.form, self.clock = form, clock
        self.chosen: System | None = None

    def system(self, weights: Sequence[Derivative]) -> System:
        self.chosen = self.chosen or choose_system(self.form, weights, self.clock)
        return self.chosen
