"""Few assets, and none too small: branch and bound over which assets are held.

A node fixes some assets as held and some as not. Its bound is the proved bound of a convex relaxation, so the least
over the open nodes is proved over all choices.
"""

import dataclasses
import heapq
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from trisplit._checks import Array, Labelled, count
from trisplit._errors import InfeasibleError
from trisplit.engines.active_set.pivots import CONFLICT
from trisplit.engines.step import Step
from trisplit.problems.portfolio.goal import Solution, UnboundedError
from trisplit.problems.portfolio.limits import Limits
from trisplit.problems.portfolio.market import Market
from trisplit.solve.driver import Assessment, Termination

NAME = "branch and bound"
_NODES_PER_STEP = 50
_PRUNED = 0.5  # Of tol. A node whose bound is this near the best portfolio is closed.


class Choice(NamedTuple):
    """At most ``most`` weights are not 0, and each of those is at least its ``least`` in size."""

    most: int
    least: Array

    @staticmethod
    def of(market: Market, max_assets: int | None, min_position: Labelled) -> "Choice | None":
        if max_assets is None and min_position is None:
            return None
        least = market.per_asset(0.0 if min_position is None else min_position, "min_position", 0.0)
        if least.min() < 0:
            raise ValueError(f"min_position is a size, so it must not be negative, but holds {least.min():g}")
        return Choice(market.size if max_assets is None else count(max_assets, "max_assets"), least)


class Node(NamedTuple):
    lower: Array
    upper: Array
    is_held: Array  # Whether the asset has taken one of the places.
    bound: float = -math.inf
    near: Solution | None = None  # The parent's.
    is_root: bool = False


# From a node's limits, the node, and the places that are left: the optimum of a relaxation, and whether that has the
# objective itself. ``None`` if no portfolio is left.
Relaxation = Callable[[Limits, Node, int], tuple[Solution, bool] | None]


def _may_be_feasible(limits: Limits, orders: Array) -> bool:
    """Whether the budget, with each other row by itself, can be met within the bounds."""
    spare, room = limits.budget - limits.lower.sum(), limits.upper - limits.lower
    slack = CONFLICT * (1 + abs(limits.budget)) * len(room)
    if not math.isfinite(spare):
        return bool(limits.upper.sum() >= limits.budget - slack)
    if not -slack <= spare <= room.sum() + slack:
        return False
    room = np.minimum(room, max(spare, 0.0))
    for row, order, least, most in zip(limits.rows[1:], orders, limits.least[1:], limits.most[1:]):
        for sign, ranked, limit in (1, order, most), (-1, order[::-1], -least):
            if limit < math.inf:
                taken = np.clip(spare - room[ranked].cumsum() + room[ranked], 0, room[ranked])
                if sign * (row @ limits.lower + row[ranked] @ taken) > limit + slack:
                    return False
    return True


