"""Tables with a row for each asset: their limits and holdings, or their factor loadings."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from trisplit._checks import Labelled
from trisplit.io.arrays import read_array
from trisplit.io.grid import label
from trisplit.io.numbers import read_numbers
from trisplit.io.sections import read_grid
from trisplit.io.source import Hints, Source
from trisplit.io.tables import checked_names, read_table

COLUMNS = ("mean", "lower", "upper", "holding", "specific", "group", "benchmark", "budget", "price")
_SYNONYMS = {"sector": "group", "holdings": "holding", "weight": "holding", "min": "lower", "max": "upper"}


def read_assets(path: Path, hints: Hints, exposures: Collection[str] = ()) -> dict[str, dict[str, Any]]:
    """For each column, its filled cells by asset. ``exposures`` are further columns of numbers, in lower case."""
    source = Source(path, hints)
    wanted = f"a table with the assets' names first and a header naming some of {', '.join(COLUMNS)}, or an --exposure"
    if source.is_array:
        raise source.error(f"--assets takes {wanted}")
    grid = read_grid(source).packed()
    names = [label(cell).lower() for cell in grid.cells[0, 1:]]
    names = [name if name in exposures else _SYNONYMS.get(name, name) for name in names]
    odd = [name for place, name in enumerate(names) if name not in (*COLUMNS, *exposures) or name in names[:place]]
    if odd or not names:
        raise source.error(
            (f"the column {odd[0]!r} is unknown or repeated; " if odd else "") + f"--assets takes {wanted}"
        )
    body, assets = grid.part(slice(1, None), slice(1, None)), [label(cell) for cell in grid.cells[1:, 0]]
    for row in pd.Index(assets).duplicated().nonzero()[0][:1]:
        raise source.error(f"row {body.row_numbers[row]}: {assets[row]!r} is listed twice")
    numeric = [i for i, name in enumerate(names) if name != "group"]
    numbers = read_numbers(body.part(columns=numeric), [names[i] for i in numeric])
    columns = {names[i]: {a: v for a, v in zip(assets, values) if v == v} for i, values in zip(numeric, numbers.T)}
    if "group" in names:
        columns["group"] = {
            a: label(cell) for a, cell in zip(assets, body.cells[:, names.index("group")]) if cell != ""
        }
    return columns


def read_weights(path: Path, hints: Hints) -> dict[str, float]:
    """A table of assets and one column of numbers."""
    source = Source(path, hints)
    table = None if source.is_array else read_table(source)
    if table is None or table.row_labels is None or (values := table.numbers()).shape[1] != 1:
        raise source.error("--benchmark takes a table of two columns: the assets' names, and their weights")
    for row in pd.Index(table.row_labels).duplicated().nonzero()[0][:1]:
        raise source.error(f"{table.row_labels[row]!r} is listed twice")
    return {asset: weight for asset, weight in zip(table.row_labels, values[:, 0].tolist()) if weight == weight}


def read_loadings(path: Path, hints: Hints) -> Labelled:
    """A frame with a row for each asset and a column for each factor."""
    source, assets, factors = Source(path, hints), None, None
    if source.is_array:
        values = read_array(source, 40)
    else:
        table = read_table(source)
        assets, factors = table.row_labels, checked_names(table, table.names)
        values = table.numbers()
        for row, column in zip(*pd.isna(values).nonzero()):
            raise source.error(f"{table.body.place(row, column)}: the loading is missing; a gap is not read as 0")
    return pd.DataFrame(values, assets or [str(i + 1) for i in range(len(values))], factors)
