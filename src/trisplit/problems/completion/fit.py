"""The plain prior on the whole matrix: for bounds as constraints, low penalties, and the paper's methods."""

import dataclasses
import math

import numpy as np

from trisplit._linalg import blas_threads
from trisplit.problems.completion.certificate import Problem
from trisplit.problems.completion.formulations import LARGEST_DENSE, Dense, Factored
from trisplit.problems.completion.low_rank import LowRank
from trisplit.problems.completion.observations import Baseline, Cells
from trisplit.problems.completion.thresholding import Thresholder
from trisplit.solve.driver import Run, drive
from trisplit.solve.options import Options

_ROUGH_GAP, _ROUGH_STEPS = 5e-3, 60
THREADED = 1e5  # Cells of the matrix, below which threads cost more than they save.


class Fitter:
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

    def fit(self, penalty: float, options: Options, *, proof: bool = True) -> Run:
        problem = Problem(self.cells, self.baseline, penalty, self.bounds)
        formulation = (Dense if self.dense else Factored)(problem, options, self.thresholder, proof)
        with blas_threads(keep="numpy" if math.prod(self.cells.shape) > THREADED else None):
            run = drive(formulation.states(self.point), formulation, options)
        if run.assessment is not None:
            self.point, self.rank = run.assessment.x
        run.step = None  # Its iterates are large, and the point is all that is needed.
        return run

    def roughly(self, penalty: float, options: Options, most_rank: int) -> tuple[Baseline, LowRank, Run]:
        """A fit that predicts about as well as the exact one."""
        rough = dataclasses.replace(options, tol=_ROUGH_GAP, max_iter=min(options.max_iter, _ROUGH_STEPS))
        run = self.fit(penalty, rough, proof=False)
        return self.baseline, self.point, run
