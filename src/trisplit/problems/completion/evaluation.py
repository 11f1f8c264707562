"""How a model does on held-out ratings, beside the simplest rivals."""

import numpy as np

from trisplit._checks import Array, MatrixLike
from trisplit._errors import DataWarning, recast
from trisplit.problems.completion.axis import Axis, Expectation
from trisplit.problems.completion.fitted import Fitted
from trisplit.problems.completion.observations import Baseline, identifiers_of, observations_from

TOP = 10
_MOST_ROWS = 5000  # Beyond this many, an even sample of the rows is as telling.
_LIKED = 0.75  # Of the way up the scale: 4 on a scale from 1 to 5.


def biases_alone(data: MatrixLike, bounds: tuple[float, float] | None) -> Fitted:
    with recast(DataWarning, None):  # The fit has given them.
        observed = observations_from(data)
    cells, baseline = observed.cells, Baseline.of(observed.cells, True)
    rows, columns = (
        Axis(identifiers, biases, np.zeros((len(biases), 0)), Expectation.plain(0, 0))
        for identifiers, biases in zip(identifiers_of(observed), (baseline.rows, baseline.columns))
    )
    return Fitted("plain", np.inf, 0, bounds, True, baseline.mean, 0.0, rows, columns, cells.starts, cells.columns)


def liked_from(values: Array, bounds: tuple[float, float] | None) -> float:
    low, high = bounds if bounds and np.isfinite(bounds).all() else (values.min(), values.max())
    return float(low + _LIKED * (high - low))


def precisions(model: Fitted, rows: Array, columns: Array, liked: Array) -> dict[str, float]:
    """The share of a top ten that was held out and liked, over the known rows that have held-out cells."""
    judged, width = np.unique(rows[rows >= 0]), len(model.columns.biases)
    judged = judged[:: len(judged) // _MOST_ROWS + 1]
    hits = set((rows.astype(np.int64) * width + columns)[liked & (rows >= 0) & (columns >= 0)].tolist())
    return {
        by: sum(i * width + j in hits for i, best, *_ in model.best_columns(judged, TOP, by) for j in best.tolist())
        / (TOP * len(judged) or 1)
        for by in ("relevance", "prediction", "popularity")
    }
