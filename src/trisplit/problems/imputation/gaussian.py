"""A joint normal distribution for the columns, fitted around the gaps by expectation and maximisation."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import norm
from trisplit.engines.step import Step
from trisplit.solve.driver import Assessment, Termination, drive
from trisplit.solve.options import Options

_BATCH = 2**21  # Entries of the small matrices that are inverted together.
_SETTLED, _MOST_STEPS = 2e-2, 60  # The change of a correlation, over √shrinkage, that moves no estimate noticeably.


def _batches(gaps: Array) -> Iterator[tuple[Array, Array]]:
    """Rows with the same number of gaps, and the columns of those gaps."""
    counts = gaps.sum(axis=1)
    for count in np.unique(counts[counts > 0]).tolist():
        rows, step = np.flatnonzero(counts == count), max(_BATCH // count**2, 1)
        for part in (rows[start : start + step] for start in range(0, len(rows), step)):
            yield part[:, None], gaps[part].nonzero()[1].reshape(-1, count)


class Gaussian(NamedTuple):
    mean: Array
    covariance: Array

    def expected(self, table: Array) -> tuple[Array, Array]:
        """The table with each gap at its conditional mean, and the sum of the gaps' conditional covariances."""
        gaps, precision, size = np.isnan(table), np.linalg.inv(self.covariance), len(self.mean)
        filled, doubt = np.where(gaps, 0.0, table - self.mean), np.zeros(size**2)
        pulls = filled @ precision
        for rows, columns in _batches(gaps):
            places = size * columns[:, :, None] + columns[:, None]
            spreads = np.linalg.inv(precision.take(places))
            filled[rows, columns] = -np.einsum("rij,rj->ri", spreads, pulls[rows, columns])
            doubt += np.bincount(places.ravel(), spreads.ravel(), size**2)
        return filled + self.mean, doubt.reshape(size, size)

    def fill(self, table: Array) -> Array:
        return self.expected(table)[0]


class _Settled(Termination):
    patience = 0.0

    def assess(self, step: Step, final: bool) -> Assessment:
        return Assessment(step.x, None, None, float(np.abs(step.x - step.w).max()))


def fit_gaussian(table: Array, shrinkage: float, start: Gaussian | None = None) -> Gaussian:
    """For standardised columns. The covariance is drawn towards the identity by this share."""
    size = table.shape[1]

    def steps(packed: Array) -> Iterator[Step]:
        """The EM algorithm (Dempster, Laird and Rubin, 1977), on the mean stacked above the covariance."""
        while True:
            filled, doubt = Gaussian(packed[0], packed[1:]).expected(table)
            filled -= (mean := filled.mean(axis=0))
            covariance = (1 - shrinkage) * (filled.T @ filled + doubt) / len(table) + shrinkage * np.eye(size)
            before, packed = packed, np.vstack([mean, covariance])
            yield Step("EM", before, packed, norm(packed - before), 1.0)

    first = np.vstack(start or (np.zeros(size), np.eye(size)))
    run = drive(steps(first), _Settled(), Options(tol=_SETTLED * shrinkage**0.5, max_iter=_MOST_STEPS))
    if run.interrupted or run.assessment is None:
        raise KeyboardInterrupt
    return Gaussian(run.assessment.x[0], run.assessment.x[1:])
