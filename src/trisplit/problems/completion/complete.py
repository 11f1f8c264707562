"""``complete_matrix`` (Section 6.2 of the paper)."""

import dataclasses
import math
import os
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from trisplit._checks import Array, positive
from trisplit._errors import DataWarning, InfeasibleError, warn
from trisplit.problems.completion.fit import Fitter, PathPoint, choose_penalty
from trisplit.problems.completion.formulations import LARGEST_DENSE
from trisplit.problems.completion.low_rank import LowRank
from trisplit.problems.completion.model import Axis, CompletedMatrix, CompletionModel
from trisplit.problems.completion.observations import Observations, observations_from
from trisplit.problems.completion.thresholding import LARGEST_GRAM
from trisplit.solver.driver import warn_unless_converged
from trisplit.solver.options import Keywords, Options, shows_options
from trisplit.solver.result import Result, Status
from trisplit.terms.sets import checked_bounds


@dataclass(kw_only=True, repr=False, eq=False)
class CompletionResult(Result):
    """A :class:`Result` with a fitted ``model``, whose methods it shares.

    ``x`` is the completed array or frame, or a :class:`CompletedMatrix` beyond 10 million cells.

    >>> float(complete_matrix([[2.0, float("nan")], [2.0, 2.0]], penalty=1.0).predict(0, 1))
    2.0
    """

    model: CompletionModel
    rank: int
    penalty: float
    bounds_enforced: bool
    """Whether the bounds were part of the problem solved, and not only applied to predictions."""
    empty_rows: Any
    empty_columns: Any
    path: list[PathPoint]
    """The fits that chose the penalty; empty if it was given."""

    def predict(self, rows: Any, columns: Any) -> Array:
        """See :meth:`CompletionModel.predict`."""
        return self.model.predict(rows, columns)

    def recommend(self, row: Any, n: int = 10, *, exclude_seen: bool = True) -> list[tuple[Any, float]]:
        """See :meth:`CompletionModel.recommend`."""
        return self.model.recommend(row, n, exclude_seen=exclude_seen)

    def save(self, path: str | os.PathLike[str]) -> None:
        """See :meth:`CompletionModel.save`."""
        self.model.save(path)


def _bounds(bounds: Any, values: Array) -> tuple[float, float] | None:
    if bounds is None:
        return None
    if np.ndim(bounds) != 1 or len(bounds) != 2:
        raise ValueError("bounds must be a pair of numbers (lower, upper)")
    try:
        lower, upper = map(float, checked_bounds(*bounds))
    except InfeasibleError as error:
        raise InfeasibleError(f"bounds: {error}") from None
    if lower == upper:
        raise ValueError(f"bounds are both {lower:g}, which leaves nothing to fit")
    outside = int(((values < lower) | (values > upper)).sum())
    if outside:
        warn(f"{outside:,} observed value(s) lie outside the bounds [{lower:g}, {upper:g}]", DataWarning)
    return (lower, upper) if math.isfinite(lower) or math.isfinite(upper) else None


def _identifiers(labels: Any, places: Array) -> Any:
    return places if labels is None else labels[places]


def _empty(labels: Any, kept: Array, size: int) -> Any:
    unused = np.ones(size, bool)
    unused[kept] = False
    return _identifiers(labels, np.flatnonzero(unused))


def _earlier_point(warm_start: Result, data: Observations) -> LowRank:
    """An earlier model's low-rank part, matched by identifier, so that the data may have grown since."""
    if not isinstance(warm_start, CompletionResult):
        raise TypeError("warm_start must be an earlier result of complete_matrix")
    factors = []
    for axis, labels, kept in (
        (warm_start.model._rows, data.row_labels, data.kept_rows),
        (warm_start.model._columns, data.column_labels, data.kept_columns),
    ):
        places = axis.positions(np.asarray(_identifiers(labels, kept)))
        factors.append(axis.factors[places] * (places >= 0)[:, None])
    return LowRank(*factors)


