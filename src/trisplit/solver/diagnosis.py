"""Telling a problem with no solution from a slow one, by solving for a certificate that the check accepts.

Infeasibility: multipliers with Σ Kᵢᵀyᵢ = 0 whose support functions add up to less than 0 (Farkas). That is a positive
lower bound for the constraints alone. Unboundedness: a feasible point, and a direction that meets every constraint
and along which the terms' recession functions add up to less than 0.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from trisplit._checks import Array
from trisplit._errors import NonFiniteError
from trisplit._linalg import dot, norm
from trisplit.check import claims
from trisplit.check.bounds import Multiplier, primal, rounding_of_rows
from trisplit.core.derivatives import Derivative
from trisplit.core.linear_maps import LinearMap
from trisplit.methods.splitting import State
from trisplit.newton.block import Block
from trisplit.newton.choice import Algebra
from trisplit.newton.form import Form, Pairs
from trisplit.newton.iteration import Newton
from trisplit.solver.bound import Bounder
from trisplit.solver.driver import Judge, Verdict, drive
from trisplit.solver.options import Options
from trisplit.solver.reading import oversize, primal_residual
from trisplit.solver.restoration import Restoration
from trisplit.solver.result import Status
from trisplit.terms.calculus import Parabola
from trisplit.terms.decomposition import recession_atoms
from trisplit.terms.limits import Ramps, origin

_FIRST_REVIEW = 50  # Iterations; each later review waits for twice as many.
_WITHOUT_FINISH = 400  # A search costs as much as the finish, so it waits this long for the finish to have a turn.
_PROGRESS = 0.5  # A run whose error has fallen by this much between reviews is left alone.
_UNDER_WAY = 1e-2  # So is one whose error is well below this at the first review.
_GROWTH, _RUNAWAY = 3, 1e10  # Unless x has grown by the first factor. By the second, it is reviewed at once.
_LEAST_STEPS = 100  # That a search for a certificate may take, if they are cheap.
_CHEAP_SWEEP, _DEAR_STEP = 1e-3, 50  # Seconds. Beyond, a step of the search costs about this many iterations.
_NEAR = 1e-7  # A relative primal residual at which a point is worth making feasible.
TOUCHING = 10  # Times the rounding of the rows: sets that are closer may have been meant to touch.
_CLEAR_SLOPE = 1e3  # Times its rounding: a slope along a ray that no cancelling multipliers could account for.
_LARGEST_WITNESS = 1e10  # Times what the constraints ask of x. A larger point meets any rows to their rounding.
_NO_RAY = 1e-12  # Of the longest direction tried.
_FAR = 1e6, 1e9  # In multiples of x: where a function that is known only by its gradient has its slope taken.


@dataclass
class Finding:
    status: Status
    cause: str
    multipliers: Sequence[Multiplier] = ()
    ray: Array | None = None
    x: Array | None = None


class _Search(Judge):
    """Judges a Newton run on a problem derived from the user's. An error of 0 ends it."""

    def __init__(self, blocks: list[Block], like: Form, options: Options) -> None:
        self.form, self._options = Form(blocks, like.shape), options
        self.algebra = Algebra(self.form, options.clock)
        self._restoration, self._next_restoration = Restoration(self.algebra), _NEAR

    def run(self, x: Array, steps: int) -> bool:
        """Whether it came to an end."""
        blocks = self.form.blocks
        points = [block.image(x) if block.smooth else block.term.prox_at(block.image(x), 1.0) for block in blocks]
        start = self.form.with_gradients(Pairs(x, points, [np.zeros(block.shape) for block in blocks]))
        quiet = dataclasses.replace(self._options, max_iter=steps, callback=None, progress=False)
        run = drive(Newton(self.algebra, start).states(), self, quiet)
        if run.interrupted:
            raise KeyboardInterrupt
        return run.verdict is not None and run.verdict.error == 0

    def _feasible_near(self, pairs: Pairs) -> Array | None:
        residual = primal_residual(self.form, pairs.x, [block.image(pairs.x) for block in self.form.blocks])
        if residual > self._next_restoration:
            return None
        self._next_restoration = max(_PROGRESS * residual, rounding_of_rows(self.form.blocks[0]))
        x, excess = self._restoration.restored(pairs)
        return x if excess <= 1 else None


