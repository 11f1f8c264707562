"""``complete_matrix`` (Section 6.2 of the paper)."""

import dataclasses
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Unpack

import numpy as np

from trisplit._checks import Array, Labelled, MatrixLike, positive
from trisplit._errors import DataWarning, InfeasibleError, warn
from trisplit.problems.completion.clicks import Clicked, are_clicks, fit_clicks
from trisplit.problems.completion.extension import extended
from trisplit.problems.completion.features import as_table
from trisplit.problems.completion.fitted import Fitted
from trisplit.problems.completion.formulations import LARGEST_DENSE
from trisplit.problems.completion.low_rank import LowRank
from trisplit.problems.completion.model import CompletedMatrix, CompletionModel, fitted_of
from trisplit.problems.completion.observations import (
    Observations,
    identifiers_of,
    labels_in,
    observations_from,
    warn_of_values_outside,
)
from trisplit.problems.completion.priors import NAMES
from trisplit.problems.completion.search import PathPoint, choose
from trisplit.problems.completion.spectral_norm import LARGEST_GRAM
from trisplit.problems.completion.task import Task
from trisplit.solve.driver import Run, warn_unless_converged
from trisplit.solve.options import Keywords, Options, shows_options
from trisplit.solve.result import Result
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
    empty_rows: Labelled
    empty_columns: Labelled
    path: list[PathPoint]
    """The fits that chose the penalty; empty if it was given."""
    prior: str = "plain"
    paths: dict[str, list[PathPoint]] = field(default_factory=dict)
    """The same, for each prior that was tried."""

    def predict(self, rows: Labelled, columns: Labelled) -> Array:
        """See :meth:`CompletionModel.predict`."""
        return self.model.predict(rows, columns)

    def recommend(
        self, row: Labelled, n: int = 10, *, exclude_seen: bool = True, by: str = "prediction"
    ) -> list[tuple[Labelled, float]]:
        """See :meth:`CompletionModel.recommend`."""
        return self.model.recommend(row, n, exclude_seen=exclude_seen, by=by)

    def recommend_all(self, n: int = 10, *, exclude_seen: bool = True, by: str = "prediction") -> Labelled:
        """See :meth:`CompletionModel.recommend_all`."""
        return self.model.recommend_all(n, exclude_seen=exclude_seen, by=by)

    def similar(self, item: Labelled, n: int = 10) -> list[tuple[Labelled, float]]:
        """See :meth:`CompletionModel.similar`."""
        return self.model.similar(item, n)

    def save(self, path: str | os.PathLike[str]) -> None:
        """See :meth:`CompletionModel.save`."""
        self.model.save(path)


def _bounds(bounds: Labelled, values: Array) -> tuple[float, float] | None:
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
    warn_of_values_outside(values, lower, upper)
    return (lower, upper) if math.isfinite(lower) or math.isfinite(upper) else None


def _empty(labels: Labelled, kept: Array, counts: Array, size: int) -> Labelled:
    unused = np.ones(size, bool)
    unused[kept[counts > 0]] = False
    return np.flatnonzero(unused) if labels is None else labels[unused]


def _earlier_point(warm_start: Result, data: Observations) -> LowRank:
    """An earlier model's low-rank part, matched by identifier, so that the data may have grown since."""
    if not isinstance(warm_start, CompletionResult):
        raise TypeError("warm_start must be an earlier result of complete_matrix")
    earlier, factors = fitted_of(warm_start.model), []
    for axis, identifiers in zip((earlier.rows, earlier.columns), identifiers_of(data)):
        places = axis.positions(np.asarray(identifiers))
        factors.append(axis.factors[places] * (places >= 0)[:, None])
    return LowRank(*factors)


def _candidates(prior: str | None, is_plain: bool, options: Options, has_features: bool) -> tuple[str, ...]:
    if prior is not None and prior not in NAMES:
        raise ValueError(f'prior must be "plain", "weighted", "pattern" or None, not {prior!r}')
    if options.method is not None and (has_features or prior not in (None, "plain")):
        raise ValueError("the paper's methods solve the plain prior without features; leave method out")
    return (prior,) if prior else ("plain",) if is_plain or options.method is not None else NAMES


def _completed(data: Observations, model: CompletionModel) -> Labelled:
    matrix = CompletedMatrix(model, data.shape, data.kept_rows, data.kept_columns)
    if math.prod(data.shape) > LARGEST_DENSE:
        return matrix
    if data.row_labels is None:
        return matrix[:, :]
    import pandas as pd

    return pd.DataFrame(matrix[:, :], data.row_labels, data.column_labels, copy=False)


class _Outcome(NamedTuple):
    fitted: Fitted
    run: Run
    roles: str
    paths: dict[str, list[Any]]
    bounds_enforced: bool


