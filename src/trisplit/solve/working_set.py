"""Where most of the answer is 0, solve on a working set of blocks, and check the rest with one product.

Each round solves the same terms, cut down to the set. A proximal gradient step on the whole problem then shows which
other entries violate the KKT conditions, and those that do so most join the set (Massias, Gramfort and Salmon, 2018).
The stopping test sees the whole problem, so a wrong set costs time and nothing else.
"""

import copy
import math
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from trisplit._checks import Array, Shape
from trisplit._linalg import norm
from trisplit.engines.splitting.engine import WarmStart
from trisplit.engines.splitting.map import State
from trisplit.engines.step import Step, second_order_step
from trisplit.linalg.clock import CALL
from trisplit.model.form import PrimalDual
from trisplit.model.problem import Problem
from trisplit.model.roles import Subgradient
from trisplit.solve.iterates import with_gradients
from trisplit.terms.decomposition import blocks_of, restricted
from trisplit.terms.rows import row_lengths

_WORTH_IT = 200 * CALL  # A sweep that is cheaper than this cannot repay a round's set-up.
_FIRST_SIZE = 200  # A smaller set is no quicker. Later sets at most double,
_FEWEST_BLOCKS = 10
_SPARE = 0.2  # and hold at least this share of entries that are 0, in case those start to move.
_NEARLY = 0.9  # An entry that would move under its gradient divided by this is a candidate.
_MOST = 0.5  # Of the entries. With a larger set the whole problem is run.
_PROGRESS = 0.1  # What a round does to the KKT residual, until the set is likely to be the last.
_SETTLED = 1e-2  # It is, once the residual outside the support is this small beside the gradient.
_MARGIN = 0.3  # Of tol: the relative residual at which the stopping test is first run.
_FIRST_BUDGET = 1000  # Steps in a round. It doubles whenever it is used up.
_MOST_ROUNDS = 60  # Then the sets are cycling, or the trouble lies elsewhere.
_SAMPLE = 16  # Entries on which the terms are asked whether they can be cut down.

# The steps on a problem from a start, given the decades by which its residual has to fall, if they are known.
Subsolver: TypeAlias = Callable[[Problem, Array, WarmStart, float | None], Iterator[Step]]


class _Pricing(NamedTuple):
    iterate: PrimalDual
    residual: Array  # Of the KKT conditions, for each entry.
    score: Array  # How near each entry is to moving.
    gradient_scale: float  # On the entries that are not at rest.


def _widened(part: Array, kept: Array, shape: Shape) -> Array:
    whole = np.zeros(shape)
    whole[kept] = part
    return whole


def _on_the_whole(step: Step, kept: Array, shape: Shape) -> Step:
    """A copy of a round's step, whose arrays unscale to the whole variable."""
    whole = copy.copy(step)
    whole.unscale, whole.partial = lambda u: _widened(step.unscale(u), kept, shape), True
    return whole


