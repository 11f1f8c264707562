"""Choosing the prior and the penalty on held-out cells."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from trisplit._checks import Array
from trisplit._linalg import norm
from trisplit.problems.completion.fit import Fitter
from trisplit.problems.completion.learning import FLOOR, Learner
from trisplit.problems.completion.low_rank import LowRank
from trisplit.problems.completion.observations import Cells
from trisplit.problems.completion.task import Task
from trisplit.solve.driver import Run
from trisplit.solve.options import Options
from trisplit.solve.progress import counting_bar
from trisplit.solve.result import Status

_RATIO = 0.75  # From one penalty of the path to the next.
_LONGEST_PATH = 32
_USUAL_FITS = 7
_LARGEST_FACTORS = 4_000_000  # Entries. The time and the memory grow with them.
_USUAL_RANK = 120  # More, unless the rough fit needed a third of it, would only follow the noise.
_LEAST_RANK = 30
_BULKY = 10**6  # Entries of a factor, from which a trial keeps it in single precision.
_HUGE = 10**6  # Cells.
_FEWEST = 5
_FEW = 5000  # Cells. With few, more are held out.
_FLAT = 1e-3  # Of the error. Far below the noise level, a fall this small over three penalties ends the path.
_CLEAR = 2.0  # Standard errors by which a rise must stand out.
_UNCLEAR_RISES = 4  # After this many the path ends all the same.
_ROUGH_STEPS = 300


class PathPoint(NamedTuple):
    """One fit of the search that chose the penalty."""

    penalty: float
    rmse: float  # On the held-out cells.
    rank: int
    n_iter: int


class _Trial(NamedTuple):
    point: PathPoint
    squares: Array  # Of the held-out errors.
    product: LowRank

    def is_clearly_worse_than(self, other: "_Trial") -> bool:
        excess = self.squares - other.squares
        return bool(excess.mean() > _CLEAR * excess.std() / math.sqrt(len(excess)))


class Choice(NamedTuple):
    prior: str
    penalty: float
    most_rank: int
    product: LowRank
    paths: dict[str, list[PathPoint]]
    halted: Run | None


def _best(trials: Sequence[_Trial]) -> int:
    return min(range(len(trials)), key=lambda place: trials[place].point.rmse)


class _Search:
    def __init__(
        self, cells: Cells, bounds: tuple[float, float] | None, options: Options, show: Callable[[str], None]
    ) -> None:
        total, held = len(cells.values), np.zeros(len(cells.values), bool)
        held[np.random.default_rng(0).choice(total, total // (10 if total > _FEW else 5), replace=False)] = True
        self.test, self.train, self._bounds, self._show = cells.subset(held), cells.subset(~held), bounds, show
        self._options = dataclasses.replace(
            options, max_iter=min(options.max_iter, _ROUGH_STEPS), callback=None, progress=False, verbose=False
        )
        self.most_rank = max(_LARGEST_FACTORS // sum(cells.shape), _LEAST_RANK)
        self.halted: Run | None = None

    def trial(self, learner: Learner | Fitter, penalty: float) -> _Trial:
        (baseline, product, run), test = learner.roughly(penalty, self._options, self.most_rank), self.test
        self.halted = self.halted or (None if run.status in (Status.CONVERGED, Status.MAX_ITER) else run)
        predicted = baseline.at(test.rows, test.columns) + product.at(test.rows, test.columns)
        errors = np.clip(predicted, *(self._bounds or (-math.inf, math.inf))) - test.values
        point = PathPoint(penalty, norm(errors) / math.sqrt(len(errors)), product.rank, len(run.history))
        self._show(f"penalty {penalty:.3g}: held-out RMSE {point.rmse:.4f}")
        return _Trial(
            point,
            errors**2,
            LowRank(product.left.astype(np.float32), product.right.astype(np.float32))
            if product.left.size > _BULKY
            else product,
        )

    def _is_over(self, trials: list[_Trial], learner: Learner) -> bool:
        """One rise may be noise, so it takes two."""
        best, last = _best(trials), trials[-1].point
        rises, earlier = len(trials) - 1 - best, trials[max(len(trials) - 4, 0)].point
        is_flat = last.penalty < learner.noise_level / 10 and last.rmse > (1 - _FLAT) * earlier.rmse and len(trials) > 3
        has_turned = rises >= _UNCLEAR_RISES or (rises > 1 and trials[-1].is_clearly_worse_than(trials[best]))
        return (
            has_turned
            or is_flat
            or last.rank >= self.most_rank + learner.trait_count
            or len(trials) >= _LONGEST_PATH
            or bool(self.halted)
        )

    def path(self, learner: Learner, first: _Trial, for_low: Callable[[], Fitter] | None) -> list[_Trial]:
        """Falling penalties on both sides of the best. Below the learner's floor it goes on only ``for_low`` ones."""
        trials, fitter = [first], None
        while not self._is_over(trials, learner):
            penalty = trials[-1].point.penalty * _RATIO
            if fitter is None and penalty < FLOOR * learner.noise_level:
                if for_low is None:
                    break
                fitter = for_low()
                fitter.start_from(trials[-1].product)
            trials.append(self.trial(fitter or learner, penalty))
        while len(trials) < _LONGEST_PATH and not self.halted and _best(trials) == 0 and trials[0].point.rank:
            learner.start_from(trials[0].product)
            trials.insert(0, self.trial(learner, trials[0].point.penalty / _RATIO))
        return trials