def _ended(x: Array, has_ended: bool) -> Verdict:
    return Verdict(x, None, None, 0.0 if has_ended else 1.0)


class _ConstraintsAlone(_Search):
    """It ends with a ``point`` or with Farkas' ``multipliers``."""

    def __init__(self, form: Form, options: Options) -> None:
        self._original = form
        super().__init__([b.with_term(b.domain) for b in form.blocks if b.term.constrains], form, options)
        self._bounder = Bounder(self.algebra)
        self.point: Array | None = None
        self.multipliers: list[Multiplier] = []

    def assess(self, state: State, final: bool) -> Verdict:
        pairs = state.v
        self.point = self._feasible_near(pairs)
        if self.point is not None and oversize(self.form, self.point) > _LARGEST_WITNESS:
            self.point = None
        if self.point is None:
            self.multipliers = self._certificate(pairs)
        return _ended(pairs.x, self.point is not None or bool(self.multipliers))

    def _rounding(self, x: Array, multipliers: Sequence[Multiplier]) -> float:
        """What the rows' rounding at x is worth to a certificate."""
        blocks, ties = self.form.blocks, self.form.ties
        tied = ties.sizes([block.image(x) for block in blocks]) if any(map(ties.covers, range(len(blocks)))) else {}
        sizes = [block.image_magnitude(x) + tied.get(index, 0.0) for index, block in enumerate(blocks)]
        return sum(rounding_of_rows(b) * dot(np.abs(each.y), size) for b, each, size in zip(blocks, multipliers, sizes))

    def _certificate(self, pairs: Pairs) -> list[Multiplier]:
        misses = sum(dot(y, b.image(pairs.x) - p) for b, y, p in zip(self.form.blocks, pairs.duals, pairs.points))
        if not misses > TOUCHING * self._rounding(pairs.x, [Multiplier(y) for y in pairs.duals]):
            return []
        bound = self._bounder.bound(pairs, _PROGRESS * misses, True)
        if not bound.value > 0 or not bound.value > TOUCHING * self._rounding(pairs.x, bound.multipliers):
            return []
        # A power of two brings them near 1, and changes no digit.
        factor = 2.0 ** -math.frexp(max(float(np.abs(each.y).max()) for each in bound.multipliers))[1]
        found = (each._replace(y=factor * each.y) for each in bound.multipliers)
        multipliers = [
            next(found) if b.term.constrains else Multiplier(np.zeros(b.shape)) for b in self._original.blocks
        ]
        is_refused = bool(claims.infeasibility(self._original.blocks, multipliers).fault)
        self._bounder.estimates_rounding &= not is_refused
        return [] if is_refused else multipliers


class _InsideTheBarriers(_Search):
    """A barrier is infinite on the edge of its domain, so this minimises the constraining terms plus ½‖x − start‖²."""

    def __init__(self, form: Form, start: Array, options: Options) -> None:
        self._original, units = form, form.column_units
        pull = Parabola(1 / (units * (norm(start / units) or 1.0)) ** 2, start)
        super().__init__([*(b for b in form.blocks if b.term.constrains), Block(pull, None, form.shape)], form, options)
        self.point: Array | None = None

    def assess(self, state: State, final: bool) -> Verdict:
        x = self._feasible_near(state.v)
        self.point = x if x is not None and primal(self._original.blocks, x, 0.0).is_feasible else None
        return _ended(state.v.x, self.point is not None)