class _Blocks:
    """The entries that enter a set together: one entry, a group, or a row of a matrix."""

    def __init__(self, problem: Problem) -> None:
        shape, g = problem.form.shape, problem.roles.g
        found = (blocks_of(member, shape) for member in (g.members if g and len(shape) == 1 else ()))
        labels = next((each for each in found if each is not None), None)
        self._labels = None if labels is None else np.unique(labels, return_inverse=True)[1]
        self.count = shape[0] if self._labels is None else int(self._labels.max()) + 1
        self.first_size = max(_FIRST_SIZE * self.count // shape[0], _FEWEST_BLOCKS)
        self.first_size = self.first_size if len(shape) == 1 else max(_FIRST_SIZE // shape[1], 4 * _FEWEST_BLOCKS)

    def lengths(self, values: Array) -> Array:
        if self._labels is not None:
            return np.sqrt(np.bincount(self._labels, values**2))
        return np.abs(values) if values.ndim == 1 else row_lengths(values.reshape(self.count, -1))

    def members(self, is_chosen: Array) -> Array:
        """Their places along the first axis."""
        return np.flatnonzero(is_chosen if self._labels is None else is_chosen[self._labels])


class WorkingSet:
    """Its own steps are the checks of the whole problem. Those of the rounds are marked as partial."""

    name = "working set"

    def __init__(self, problem: Problem, tol: float, subsolver: Subsolver) -> None:
        self._problem, self._form, self._tol, self._subsolver = problem, problem.form, tol, subsolver
        self._outside_g = [index for index in range(len(self._form.atoms)) if index not in problem.in_g]
        self._budget, self._rounds = _FIRST_BUDGET, 0
        self.step_size: float | None = None  # The splitting's latest.

    @staticmethod
    def supports(problem: Problem, x: Array) -> bool:
        """Whether the terms outside g act through rows, and each set has a feasible point."""
        form = problem.form
        if problem.roles.g is None or x.ndim > 2 or form.sweep_cost < _WORTH_IT:
            return False
        blocks, others = _Blocks(problem), [atom for index, atom in enumerate(form.atoms) if index not in problem.in_g]
        return bool(
            np.count_nonzero(blocks.lengths(x)) + 2 * blocks.first_size < _MOST * blocks.count
            and all(atom.smooth or atom.coupling[1] is not None for atom in others)
            and restricted(problem.parts, np.arange(0, len(x), len(x) // _SAMPLE), x.shape) is not None
            and all(
                np.array_equal(a.domain.prox_at(a.image(x), 1.0), a.image(x)) for a in form.atoms if a.term.constrains
            )
        )

    def _priced(self, iterate: PrimalDual) -> _Pricing:
        form, g, x = self._form, self._problem.roles.g, iterate.x
        assert g is not None
        gradient = sum(
            (form.atoms[index].adjoint(iterate.duals[index]) for index in self._outside_g), np.zeros(x.shape)
        )
        scaling = form.column_scaling if g.term.entrywise else float(np.exp(np.log(form.column_scaling).mean()))
        curvature = float(np.max(form.curvature * scaling**2)) or norm(gradient * scaling) / (norm(x / scaling) or 1.0)
        step = scaling**2 / (curvature or 1.0)
        v = x - step * gradient
        moved, near = g.term.prox_at(v, step), g.term.prox_at(x - step * gradient / _NEARLY, step)
        iterate = self._problem.with_subgradients(iterate, [Subgradient(g, moved, (v - moved) / step, step)])
        gradient_scale = norm((gradient * scaling)[(x != 0) | (moved != 0)])
        return _Pricing(iterate, (moved - x) * (scaling / step), np.abs(near) * (scaling / step), gradient_scale)

    def _round(
        self, iterate: PrimalDual, kept: Array, wanted: float, decades: float
    ) -> Generator[Step, None, PrimalDual]:
        shape, atoms = iterate.x.shape, self._form.atoms
        smaller = restricted(self._problem.parts, kept, shape)
        if smaller is None:  # Some term has no entry in the set.
            self._rounds = _MOST_ROUNDS
            return iterate
        problem = Problem(smaller, (len(kept), *shape[1:]))
        problem.form.column_scaling = scaling = self._form.column_scaling[kept]
        # An atom that couples variables keeps its rows. Any other is cut down with x.
        is_whole = [atom.K is not None and (atom.is_large_fit or atom.coupling[1] is not None) for atom in atoms]
        cut = zip(atoms, problem.form.atoms, iterate.duals, is_whole)
        duals = [dual if whole else new.image(old.adjoint(dual)[kept]) for old, new, dual, whole in cut]
        steps, factor = self._subsolver(problem, iterate.x[kept], WarmStart(duals, self.step_size), decades), 0.0
        for count, step in enumerate(steps, 1):
            yield _on_the_whole(step, kept, shape)
            if isinstance(step, State) and step.accepted:
                own_scale = step.operators.formulation.scale
                factor = factor or float(np.mean(scaling if own_scale is None else scaling / own_scale))
                self.step_size, residual = step.step, factor * step.residual / step.step
            else:
                residual = problem.form.kkt_residual(step.iterate) if step.worth_testing else math.inf
            if residual <= wanted or (count >= self._budget and step.accepted):
                break
        self._budget *= 2 if count >= self._budget else 1
        found = with_gradients(problem, step)
        result = PrimalDual(_widened(found.x, kept, shape), list(found.points), list(found.duals))
        for index in (index for index in self._outside_g if not is_whole[index]):
            result.points[index] = atoms[index].image(result.x)
            result.duals[index] = atoms[index].term.gradient_at(result.points[index])
        return result

    def steps(self, x: Array, earlier: WarmStart | None = None) -> Iterator[Step]:
        form, tol, blocks = self._form, _MARGIN * self._tol, _Blocks(self._problem)
        duals = [np.zeros(atom.shape) for atom in form.atoms]
        if earlier is not None and self._problem.prox_duals(earlier.duals) is not None:
            duals, self.step_size = earlier
        images = [atom.image(x) for atom in form.atoms]
        iterate = form.with_gradients(PrimalDual(x, images, duals), images)
        asked = math.inf
        while True:
            iterate, residuals, score, gradient_scale = self._priced(iterate)
            residuals, score = blocks.lengths(residuals), blocks.lengths(score)
            support, residual = blocks.lengths(iterate.x) != 0, norm(residuals)
            is_near = residual <= tol * gradient_scale
            yield second_order_step(self, x, iterate.x, 1.0, iterate, is_near or self._budget > _FIRST_BUDGET)  # type: ignore[arg-type]
            tol = _PROGRESS * residual / (gradient_scale or 1.0) if is_near else tol
            x, count, violating = iterate.x, int(support.sum()), int(np.count_nonzero(residuals[~support]))
            size = count + max(min(2 * violating, max(count, blocks.first_size)), int(_SPARE * count), 1)
            if size > _MOST * blocks.count or self._rounds >= _MOST_ROUNDS or not score.any():
                break
            score[support] = np.inf
            is_kept = np.zeros(blocks.count, bool)
            is_kept[np.argpartition(-score, size)[:size]] = True
            is_kept &= score > 0
            is_last = norm(residuals[~support]) < _SETTLED * gradient_scale and count + violating <= size
            wanted = tol * gradient_scale / 2 if is_last else _PROGRESS * norm(residuals[is_kept])
            # A round measures its residual in its own scaling, so one that fell short is asked for more.
            wanted = asked = min(wanted, _MARGIN * asked) if is_last and not violating else wanted
            self._rounds += 1
            iterate = yield from self._round(
                iterate, blocks.members(is_kept), wanted, math.log10(residual / wanted) if residual * wanted else 1
            )
        yield from self._subsolver(self._problem, x, WarmStart(iterate.duals, None), None)
