"""One completion problem: which solver a prior takes, and the model that its answer makes."""

import math

from trisplit._checks import Labelled
from trisplit._errors import DataWarning, warn
from trisplit.linalg.clock import Clock
from trisplit.problems.completion.axis import Axis, Expectation, text_of
from trisplit.problems.completion.features import Encoding
from trisplit.problems.completion.fit import Fitter
from trisplit.problems.completion.fitted import Fitted
from trisplit.problems.completion.formulations import LARGEST_DENSE
from trisplit.problems.completion.learning import FLOOR, Learner
from trisplit.problems.completion.low_rank import LowRank
from trisplit.problems.completion.observations import Baseline, Cells, Observations, identifiers_of
from trisplit.problems.completion.priors import prior_of
from trisplit.solve.driver import Run
from trisplit.solve.options import Options
from trisplit.solve.plan import completion_on_factors

_WITH_BOUNDS = "g = Nuclear\nf = Box\nh = squared error in the observed cells"
_WITHOUT_BOUNDS = "g = Nuclear\nh = squared error in the observed cells"
_IN_STAGES = "f = Nuclear\nh = squared error in the observed cells"


def _encoding(table: Labelled, rated: Labelled, name: str, constant: bool) -> Encoding:
    if table is None:
        return Encoding([], [], [], constant)
    lacking = int((table.index.get_indexer(rated) < 0).sum())
    if lacking == len(rated):
        hint = "; do their types differ?" * bool(set(map(text_of, rated)) & set(map(text_of, table.index)))
        raise ValueError(f"the index of {name} has none of the data's identifiers{hint}")
    if lacking:
        warn(f"{name} lacks {lacking:,} of the {len(rated):,} identifiers, which get the mean features", DataWarning)
    return Encoding.of(table, name, constant)


class Task:
    def __init__(
        self, data: Observations, tables: list[Labelled], biases: bool, bounds: tuple[float, float] | None
    ) -> None:
        self.cells, self._identifiers, self._biases, self.bounds = data.cells, identifiers_of(data), biases, bounds
        self._encodings, self._features = [], []
        for axis, name in enumerate(("row_features", "column_features")):
            table, identifiers = tables[axis], self._identifiers[axis]
            encoding = _encoding(table, identifiers[data.cells.counts[axis] > 0], name, tables[1 - axis] is not None)
            self._encodings.append(encoding)
            self._features.append(encoding.rows_for(table, identifiers, name))

    def learner(self, name: str, cells: Cells, clock: Clock) -> Learner:
        return Learner(cells, prior_of(name, cells, (self._features[0], self._features[1]), clock), self._biases)

    def fitter(self, cells: Cells) -> Fitter:
        """Without the bounds, which a rough fit can do without."""
        return Fitter(cells, self._biases, None)

    def is_bare(self, name: str) -> bool:
        """Whether it is the paper's problem."""
        return name == "plain" and not any(features.size for features in self._features)

    def enforces_bounds(self, name: str) -> bool:
        return self.is_bare(name) and math.prod(self.cells.shape) <= LARGEST_DENSE

    def _fitted(
        self, name: str, penalty: float, rank: int, baseline: Baseline, product: LowRank, expected: list[Expectation]
    ) -> Fitted:
        cells, bounds, (rows, columns) = self.cells, self.bounds, self._identifiers
        axes = (
            Axis(rows, baseline.rows, product.left.astype(float), expected[0]),
            Axis(columns, baseline.columns, product.right.astype(float), expected[1]),
        )
        for axis in (axis for axis in axes if axis.expectation.encoding.constant):
            axis.typical = axis.factors.mean(axis=0)  # Part of the other side's biases acts through it.
        # Without biases an empty cell's optimum is 0. Where the bounds rule that out, the mean is more use.
        unseen = 0.0 if bounds is None or bounds[0] <= 0 <= bounds[1] else float(cells.values.mean()) - baseline.mean
        return Fitted(
            name, penalty, rank, bounds, self._biases, baseline.mean, unseen, *axes, cells.starts, cells.columns
        )

    def solve(
        self, name: str, penalty: float, start: LowRank | None, options: Options, most_rank: int | None
    ) -> tuple[Fitted, Run, str]:
        """The model, the run, and which term took which role."""
        is_whole = self.enforces_bounds(name) or options.method is not None
        learner = None if is_whole else self.learner(name, self.cells, options.clock)
        needs_whole_matrix = learner is None or (self.is_bare(name) and penalty < FLOOR * learner.noise_level)
        if not completion_on_factors(options, needs_whole_matrix) or learner is None:
            fitter = Fitter(self.cells, self._biases, self.bounds)
            if start is not None:
                fitter.start_from(start)
            run = fitter.fit(penalty, options)
            expected = [Expectation.plain(size, fitter.point.rank) for size in self.cells.shape[::-1]]
            return (
                self._fitted(name, penalty, fitter.rank, fitter.baseline, fitter.point, expected),
                run,
                _WITH_BOUNDS if fitter.bounds else _WITHOUT_BOUNDS,
            )
        if start is not None:
            learner.start_from(start)
        (found, run, reached), expected = learner.fit(penalty, options, most_rank), []
        if reached > penalty:
            warn(
                f"the penalty was raised from {penalty:.4g} to {reached:.4g}, to keep the rank within {most_rank}; "
                "a lower one may predict a little better, and would take much longer",
                DataWarning,
            )
        for side, factor, encoding in zip(learner.prior[1:], found.point, self._encodings):
            weights = math.sqrt(learner.unit) * side.turn @ factor[len(side.diagonal) :]
            weights[side.hints.shape[1] :] *= side.feature_unit
            expected.append(Expectation(side.unit, side.power, side.hints, weights, encoding))
        fitted = self._fitted(
            name, reached, found.point.rank, learner.baseline(found), learner.product(found), expected
        )
        fitted.is_balanced = True
        return fitted, run, _IN_STAGES
