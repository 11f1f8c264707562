"""The interior point on a sum that has to be rewritten as a cone program first."""

import math
from collections.abc import Iterator

from trisplit._checks import available_memory
from trisplit.engines.interior_point.engine import InteriorPoint
from trisplit.engines.step import Step, second_order_step
from trisplit.kkt.choice import KKTChoice
from trisplit.linalg.clock import CALL, DENSE_FLOP, PASS, Clock
from trisplit.model.form import Form, PrimalDual
from trisplit.model.lifting import Lifting

_SET_UP_CALLS, _SET_UP_PASSES = 100, 200  # For each term, and for each entry.
_BYTES_OF_AN_ENTRY = 160  # Of a dense KKT matrix with its copies, which may take a quarter of the memory.


class ConicInteriorPoint:
    """Its steps are those of :class:`InteriorPoint` on the lifted program, read as points of the sum."""

    name = InteriorPoint.name

    @staticmethod
    def set_up_cost(form: Form) -> float:
        """Of the rewriting, and of choosing a KKT solver for it."""
        entries = sum(atom.size if atom.K is None else atom.K.cost / 4 for atom in form.atoms)
        return _SET_UP_CALLS * CALL * len(form.atoms) + _SET_UP_PASSES * PASS * entries

    @staticmethod
    def within(form: Form, clock: Clock, tol: float, seconds: float) -> "ConicInteriorPoint | None":
        """The engine, if it supports the sum and may take less than these seconds by the model."""
        most_unknowns = (3 * seconds / (InteriorPoint.typical_steps * DENSE_FLOP)) ** (1 / 3)
        lifting = Lifting.of(form, min(most_unknowns, math.sqrt(available_memory() / _BYTES_OF_AN_ENTRY)))
        engine = lifting and ConicInteriorPoint(lifting, clock, tol)
        return engine if engine and engine.solver.direct else None

    def __init__(self, lifting: Lifting, clock: Clock, tol: float) -> None:
        self._lifting = lifting
        self._engine = InteriorPoint(KKTChoice(lifting.form, clock), lifting.start(), tol, lifting.constant)
        self.solver = self._engine.solver()
        self.cost = InteriorPoint.typical_steps * InteriorPoint.step_cost(lifting.form, self.solver)

    @property
    def lacks_only_a_proof(self) -> bool:
        """A semidefinite program that is solved but not proved has no interior, which no other engine overcomes."""
        return self._lifting.has_matrices and self._engine.is_solved

    @property
    def best(self) -> PrimalDual:
        return self._lifting.restored(self._engine.best)

    def steps(self) -> Iterator[Step]:
        before = None
        for step in self._engine.steps():
            iterate = self._lifting.restored(step.iterate)
            before = iterate.x if before is None else before
            step = second_order_step(self, before, iterate.x, step.step, iterate, bool(step.worth_testing))
            step.is_balanced = True
            yield step
            before = iterate.x
