"""What a run leaves for the next one, beyond its answer: its plan, its scaling and its KKT solver's analysis."""

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from trisplit.engines.splitting.engine import WarmStart
from trisplit.kkt.solver import KKTSolver
from trisplit.model.form import Form


def _structure_of(form: Form) -> list[tuple[Any, ...]]:
    """Equal for sums of the same kinds of term, whose maps have the same sizes and about the same entries."""
    probe = np.linspace(1, 2, form.size).reshape(form.shape)
    return [
        (
            type(atom.term),
            atom.shape,
            atom.term.entrywise,
            atom.K and not atom.is_large_fit and zlib.crc32(atom.K.forward(probe).tobytes()),
        )
        for atom in form.atoms
    ]


@dataclass
class Memory:
    """``solver`` is there if a second-order engine ended the run. None of this is trusted: it only saves time."""

    start: WarmStart
    solver: KKTSolver | None = None

    def __getstate__(self) -> dict[str, object]:
        return {"start": self.start, "solver": None}  # A factorisation does not pickle.

    def lend(self, form: Form) -> KKTSolver | None:
        """The solver, if this form has its maps. The form then takes its scaling. Only one run can have it."""
        solver: KKTSolver | None = vars(self).pop("solver", None)
        if solver is None or solver.form.shape != form.shape or _structure_of(solver.form) != _structure_of(form):
            return None
        form.column_scaling, form.row_scaling = solver.form.column_scaling, solver.form.row_scaling
        return solver