class _AtInfinity(_Search):
    """Minimise the recession function plus ½‖d‖². The answer is 0 unless there is a ``ray``."""

    def __init__(self, form: Form, pairs: Pairs, options: Options) -> None:
        self._original, self._x, units = form, pairs.x, form.column_units
        self._known: list[Block] = []
        self._opaque: list[Block] = []
        modelled = []
        for block, point in zip(form.blocks, pairs.points):
            if (atoms := recession_atoms(block)) is None:
                self._opaque.append(block)
                modelled += _quadratic_model(block, point)
            else:
                self._known += map(Block.of, atoms)
        slopes = norm(Form([*self._known, *modelled], form.shape).costs * units) or form.force(pairs) or 1.0
        pull = Block(Parabola(slopes / units**2), None, form.shape)
        super().__init__([*self._known, *modelled, pull], form, options)
        self.form.column_units = units
        self.is_provable = not self._opaque and all(block.term.has_value for block in self._known)
        self._longest = 1.0
        self.ray: Array | None = None

    def assess(self, state: State, final: bool) -> Verdict:
        length = norm(state.v.x / self.form.column_units)
        self._longest = max(self._longest, length)
        if length <= _NO_RAY * self._longest:
            return _ended(state.v.x, True)
        ray = self._feasible_near(state.v)
        if ray is not None and ray.any() and self._descends(ray / norm(ray), state.v):
            self.ray = ray / norm(ray)
        return _ended(state.v.x, self.ray is not None)

    def _descends(self, ray: Array, pairs: Pairs) -> bool:
        slope, rounding = claims.slope_at_infinity([block for block in self._known if block.term.has_value], ray)
        # The rest are estimates, for terms that give too little for a proof.
        guesses = [dot(y, block.image(ray)) for block, y in zip(self._known, pairs.duals) if not block.term.has_value]
        units = self.form.column_units
        stride = (norm(self._x / units) + 1) / norm(ray / units) * ray
        for block in self._opaque:
            near, far = (dot(block.term.gradient_at(block.image(self._x + k * stride)), block.image(ray)) for k in _FAR)
            guesses.append(far + abs(far - near))  # A slope that is still rising may yet reach 0.
        rounding += rounding_of_rows(self.form.blocks[-1]) * sum(map(abs, guesses))
        return slope + sum(guesses) < -_CLEAR_SLOPE * rounding


def _quadratic_model(block: Block, point: Array) -> list[Block]:
    """A smooth term is taken to be linear along its Hessian's null space, and to rise everywhere else."""
    hessian, slope = Derivative.of(block.term.hessian_at(point), block.shape), block.term.gradient_at(point)
    curved = LinearMap(hessian, hessian, block.shape, block.shape).after(block.K)
    return [block.with_term(Ramps(slope, slope)), Block(origin(), curved, block.variable, _DIFFERENCED)]


_DIFFERENCED = 1e-8  # The precision of a Hessian that comes from finite differences.


