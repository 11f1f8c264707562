"""``verify``: a result checked afresh against its objective."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from trisplit._checks import Array, positive
from trisplit._linalg import SINGLE, norm
from trisplit.check import claims
from trisplit.check.bounds import Multiplier
from trisplit.linalg.layout import Layout
from trisplit.terms.custom import Smooth
from trisplit.terms.split import Split
from trisplit.terms.statement import BlockStatement, BlockTerms, Statement, Variable
from trisplit.terms.term import Term

_AGREED = 1e-9  # The relative difference between a multiplier as reported and as the proof uses it.


class Claimed(Protocol):
    """All that is read of a result."""

    x: Variable
    ray: Variable
    tol: float
    certificate: Sequence[Multiplier]

    @property
    def status(self) -> str: ...

    def dual(self, term: Term) -> Variable: ...


@dataclass(frozen=True)
class Verification:
    """What :func:`verify` found. It is true in a condition if the result's status holds.

    >>> import trisplit as ts
    >>> objective = ts.SquaredDistance([2.0, -1.0]) + ts.NonNegative()
    >>> check = ts.verify(objective, ts.minimize(objective))
    >>> check.holds, round(check.lower_bound, 6), check.violation
    (True, 0.5, 0.0)
    """

    holds: bool
    """Whether the status is proved."""
    reason: str
    """What was proved, what is wrong, or what a term lacks for a proof."""
    lower_bound: float | None = None
    """The bound on the optimum that the multipliers prove, whatever the status."""
    violation: float = np.inf
    """The distance from x (or Kx) to the constraint that it misses most."""

    def __bool__(self) -> bool:
        return self.holds


def verify(
    objective: Term | Split | tuple[Smooth | None, BlockTerms], result: Claimed, tol: float | None = None
) -> Verification:
    """Check the status of a result afresh, from its point, its ray and its multipliers.

    For the objective Σ fᵢ(Kᵢx), ``converged`` holds if x is feasible, Σ Kᵢᵀyᵢ = 0, and the objective is within
    ``tol`` of the bound −Σ fᵢ*(yᵢ). ``infeasible`` holds if the same bound for the constraints alone is above 0.
    ``diverged`` holds if x is feasible and the objective falls without bound along ``ray``. No other status claims
    anything, so none holds. The result's own objective, gap and bound are not read.

    Parameters
    ----------
    objective
        What was given to :func:`minimize`; or ``(coupling, terms)`` for :func:`minimize_blocks`.
    result
        The result of that call, or a pickled copy.
    tol
        The relative gap to prove. By default it is the one that the run was asked for.

    Returns
    -------
    Verification
        With ``holds``, ``reason``, ``lower_bound`` and ``violation``.

    Examples
    --------
    >>> import trisplit as ts
    >>> objective = ts.SquaredDistance([0.7, 0.5]) + ts.Simplex()
    >>> result = ts.minimize(objective)
    >>> verify(objective, result).holds
    True
    >>> result.x = np.array([0.5, 0.5])
    >>> verify(objective, result).reason
    'The status converged is not proved: the gap is 0.01, and tol allows 2e-08.'
    """
    if not isinstance(objective, Term | Split | tuple):
        raise TypeError(f"objective must be a term, a Split, or (coupling, terms), not {type(objective).__name__}")
    if not hasattr(result, "certificate"):
        raise TypeError(f"result must be the result of a solve, not {type(result).__name__}")
    tol, status = result.tol if tol is None else positive(tol, "tol"), str(result.status)
    try:
        is_blocks = isinstance(objective, tuple)
        statement = BlockStatement(*objective, result.x) if is_blocks else Statement(objective, np.asarray(result.x))  # type: ignore
        x, ray = statement.pack(result.x), None if result.ray is None else statement.pack(result.ray)
    except ValueError as error:
        return Verification(False, f"The result does not fit this objective: {error}.")
    if not np.isfinite(x).all() or not (ray is None or (ray.shape == x.shape and np.isfinite(ray).all())):
        return Verification(False, "The result's point or ray is not finite.")
    atoms, multipliers = statement.atoms(), result.certificate
    stored = SINGLE if any(np.finfo(np.result_type(a, 1.0)).bits <= 32 for a in statement.arrays(result.x)) else 0.0
    x = x.astype(float)

    with np.errstate(all="ignore"):
        violation = claims.distance_to_domains(atoms, x)
        if status == "diverged" and ray is not None:
            found, proved = claims.unboundedness(atoms, x, ray, stored), "The objective is unbounded below"
        elif [each.y.shape for each in multipliers] != [atom.shape for atom in atoms]:
            lacking = "those of another sum" if multipliers else "none; only minimize and minimize_blocks give them"
            return Verification(False, f"A proof needs multipliers, and the result holds {lacking}.", None, violation)
        elif status == "infeasible":
            found, proved = claims.infeasibility(atoms, multipliers), "No point meets the constraints"
        else:
            found = claims.optimality(atoms, x, multipliers, tol, stored)
            proved = f"x is feasible, and its objective is within {found.gap or 0:.3g} of the optimum"
        fault = found.fault or (_misreported(statement, result, found.slopes) if found.slopes else "")
    if status not in ("converged", "infeasible") and not (status == "diverged" and ray is not None):
        return Verification(False, f"The status {status} claims nothing to prove.", found.lower_bound, violation)
    reason = f"The status {status} is not proved: {fault}." if fault else f"{proved}."
    return Verification(not fault, reason, found.lower_bound, violation)


def _misreported(statement: Statement, result: Claimed, slopes: Sequence[Array]) -> str:
    """``result.dual`` must give the multipliers of this proof. A rebuilt objective has no terms that it knows."""
    sources = [summand.source for summand in statement.summands]
    for source, used in zip(sources, statement.term_multipliers(slopes)):
        try:
            reported = result.dual(statement.as_written(source)) if sources.count(source) == 1 else used.value
        except ValueError:
            continue
        ours, theirs = (Layout.join(statement.arrays(value)) for value in (used.value, reported))
        if ours.shape != theirs.shape or not norm(np.abs(ours - theirs)) <= _AGREED * norm(np.abs(ours)):
            return f"dual({source!r}) is not the multiplier that proves it"
    return ""
