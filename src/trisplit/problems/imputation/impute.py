"""``impute``: the same table, with its numeric gaps filled."""

import numbers
from collections.abc import Hashable, Iterable

import numpy as np

from trisplit._checks import Array, Labelled, MatrixLike, real_array
from trisplit._errors import DataWarning, warn
from trisplit._frames import as_pandas, is_foreign, is_pandas, like
from trisplit.problems.imputation.filler import fit_filler
from trisplit.problems.labels import listed, names_identifiers

_MARK = "{}_filled"
_FEWEST_ROWS, _MOST_LEVELS = 3, 50  # A level of a text informs the fill if it has so many rows, and one in so many.
_MOST_INDICATORS = 100
_TOL = 1e-3  # Of the completion inside. Its estimates change no further.


def _is_numeric(column: Labelled) -> bool:
    if column.dtype != object:
        return bool(column.dtype.kind in "fiu")
    cells = column.dropna()
    return len(cells) > 0 and all(isinstance(cell, numbers.Real) and not isinstance(cell, bool) for cell in cells)


def _indicators(columns: Iterable[Labelled], rows: int) -> Array:
    """A 0/1 column for each common level of these columns of text. A gap stays one."""
    found = []
    for column in columns:
        counts = (text := column.astype(str).where(column.notna())).value_counts()
        common = sorted(counts.index[counts >= max(_FEWEST_ROWS, rows / _MOST_LEVELS)])
        if counts[common].sum() > counts.sum() / 2 and len(counts) > 1:  # Names and remarks hardly repeat.
            found += [np.where(column.isna(), np.nan, text == level) for level in common[len(counts) == 2 :]]
    return np.array(found[:_MOST_INDICATORS], float).reshape(-1, rows).T


def filled_values(values: Array, names: list[Labelled], texts: Iterable[Labelled] = ()) -> tuple[Array, Labelled]:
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
    table, count = np.hstack([values[:, used], _indicators(texts, len(values))]), int(used.sum())
    filler, filled = fit_filler(table, {"tol": _TOL}, helpers=table.shape[1] - count), values.copy()
    estimates, errors = filler.fill(table)[:, :count], np.full((2, len(used)), np.nan)
    filled[:, used] = np.where(gaps[:, used], estimates, values[:, used])
    errors[:, used] = np.nan if filler.errors is None else filler.errors[:, :count]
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


def _impute_frame(table: Labelled, mark: bool, exclude: list[Hashable]) -> tuple[Labelled, Labelled]:
    if unknown := [name for name in exclude if name not in table.columns]:
        raise ValueError(f"exclude names {listed(unknown)}, but the columns are {listed(table.columns, 20)}")
    columns = {place: column for place, (name, column) in enumerate(table.items()) if name not in exclude}
    codes = [place for place, column in columns.items() if names_identifiers(column.name)]
    if with_gaps := [columns[place].name for place in codes if columns[place].hasnans]:
        warn(f"{listed(with_gaps)}: identifiers, so the gaps are left alone", DataWarning)
    columns = {place: column for place, column in columns.items() if place not in codes}
    places = [place for place, column in columns.items() if _is_numeric(column)]
    texts = [column for place, column in columns.items() if place not in places and column.dtype.kind in "Ob"]
    if not places:
        raise ValueError("the table has no column of numbers; if they are text, convert them with pandas.to_numeric")
    names = list(table.columns[places])
    values = real_array(table.iloc[:, places], "table", allow_nan=True).astype(float)
    filled, errors = filled_values(values, names, texts)
    result = with_estimates(table, places, values, filled)
    return with_marks(result, names, np.isnan(values) & ~np.isnan(filled)) if mark else result, errors


def impute(
    table: MatrixLike, *, mark: bool = False, report: bool = False, exclude: Hashable | Iterable[Hashable] = ()
) -> Labelled:
    """The same frame or array with the gaps in its numeric columns filled. The columns may have any units.

    Observed cells, other columns, labels, order and types are kept. A gap gets a mix of two estimates from
    the rest of its row, in the standardised columns: its conditional mean under a fitted normal
    distribution, and a low-rank completion. The mix and its settings are chosen on held-out cells. Columns of
    text inform it. It lies within its column's range, and is a class that occurs if the column holds classes.

    Parameters
    ----------
    table
        A frame of pandas, polars or Arrow, or an array, with NaN or nulls for the gaps.
    mark
        Add a true-or-false column ``NAME_filled`` for each column that had gaps.
    report
        Also return a row for each numeric column: the cells ``filled``, the held-out ``rmse``, and the ``rmse_of_mean``
        that filling with the column's mean would have.
    exclude
        Columns to leave alone, by name, or by number in an array. Those named like ``user_id`` always are.

    Returns
    -------
    frame or array
        The filled table, of the kind that was given, or a pair of it and the report.

    Examples
    --------
    >>> table = [[metres, 100.0 * metres] for metres in range(1, 40)] + [[12, float("nan")]]
    >>> impute(table)[-1].round()
    array([  12., 1200.])
    """
    left = list(exclude) if isinstance(exclude, Iterable) and not isinstance(exclude, str) else [exclude]
    if is_pandas(frame := as_pandas(table)) and frame.ndim == 2:
        result, errors = _impute_frame(frame, mark, left)
        if is_foreign(table):
            changed = [*errors.index[errors["filled"] > 0], *result.columns[frame.shape[1] :]]
            result, errors = like(table, result, changed), like(table, errors.reset_index())
    else:
        given = real_array(table, "table", ndim=2, allow_nan=True)
        if unknown := [place for place in left if place not in range(given.shape[1])]:
            raise ValueError(f"exclude names {listed(unknown)}, but the columns count from 0 to {given.shape[1] - 1}")
        places, result = [place for place in range(given.shape[1]) if place not in left], given.astype(float)
        result[:, places], errors = filled_values(result[:, places], places)
        marks = np.isnan(given) & ~np.isnan(result)
        result = np.hstack([result, marks[:, marks.any(axis=0) & mark]]).astype(given.dtype)
        result = table.copy() if type(table) is np.ndarray and table.dtype.kind in "iu" else result  # It has no gaps.
    return (result, errors) if report else result
