"""``trisplit dnn`` and ``trisplit correlation``."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
import typer

import trisplit as ts
from trisplit._frames import is_pandas
from trisplit.cli.report import Report
from trisplit.cli.shared import Output, Reading, Solving, command
from trisplit.io import writing
from trisplit.io.arrays import read_array
from trisplit.io.matrices import read_square
from trisplit.io.source import Source, notice
from trisplit.io.tables import read_table

MatrixFile = Annotated[Path, typer.Argument(metavar="FILE", help="A square matrix, or one triangle of it.")]


def _check_outputs(inputs: list[Path | None], solving: Solving, output: Output) -> None:
    writing.check_outputs(inputs, {"--out": (output.out, writing.ARRAYS), "--plot": (solving.plot, writing.PLOTS)})


def _finish(result: ts.NearestResult, solving: Solving, output: Output) -> Report:
    report = Report.of(result)
    report.add("size", len(result.x), f"{len(result.x):,} × {len(result.x):,}")
    report.add("distance", result.distance, f"{result.distance:.9g} (Frobenius)")
    changes = result.largest_changes(5)
    if not is_pandas(result.x):  # Files count from 1.
        changes = [(row + 1, column + 1, before, after) for row, column, before, after in changes]
    report.add("largest_changes", [dict(zip(("row", "column", "before", "after"), change)) for change in changes])
    rows = [(row, column, f"{before:.6g}", f"{after:.6g}") for row, column, before, after in changes]
    report.table(("moved most: row", "column", "before", "after"), rows, names=2)
    if result.status not in ("infeasible", "diverged"):
        if output.out:
            writing.write_table(output.out, result.x)
        if solving.plot:
            ts.plot(result, solving.plot)
    return report


@command
def dnn(file: MatrixFile, *, solving: Solving, output: Output, reading: Reading) -> Report:
    """Find the nearest matrix that is positive semidefinite and has no negative entry."""
    _check_outputs([file], solving, output)
    options = solving.options(output)
    return _finish(ts.nearest_dnn(read_square(file, reading.hints()), **options), solving, output)


def _read_weights(path: Path, reading: Reading) -> Any:
    """A matrix, or a single row or column."""
    source = Source(path, reading.side_hints())
    table = None if source.is_array else read_table(source)
    values = table.numbers() if table else read_array(source, 8)
    if min(values.shape) > 1:
        return read_square(path, reading.side_hints())
    names = table and (table.row_labels if values.shape[1] == 1 else table.names)
    return pd.Series(values.ravel(), names) if names else values.ravel()


@command
def correlation(
    file: MatrixFile,
    fixed: Annotated[Path | None, typer.Option(help="A matrix with 1 for each entry to keep, else 0.")] = None,
    weights: Annotated[Path | None, typer.Option(help="A weight for each entry, or for each variable.")] = None,
    min_eigenvalue: Annotated[float, typer.Option(help="A floor; with 1e-8, Cholesky succeeds.")] = 0.0,
    covariance: Annotated[bool, typer.Option("--covariance", help="FILE is a covariance: keep its variances.")] = False,
    *,
    solving: Solving,
    output: Output,
    reading: Reading,
) -> Report:
    """Find the nearest correlation matrix. Empty cells are filled in."""
    _check_outputs([file, fixed, weights], solving, output)
    options = solving.options(output)
    matrix = read_square(file, reading.hints(), gaps=True, zero_triangle=True)
    missing, diagonal = int(np.isnan(np.asarray(matrix)).sum()), np.asarray(matrix).diagonal()
    if missing:
        notice(file, f"{missing:,} missing entries will be filled in")
    if not covariance and np.nanmax(np.abs(diagonal - 1), initial=0) > 1e-3:
        notice(file, "the diagonal is not 1 and will become 1; to keep variances, give --covariance")
    wild = np.argwhere(np.triu(np.abs(np.asarray(matrix)) > 1 + 1e-9, 1))
    if len(wild) and not covariance:
        i, j = wild[0]
        first = f"{np.asarray(matrix)[i, j]:g} at ({i + 1}, {j + 1})"
        notice(
            file, f"{len(wild):,} pair(s) lie outside [-1, 1], such as {first}; is that a typo, or percent without %?"
        )
    if fixed is not None:
        mask = read_square(fixed, reading.side_hints(), gaps=True)
        options["fixed"] = mask.fillna(0) if is_pandas(mask) else np.nan_to_num(mask)  # Unmarked is free.
    if weights is not None:
        options["weights"] = _read_weights(weights, reading)
    repair = ts.nearest_covariance if covariance else ts.nearest_correlation
    return _finish(repair(matrix, min_eigenvalue=min_eigenvalue, **options), solving, output)
