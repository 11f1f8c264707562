"""The active-set method as an engine: once it is known what binds, the optimum solves one linear system."""

from collections.abc import Iterator

from trisplit.engines.active_set.pivots import small_rounds
from trisplit.engines.active_set.reduced_kkt import ReducedKKT, large_rounds
from trisplit.engines.step import Step, second_order_step
from trisplit.linalg.clock import NO_LIMIT, Clock
from trisplit.linalg.curvature import Curvature
from trisplit.model.quadratic_program import ActiveSet, QuadraticProgram

_SMALL = 128  # Variables. Up to here a round costs less than an evaluation of the splitting map.


class ActiveSetMethod:
    """It supports any :class:`QuadraticProgram`. It gives up after ``patience`` rounds that bring no gain."""

    name = "active set"

    def __init__(
        self, curvature: Curvature, program: QuadraticProgram, guess: ActiveSet, patience: int, clock: Clock = NO_LIMIT
    ) -> None:
        self._curvature, self._program, self._active = curvature, program, guess
        self._patience, self._clock = patience, clock

    @staticmethod
    def is_cheap(program: QuadraticProgram) -> bool:
        """Whether all its rounds, from no guess at all, cost about as much as a few first-order steps."""
        return len(program.lower) <= _SMALL

    def optimum(self) -> ActiveSet | None:
        """The guess, changed in place until it meets the KKT conditions."""
        curvature, program, active = self._curvature, self._program, self._active
        product = curvature.times(active.x - program.centre)
        if self.is_cheap(program):
            return active if small_rounds(curvature.matrix, program, active, product, self._patience) else None
        system = ReducedKKT(curvature, program, active, self._clock)
        return active if large_rounds(system, program, active, product, self._patience) else None

    def steps(self) -> Iterator[Step]:
        """All the rounds count as one step, whose ``iterate`` is the active set. There is none if they fail."""
        before = self._active.x.copy()
        if (found := self.optimum()) is not None:
            yield second_order_step(self, before, found.x, 1.0, found, True)
