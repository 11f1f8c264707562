"""Whether fixed entries can be part of a PSD matrix, and one such matrix with room to spare."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
import scipy.sparse

from trisplit._checks import Array
from trisplit._errors import InfeasibleError
from trisplit._linalg import eigh, eigvalsh
from trisplit.engines.splitting.default import Accelerated
from trisplit.engines.splitting.map import Operators, Start
from trisplit.engines.step import Step
from trisplit.problems.labels import listed
from trisplit.problems.nearest.cone import ConeProjection
from trisplit.problems.nearest.dual import MaxDeterminant, Pattern
from trisplit.solve.driver import Assessment, Termination, drive
from trisplit.solve.options import Options

_CLEAR_ROOM = 1e-9  # An eigenvalue that is not rounding.
_MOST_FIXED = 3000  # Entries. The search for the largest determinant factorises a matrix of that order.
_MARGINS = 0.1 ** np.arange(1, 7)  # Otherwise alternating projections seek each of these in turn.
_SEARCH_STEPS = 150


def _twins(values: Array, fixed: Array) -> Array:
    """The pairs of variables that a fixed correlation of ±1 makes one."""
    return np.argwhere(np.triu(fixed & (np.abs(values) == values[0, 0]), 1))


def with_implied_entries(values: Array, fixed: Array, names: list[str]) -> Array:
    """Whatever is fixed for one twin is fixed for the other. Those entries are written into ``values``."""
    fixed, count = fixed.copy(), -1
    while count != fixed.sum():
        count = fixed.sum()
        for pair in _twins(values, fixed):
            for i, j in (pair, pair[::-1]):
                implied = np.sign(values[i, j]) * values[i]
                if np.abs(implied - values[j])[fixed[i] & fixed[j]].max() > 1e-12:
                    raise InfeasibleError(
                        f"{names[i]} and {names[j]} have a fixed correlation of ±1, but other fixed entries differ"
                    )
                values[j, fixed[i]] = values[fixed[i], j] = implied[fixed[i]]
                fixed[j, fixed[i]] = fixed[fixed[i], j] = True
    return fixed


def face_of(values: Array, fixed: Array, names: list[str], floor: float) -> Array | None:
    """A basis for the range of every feasible matrix, if a wholly fixed block is singular.

    ``values`` has the eigenvalue floor taken off its diagonal. Such a block leaves the cone's interior
    empty, which would slow the iteration to a crawl; on the face it is not.
    """
    from scipy.sparse.csgraph import connected_components

    room = values[0, 0]
    too_large = np.argwhere(fixed & (np.abs(values) > room * (1 + 1e-12)))
    if len(too_large):
        i, j = too_large[0]
        raise InfeasibleError(
            f"the fixed entry ({names[i]}, {names[j]}) is {values[i, j]:g}, but no correlation can "
            f"exceed {room:g} in size" + (f" with min_eigenvalue = {floor:g}" if floor else "")
        )
    _, component = connected_components(scipy.sparse.csr_array(fixed), directed=False)
    null_vectors = []
    for i, j in _twins(values, fixed):
        null_vectors.append(np.zeros(len(values)))
        null_vectors[-1][[i, j]] = 1, -np.sign(values[i, j])
    for block in (np.flatnonzero(component == c) for c in np.flatnonzero(np.bincount(component) > 1)):
        if not fixed[np.ix_(block, block)].all():
            continue
        eigenvalues, vectors = eigh(values[np.ix_(block, block)])
        rounding = 1e-13 * eigenvalues[-1]
        if eigenvalues[0] < -rounding:
            raise InfeasibleError(
                f"the fixed block of {listed([names[i] for i in block])} has the eigenvalue "
                f"{eigenvalues[0] + floor:.6g}, below min_eigenvalue = {floor:g}; free some of its entries"
            )
        for vector in vectors.T[eigenvalues <= rounding]:
            null_vectors.append(np.zeros(len(values)))
            null_vectors[-1][block] = vector
    return np.asarray(scipy.linalg.null_space(np.array(null_vectors))) if null_vectors else None


def rules_out(multiplier: Array, values: Array, fixed: Array) -> bool:
    """Whether ⟨S, Y⟩ < 0 for every Y with these fixed entries, which no PSD pair allows."""
    most = np.where(fixed, multiplier * values, np.abs(multiplier) * values[0, 0])
    return bool(most.sum() < -1e-6 * np.abs(most).sum())


class _Room(Termination):
    """Passes a state once its matrix, with the fixed entries put back, keeps a least eigenvalue of ``wanted``."""

    def __init__(self, values: Array, fixed: Array, basis: Array | None, wanted: float | None) -> None:
        self._values, self._fixed, self._basis, self._wanted = values, fixed, basis, wanted

    def of(self, matrix: Array) -> float:
        return float(eigvalsh(matrix if self._basis is None else self._basis.T @ matrix @ self._basis)[0])

    def assess(self, state: Step, final: bool) -> Assessment:
        matrix = state.unscale(state.x)
        point = np.where(self._fixed, self._values, 0.5 * (matrix + matrix.T))
        wanted = self.of(matrix) / 2 if self._wanted is None else self._wanted
        return Assessment(point, None, None, float(self.of(point) < wanted))


def _searches(
    plain: Array, fixed: Array, basis: Array | None, options: Options
) -> Iterator[tuple[Iterator[Step], float | None]]:
    """Ways to a matrix with room, each with the room that it is to reach."""
    pattern = Pattern(fixed, len(plain))
    if basis is None and len(pattern.rows) <= _MOST_FIXED:
        most_room = MaxDeterminant(pattern, plain)
        yield most_room.steps(pattern.of(np.eye(len(plain))), options.clock, most_room.completion), None
        return
    projection = ConeProjection(plain, in_single=False, basis=basis)
    unit = np.eye(len(plain)) if basis is None else basis @ basis.T
    for margin in _MARGINS:

        def with_margin(w: Array, step: float, margin: float = margin) -> Array:
            return np.asarray(projection.exact(w - margin * unit) + margin * unit)

        operators = Operators(lambda v, step: np.where(fixed, plain, v), with_margin, None, step=1.0, keep_step=True)
        yield Accelerated().states(operators, Start(plain)), margin / 10


def interior_point(values: Array, fixed: Array, basis: Array | None, options: Options) -> tuple[Array, float]:
    """A matrix with the fixed entries, and its least eigenvalue (on the face); 0 if none was positive."""
    plain = np.where(fixed, values, 0.0)
    if (room := _Room(values, fixed, basis, None).of(plain)) > _CLEAR_ROOM:
        return plain, room
    for states, wanted in _searches(plain, fixed, basis, options):
        termination = _Room(values, fixed, basis, wanted)
        run = drive(states, termination, Options(tol=0.5, max_iter=_SEARCH_STEPS, clock=options.clock))
        if run.interrupted:
            raise KeyboardInterrupt
        if run.assessment is not None and termination.of(run.assessment.x) > 0:
            return run.assessment.x, termination.of(run.assessment.x)
    return plain, 0.0
