"""The stopping test for problems without a certificate: the optimality conditions, in relative terms."""

import math

import numpy as np

from trisplit._checks import Array
from trisplit._errors import NonFiniteError
from trisplit._linalg import dot, norm
from trisplit.methods.splitting import State, splitting_map
from trisplit.methods.steps import local_lipschitz
from trisplit.solver.drift import diagnose_drift
from trisplit.solver.driver import Judge, Verdict
from trisplit.solver.formulation import Candidate, Evidence, finite_part, value_off_domain
from trisplit.solver.options import Options
from trisplit.solver.result import Status
from trisplit.solver.roles import Roles

_TINY = 1e-300


class Optimality(Judge):
    """Passes when, each relative to its own natural size,

    1. the gradient and the subgradients that the proxes give add up to nothing;
    2. the points at which those subgradients hold agree with x;
    3. neither shortfall can move the objective.
    """

    patience = 1.0

    def __init__(
        self, roles: Roles, options: Options, precision: float, curvatures: Array | None, lengths: Array | None
    ) -> None:
        self._roles, self._tol = roles, options.tol
        self._worst_violation = 0.0 if options.warm_start is None else math.inf
        self._precision, self._curvatures = precision, curvatures
        self._lengths = None if lengths is None or lengths.max() < 4 * lengths.min() else lengths
        terms = [piece.term for piece in roles.nonsmooth] + ([] if roles.h is None else [roles.h])
        self._has_value = all(term._has_value for term in terms)
        self._only_constraints = all(term._indicator for term in terms)
        self._first_size: float | None = None
        self._first_value: float | None = None
        self._steepest = 0.0
        self._next_diagnosis = 8
        self._error = math.inf
        self._at_last_diagnosis = math.inf, math.inf

    def assess(self, state: State, final: bool) -> Verdict:
        candidate = state.operators.formulation.candidate(state)
        x, evidence = candidate.x, candidate.evidence
        images = [x if e.piece.K is None else e.piece.K.forward(x) for e in evidence]
        objective, mismatch = self._objective(x, evidence, images)
        size = norm(state.operators.reveal(state.w)) + norm(state.operators.reveal(state.z))
        if self._first_size is None:
            self._first_size = size
        # What rounding in w leaves of x, in x's units.
        noise = 5e-14 * (size + self._pull(candidate, state)) / self._tol
        error = max([self._disagreement(x, e, image, noise) for e, image in zip(evidence, images)], default=0)
        if not self._only_constraints:
            error = max(error, self._imbalance(candidate, objective, mismatch, noise))
        if candidate.rough and error <= self._tol and self._roles.h is not None:
            candidate.gradient = self._roles.h._gradient(x)
            error = max(error, self._imbalance(candidate, objective, mismatch, noise))
        if size < 1e-12 * self._first_size and splitting_map(state.operators, 0 * state.w, state.step).residual == 0:
            error = min(error, size / self._first_size)  # The solution is 0, to which nothing is relative.
        missed = [norm(image - e.point) for e, image in zip(evidence, images) if e.piece.term._constrains]
        violation = max(missed, default=0.0)
        self._worst_violation = max(self._worst_violation, violation)
        if violation > max(0.1 * self._worst_violation, 1e3 * self._precision * size):
            error = max(error, 2 * self._tol)  # It is small beside x, but has not been seen to shrink.
        if objective is not None and not math.isfinite(objective):
            error = math.inf
        self._error = error if error == error else math.inf
        return Verdict(x, objective, None, self._error, violation)

    def _pull(self, candidate: Candidate, state: State) -> float:
        """How far the gradient alone would move x: the scale that remains when x itself is 0."""
        if candidate.gradient is None:
            return 0.0
        return norm(candidate.gradient) * (
            state.step if self._curvatures is None else 1 / float(self._curvatures.max())
        )

    def _objective(self, x: Array, evidence: list[Evidence], images: list[Array]) -> tuple[float | None, float]:
        """The value without constraints, and how much of it hangs on the points not agreeing."""
        mismatch = sum(abs(dot(e.dual, image - e.point)) for e, image in zip(evidence, images))
        if not self._has_value:
            return None, mismatch
        total = 0.0 if self._roles.h is None else self._roles.h._value(x)
        for (piece, point, _), image in zip(evidence, images):
            at_point = finite_part(piece.term, point)
            if at_point == math.inf:  # A user's indicator that is stricter than its own projection.
                at_point = 0.0
            at_x = at_point if image is point else value_off_domain(piece.term, image)
            at_x = at_point if at_x == math.inf else at_x
            total, mismatch = total + at_x, mismatch + abs(at_x - at_point)
        return total, mismatch

    def _disagreement(self, x: Array, evidence: Evidence, image: Array, noise: float) -> float:
        K, miss = evidence.piece.K, image - evidence.point
        if K is None:
            error = norm(miss) / (norm(x) + noise + _TINY)
            if self._lengths is not None:
                size = norm(self._lengths * x) + noise * float(self._lengths.min())
                error = max(error, norm(self._lengths * miss) / (size + _TINY))
        else:
            spread = norm(K.forward(x * np.random.default_rng(0).standard_normal(x.shape)))
            rounding = 10 * self._precision / self._tol
            error = norm(miss) / (norm(image) + (0.1 + rounding) * spread + K.norm * noise + _TINY)
        return 10 * error if evidence.piece.term._constrains else error

    def _imbalance(self, candidate: Candidate, objective: float | None, mismatch: float, noise: float) -> float:
        x, evidence = candidate.x, candidate.evidence
        forces = [e.dual if e.piece.K is None else e.piece.K.adjoint(e.dual) for e in evidence]
        if candidate.gradient is not None:
            forces.append(candidate.gradient)
        if not any(force.any() for force in forces):
            return 0.0 if self._each_term_is_least(evidence) else 1.0
        net = np.asarray(sum(forces))
        # Kᵀ·dual can vanish by cancellation, so its scale is what it would be with random signs.
        rng = np.random.default_rng(0)
        for piece, _, dual in evidence:
            if piece.K is not None:
                mixed = piece.K.adjoint(dual * rng.standard_normal(dual.shape))
                forces.append((0.01 + 10 * self._precision / self._tol) * mixed)
        slopes = [norm(force) for e, force in zip(evidence, forces) if not e.piece.term._constrains]
        self._steepest = max([self._steepest, *slopes])

        root = self._root_curvature(x)
        energy = blur = norm(root * x) ** 2
        if objective is not None:
            # A point far out in the null space of the data must not earn itself a loose test.
            self._first_value = max(abs(objective), energy) if self._first_value is None else self._first_value
            energy, blur = (min(energy, most * max(self._first_value, -objective)) for most in (1e4, 1e14))
        value = 1e-8 * energy if objective is None else abs(objective)
        # Where all forces vanish at the solution, ‖net‖²/curvature must be far below the value instead.
        rounding = 4 * self._precision * math.sqrt(x.size) / self._tol
        floor = 1e-2 * math.sqrt(value + 1e-10 * energy) + rounding * math.sqrt(blur)
        error = 0.0
        for units in (1.0,) if self._lengths is None else (1.0, self._lengths):
            largest = max(norm(force / units) for force in forces)
            floors = floor * float(np.max(root / units)) + 1e-5 * self._steepest / float(np.max(units))
            error = max(error, norm(net / units) / (largest + floors + _TINY))

        if candidate.gradient is not None and candidate.gradient.any():
            # Entry by entry too, so that a few large forces cannot hide an imbalance among the others.
            sizes = np.abs(candidate.gradient[candidate.gradient != 0])
            small = np.partition(sizes, sizes.size // 10)[sizes.size // 10]
            own = sum(map(np.abs, forces)) + floor * root + small + 1e-2 * rounding * float(sizes.max())
            error = max(error, 1e-2 * norm(net / own) / math.sqrt(x.size))

        work = sum(dot(np.abs(force), np.abs(x)) for force in forces)
        scale = value + (1.0 if objective is None else 1e-4) * work + (1e-8 + rounding) * energy
        scale += 1e-8 * self._steepest * norm(x)
        # Rounding in w excuses points that disagree, but not forces: a huge step would excuse anything.
        slope = 0.1 * dot(np.abs(net), np.abs(x)) / (scale + rounding * blur + _TINY)
        return max(error, mismatch / (scale + noise * max(map(norm, forces)) + _TINY) + slope)

    def _root_curvature(self, x: Array) -> Array | float:
        if self._curvatures is not None:
            return np.sqrt(self._curvatures)
        h = self._roles.h
        return 0.0 if h is None else math.sqrt(local_lipschitz(h._gradient, x, self._precision, 2))

    @staticmethod
    def _each_term_is_least(evidence: list[Evidence]) -> bool:
        """Zero subgradients may be an artefact of a step so short that the proxes round it away."""
        try:
            return all(
                norm(piece.term._prox(point, 1e12) - point) <= 1e-6 * norm(point) for piece, point, _ in evidence
            )
        except NonFiniteError:
            return False

    def diagnose(self, state: State, iteration: int) -> tuple[Status, str] | None:
        if iteration < self._next_diagnosis:
            return None
        self._next_diagnosis = 2 * iteration
        (error, residual), self._at_last_diagnosis = self._at_last_diagnosis, (self._error, state.residual)
        if self._error < 0.7 * error and state.residual < 0.7 * residual:  # Progress is not drift.
            return None
        return diagnose_drift(state, min(10 + iteration // 10, 200), self._roles)
