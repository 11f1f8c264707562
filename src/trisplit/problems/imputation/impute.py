"""``impute``: the same table, with its numeric gaps filled."""

import numbers

import numpy as np

from trisplit._checks import Array, Labelled, MatrixLike, is_pandas, real_array
from trisplit._errors import DataWarning, warn
from trisplit.problems.imputation.filler import fit_filler
from trisplit.problems.labels import listed

_MARK = "{}_filled"
_TOL = 1e-3  # Of the completion inside. Its estimates change no further.


def _is_numeric(column: Labelled) -> bool:
    if column.dtype != object:
        return bool(column.dtype.kind in "fiu")
    cells = column.dropna()
    return len(cells) > 0 and all(isinstance(cell, numbers.Real) and not isinstance(cell, bool) for cell in cells)


def filled_values(values: Array, names: list[Labelled]) -> tuple[Array, Labelled]:
    """The numbers with their gaps filled, and the report. A column with no value keeps its gaps."""
    import pandas as pd

    gaps = np.isnan(values)
    used = np.asarray(~gaps.all(axis=0))
    if not used.any():
        raise ValueError("the table has no numbers to learn from")
    if not used.all():
        warn(
            f"{listed([name for name, kept in zip(names, used) if not kept])}: with no value at all, it stays empty",
            DataWarning,
        )
    filler, filled = fit_filler(values[:, used], {"tol": _TOL}), values.copy()
    estimates, errors = filler.fill(values[:, used]), np.full((2, len(used)), np.nan)
    filled[:, used] = np.where(gaps[:, used], estimates, values[:, used])
    errors[:, used] = np.nan if filler.errors is None else filler.errors
    figures = {"filled": gaps.sum(axis=0) * used, "rmse": errors[0], "rmse_of_mean": errors[1]}
    return filled, pd.DataFrame(figures, pd.Index(names, name="column", tupleize_cols=False))


def with_estimates(table: Labelled, places: list[int], values: Array, filled: Array) -> Labelled:
    """A copy of the frame with the estimates in the gaps of these columns, each in its column's type."""
    result = table.copy()
    for place, before, after in zip(places, values.T, filled.T):
        gaps, column = np.isnan(before) & ~np.isnan(after), table.iloc[:, place].copy()
        if gaps.any():
            column = column.sparse.to_dense() if hasattr(column.dtype, "fill_value") else column
            kind, estimates = np.dtype(getattr(column.dtype, "numpy_dtype", column.dtype)), after[gaps]
            if kind.kind in "iu":
                estimates = np.rint(estimates).clip(np.iinfo(kind).min, np.nextafter(np.iinfo(kind).max + 1.0, 0))
            column.iloc[np.flatnonzero(gaps)] = estimates.astype(kind)
            result.isetitem(place, column.array if column.dtype != object else column.to_numpy())
    return result


def with_marks(table: Labelled, names: list[Labelled], marks: Array) -> Labelled:
    """With a true-or-false column for each of these that had a gap filled."""
    import pandas as pd

    used = np.asarray(marks.any(axis=0))
    added = [_MARK.format(name) for name, has_gaps in zip(names, used) if has_gaps]
    for name in (name for name in added if name in table.columns):
        raise ValueError(f"marking would add the column {name!r}, which the table has already")
    depth, levels = table.columns.nlevels, table.columns.names
    header = pd.MultiIndex.from_arrays([added, *[[""] * len(added)] * (depth - 1)], names=levels)
    extra = pd.DataFrame(marks[:, used], table.index, header if depth > 1 else header.get_level_values(0))
    return pd.concat([table, extra], axis=1) if added else table


def _impute_frame(table: Labelled, mark: bool) -> tuple[Labelled, Labelled]:
    places = [place for place in range(table.shape[1]) if _is_numeric(table.iloc[:, place])]
    if not places:
        raise ValueError("the table has no column of numbers; if they are text, convert them with pandas.to_numeric")
    names = list(table.columns[places])
    values = real_array(table.iloc[:, places], "table", allow_nan=True).astype(float)
    filled, errors = filled_values(values, names)
    result = with_estimates(table, places, values, filled)
    return with_marks(result, names, np.isnan(values) & ~np.isnan(filled)) if mark else result, errors


def impute(table: MatrixLike, *, mark: bool = False, report: bool = False) -> Labelled:
    """The same frame or array with the gaps in its numeric columns filled. The columns may have any units.

    Observed cells, other columns, labels, order and types are kept. A gap gets a mix of two estimates from
    the rest of its row, in the standardised columns: its conditional mean under a fitted normal
    distribution, and a low-rank completion. The mix and its settings are chosen on held-out cells.

    Parameters
    ----------
    table
        A frame or an array, with NaN for the gaps.
    mark
        Add a true-or-false column ``NAME_filled`` for each column that had gaps.
    report
        Also return a row for each numeric column: the cells ``filled``, the held-out ``rmse``, and the ``rmse_of_mean``
        that filling with the column's mean would have.

    Returns
    -------
    frame or array
        The filled table, or a pair of it and the report.

    Examples
    --------
    >>> table = [[metres, 100.0 * metres] for metres in range(1, 40)] + [[12, float("nan")]]
    >>> impute(table)[-1].round()
    array([  12., 1200.])
    """
    if is_pandas(table) and table.ndim == 2:
        result, errors = _impute_frame(table, mark)
    else:
        given = real_array(table, "table", ndim=2, allow_nan=True)
        result, errors = filled_values(given.astype(float), list(range(given.shape[1])))
        marks = np.isnan(given) & ~np.isnan(result)
        result = np.hstack([result, marks[:, marks.any(axis=0) & mark]]).astype(given.dtype)
        result = table.copy() if type(table) is np.ndarray and table.dtype.kind in "iu" else result  # It has no gaps.
    return (result, errors) if report else result
