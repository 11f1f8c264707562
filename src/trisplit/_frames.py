"""The one door for frames. Those of polars and Arrow become pandas' here, column by column, and go back so."""

import sys
from typing import Any

import numpy as np

_OTHER_LIBRARIES = ("polars", "pyarrow", "narwhals")


def is_pandas(value: Any) -> bool:
    """Whether this is a Series or DataFrame, without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, (pandas.Series, pandas.DataFrame))


def is_foreign(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] in _OTHER_LIBRARIES


def _wrapped(value: Any) -> Any:
    """As a frame or a series of narwhals, if it is either."""
    import narwhals

    if type(value).__module__.startswith("pyarrow"):
        arrow = sys.modules["pyarrow"]
        value = arrow.Table.from_batches([value]) if isinstance(value, arrow.RecordBatch) else value
        value = arrow.chunked_array([value]) if isinstance(value, arrow.Array) else value
    wrapped: Any = narwhals.from_native(value, allow_series=True, pass_through=True)
    return wrapped.collect() if isinstance(wrapped, narwhals.LazyFrame) else wrapped


def _column(series: Any) -> Any:
    import narwhals
    import pandas as pd

    kind = series.dtype
    if kind.is_integer() and series.null_count():
        return pd.array(series.to_list(), str(kind))
    if kind.is_integer() or kind.is_float():
        return series.to_numpy()
    if kind.is_numeric():  # Decimals.
        return np.array(series.to_list(), float)
    if kind in (narwhals.Date, narwhals.Datetime):
        return pd.to_datetime(series.to_list()).array
    if kind == narwhals.Boolean:
        return pd.array(series.to_list(), "boolean") if series.null_count() else series.to_numpy()
    cells = pd.Series(series.to_list(), dtype=object)
    return pd.Categorical(cells) if kind in (narwhals.Categorical, narwhals.Enum) else cells


def as_pandas(value: Any) -> Any:
    """Anything but a frame or a series of another library stays as it is."""
    if not is_foreign(value):
        return value
    import narwhals
    import pandas as pd

    wrapped = _wrapped(value)
    if isinstance(wrapped, narwhals.Series):
        return pd.Series(_column(wrapped), name=wrapped.name or None)
    if not isinstance(wrapped, narwhals.DataFrame):
        return value
    return pd.DataFrame({name: _column(wrapped.get_column(name)) for name in wrapped.columns})


def like(original: Any, frame: Any, changed: Any = None) -> Any:
    """A pandas frame in the library of ``original``. With ``changed``, the other columns are the original's own."""
    if not is_foreign(original):
        return frame
    import narwhals

    wrapped = _wrapped(original)
    columns = {
        name: [None if is_gap else cell for cell, is_gap in zip(frame[name].tolist(), frame[name].isna())]
        for name in (frame.columns if changed is None else changed)
    }
    if changed is None:
        return narwhals.from_dict(columns, backend=wrapped.implementation).to_native()
    types = {name: kind for name, kind in wrapped.schema.items() if kind.is_integer() or kind.is_float()}
    series = (
        narwhals.new_series(name, cells, types.get(name), backend=wrapped.implementation)
        for name, cells in columns.items()
    )
    return (wrapped.with_columns(*series) if columns else wrapped).to_native()


def has_default_index(frame: Any) -> bool:
    """Whether its rows are only numbered, as those of polars and Arrow always are."""
    index = frame.index
    return index.name is None and index.dtype.kind == "i" and bool((index == np.arange(len(index))).all())


def _holds_labels(column: Any) -> bool:
    if column.dtype.kind != "O":
        return bool(column.dtype.kind == "M")
    try:
        column.dropna().astype(float)
    except (TypeError, ValueError):
        return bool(column.notna().all() and column.is_unique)
    return False


def with_labels(value: Any) -> Any:
    """:func:`as_pandas`. If one column holds dates or distinct names, and the rest numbers, it labels the rows."""
    if isinstance(value, np.ndarray) or not is_pandas(frame := as_pandas(value)):
        return value
    if frame.ndim == 1:  # A series of another library has no labels.
        return frame.to_numpy() if is_foreign(value) else frame
    others = [place for place, kind in enumerate(frame.dtypes) if kind.kind in "OM"]
    labels = [place for place in others if _holds_labels(frame.iloc[:, place])]
    return frame.set_index(frame.columns[labels[0]]) if len(labels) == 1 and has_default_index(frame) else frame


def as_vector(value: Any) -> Any:
    """:func:`with_labels`. A frame of names beside numbers, or of one row, is a Series."""
    if not (is_pandas(value := with_labels(value)) and value.ndim == 2):
        return value
    return value.iloc[:, 0] if value.shape[1] == 1 else value.iloc[0] if len(value) == 1 else value
