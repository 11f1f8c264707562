"""One prior's problem on one set of cells: its fit at a penalty, rough or proved."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from trisplit._linalg import blas_threads, norm
from trisplit.engines.step import Step
from trisplit.problems.completion.factors import Data, Point
from trisplit.problems.completion.fit import THREADED
from trisplit.problems.completion.formulations import LARGEST_DENSE
from trisplit.problems.completion.low_rank import LowRank
from trisplit.problems.completion.observations import Baseline, Cells
from trisplit.problems.completion.priors import Prior
from trisplit.problems.completion.proof import Proof
from trisplit.problems.completion.stages import Snapshot, Stages
from trisplit.solve.driver import Assessment, Run, Termination, drive
from trisplit.solve.options import Options
from trisplit.solve.result import Status

_SHORTEST_STAGE, _USUAL_STAGE, _LONGEST_STAGE = 8, 24, 300  # Steps on the factors.
_USUAL_STAGES = 16  # A fit that needs more is ill-conditioned, and gains from longer ones.
_CLOSE_TO_NOISE = 0.3  # Of the noise level. At such penalties a rough fit is quick to settle.
# Of the noise level. Below it the factors all but interpolate, and their steps crawl.
FLOOR = 0.04
_ROUGH_GAP = 0.02
_MANY = 5000  # Cells. With fewer, careful fits are cheap enough.
_GAIN, _ROUGH_STAGE = 0.03, 12  # Of the objective, and steps.
_BEYOND_THE_EDGE = 1.04  # A higher penalty leaves more in the residual, which moves the edge of its spectrum up too.


class _Settling(Termination):
    """A rough fit predicts as well as an exact one. It ends when the later half of a stage gains little."""

    patience, keeps_step = 0.0, False

    def __init__(self, stages: Stages, penalty: float, most_rank: int) -> None:
        self._stages, self._penalty, self._most_rank, self._error = stages, penalty, most_rank, 1.0

    def states(self) -> Iterator[Step]:
        stages, penalty = self._stages, self._penalty
        while True:
            stages.look(penalty)
            is_cold = not stages.point.rank  # Then the first directions are poor, and one stage is too few.
            first, values = stages.threshold(penalty, self._most_rank, frugal=True), []
            for state in stages.descend(penalty, _ROUGH_STAGE):
                values += [state.iterate] if state.accepted else []
                yield state
            self._error = (
                values[len(values) // 2] / (values[-1] or 1.0)
                - 1
                + (stages.is_growing or (is_cold and bool(stages.point.rank)))
            )
            yield first

    def assess(self, state: Step, final: bool) -> Assessment:
        return Assessment(None, None, None, max(self._error, 0.0))


def _lengths(first: int) -> Iterator[int]:
    for stage in itertools.count(first):
        usual = min(_SHORTEST_STAGE * (1 + stage), _USUAL_STAGE)
        yield min(usual + _SHORTEST_STAGE * max(stage - _USUAL_STAGES, 0), _LONGEST_STAGE)


class Learner:
    """It works on data of unit size. ``baseline`` is what is not fitted jointly: the mean, or plain's biases."""

    def __init__(self, cells: Cells, prior: Prior, biases: bool) -> None:
        self.prior, self._start = prior, Baseline.of(cells, biases)
        joint = biases and prior.name != "plain"
        self._fixed = Baseline(self._start.mean, *map(np.zeros, cells.shape)) if joint else self._start
        values = cells.values - (self._fixed.mean if joint else self._fixed.at(cells.rows, cells.columns))
        self.unit = norm(values) / math.sqrt(len(values)) or 1.0
        values /= self.unit
        self.trait_count = len(prior.rows.turn) + len(prior.columns.turn)  # Each can add to the rank, noise or not.
        self._stages = Stages(Data(cells, values, prior, joint))
        if joint:
            point, start = self._stages.point, self._start
            self._stages.point = point._replace(
                row_biases=start.rows / self.unit, column_biases=start.columns / self.unit
            )

    def _matrix(self) -> object:
        point = self._stages.latest()
        product = LowRank(self.unit * self.prior.rows.times(point.left), self.prior.columns.times(point.right))
        return product.left @ product.right.T if math.prod(self._stages.data.cells.shape) <= LARGEST_DENSE else product

    @functools.cached_property
    def noise_level(self) -> float:
        """The spectral norm that the residual would have if it were all noise. The best penalty is a little lower."""
        cells = self._stages.data.cells
        spread = norm(cells.values - self._start.at(cells.rows, cells.columns))
        return (spread or self.unit) * sum(int(np.count_nonzero(counts)) ** -0.5 for counts in cells.counts)

    def baseline(self, snapshot: Snapshot) -> Baseline:
        fixed, point = self._fixed, snapshot.point
        return Baseline(
            fixed.mean, fixed.rows + self.unit * point.row_biases, fixed.columns + self.unit * point.column_biases
        )

    def product(self, snapshot: Snapshot) -> LowRank:
        return LowRank(math.sqrt(self.unit) * snapshot.left, math.sqrt(self.unit) * snapshot.right)

    def start_from(self, product: LowRank) -> None:
        """From the low-rank part of any fit, written with as much as possible in the traits."""
        factors = []
        for side, whole in zip(self.prior[1:], (product.left, product.right)):
            own, traits = whole / (math.sqrt(self.unit) * side.diagonal[:, None]), side.traits / side.diagonal[:, None]
            shared = np.linalg.solve(traits.T @ traits + np.eye(traits.shape[1]), traits.T @ own)
            factors.append(np.vstack([own - traits @ shared, shared]))
        self._stages.point = Point(factors[0], factors[1], *self._stages.latest()[2:])

    def _drive(self, states: Iterator[Step], termination: Termination, options: Options) -> Run:
        with blas_threads(keep="numpy" if math.prod(self._stages.data.cells.shape) > THREADED else None):
            run = drive(states, termination, options)
        run.step = None
        return run

    def roughly(self, penalty: float, options: Options, most_rank: int) -> tuple[Baseline, LowRank, Run]:
        """A fit that predicts about as well as the exact one."""
        stages, scaled, most_rank = self._stages, penalty / self.unit, most_rank + self.trait_count
        if len(stages.data.values) > _MANY and penalty > _CLOSE_TO_NOISE * self.noise_level:
            termination = _Settling(stages, scaled, most_rank)
            run = self._drive(termination.states(), termination, dataclasses.replace(options, tol=_GAIN))
        else:
            options = dataclasses.replace(options, tol=_ROUGH_GAP)
            estimate = Proof(stages, scaled, options, self.unit, is_needed=False)
            states = self._states(estimate, itertools.repeat(_ROUGH_STAGE), most_rank, False)
            run = self._drive(states, estimate, options)
        snapshot = stages.take_snapshot()
        return self.baseline(snapshot), self.product(snapshot), run

    def _states(self, proof: Proof, lengths: Iterator[int], most_rank: int, may_rise: bool) -> Iterator[Step]:
        stages, was_cut, shown = self._stages, False, lambda _: self._matrix()
        for length in lengths:
            for state in stages.descend(proof.penalty, length) if stages.point.rank or stages.norm else ():
                yield dataclasses.replace(state, unscale=shown)
            stages.look(proof.penalty)
            state = stages.threshold(proof.penalty, most_rank)
            if may_rise and was_cut and stages.is_cut:  # Twice, so it is not just a residual that has yet to settle.
                proof.penalty, stages.is_cut = max(_BEYOND_THE_EDGE * stages.full_norm(), proof.penalty), False
            was_cut = stages.is_cut
            yield dataclasses.replace(state, unscale=shown)

    def fit(self, penalty: float, options: Options, most_rank: int | None = None) -> tuple[Snapshot, Run, float]:
        """Also returns the penalty, which rises if the rank would exceed ``most_rank``."""
        stages, proof = self._stages, Proof(self._stages, penalty / self.unit, options, self.unit)
        lengths, room = _lengths(2 * bool(stages.point.rank)), (most_rank or self.prior.rows.size) + self.trait_count
        run = self._drive(self._states(proof, lengths, room, most_rank is not None), proof, options)
        if run.status is not Status.CONVERGED or run.assessment is None:
            stages.look(proof.penalty)
            run.assessment = proof.assessment(True)
        return run.assessment.x, run, penalty if proof.penalty == penalty / self.unit else proof.penalty * self.unit