def _fit_values(
    task: Task, data: Observations, names: Sequence[str], penalty: float | None, options: Options
) -> _Outcome:
    start = None if options.warm_start is None else _earlier_point(options.warm_start, data)
    name, most_rank, halted, paths = names[0], None, None, dict[str, list[PathPoint]]()
    if penalty is None:
        name, penalty, most_rank, start, paths, halted = choose(task, names, options)
        options = options if halted is None else dataclasses.replace(options, max_iter=1)
    if task.bounds is not None and name == "plain" and math.prod(task.cells.shape) > LARGEST_DENSE:
        warn(
            f"beyond {LARGEST_DENSE:,} cells the bounds apply to predictions only; "
            "the objective and the gap are those of the problem without bounds",
            DataWarning,
        )
    fitted, run, roles = task.solve(name, penalty, start, options, most_rank)
    if halted is not None:
        run.status, run.interrupted = halted.status, halted.interrupted
        run.cause = f"{halted.cause} while choosing the penalty; the final fit ended"
    return _Outcome(fitted, run, roles, paths, task.bounds is None or task.enforces_bounds(name))


@shows_options
def complete_matrix(
    data: MatrixLike,
    *,
    penalty: float | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    biases: bool = True,
    prior: str | None = None,
    row_features: Labelled = None,
    column_features: Labelled = None,
    **keywords: Unpack[Keywords],
) -> CompletionResult:
    """Minimise ½Σ(Xᵢⱼ − dataᵢⱼ)² over the observed cells + penalty·‖Z‖_*, where X = B + F·Z·Gᵀ.

    B is the mean plus row and column biases with a ridge. The ``prior`` sets F and G:

    - ``"plain"``: the identity, as in the paper. The biases are fitted first, and ``bounds`` are constraints.
    - ``"weighted"``: diag(count^−¼), which shrinks rows and columns with few cells less.
    - ``"pattern"``: that, beside 20 traits that say who rated what.

    The last two fit the biases jointly, and clip predictions to ``bounds``.

    Values that are all 1 are clicks X, unless a ``prior``, a ``method`` or ``biases=False`` is given. Their model
    minimises ½‖X − XB‖² + ½·penalty·‖B‖² over the B with a zero diagonal, and scores each cell by XB.

    Parameters
    ----------
    data
        An array or frame with NaN for missing cells, a SciPy sparse matrix whose stored entries (zeros too) are the
        observations, or :class:`Ratings`.
    penalty, prior
        ``None`` is chosen on held-out cells. With a penalty or ``biases=False``, the default prior is plain.
    bounds
        (lower, upper) for the cells.
    biases
        ``False`` makes B zero.
    row_features, column_features
        Frames by identifier, of numbers or text, which add further traits.
    **keywords
        The options of :func:`minimize`.

    Returns
    -------
    CompletionResult
        With the completed matrix, the ``model`` and a proved ``gap``.

    Examples
    --------
    >>> nan = float("nan")
    >>> result = complete_matrix([[2.0, nan], [nan, 3.0]], penalty=1.0, biases=False)
    >>> round(result.objective, 4), result.x.diagonal().round(2)
    (4.0, array([1., 2.]))
    """
    options = Options.of(keywords)
    penalty = None if penalty is None else positive(penalty, "penalty")
    given = (row_features, "row_features"), (column_features, "column_features")
    tables = [
        None if table is None else as_table(table, name, labels_in(data, axis))
        for axis, (table, name) in enumerate(given)
    ]
    names = _candidates(prior, penalty is not None or not biases, options, any(t is not None for t in tables))
    rows, columns = (None if table is None else table.index for table in tables)
    observed = observations_from(data, (rows, columns))
    cells, limits = observed.cells, _bounds(bounds, observed.cells.values)
    if observed.shape != cells.shape:
        rows, columns = (whole - kept for whole, kept in zip(observed.shape, cells.shape))
        warn(f"{rows:,} empty row(s) and {columns:,} empty column(s) were left out of the solve", DataWarning)
    if are_clicks(cells) and prior is None and biases and options.method is None:
        if limits is not None or any(table is not None for table in tables):
            warn("the values are all 1, so they are taken as clicks, which use no bounds or features", DataWarning)
        clicked, run, path = fit_clicks(observed, penalty, options)
        outcome, tables = (
            _Outcome(clicked, run, "", {clicked.prior: path} if path else {}, limits is None),
            [None, None],
        )
    else:
        outcome = _fit_values(Task(observed, tables, biases, limits), observed, names, penalty, options)
    fitted, run, roles, paths, bounds_enforced = outcome
    model, fields = CompletionModel(fitted), run.fields(options, roles)
    if min(cells.shape) > LARGEST_GRAM and not isinstance(fitted, Clicked):
        fields["message"] += " At this size the gap rests on a Lanczos estimate of a spectral norm."
    completed = _completed(observed, model)
    # A table has no place for the identifiers that only have features, but the model does.
    if any(
        table is not None and not table.index.isin(known).all()
        for table, known in zip(tables, identifiers_of(observed))
    ):
        model = CompletionModel(extended(fitted, None, (tables[0], tables[1])))
    result = CompletionResult(
        x=completed,
        objective=run.assessment.objective if run.assessment else None,
        gap=run.assessment.gap if run.assessment else None,
        model=model,
        rank=model.rank,
        penalty=model.penalty,
        bounds_enforced=bounds_enforced,
        empty_rows=_empty(observed.row_labels, observed.kept_rows, cells.counts[0], observed.shape[0]),
        empty_columns=_empty(observed.column_labels, observed.kept_columns, cells.counts[1], observed.shape[1]),
        path=paths.get(fitted.prior, []),
        prior=fitted.prior,
        paths=paths,
        **fields,
    )
    warn_unless_converged(result)
    return result
