"""``trisplit impute``."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
import typer

from trisplit._checks import Array, Labelled
from trisplit.cli.report import Report
from trisplit.cli.shared import Output, Reading, command
from trisplit.io import writing
from trisplit.io.grid import Cell, label
from trisplit.io.numbers import is_gap
from trisplit.io.records import Records, read_records
from trisplit.io.source import notice
from trisplit.problems.imputation.impute import filled_values, with_estimates, with_marks
from trisplit.problems.labels import listed, names_identifiers

_DIGITS = 4  # Of the column's spread, to which an estimate is written as text.
_SAMPLE = 100  # Cells that show how a column is written.


def _as_text(records: Records, filled: Array) -> Array:
    """Every cell as it was written, and the estimates in the same decimal mark."""
    cells, decimal = np.asarray(np.frompyfunc(label, 1, 1)(records.body.cells)), records.decimal
    for place, before, after in zip(records.numeric, records.values.T, filled.T):
        gaps = np.isnan(before) & ~np.isnan(after)
        written = [cell for cell in cells[:_SAMPLE, place] if not is_gap(cell)]
        sign = "%" * (bool(written) and all(cell.endswith("%") for cell in written))
        after = after * (100 if sign else 1)
        spread = float(after.std() or np.abs(after).max() or 1.0) if gaps.any() else 1.0
        places = max(_DIGITS - math.floor(math.log10(spread)), 0)
        places += places == 3  # Three decimals could be taken for thousands.
        known = dict(zip(before[~gaps].tolist(), cells[~gaps, place]))  # A class or a limit is spelt as it was.
        cells[gaps, place] = [
            known.get(exact) or f"{value:.{places}f}".replace(".", decimal) + sign
            for exact, value in zip(filled[gaps, records.numeric.index(place)].tolist(), after[gaps])
        ]
    return np.asarray(cells)


def _typed(cells: list[Cell], has_types: bool) -> Labelled:
    """A column that is no quantity. If it came from a workbook, its dates and truth values are such again."""
    given = [cell for cell in cells if cell != ""]
    if has_types and given and all(cell in ("True", "False") for cell in given):
        return [None if cell == "" else cell == "True" for cell in cells]
    if has_types and given and all(re.fullmatch(r"\d{4}-\d\d-\d\d(T[\d:.]+)?", label(cell)) for cell in given):
        return pd.to_datetime([cell or None for cell in cells], format="ISO8601")
    are_numbers = all(isinstance(cell, float) for cell in given)
    return [None if cell == "" else cell if are_numbers else label(cell) for cell in cells]


def _completed(records: Records, filled: Array, out: Path) -> Labelled:
    name, source, cells = out.name.lower(), records.body.source, records.body.cells
    if source.frame is not None and name.endswith(".parquet"):
        places = [place - (cells.shape[1] - source.frame.shape[1]) for place in records.numeric]
        return with_estimates(source.frame, places, records.values, filled)
    if not name.endswith((".xlsx", ".parquet", ".npy", ".mtx", ".mtx.gz")):
        return pd.DataFrame(_as_text(records, filled), columns=records.names)
    columns = {place: _typed(list(column), source.format != "text") for place, column in enumerate(cells.T)}
    for place, values in zip(records.numeric, filled.T):
        columns[place] = values if (values % 1 != 0).any() or np.abs(values).max() > 2**53 else values.astype(np.int64)
    return pd.DataFrame(columns).set_axis(records.names, axis=1)


def _texts(records: Records, exclude: list[str]) -> Iterator[Labelled]:
    for place, (name, cells) in enumerate(zip(records.names, records.body.cells.T)):
        if place not in records.numeric and name not in exclude and not names_identifiers(name):
            yield pd.Series([None if is_gap(cell) else label(cell) for cell in cells], dtype=object)


@command
def impute(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A table with a row for each case, in any units.")],
    mark: Annotated[bool, typer.Option("--mark", help="Add a column NAME_filled for each that had gaps.")] = False,
    exclude: Annotated[list[str] | None, typer.Option(metavar="COLUMN", help="Numbers that are only codes.")] = None,
    *,
    output: Output,
    reading: Reading,
) -> Report:
    """Fill the gaps in a table's columns of numbers, and keep everything else as it is."""
    writing.check_outputs([file], {"--out": (output.out, writing.ARRAYS)})
    records = read_records(file, reading.hints(), exclude or [])
    names = [records.names[place] for place in records.numeric]
    others = [name for place, name in enumerate(records.names) if place not in records.numeric]
    if not names:
        raise records.body.source.error(
            "there are no columns of numbers; if they are not split right, give --delimiter"
        )
    if others and output.out and not output.out.name.lower().endswith(writing.TABLES):
        raise ValueError(f"--out {output.out} holds only numbers, and would lose {listed(others)}")
    if others:
        notice(file, f"{listed([name or '(no name)' for name in others])}: not quantities, so kept as they are")
    writing.check_fits(output.out, len(records.values), len(records.names) + mark * len(names))
    filled, errors = filled_values(records.values, names, _texts(records, exclude or []))
    report, total = Report(), int(errors["filled"].sum())
    report.add(
        "filled", total, f"{total:,} of {records.values.size:,} cells" + "; give --out to save them" * (not output.out)
    )
    report.add("columns", errors.reset_index().to_dict("records"))
    rows = [
        (name, count, *("" if np.isnan(e) else f"{e:.4g}" for e in both)) for name, count, *both in errors.itertuples()
    ]
    report.table(("column", "filled", "held-out RMSE", "with the mean"), rows)
    if output.out:
        delimiter = records.body.delimiter or ","
        is_usable = (
            len(delimiter) == 1
            and (delimiter != " " or output.out.suffix == ".txt")
            and (delimiter != "\t" or output.out.suffix != ".csv")
        )
        table = _completed(records, filled, output.out)
        table = with_marks(table, names, np.isnan(records.values) & ~np.isnan(filled)) if mark else table
        has_index = not table.index.equals(pd.RangeIndex(len(table))) or table.index.name is not None
        writing.write_table(
            output.out,
            table,
            index=has_index,
            header=records.header is not None,
            delimiter=delimiter if is_usable else ",",
        )
    return report
