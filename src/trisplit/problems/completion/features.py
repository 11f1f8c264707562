"""Tables of what is known about the rows or the columns, turned into numbers of one size."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from trisplit._checks import Array, Labelled, real_array
from trisplit._errors import DataWarning, warn
from trisplit._frames import as_pandas, has_default_index, is_pandas
from trisplit.problems.labels import listed, names_identifiers, require_unique

_MOST_LEVELS = 50  # Of one column of text; the commonest are kept.
_MOST = 0.8
_FEWEST = 2  # A level that stands only once says nothing about any other row.
SEPARATOR = "|"  # Between several levels in one cell, as in Comedy|Drama.


def _identifying_column(table: Labelled, known: Labelled) -> str | None:
    """One of distinct values that is named as identifiers are, or holds most of the ``known`` ones."""
    for title, column in table.items():
        if column.is_unique and column.notna().all() and column.dtype.kind in "iuO" and table.shape[1] > 1:
            is_first_text = known is None and title == table.columns[0] and column.dtype.kind == "O"
            if names_identifiers(title) or is_first_text or (known is not None and known.isin(column).mean() > _MOST):
                return str(title)
    return None


def as_table(features: Labelled, name: str, known: Labelled = None) -> Labelled:
    """A frame with the identifiers as its index. Those of an array are its positions."""
    import pandas as pd

    if not is_pandas(features := as_pandas(features)):
        return pd.DataFrame(real_array(features, name, ndim=2, allow_nan=True)).rename(columns=str)
    table = pd.DataFrame(features).rename(columns=str).infer_objects()
    if has_default_index(table) and (key := _identifying_column(table, known)) is not None:
        table = table.set_index(key)
    require_unique(table.index, name)
    require_unique(table.columns, f"the header of {name}")
    for column in table.columns[[dtype.kind in "mM" for dtype in table.dtypes]]:
        raise TypeError(f"{name}: the column {column!r} holds dates; turn them into numbers, such as the year")
    return table


def _levels_in(column: Labelled) -> Labelled:
    """Each row's levels, indexed by its position."""
    return column.reset_index(drop=True).dropna().astype(str).str.split(SEPARATOR, regex=False).explode().str.strip()


@dataclass
class Encoding:
    """Numbers are standardised, and each level of a text becomes a 0/1 column. A gap counts as the mean."""

    columns: list[tuple[str, str | None]]  # The table's column, and the level if it is text.
    centres: list[float]
    scales: list[float]
    constant: bool  # A last column of ones lets the other side's features act on the biases too.

    @staticmethod
    def of(table: Labelled, name: str, constant: bool) -> "Encoding":
        columns: list[tuple[str, str | None]] = []
        for title, column in table.items():
            if column.dtype.kind in "fiub":
                columns += [(title, None)] * (column.nunique() > 1)
            else:
                counts = _levels_in(column).value_counts()[:_MOST_LEVELS]
                common = counts[(counts >= max(_FEWEST, len(table) / _MOST_LEVELS**2)) & (counts < len(table))]
                columns += [(title, level) for level in sorted(common.index)]
        if unused := [title for title in table.columns if title not in dict(columns)]:
            warn(f"{name}: {listed(unused)} is left out, as its cells are all alike or all different", DataWarning)
        raw = Encoding(columns, [0.0] * len(columns), [1.0] * len(columns), False)._raw(table, name)
        # A number counts as much as a level that half of the rows have.
        spreads = np.where([level is None for _, level in columns], 2 * np.nanstd(raw, axis=0), 1.0)
        size = math.sqrt(float(np.sum(np.nanvar(raw, axis=0) / spreads**2)))
        return Encoding(columns, np.nanmean(raw, axis=0).tolist(), (spreads * size).tolist(), constant)

    def _raw(self, table: Labelled, name: str) -> Array:
        raw, levels = np.zeros((len(table), len(self.columns))), {}
        for place, (title, level) in enumerate(self.columns):
            if title not in table.columns:
                raise ValueError(f"{name} lacks the column {title!r}, which the model was fitted with")
            if level is None:
                raw[:, place] = real_array(table[title], f"{name}: the column {title!r}", allow_nan=True)
                continue
            if title not in levels:
                levels[title] = _levels_in(table[title])
            raw[levels[title].index[levels[title] == level], place] = 1
            raw[table[title].isna().to_numpy(), place] = np.nan
        return raw

    def rows_for(self, table: Labelled, identifiers: Labelled, name: str) -> Array:
        """An identifier that the table lacks gets the mean."""
        encoded = np.zeros((len(identifiers), len(self.columns) + self.constant))
        encoded[:, len(self.columns) :] = 1
        if table is not None:
            places = table.index.get_indexer(identifiers)
            scaled = np.nan_to_num((self._raw(table, name) - self.centres) / self.scales)
            encoded[places >= 0, : len(self.columns)] = scaled[places[places >= 0]]
        return encoded

    @staticmethod
    def read(stored: dict[str, Any]) -> "Encoding":
        return Encoding(
            [(title, level) for title, level in stored["columns"]],
            stored["centres"],
            stored["scales"],
            stored["constant"],
        )
