"""Where most of the answer is 0, solve on a working set of entries, and check the rest with one product.

Each round runs the usual method on the same terms, cut down to the set. A proximal gradient step on the whole problem
then shows which other entries want to move, and those that want to most join the set. The judge sees the whole
problem, so a wrong set costs time and nothing else.
"""

import dataclasses
import functools
import math
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import norm
from trisplit.core.clock import CALL
from trisplit.methods.formulation import Evidence
from trisplit.methods.splitting import Operators, State
from trisplit.newton.finish import Plan
from trisplit.newton.form import Pairs
from trisplit.newton.iteration import newton_state
from trisplit.solver.options import Options
from trisplit.solver.problem import Problem
from trisplit.solver.running import Course, Resume
from trisplit.terms.decomposition import restricted

_WORTH_IT = 200 * CALL  # A sweep that is cheaper than this cannot repay a round's set-up.
_FIRST_SIZE = 200  # A smaller set is no quicker. Later sets at most double,
_SPARE = 0.2  # and hold at least this share of entries that are 0, in case those start to move.
_NEARLY = 0.9  # An entry that would move under its force divided by this is a candidate.
_MOST = 0.5  # Of the entries. With a larger set the whole problem is run.
_PROGRESS = 0.1  # What a round does to the residual, until the set is likely to be the last.
_SETTLED = 1e-2  # It is, once the residual outside the support is this small beside the forces.
_MARGIN = 0.3  # Of tol: the relative residual at which the judge is first asked.
_FIRST_BUDGET = 1000  # Evaluations in a round. It doubles whenever it is used up.
_MOST_ROUNDS = 60  # Then the sets are cycling, or the trouble lies elsewhere.
_SAMPLE = 16  # Entries on which the terms are asked whether they can be cut down.


