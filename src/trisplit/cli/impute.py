"""``trisplit impute``."""

import math
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
import typer

from trisplit._checks import Array, Labelled
from trisplit.cli.report import Report
from trisplit.cli.shared import Output, Reading, command
from trisplit.io import writing
from trisplit.io.grid import label
from trisplit.io.records import Records, read_records
from trisplit.io.source import notice
from trisplit.problems.imputation.impute import MARK, filled_values
from trisplit.problems.labels import listed

_DIGITS = 4  # Of the column's spread, to which an estimate is written as text.


def _as_text(records: Records, filled: Array) -> Array:
    """Every cell as it was written, and the estimates in the same decimal mark."""
    cells, decimal = np.asarray(np.frompyfunc(label, 1, 1)(records.body.cells)), records.decimal
    for place, before, after in zip(records.numeric, records.values.T, filled.T):
        gaps = np.isnan(before) & ~np.isnan(after)
        spread = float(after.std() or np.abs(after).max() or 1.0) if gaps.any() else 1.0
        places = max(_DIGITS - math.floor(math.log10(spread)), 0)
        places += places == 3  # Three decimals could be taken for thousands.
        cells[gaps, place] = [f"{value:.{places}f}".replace(".", decimal) for value in after[gaps]]
    return np.asarray(cells)


def _completed(records: Records, filled: Array, out: Path, mark: bool) -> Labelled:
    is_text = not out.name.lower().endswith((".xlsx", ".parquet", ".npy", ".mtx", ".mtx.gz"))
    table = pd.DataFrame(_as_text(records, filled) if is_text else records.body.cells.copy())
    for place in () if is_text else range(table.shape[1]):
        cells = table[place].tolist()
        are_numbers = all(cell == "" or isinstance(cell, float) for cell in cells)
        table[place] = [None if cell == "" else cell if are_numbers else label(cell) for cell in cells]
    names, marks = list(records.names), np.isnan(records.values) & ~np.isnan(filled)
    for place, values, gaps in zip(records.numeric, filled.T, marks.T):
        if not is_text:
            table[place] = values
        if mark and gaps.any():
            if MARK.format(names[place]) in names:
                raise ValueError(f"--mark would add the column {MARK.format(names[place])!r}, which is there already")
            table[table.shape[1]], names = gaps, [*names, MARK.format(names[place])]
    return table.set_axis(names, axis=1)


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
    records = read_records(file, reading.hints(), exclude)
    names = [records.names[place] for place in records.numeric]
    others = [name for place, name in enumerate(records.names) if place not in records.numeric]
    if not names:
        raise records.body.source.error(
            "there are no columns of numbers; if they are not split right, give --delimiter"
        )
    if others and output.out and not output.out.name.lower().endswith(writing.TABLES):
        raise ValueError(f"--out {output.out} holds only numbers, and would lose {listed(others)}")
    if others:
        notice(file, f"{listed(others)}: not quantities, so kept as they are")
    writing.check_fits(output.out, len(records.values), len(records.names) + mark * len(names))
    filled, errors = filled_values(records.values, names)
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
        table = _completed(records, filled, output.out, mark)
        writing.write_table(
            output.out, table, index=False, header=records.header is not None, delimiter=delimiter if is_usable else ","
        )
    return report
