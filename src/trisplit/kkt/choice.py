"""Which KKT solver suits a problem, decided from estimates before any large factorisation starts."""

from collections.abc import Sequence

from trisplit._checks import available_memory
from trisplit.kkt.bordered import BorderedKKT
from trisplit.kkt.dense import DenseKKT, LowRankKKT
from trisplit.kkt.solver import SWEEPS_PER_STEP, KKTSolver
from trisplit.kkt.sparse import SparseKKT
from trisplit.linalg.clock import READ, Clock
from trisplit.linalg.derivatives import Derivative
from trisplit.model.form import Form, PrimalDual

_ALWAYS_DENSE = 64  # Variables. The dense solver is the most accurate, and at this size no other is much quicker.
_DIRECT_PREFERENCE = 10  # Conjugate gradients can take far longer than is typical, and a factorisation cannot.
_PROGRAM_PREFERENCE = 100  # A linear or quadratic program also needs far fewer steps with a factorisation.
_ANALYSIS = 3000  # Choosing a solver for a sparse matrix can take as long as this many products.
_TYPICAL_SOLVES = 30  # In a run.
_MEMORY_SHARE = 0.25
_FEWEST_STEPS = 4  # A factorisation is of no use unless there is time for a few.


def choose_solver(form: Form, weights: Sequence[Derivative], clock: Clock) -> KKTSolver:
    """``weights`` are any of the atoms' second derivatives; only their structure matters."""

    def fits(solver: KKTSolver) -> bool:
        return solver.memory <= _MEMORY_SHARE * available_memory() and (
            _FEWEST_STEPS * solver.cost < clock.remaining() or solver.cost < iterative.cost
        )

    iterative = KKTSolver(form, clock)
    dense = DenseKKT(form, clock, weights)
    if form.size <= _ALWAYS_DENSE and fits(dense):
        return dense
    candidates: list[KKTSolver] = [solver for solver in (dense, LowRankKKT(form, clock, weights)) if fits(solver)]
    limit = (_PROGRAM_PREFERENCE if form.is_quadratic_program else _DIRECT_PREFERENCE) * iterative.cost
    to_beat = min([limit, *(solver.cost for solver in candidates)])
    # Its dense columns would fill a sparse factor, so that needs no analysis.
    if (bordered := BorderedKKT(form, clock, weights, to_beat)).cost < to_beat and fits(bordered):
        return bordered
    if SparseKKT.least_cost(form) < to_beat and _analysis_cost(form) < _TYPICAL_SOLVES * to_beat:
        candidates += filter(fits, [SparseKKT(form, clock, weights, to_beat)])
    return min((solver for solver in candidates if solver.cost < limit), key=lambda s: s.cost, default=iterative)


def _analysis_cost(form: Form) -> float:
    return _ANALYSIS * READ * sum(atom.K.cost for atom in form.atoms if atom.K is not None and atom.K.is_sparse)


def choosing_cost(form: Form) -> float:
    """A floor on what it takes to choose a solver and to use it once."""
    return _analysis_cost(form) + SWEEPS_PER_STEP * form.sweep_cost


class KKTChoice:
    """A form's KKT solver, chosen when it is first needed, and shared by the engines and the search for a proof."""

    def __init__(self, form: Form, clock: Clock) -> None:
        self.form, self.clock = form, clock
        self.chosen: KKTSolver | None = None
        self.earlier: KKTSolver | None = None  # That of a form with the same maps, which saves the analysis.

    def solver(self, weights: Sequence[Derivative]) -> KKTSolver:
        if self.chosen is None and isinstance(self.earlier, SparseKKT):
            self.chosen = self.earlier.moved_to(self.form, self.clock, weights)
        self.earlier = None
        self.chosen = self.chosen or choose_solver(self.form, weights, self.clock)
        return self.chosen

    def solver_at(self, iterate: PrimalDual) -> KKTSolver:
        return self.chosen or self.solver(self.form.hessians(iterate, [1.0] * len(self.form.atoms)))

    def cost_of(self, solves: int) -> float:
        """With that of choosing, if that is still to do."""
        return (
            solves * self.chosen.cost
            if self.chosen
            else solves * KKTSolver(self.form, self.clock).cost + choosing_cost(self.form)
        )