def suits_a_working_set(problem: Problem, x: Array) -> bool:
    """Whether the terms outside g act through rows, and each set has a feasible point."""
    form = problem.form
    if problem.roles.g is None or x.ndim != 1 or form.sweep_cost < _WORTH_IT:
        return False
    others = [block for index, block in enumerate(form.blocks) if index not in problem.in_g]
    return (
        int(np.count_nonzero(x)) + 2 * _FIRST_SIZE < _MOST * x.size
        and all(block.smooth or block.coupling[1] is not None for block in others)
        and restricted(problem.parts, np.arange(0, x.size, x.size // _SAMPLE), x.size) is not None
        and all(block.term.value_at(block.image(x)) < math.inf for block in form.blocks if block.term.constrains)
    )


class _Check(NamedTuple):
    pairs: Pairs
    move: Array  # Of a proximal gradient step, as a force.
    push: Array  # How near each entry is to moving.
    force: float  # On the entries that are not at rest.


def _widened(vector: Array, kept: Array, size: int) -> Array:
    whole = np.zeros(size)
    whole[kept] = vector
    return whole


class WorkingSets:
    def __init__(self, course: Course, options: Options) -> None:
        self._course, self._problem, self._form, self._options = course, course.problem, course.problem.form, options
        self._outside_g = [index for index in range(len(self._form.blocks)) if index not in self._problem.in_g]
        self._budget, self._rounds, self._size = _FIRST_BUDGET, 0, 0
        self.step: float | None = None

    def describe(self) -> str:
        last = f"{self._size:,} entries" if self._size else "every entry"
        return f"{self._problem.roles.describe()}\nIt ran on {self._rounds} working sets, and last on {last}."

    def _check(self, pairs: Pairs) -> _Check:
        form, g, x = self._form, self._problem.roles.g, pairs.x
        assert g is not None
        force = sum((form.blocks[index].adjoint(pairs.duals[index]) for index in self._outside_g), np.zeros(x.shape))
        units = form.column_units if g.term.entrywise else float(np.exp(np.log(form.column_units).mean()))
        stiffness = float(np.max(form.curvature * units**2)) or norm(force * units) / (norm(x / units) or 1.0) or 1.0
        step = units**2 / stiffness
        v = x - step * force
        moved, near = g.term.prox_at(v, step), g.term.prox_at(x - step * force / _NEARLY, step)
        pairs = self._problem.with_evidence(pairs, [Evidence(g, moved, (v - moved) / step, step)])
        loaded = norm((force * units)[(x != 0) | (moved != 0)])
        return _Check(pairs, (moved - x) * (units / step), np.abs(near) * (units / step), loaded)

    def _round(self, pairs: Pairs, kept: Array, wanted: float, decades: float) -> Generator[State, None, Pairs]:
        smaller = restricted(self._problem.parts, kept, pairs.x.size)
        if smaller is None:  # Some term has no entry in the set.
            self._rounds = _MOST_ROUNDS
            return pairs
        problem, blocks = Problem(smaller, kept.shape), self._form.blocks
        problem.form.column_units = units = self._form.column_units[kept]
        course = Course(problem, self._options)
        # A block that couples variables keeps its rows. Any other is cut down with x.
        same = [block.K is not None and block.coupling[1] is not None for block in blocks]
        cut = zip(blocks, problem.form.blocks, pairs.duals, same)
        duals = [dual if whole else new.image(old.adjoint(dual)[kept]) for old, new, dual, whole in cut]
        factor = float(np.mean(units if course.formulation.scale is None else units / course.formulation.scale))

        @functools.cache
        def view(formulation: object) -> Operators:
            reveal = state.operators.reveal
            return Operators(
                None, None, None, reveal=lambda u: _widened(reveal(u), kept, pairs.x.size), formulation=formulation
            )

        states = course.states(pairs.x[kept], Resume(duals, self.step), Plan(self._options.tol, decades=decades))
        for count, state in enumerate(states, 1):
            yield dataclasses.replace(state, operators=view(state.operators.formulation), partial=True)
            if state.accepted and not state.newton:
                self.step, residual = state.step, factor * state.residual / state.step
            else:
                residual = problem.form.residual(state.v) if state.settled else math.inf
            if residual <= wanted or (count >= self._budget and state.accepted):
                break
        self._budget *= 2 if count >= self._budget else 1
        found = problem.complete_pairs(state)
        result = Pairs(_widened(found.x, kept, pairs.x.size), list(found.points), list(found.duals))
        for index in (index for index in self._outside_g if not same[index]):
            result.points[index] = blocks[index].image(result.x)
            result.duals[index] = blocks[index].term.gradient_at(result.points[index])
        return result

    def states(self, x: Array, earlier: Resume | None) -> Iterator[State]:
        form, tol, checks = self._form, _MARGIN * self._options.tol, Operators(None, None, None)
        duals = [np.zeros(block.shape) for block in form.blocks]
        if earlier is not None and self._problem.piece_duals(earlier.duals) is not None:
            duals, self.step = earlier
        images = [block.image(x) for block in form.blocks]
        pairs = form.with_gradients(Pairs(x, images, duals), images)
        while True:
            pairs, move, push, force = self._check(pairs)
            support, residual = pairs.x != 0, norm(move)
            yield newton_state(checks, x, pairs, 1.0, residual <= tol * force or self._budget > _FIRST_BUDGET)
            tol = _PROGRESS * residual / (force or 1.0) if residual <= tol * force else tol
            x, count, wanting = pairs.x, int(support.sum()), int(np.count_nonzero(move[~support]))
            size = count + max(min(2 * wanting, max(count, _FIRST_SIZE)), int(_SPARE * count), 1)
            if size > _MOST * x.size or self._rounds >= _MOST_ROUNDS or not push.any():
                break
            push[support] = np.inf
            kept = np.sort(np.argpartition(-push, size)[:size])
            kept = kept[push[kept] > 0]
            last = norm(move[~support]) < _SETTLED * force and count + wanting <= size
            wanted = tol * force / 2 if last else _PROGRESS * norm(move[kept])
            self._rounds, self._size = self._rounds + 1, len(kept)
            pairs = yield from self._round(
                pairs, kept, wanted, math.log10(residual / wanted) if residual * wanted else 1
            )
        self._size = 0
        yield from self._course.states(x, Resume(pairs.duals, None), Plan(self._options.tol))