class Diagnosis:
    def __init__(self, form: Form, options: Options, feasible: bool) -> None:
        """An iterate never shows that the problem is ``feasible``, as any miss is small beside one that ran away."""
        self._form, self._options = form, options
        self._feasible = feasible or not any(block.term.constrains for block in form.blocks)
        self.bounded, self._finish_seen = False, options.method is not None
        self._feasible_point: Array | None = None
        self._finding: Finding | None = None
        self._review, self._searches_left = _FIRST_REVIEW, 2
        self._error, self._error_before = math.inf, _UNDER_WAY
        self._size = self._size_before = 0.0
        self._least_size, self._has_run_away, self._ray_is_sought = math.inf, False, False
        self.has_stalled = self._has_been_reviewed = False

    def note(self, verdict: Verdict) -> None:
        """Any error is small beside an x that has run away, so that counts as no progress."""
        size = norm(verdict.x)
        self._size, self._least_size = size, min(self._least_size, size) if size else self._least_size
        self._has_run_away |= size > _RUNAWAY * self._least_size
        self._error = min(self._error, verdict.error)

    def seek_ray(self, pairs: Pairs) -> None:
        """Before a bound is believed whose rounding could hide a slope. The next review reports any finding."""
        if not self._ray_is_sought:
            self._ray_is_sought = True
            with contextlib.suppress(NonFiniteError):
                self._finding = self._finding or self._no_solution(pairs, _LEAST_STEPS)

    def seek_contradiction(self, x: Array) -> bool:
        """Before a point is accepted, or after it could not be made feasible. The next review reports any finding."""
        if self._searches_left and not (self._feasible or self._finding):
            self._searches_left -= 1
            with contextlib.suppress(NonFiniteError):
                self._finding = self._infeasible(x, _LEAST_STEPS)
        return self._finding is not None

    def review(self, current: Callable[[], Pairs], iteration: int, newton: bool) -> Finding | None:
        self._finish_seen |= newton
        if self._finding or not (self._finish_seen or self._has_run_away or iteration >= _WITHOUT_FINISH):
            return self._finding
        has_run_away = self._has_run_away and not self._has_been_reviewed and not (self.bounded and self._feasible)
        if iteration < self._review and not has_run_away:
            return None
        has_grown, self._size_before = self._size > _GROWTH * (self._size_before or math.inf), self._size
        self.has_stalled = self._has_run_away or has_grown or not self._error < _PROGRESS * self._error_before
        self._review, self._error_before = max(2 * iteration, _FIRST_REVIEW), min(self._error, _UNDER_WAY)
        steps = max(_LEAST_STEPS, iteration) if self._form.sweep_cost < _CHEAP_SWEEP else iteration // _DEAR_STEP
        if self.has_stalled and steps and not (self.bounded and self._feasible):
            self._has_been_reviewed = True
            with contextlib.suppress(NonFiniteError):  # The search went where the iterates never would.
                self._finding = self._no_solution(current(), steps)
        return self._finding

    def _no_solution(self, pairs: Pairs, steps: int) -> Finding | None:
        finding = None if self._feasible else self._infeasible(pairs.x, steps)
        return finding or (self._unbounded(pairs, steps) if self._feasible and not self.bounded else None)

    def _infeasible(self, x: Array, steps: int) -> Finding | None:
        """Seeks a certificate or a feasible point from 0, and failing both, a certificate from x."""
        finding = self._searched(np.zeros_like(x), steps)
        return finding if finding or self._feasible or not x.any() else self._searched(x, steps)

    def _searched(self, x: Array, steps: int) -> Finding | None:
        search = _ConstraintsAlone(self._form, self._options)
        search.run(x, steps)
        if search.point is not None and not x.any():
            self._feasible, self._feasible_point = True, search.point
        if not search.multipliers:
            return None
        names = " and ".join(repr(block) for block, each in zip(self._form.blocks, search.multipliers) if each.y.any())
        cause = f"Infeasible: no point lies in {names}. Relax a constraint; dual(term) is each one's part of the proof"
        return Finding(Status.INFEASIBLE, cause, search.multipliers)

    def _unbounded(self, pairs: Pairs, steps: int) -> Finding | None:
        search = _AtInfinity(self._form, pairs, self._options)
        has_ended = search.run(np.zeros(self._form.shape), steps)
        if search.ray is None:
            self.bounded = has_ended
            return None
        x = np.zeros(self._form.shape) if self._feasible_point is None else self._feasible_point
        if self._feasible_point is not None and not primal(self._form.blocks, x, 0.0).is_feasible:
            inside = _InsideTheBarriers(self._form, x, self._options)
            inside.run(x, steps)
            if inside.point is None:
                return None
            x = inside.point
        cause = (
            "Diverged: the objective is unbounded below (or the inclusion has no zero) along the direction `ray`. "
            "Add a constraint or a penalty"
        )
        if not search.is_provable:
            cause += ". This is no proof: a term lacks its prox or value, so its slope far out is an estimate"
        return Finding(Status.DIVERGED, cause, ray=search.ray, x=x)
