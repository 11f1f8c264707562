"""Means and a covariance from every observed return, by maximum likelihood under a normal distribution.

Where assets only begin late, each is regressed on those before it over its own history (Stambaugh, 1997). Any other gap
is replaced by its conditional moments, and the regressions are repeated: the EM algorithm.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from trisplit._checks import Array
from trisplit._errors import DataWarning, warn
from trisplit.engines.step import Step
from trisplit.solve.driver import Assessment, Termination, drive
from trisplit.solve.options import Options
from trisplit.solve.result import Status

_SETTLED, _MOST_STEPS = 1e-9, 2000  # The change of a correlation.
_FEWEST_SHARED = 3  # Rows, without which two assets have no correlation.


class _Settled(Termination):
    patience = 0.0

    def assess(self, step: Step, final: bool) -> Assessment:
        return Assessment(step.x, None, None, step.residual)


class _Histories:
    """The columns are in order of their first row. The first is all ones, so second moments hold the means too."""

    def __init__(self, table: Array) -> None:
        is_seen = ~np.isnan(table)
        self._widths = np.maximum.accumulate(table.shape[1] - is_seen[:, ::-1].argmax(axis=1))  # Listed so far.
        patterns, places = np.unique(np.column_stack([self._widths, is_seen]), axis=0, return_inverse=True)
        self._groups = []
        for place, pattern in enumerate(patterns):
            seen = np.flatnonzero(pattern[1:])
            rows = table[places.ravel() == place][:, seen]
            self._groups.append((int(pattern[0]), seen, rows.T @ rows))

    def _sums(self, moments: Array) -> Iterator[tuple[int, Array]]:
        """For each width, from the widest: the expected sums of products over the rows that are at least so wide."""
        total = np.zeros(moments.shape)
        for place, (width, seen, sums) in reversed(list(enumerate(self._groups))):
            if len(seen) == width:
                total[:width, :width] += sums
            else:
                own = moments[:width, :width]
                slopes = np.linalg.lstsq(own[np.ix_(seen, seen)], own[seen])[0]
                total[:width, :width] += slopes.T @ sums @ slopes + sums[0, 0] * (own - own[:, seen] @ slopes)
            if not place or self._groups[place - 1][0] < width:
                yield width, total[:width, :width] / total[0, 0]

    def improved(self, moments: Array) -> Array:
        result, known = np.eye(len(moments)), 1
        for width, own in reversed(list(self._sums(moments))):
            old, new = slice(known), slice(known, width)
            slopes = np.linalg.lstsq(own[old, old], own[old, new])[0]
            result[old, new] = result[old, old] @ slopes
            result[new, old] = result[old, new].T
            result[new, new] = own[new, new] - own[new, old] @ slopes + slopes.T @ result[old, new]
            known = width
        return (result + result.T) / 2


def _check_overlaps(is_seen: Array, names: Sequence[str]) -> None:
    """With too short a history a regression fits exactly, and would invent a riskless portfolio."""
    counts = is_seen.sum(axis=0)
    as_long = len(counts) - np.searchsorted(np.sort(counts), counts)
    for asset in np.flatnonzero((counts <= as_long) & (counts < len(is_seen)))[:1]:
        raise ValueError(
            f"{names[asset]} has {counts[asset]} return(s), too few to relate it to the {as_long[asset] - 1} asset(s) "
            "with as many or more; leave it out"
        )
    gappy = np.flatnonzero(counts < len(is_seen))
    shared = is_seen[:, gappy].T.astype(float) @ is_seen[:, gappy]
    for first, second in gappy[np.argwhere(np.triu(shared < _FEWEST_SHARED, 1))[:1]]:
        warn(f"{names[first]} and {names[second]} hardly overlap, so their correlation is a guess", DataWarning)


def estimated_moments(returns: Array, names: Sequence[str], options: Options) -> tuple[Array, Array]:
    """With no gap they are the sample mean and covariance."""
    returns = returns[~np.isnan(returns).all(axis=1)]
    is_seen = ~np.isnan(returns)
    starts = is_seen.argmax(axis=0)
    _check_overlaps(is_seen, names)
    order, centres, scales = np.argsort(starts, kind="stable"), np.nanmean(returns, axis=0), np.nanstd(returns, axis=0)
    standard = (returns - centres) / np.where(scales > 0, scales, 1)
    histories = _Histories(np.column_stack([np.ones(len(returns)), standard[:, order]]))

    def steps(moments: Array) -> Iterator[Step]:
        while True:
            before, moments = moments, histories.improved(moments)
            yield Step("EM", before, moments, float(np.abs(moments - before).max()), 1.0)

    run = drive(steps(np.eye(len(order) + 1)), _Settled(), Options(None, _SETTLED, _MOST_STEPS, clock=options.clock))
    if run.interrupted or run.assessment is None:
        raise KeyboardInterrupt
    if run.status is not Status.CONVERGED:
        warn("the estimates from the returns with gaps had not settled; some assets overlap very little", DataWarning)
    places = np.argsort(order) + 1
    means = run.assessment.x[0, places]
    covariance = run.assessment.x[np.ix_(places, places)] - np.outer(means, means)
    return centres + scales * means, covariance * np.outer(scales, scales) * len(returns) / (len(returns) - 1)