def _model(data: Observations, fitter: Fitter, penalty: float, bounds: tuple[float, float] | None) -> CompletionModel:
    baseline, point, cells = fitter.baseline, fitter.point, data.cells
    rows = Axis(_identifiers(data.row_labels, data.kept_rows), baseline.rows, point.left.astype(float))
    columns = Axis(_identifiers(data.column_labels, data.kept_columns), baseline.columns, point.right.astype(float))
    # Without biases an empty cell's optimum is 0. Where the bounds rule that out, the mean is more use.
    zero_fits = bounds is None or bounds[0] <= 0 <= bounds[1]
    unseen = 0.0 if zero_fits else float(cells.values.mean()) - baseline.mean
    starts = cells.sparse(cells.values).indptr
    return CompletionModel(penalty, fitter.rank, bounds, baseline.mean, unseen, rows, columns, starts, cells.columns)


def _completed(data: Observations, model: CompletionModel) -> Any:
    matrix = CompletedMatrix(model, data.shape, data.kept_rows, data.kept_columns)
    if math.prod(data.shape) > LARGEST_DENSE:
        return matrix
    if data.row_labels is None:
        return matrix[:, :]
    import pandas as pd

    return pd.DataFrame(matrix[:, :], data.row_labels, data.column_labels)


@shows_options
def complete_matrix(
    data: Any,
    *,
    penalty: float | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    biases: bool = True,
    **keywords: Unpack[Keywords],
) -> CompletionResult:
    """Minimise ½Σ(Xᵢⱼ − dataᵢⱼ)² over the observed cells + penalty·‖X − B‖_*, within the bounds.

    ``data`` is an array or frame with NaN for missing cells, a SciPy sparse matrix whose stored
    entries (zeros too) are the observations, or :class:`Ratings`. B is the mean plus ridge-fitted row
    and column biases, or 0 with ``biases=False``, the paper's model. ``penalty=None`` chooses it on
    held-out cells. The run stops on a proved ``gap``. The other options are those of :func:`minimize`.

    >>> nan = float("nan")
    >>> result = complete_matrix([[2.0, nan], [nan, 3.0]], penalty=1.0, biases=False)
    >>> round(result.objective, 4), result.x.diagonal().round(2)
    (4.0, array([1., 2.]))
    """
    options = Options.of(keywords)
    penalty = None if penalty is None else positive(penalty, "penalty")
    observed = observations_from(data)
    cells, limits = observed.cells, _bounds(bounds, observed.cells.values)
    if observed.shape != cells.shape:
        rows, columns = (whole - kept for whole, kept in zip(observed.shape, cells.shape))
        warn(f"{rows:,} empty row(s) and {columns:,} empty column(s) were left out of the solve", DataWarning)
    if limits is not None and math.prod(cells.shape) > LARGEST_DENSE:
        warn(
            f"beyond {LARGEST_DENSE:,} cells the bounds apply to predictions only; "
            "the objective and the gap are those of the problem without bounds",
            DataWarning,
        )
    point = None if options.warm_start is None else _earlier_point(options.warm_start, observed)
    path: list[PathPoint] = []
    halted = None
    if penalty is None:
        penalty, point, path, last = choose_penalty(cells, biases, limits, options)
        if last.status not in (Status.CONVERGED, Status.MAX_ITER):
            halted, options = last, dataclasses.replace(options, max_iter=1)
    fitter = Fitter(cells, biases, limits)
    if point is not None:
        fitter.start_from(point)
    run = fitter.fit(penalty, options)
    if halted is not None:
        run.status, run.interrupted = halted.status, halted.interrupted
        run.cause = f"{halted.cause} while choosing the penalty; the final fit ended"
    model, fields = _model(observed, fitter, penalty, limits), run.fields(options)
    if min(cells.shape) > LARGEST_GRAM:
        fields["message"] += " At this size the gap rests on a Lanczos estimate of a spectral norm."
    result = CompletionResult(
        x=_completed(observed, model),
        objective=run.verdict.objective if run.verdict else None,
        gap=run.verdict.gap if run.verdict else None,
        model=model,
        rank=model.rank,
        penalty=penalty,
        bounds_enforced=limits is None or fitter.dense,
        empty_rows=_empty(observed.row_labels, observed.kept_rows, observed.shape[0]),
        empty_columns=_empty(observed.column_labels, observed.kept_columns, observed.shape[1]),
        path=path,
        split="g = Nuclear\nf = Box\nh = squared error in the observed cells",
        **fields,
    )
    warn_unless_converged(result)
    return result
