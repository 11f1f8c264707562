"""Fitting at one penalty, and choosing the penalty on held-out cells."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from trisplit._errors import DataWarning, warn
from trisplit._linalg import blas_threads, norm
from trisplit.core.linear_maps import largest_eigenvalue
from trisplit.problems.completion.certificate import Problem
from trisplit.problems.completion.formulations import LARGEST_DENSE, Dense, Factored
from trisplit.problems.completion.low_rank import LowRank
from trisplit.problems.completion.observations import Baseline, Cells
from trisplit.problems.completion.thresholding import Thresholder
from trisplit.solver.driver import Run, drive
from trisplit.solver.options import Options
from trisplit.solver.result import Status

_RATIO = 0.75  # From one penalty of the path to the next.
_LONGEST_PATH = 32
_LARGEST_FACTORS = 2_000_000  # Entries. The next penalty would about triple them, and the time.


class PathPoint(NamedTuple):
    """One fit along the path that chose the penalty."""

    penalty: float
    rmse: float  # On the held-out cells.
    rank: int
    n_iter: int


class Fitter:
    """Fits one set of cells, at one penalty after another, each fit starting from the last."""

    def __init__(self, cells: Cells, biases: bool, bounds: tuple[float, float] | None) -> None:
        self.baseline = Baseline.of(cells, biases)
        self.dense = math.prod(cells.shape) <= LARGEST_DENSE
        self.bounds = bounds if self.dense else None
        if biases:
            cells = dataclasses.replace(cells, values=cells.values - self.baseline.at(cells.rows, cells.columns))
        self.cells = cells
        self.thresholder = Thresholder(cells.shape)
        self.point = LowRank(*(np.zeros((size, 0)) for size in cells.shape))
        if not biases:  # The mean, in proportion to how well each row and column is tied to the data.
            counts = (
                np.bincount(cells.rows, minlength=cells.shape[0]),
                np.bincount(cells.columns, minlength=cells.shape[1]),
            )
            left, right = (np.sqrt(count / (count + 1.0))[:, None] for count in counts)
            self.point = LowRank(cells.values.mean() * left, right)
        self.rank = 0

    def start_from(self, point: LowRank) -> None:
        self.point = point
        if point.rank:
            self.thresholder.follow(point)

    def largest_useful_penalty(self) -> float:
        matrix = self.cells.sparse(self.cells.values)
        return math.sqrt(largest_eigenvalue(lambda x: matrix.T @ (matrix @ x), (self.cells.shape[1],)))

    def fit(self, penalty: float, options: Options, *, proof: bool = True) -> Run:
        problem = Problem(self.cells, self.baseline, penalty, self.bounds)
        formulation = (Dense if self.dense else Factored)(problem, options, self.thresholder, proof)
        with blas_threads(keep="numpy" if math.prod(self.cells.shape) > 1e5 else None):
            run = drive(formulation.states(self.point), formulation, options)
        if run.verdict is not None:
            self.point, self.rank = run.verdict.x
        run.state = None  # Its iterates are large, and the point is all that is needed.
        return run


def choose_penalty(
    cells: Cells, biases: bool, bounds: tuple[float, float] | None, options: Options
) -> tuple[float, LowRank, list[PathPoint], Run]:
    """Lower the penalty until the error on a seeded random share of the cells turns upwards.

    Returns the penalty, the fit there, the path, and the last run, which may have been cut short.
    """
    total = len(cells.values)
    if total < 5:
        raise ValueError(f"{total} observed cell(s) are too few to choose a penalty by validation; give penalty")
    held = np.zeros(total, bool)
    held[np.random.default_rng(0).choice(total, total // (10 if total > 5000 else 5), replace=False)] = True
    test, fitter = cells.subset(held), Fitter(cells.subset(~held), biases, bounds)
    offsets = fitter.baseline.at(test.rows, test.columns)
    top = fitter.largest_useful_penalty() or norm(cells.values) or 1.0
    path: list[PathPoint] = []
    best, best_point, penalty = 0, fitter.point, top
    while len(path) < _LONGEST_PATH:
        penalty *= _RATIO
        # A rough fit predicts as well as an exact one, provided that it is rough relative to the penalty.
        rough = dataclasses.replace(
            options, tol=3e-2 if total > 50_000 else 5e-3, max_iter=min(options.max_iter, 60), callback=None
        )
        run = fitter.fit(penalty, rough, proof=False)
        predicted = np.clip(offsets + fitter.point.at(test.rows, test.columns), *(bounds or (-math.inf, math.inf)))
        path.append(
            PathPoint(penalty, norm(predicted - test.values) / math.sqrt(len(offsets)), fitter.rank, len(run.history))
        )
        if path[-1].rmse <= path[best].rmse:
            best, best_point = len(path) - 1, fitter.point
        turned = len(path) - 1 - best >= (1 if total > 5000 else 4)  # On few cells one rise may be noise.
        if turned or run.status not in (Status.CONVERGED, Status.MAX_ITER):
            break
        if fitter.rank * sum(cells.shape) > _LARGEST_FACTORS:
            warn(
                f"the search for the penalty stopped at rank {fitter.rank}; a lower one may predict better", DataWarning
            )
            break
    chosen = path[best].penalty
    if 0 < best < len(path) - 1:  # The lowest point of the parabola through the three best.
        above, middle, below = (point.rmse for point in path[best - 1 : best + 2])
        chosen *= _RATIO ** (0.5 * (above - below) / (above - 2 * middle + below))
    # The noise that the penalty must outweigh grows as the square root of the number of cells.
    return chosen * math.sqrt(total / (total - len(offsets))), best_point, path, run
