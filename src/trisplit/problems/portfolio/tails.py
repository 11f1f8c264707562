"""The measures that only the worst periods decide, and the smaller problems that bound them from below."""

import math

import numpy as np
import scipy.sparse

from trisplit._checks import Array, Entries
from trisplit.problems.portfolio.lifting import Hinges, Lifting
from trisplit.problems.portfolio.measures import TIED, Polyhedral

_HEAVY = 2e8  # Flops of one Newton step, from which its dense algebra is most of the time.
_MARGIN = 1.5  # What counts as near the tail: this many times its periods, and those that tie at its edge.
_SAMPLE, _FIRST_CUTS = 150, 16  # The periods and the cuts of a first estimate of the drawdowns.
_NEAR_PEAK = 0.5  # Of the tail's depth. A period less far below its peak may become the peak.
_SHORT_HISTORY = 100  # Periods.


def _largest(values: Array, count: int) -> Array:
    mask = np.zeros(len(values), bool)
    mask[np.argsort(values)[-count:]] = True
    return mask


class Tail(Polyhedral):
    """The mean of the ``count`` largest losses, where ``count`` need not be whole: CVaR, or the worst period."""

    def __init__(self, name: str, returns: Array, benchmark: Array, count: float) -> None:
        super().__init__(returns, benchmark)
        self.name, self.count = name, max(count, 1.0)
        self._hinge = 1 / self.count if self.count > 1 else math.inf
        self._near: int = math.ceil(_MARGIN * (self.count + len(benchmark) / 2))

    def _threshold(self, losses: Array) -> float:
        place = len(losses) - min(math.ceil(self.count), len(losses))
        return float(np.partition(losses, place)[place])

    def _value(self, losses: Array) -> float:
        threshold = self._threshold(losses)
        return threshold + float(np.maximum(losses - threshold, 0).sum()) / self.count

    def _slopes(self, losses: Array) -> Array:
        excess, slack = losses - self._threshold(losses), TIED * np.abs(losses).max()
        beyond, tied = excess > slack, np.abs(excess) <= slack
        return np.asarray((beyond + tied * (self.count - beyond.sum()) / tied.sum()) / self.count)

    def hinges(self, lifting: Lifting) -> Hinges:
        threshold = lifting.variables(1)
        rows = {0: self.losses, threshold: np.full((self.periods, 1), -1.0)}
        return Hinges(threshold, rows, self.losses @ self.benchmark, self._hinge)

    @property
    def suits_a_working_set(self) -> bool:
        """Whether a few periods are so much quicker than all that it pays to solve several times."""
        return self.periods > 3 * self._near and self.losses.size * len(self.benchmark) > _HEAVY

    def sampled(self) -> "Tail":
        """An estimate from evenly spread periods."""
        stride = self.periods // self._near
        return Tail(self.name, -self.losses[::stride], self.benchmark, self.count / stride)

    def on(self, periods: Array) -> "Tail":
        """A lower bound, which is exact for a portfolio whose critical periods are among these."""
        return Tail(self.name, -self.losses[periods], self.benchmark, self.count)

    def critical(self, weights: Array) -> Array:
        """A mask of the periods in or near the tail."""
        return _largest(self.losses @ (weights - self.benchmark), self._near)


def _picking(columns: Array, width: int) -> Entries:
    return scipy.sparse.csr_array((np.ones(len(columns)), columns, np.arange(len(columns) + 1)), (len(columns), width))


class Drawdown(Tail):
    """The same mean, of the falls of the running sum of returns from its peak: CDaR.

    ``kept`` masks the periods that may be peaks, those at which the peak is brought up to date, and those whose
    falls count. Keeping fewer than all gives a lower bound.
    """

    def __init__(self, name: str, returns: Array, benchmark: Array, count: float, kept: Array | None = None) -> None:
        super().__init__(name, returns, benchmark, count)
        peaks, cuts, troughs = np.ones((3, self.periods), bool) if kept is None else kept
        self._cuts, self._troughs = np.union1d(np.flatnonzero(cuts), 0), np.flatnonzero(troughs)
        self._peaks = np.union1d(np.flatnonzero(peaks[: self._cuts[-1] + 1]), 0)
        self._last_cut = self._cuts.searchsorted(self._troughs, "right") - 1

    def _falls(self, losses: Array) -> Array:
        total, at_peaks = np.cumsum(losses), np.zeros(self.periods)
        at_peaks[self._peaks] = np.minimum(total[self._peaks], 0)
        highest = np.minimum.accumulate(at_peaks)[self._cuts[self._last_cut]]
        return np.asarray(np.maximum(total[self._troughs] - highest, 0))

    def _value(self, losses: Array) -> float:
        return super()._value(self._falls(losses))

    def _slopes(self, losses: Array) -> Array:
        """A period's loss counts in every later drawdown, until the next peak."""
        falls, places = self._falls(losses), np.arange(self.periods + 1)
        later = np.append(np.cumsum(super()._slopes(falls)[::-1])[::-1], 0)
        next_peak = np.minimum.accumulate(np.where(np.append(falls, 0) == 0, places, self.periods)[::-1])[::-1]
        return np.asarray((later - later[next_peak])[:-1])

    def hinges(self, lifting: Lifting) -> Hinges:
        count, totals = len(self._cuts), np.cumsum(self.losses, axis=0)
        threshold, peaks = lifting.variables(1, lower=0.0), lifting.variables(count, lower=0.0)
        gains, falls = -totals[self._peaks], totals[self._troughs]
        lifting.at_most(
            {0: gains, peaks: -_picking(self._cuts.searchsorted(self._peaks), count)}, gains @ self.benchmark
        )
        if count > 1:
            lifting.at_most({peaks: _picking(np.arange(count - 1), count) - _picking(np.arange(1, count), count)}, 0.0)
        rows = {0: falls, threshold: np.full((len(falls), 1), -1.0), peaks: _picking(self._last_cut, count)}
        return Hinges(threshold, rows, falls @ self.benchmark, self._hinge)

    @property
    def suits_a_working_set(self) -> bool:
        """A long chain of peaks takes more steps, as well as dearer ones."""
        return self.periods > _SHORT_HISTORY

    def sampled(self) -> Tail:
        stride, places = math.ceil(self.periods / _SAMPLE), np.arange(self.periods)
        kept = np.array([places % every == 0 for every in (stride, self.periods // _FIRST_CUTS, stride)])
        return Drawdown(self.name, -self.losses, self.benchmark, self.count / stride, kept)

    def on(self, periods: Array) -> Tail:
        return Drawdown(self.name, -self.losses, self.benchmark, self.count, periods)

    def critical(self, weights: Array) -> Array:
        """The deep falls, the periods that are nearly the peaks before them, and a cut between the two."""
        losses = self.losses @ (weights - self.benchmark)
        falls, total = self._falls(losses), np.cumsum(losses)
        troughs, tail = _largest(falls, self._near), _largest(falls, math.ceil(self.count))
        episodes, ahead = np.cumsum(falls == 0), np.maximum.accumulate(total[::-1])[::-1] - total
        cuts, depth = np.zeros(self.periods, bool), falls[tail].min()
        for deep in map(np.flatnonzero, (troughs, tail)):
            cuts[deep[np.unique(episodes[deep], return_index=True)[1]]] = True
        peaks = (falls <= _NEAR_PEAK * depth) & (ahead >= _NEAR_PEAK * depth)
        return np.array([peaks, cuts, troughs])