def _lowest_point(trials: Sequence[_Trial]) -> float:
    """Of the parabola through the best three."""
    best = _best(trials)
    if not 0 < best < len(trials) - 1:
        return trials[best].point.penalty
    above, middle, below = (trial.point.rmse for trial in trials[best - 1 : best + 2])
    return float(trials[best].point.penalty * _RATIO ** (0.5 * (above - below) / (above - 2 * middle + below)))


def choose(task: Task, names: Sequence[str], options: Options) -> Choice:
    """The first prior gets a path. Each other is tried at the best penalty so far, and gets one if it may win."""
    total, paths = len(task.cells.values), dict[str, list[PathPoint]]()
    if total < _FEWEST:
        raise ValueError(f"{total} observed cell(s) are too few to choose a penalty by validation; give penalty")
    if total > _HUGE:  # Noise in the pattern's traits then hides the signal from a cold start.
        names = sorted(names, key=lambda name: name != "weighted")
    with counting_bar(_USUAL_FITS) if options.progress else contextlib.nullcontext(lambda text: None) as show:
        search, winner, trials = _Search(task.cells, task.bounds, options, show), names[0], list[_Trial]()
        for name in (name for name in names if not search.halted):
            learner, best = task.learner(name, search.train, options.clock), trials[_best(trials)] if trials else None
            for_low = functools.partial(task.fitter, search.train) if task.is_bare(name) else None
            # If the biases alone are best so far, a trial at that penalty would only tie with them.
            lead = best if best is not None and best.point.rank else None
            if lead is not None:
                learner.start_from(lead.product)
            tried = [search.trial(learner, learner.noise_level if lead is None else lead.point.penalty)]
            if lead is None or tried[0].point.rmse < lead.point.rmse or (for_low and best is trials[-1]):
                tried = search.path(learner, tried[0], for_low)
                # If the error falls to the end of both paths, the data are all but exact, and the lower penalty wins.
                is_lower = bool(for_low) and _best(tried) == len(tried) - 1 > 0 and bool(trials) and best is trials[-1]
                if best is None or tried[_best(tried)].point.rmse < best.point.rmse or is_lower:
                    winner, trials = name, tried
            paths[name] = [trial.point for trial in tried]
            del learner  # Before the next is made.
    # The noise that the penalty must outweigh grows as the square root of the number of cells.
    penalty, product = (
        _lowest_point(trials) * math.sqrt(total / len(search.train.values)),
        trials[_best(trials)].product,
    )
    return Choice(
        winner, penalty, min(search.most_rank, max(_USUAL_RANK, 3 * product.rank)), product, paths, search.halted
    )