class BranchAndBound(Termination):
    """Best bound first. From each such node it dives, by holding the largest asset, until the node is closed."""

    def __init__(self, limits: Limits, choice: Choice, relaxation: Relaxation, tol: float) -> None:
        self._limits, self._choice, self._relaxation, self._tol = limits, choice, relaxation, tol
        self._orders, self._numbers = np.argsort(limits.rows[1:], axis=1), itertools.count()
        self._open: list[tuple[float, int, Node]] = []
        self._closed = self._current = math.inf  # The least bound of the closed nodes, and that of the one in hand.
        self.best: Solution | None = None
        self.nodes = 0
        self._push(Node(limits.lower, limits.upper, np.zeros(len(limits.lower), bool), is_root=True))

    def _push(self, node: Node) -> None:
        heapq.heappush(self._open, (node.bound, next(self._numbers), node))

    @property
    def _cutoff(self) -> float:
        if self.best is None:
            return math.inf
        return self.best.objective - _PRUNED * self._tol * abs(self.best.objective) - self.best.rounding

    def _tightened(self, node: Node) -> Node | None:
        """With what its decisions imply for the other bounds."""
        least, most = self._choice.least, self._choice.most
        lower = np.where((node.lower > -least) & (node.lower < 0), 0.0, node.lower)
        upper = np.where((node.upper < least) & (node.upper > 0), 0.0, node.upper)
        is_held = node.is_held | (node.lower > 0) | (node.upper < 0)
        lower = np.where(is_held & (lower >= 0), np.maximum(lower, least), lower)
        upper = np.where(is_held & (upper <= 0) & (lower < 0), np.minimum(upper, -least), upper)
        places = most - int(is_held.sum())
        if places == 0:
            lower, upper = np.where(is_held, lower, 0.0), np.where(is_held, upper, 0.0)
        reach = upper[is_held].sum() + np.sort(upper[~is_held])[::-1][: max(places, 0)].sum()
        if places < 0 or (lower > upper).any() or reach < self._limits.budget - CONFLICT * len(lower):
            return None
        return node._replace(lower=lower, upper=upper, is_held=is_held)

    def _asset_to_branch_on(self, node: Node, weights: Array, is_exact: bool) -> int | None:
        sizes = np.abs(weights)
        is_small = (sizes > 0) & (sizes < self._choice.least)
        is_crowded = np.count_nonzero(sizes) > self._choice.most or not is_exact
        wanted = np.where(~node.is_held if is_crowded else is_small, sizes, 0.0)
        wanted = wanted if wanted.any() else sizes * is_small
        return int(wanted.argmax()) if wanted.any() else None

    def _children(self, node: Node, asset: int, weight: float) -> Iterator[Node]:
        """The likeliest comes first."""
        least, low, high = self._choice.least[asset], node.lower[asset], node.upper[asset]
        sides = (
            [(max(low, least), high), (low, min(high, -least))][:: 1 if weight > 0 else -1] if least else [(low, high)]
        )
        for place, side in enumerate([*sides, *[(0.0, 0.0)] * (not node.is_held[asset])]):
            if side[0] <= side[1]:
                lower, upper, is_held = node.lower.copy(), node.upper.copy(), node.is_held.copy()
                (lower[asset], upper[asset]), is_held[asset] = side, place < len(sides)
                yield Node(lower, upper, is_held, node.bound, node.near)

    def _visit(self, given: Node) -> Node | None:
        """The child to go on with, if the node stays open."""
        self.nodes += 1
        if (node := self._tightened(given)) is None:
            return None
        limits = dataclasses.replace(self._limits, lower=node.lower, upper=node.upper, inside=None)
        limits.least, limits.most = limits.least.copy(), limits.most.copy()  # A solve lets them give way by a rounding.
        places = self._choice.most - int(node.is_held.sum())
        try:
            relaxed = self._relaxation(limits, node, places) if _may_be_feasible(limits, self._orders) else None
        except UnboundedError:  # That is the problem's fault only once nothing is left to choose.
            is_open = ~node.is_held & (node.lower < node.upper)
            is_open &= (self._choice.least > 0) | (is_open.sum() > places)
            is_open |= (self._choice.least > 0) & (node.lower < 0) & (node.upper > 0)
            if not is_open.any():
                raise
            return self._branch(node, int(is_open.argmax()), 1.0)
        if relaxed is None:
            return None
        (found, is_exact), bound = relaxed, max(node.bound, relaxed[0].lower if relaxed[0].proved else -math.inf)
        asset = self._asset_to_branch_on(node, found.weights, is_exact)
        if asset is None and (self.best is None or found.objective < self.best.objective):
            self.best = found
        if asset is None or bound >= self._cutoff:
            self._closed = min(self._closed, bound)
            return None
        return self._branch(node._replace(bound=bound, near=found), asset, found.weights[asset])

    def _branch(self, node: Node, asset: int, weight: float) -> Node:
        first, *others = self._children(node, asset, weight)
        for child in others:
            self._push(child)
        return first

    def _step(self) -> Step:
        weights = np.zeros(len(self._limits.lower)) if self.best is None else self.best.weights
        return Step(NAME, weights, weights, 0.0, 1.0, source=self, worth_testing=True)

    def steps(self, is_late: Callable[[], bool]) -> Iterator[Step]:
        while self._open and self._open[0][0] < self._cutoff:
            node: Node | None = heapq.heappop(self._open)[2]
            while node is not None:
                self._current = node.bound
                node = self._visit(node)
                self._current = math.inf if node is None else node.bound
                # The first dive is finished whatever the time, as there is no portfolio before that.
                if self.nodes % _NODES_PER_STEP == 0 or (is_late() and (self.best is not None or node is None)):
                    yield self._step()
        if self.best is None:
            raise InfeasibleError("no choice of assets meets max_assets and min_position beside the other limits")
        yield self._step()

    def solution(self) -> Solution | None:
        if self.best is None:
            return None
        lower = min(self._closed, self._current, self._open[0][0] if self._open else math.inf)
        return dataclasses.replace(self.best, gap=max(self.best.objective - lower, self.best.gap))

    def assess(self, step: Step, final: bool) -> Assessment:
        found = self.solution()
        return Assessment(None, None, None, math.inf) if found is None else found.assessment(self._tol)
