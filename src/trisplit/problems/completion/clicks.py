"""Clicks: each item's column is a ridge regression on the others' (EASE; Steck, 2019).

The minimiser of ½‖X − XB‖² + ½·penalty·‖B‖² with a zero diagonal is Bᵢⱼ = Mᵢⱼ/(1 − Mⱼⱼ), where M = TTᵀ and
T = V·√(e/(e + penalty)) for the eigenvalues e and the eigenvectors V of XᵀX. So one decomposition serves every penalty,
and a large catalogue keeps only its leading part.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from trisplit._checks import Array, Entries
from trisplit._errors import DataWarning, warn
from trisplit._linalg import DOUBLE, ROUNDING, dot, eigh
from trisplit.engines.step import Step
from trisplit.linalg.clock import DENSE_FLOP, Clock
from trisplit.problems.completion.axis import Axis, Expectation
from trisplit.problems.completion.fitted import BATCH, Fitted
from trisplit.problems.completion.observations import Cells, Observations, identifiers_of
from trisplit.problems.completion.priors import leading_triplets
from trisplit.solve.driver import Assessment, Run, Termination, drive
from trisplit.solve.options import Options
from trisplit.solve.result import Status

PRIOR, NAME = "clicks", "eigendecomposition"
_LARGEST_GRAM = 5000  # Rows of a matrix that is decomposed whole.
_LARGEST_FACTOR = 2**25  # Entries of T, and of the users' factors while the leading part is found.
_RANKS = 32, 500  # Of that part.
_NEGLIGIBLE = 1e-10  # Of the largest eigenvalue.
_HELD_OUT, _MOST_USERS, _TOP = (
    0.15,
    3000,
    50,
)  # The share of the clicks; and NDCG is of so many items, for so many users.
_LOWEST, _RATIO = 4.0, 2.0  # Of the penalties that are tried. They end at the largest eigenvalue.
_FEWEST = 200  # Held-out clicks, without which the penalty is only a typical one.


class ClickPoint(NamedTuple):
    """One fit of the search that chose the penalty for clicks."""

    penalty: float
    ndcg: float  # On the held-out clicks.
    rank: int


class Clicked(Fitted):
    """T is ``known_tastes``. A user has no factors, so a new one is served from the clicks alone."""

    @functools.cached_property
    def _own(self) -> Array:
        """The diagonal of M."""
        return np.asarray(np.einsum("ij,ij->i", self.tastes(), self.tastes(), dtype=float))

    def grid(self, i: Array, j: Array) -> Array:
        clicks, known = self.pattern(i), np.maximum(j, 0)
        sums = (clicks @ self.tastes()) @ (self.tastes() if is_every(j, len(self._own)) else self.tastes()[known]).T
        scores = (sums - clicks[:, known].toarray() * self._own[known]) / (1 - self._own[known])
        scores[np.diff(clicks.indptr) == 0] = self.popularity[known] / len(self.rows.biases)
        return np.asarray(scores * (j >= 0))

    def at(self, i: Array, j: Array) -> Array:
        users, places = np.unique(i, return_inverse=True)
        values, places, step = np.zeros(i.size), places.ravel(), max(BATCH // len(self._own), 1)
        for start in range(0, len(users), step):
            wanted = np.flatnonzero((start <= places) & (places < start + step))
            items, columns = np.unique(j.ravel()[wanted], return_inverse=True)
            values[wanted] = self.grid(users[start : start + step], items)[places[wanted] - start, columns]
        return values.reshape(i.shape)[()]

    def rankings(self, i: Array) -> tuple[Array, Array, Array]:
        scores = self.grid(i, np.arange(len(self._own)))
        return scores, scores, scores


def is_every(places: Array, size: int) -> bool:
    return len(places) == size and bool((places == np.arange(size)).all())


class _Spectrum(NamedTuple):
    values: Array
    vectors: Array
    is_whole: bool
    squared_norm: float  # Of XᵀX, or of its leading part.
    is_hurried: bool = False  # Whether the time limit made it smaller or rougher.

    @staticmethod
    def of(cells: Cells, clock: Clock) -> "_Spectrum":
        X, (users, items) = cells.sparse(cells.values), cells.shape
        is_large = min(cells.shape) > min(_LARGEST_GRAM, _LARGEST_FACTOR // items)
        if is_large or clock.remaining() < _seconds(min(cells.shape)):
            rank = int(np.clip(_LARGEST_FACTOR // max(cells.shape), *_RANKS)) if clock.remaining() > 0 else 1
            roots, vectors = leading_triplets(cells, cells.values, rank, clock)
            return _Spectrum(roots**2, vectors, False, float(np.sum(roots**4)), not is_large or clock.remaining() <= 0)
        gram = (X @ X.T if users < items else X.T @ X).toarray()
        values, vectors = eigh(gram)
        kept = values > _NEGLIGIBLE * values[-1]
        values, vectors = values[kept], vectors[:, kept]
        return _Spectrum(values, X.T @ (vectors / np.sqrt(values)) if users < items else vectors, True, dot(gram, gram))

    def tastes(self, penalty: float) -> Array:
        return np.asarray(self.vectors * np.sqrt(self.values / (self.values + penalty)), np.float32)


def _seconds(side: int) -> float:
    return 10 * DENSE_FLOP * side**3


def _model(cells: Cells, identifiers: tuple[Array, Array], penalty: float, tastes: Array) -> Clicked:
    rows, columns = (
        Axis(names, np.zeros(size), np.zeros((size, 0)), Expectation.plain(others, 0))
        for names, size, others in zip(identifiers, cells.shape, cells.shape[::-1])
    )
    rank = tastes.shape[1]
    return Clicked(
        PRIOR, penalty, rank, None, False, 0.0, 0.0, rows, columns, cells.starts, cells.columns, True, tastes
    )


def _ndcg(model: Clicked, users: Array, held: Entries) -> float:
    gains, total = 1 / np.log2(np.arange(2, _TOP + 2)), 0.0
    for user, best, _, _ in model.best_columns(users, _TOP, "relevance"):
        wanted = held.indices[held.indptr[user] : held.indptr[user + 1]]
        total += gains[: len(best)][np.isin(best, wanted)].sum() / gains[: len(wanted)].sum()
    return total / len(users)


def _chosen_penalty(cells: Cells, clock: Clock) -> tuple[float, list[ClickPoint]]:
    """From the highest penalty down, until the held-out clicks are plainly ranked worse."""
    rng, typical = np.random.default_rng(0), _LOWEST * len(cells.values) / cells.shape[1]
    is_held = rng.random(len(cells.values)) < _HELD_OUT
    train, test = cells.subset(~is_held), cells.subset(is_held)
    users = np.flatnonzero((train.counts[0] > 0) & (test.counts[0] > 0))
    if test.counts[0][users].sum() < _FEWEST or clock.remaining() < 2 * _seconds(min(*cells.shape, _LARGEST_GRAM)):
        return typical, []
    spectrum, path = _Spectrum.of(train, clock), list[ClickPoint]()
    users, penalty = np.sort(rng.permutation(users)[:_MOST_USERS]), float(spectrum.values.max())
    while not path or (penalty >= _LOWEST and clock.remaining() > 0):
        model = _model(train, (np.arange(cells.shape[0]), np.arange(cells.shape[1])), penalty, spectrum.tastes(penalty))
        path.append(ClickPoint(penalty, _ndcg(model, users, test.sparse(test.values)), model.rank))
        if np.argmax([point.ndcg for point in path]) < len(path) - 2:
            break
        penalty /= _RATIO
    best = int(np.argmax([point.ndcg for point in path]))
    if not 0 < best < len(path) - 1:
        return path[best].penalty, path
    above, middle, below = (point.ndcg for point in path[best - 1 : best + 2])
    return float(path[best].penalty * _RATIO ** (0.5 * (below - above) / (above - 2 * middle + below))), path


class _Gap(Termination):
    """The objective is strongly convex, so the gap is at most ‖gradient‖²/(2·penalty). B is never formed."""

    def __init__(self, cells: Cells, spectrum: _Spectrum, penalty: float) -> None:
        self._cells, self._spectrum, self._penalty = cells, spectrum, penalty

    def _times_gram(self, T: Array) -> tuple[Array, Array]:
        """XᵀX·T, and the diagonal of XᵀX; with X cut down to its leading part, if the spectrum is."""
        values, vectors = self._spectrum.values, self._spectrum.vectors
        if not self._spectrum.is_whole:
            return vectors @ (values[:, None] * (vectors.T @ T)), vectors**2 @ values
        X, height = self._cells.sparse(self._cells.values), max(BATCH // T.shape[1], 1)
        blocks = (X[start : start + height] for start in range(0, X.shape[0], height))
        return sum((block.T @ (block @ T) for block in blocks), 0 * T), self._cells.counts[1]

    def assess(self, step: Step, final: bool) -> Assessment:
        T, penalty = step.x.astype(float), self._penalty
        (pulled, counts), own, inner = self._times_gram(T), (T * T).sum(axis=1), T.T @ T
        misses = counts + ((T @ (T.T @ pulled + penalty * inner) - 2 * pulled) * T).sum(axis=1) - penalty * own**2
        objective, pulled = 0.5 * float(np.sum(misses / (1 - own) ** 2)), pulled + penalty * T
        # Off the diagonal, the gradient is (pulled·Tᵀ − XᵀX)/(1 − own).
        squares = self._spectrum.squared_norm - 2 * dot(pulled - penalty * T, pulled) + dot(pulled.T @ pulled, inner)
        squares = max(squares, 0.0) + ROUNDING * DOUBLE * self._spectrum.squared_norm
        gap = squares / (1 - own.max()) ** 2 / (2 * penalty) + ROUNDING * DOUBLE * objective
        return Assessment(step.x, objective, gap, gap / objective)


def are_clicks(cells: Cells) -> bool:
    return bool((cells.values == 1).all()) and len(cells.values) < math.prod(cells.shape)


def fit_clicks(data: Observations, penalty: float | None, options: Options) -> tuple[Clicked, Run, list[ClickPoint]]:
    cells, path = data.cells, list[ClickPoint]()
    if penalty is None:
        penalty, path = _chosen_penalty(cells, options.clock)
    spectrum = _Spectrum.of(cells, options.clock)
    model = _model(cells, identifiers_of(data), penalty, spectrum.tastes(penalty))

    def steps() -> Iterator[Step]:
        yield Step(NAME, model.tastes(), model.tastes(), 0.0, 1.0, worth_testing=True)

    options.explain(NAME, "the values are clicks, whose model has a closed form")
    run = drive(steps(), _Gap(cells, spectrum, penalty), options)
    cut = f"the clicks were cut down to {model.rank} directions"
    if spectrum.is_hurried:
        run.status, run.cause, run.assessment = Status.TIME_LIMIT, f"To keep the time limit, {cut}", None
    elif not spectrum.is_whole:
        warn(f"at this size {cut}; the objective and the gap are those of that problem", DataWarning)
    return model, run, path
