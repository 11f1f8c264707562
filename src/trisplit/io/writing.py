"""Output files: checked before the solve, written atomically, and inert in a spreadsheet."""

import contextlib
import gzip
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd

from trisplit._atomic import is_pipe, real_path, replacing
from trisplit._checks import Labelled
from trisplit.io.numbers import is_number
from trisplit.io.source import require_package

TABLES = (".csv", ".tsv", ".txt", ".csv.gz", ".tsv.gz", ".xlsx", ".parquet")
ARRAYS = (*TABLES, ".npy", ".mtx", ".mtx.gz")
PLOTS = (".png", ".svg", ".pdf")


def _same_file(a: Path, b: Path) -> bool:
    return real_path(a) == real_path(b) or (a.exists() and b.exists() and a.samefile(b))


def check_outputs(inputs: Iterable[Path | None], outputs: dict[str, tuple[Path | None, tuple[str, ...]]]) -> None:
    """``outputs`` maps each flag to its path and the endings that it allows, or () for any."""
    taken = [(path, "an input") for path in inputs if path is not None]
    for flag, (path, endings) in outputs.items():
        if path is None:
            continue
        folder, name = real_path(path).parent, path.name.lower()
        faults = [
            *((_same_file(path, other), f"would overwrite {role}") for other, role in taken),
            (path.exists() and not (path.is_file() or is_pipe(path)), "is a folder or a device, not a file"),
            (not folder.is_dir(), "is in a folder that does not exist"),
            (
                not (is_pipe(path) or os.access(folder, os.W_OK)) or (path.exists() and not os.access(path, os.W_OK)),
                "is read-only",
            ),
            (bool(endings) and not name.endswith(endings), f"must end in one of {', '.join(endings)}"),
        ]
        for found, fault in faults:
            if found:
                raise ValueError(f"{flag} {path} {fault}")
        if name.endswith(".xlsx"):
            require_package("openpyxl", "excel", "writing Excel")
        if name.endswith(".parquet"):
            require_package("pyarrow", "parquet", "writing Parquet")
        taken.append((path, f"the file of {flag}"))


def check_fits(path: Path | None, rows: int, columns: int) -> None:
    if path is not None and path.suffix.lower() == ".xlsx" and (rows >= 2**20 or columns >= 2**14):
        raise ValueError(f"--out {path}: a sheet cannot hold {rows:,} × {columns:,} cells; use .csv or .parquet")


def _inert(cell: Labelled) -> Labelled:
    """An apostrophe keeps a spreadsheet from running a label as a formula."""
    risky = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) and not is_number(cell)
    return f"'{cell}" if risky else cell


def _write_excel(file: BinaryIO, rows: Iterable[Iterable[object]]) -> None:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("trisplit")

    def cell(value: Labelled) -> Labelled:
        is_text = isinstance(value, str)
        if not (is_text or (isinstance(value, float) and math.isfinite(value))):
            return None if pd.isna(value) else value
        # Left to itself, openpyxl writes 16 digits, and a float needs 17.
        written = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value) if is_text else repr(float(value)))
        written.data_type = "s" if is_text else "n"
        return written

    try:
        for row in rows:
            sheet.append([cell(value) for value in row])
        book.save(file)
    except OSError:
        with contextlib.suppress(Exception):  # Left open, the sheet's temporary file would fail again, aloud, at exit.
            sheet.close()
        raise


def write_table(path: Path, table: Labelled, *, index: bool = True, header: bool = True, delimiter: str = ",") -> None:
    """A frame with its labels, or an array without any. The ending picks the format, and a tab for .tsv."""
    name, labelled = path.name.lower(), isinstance(table, pd.DataFrame)
    frame = pd.DataFrame(table)
    with replacing(path) as file:
        if name.endswith(".npy"):
            np.save(file, frame.to_numpy(float))
        elif name.endswith((".mtx", ".mtx.gz")):
            from scipy.io import mmwrite

            mmwrite(file, frame.to_numpy(float))
        elif name.endswith(".parquet"):
            frame.rename(columns=str).to_parquet(file, index=labelled and index)
        else:
            _write_cells(file, name, frame, labelled and header, labelled and index, delimiter)
        if name.endswith(".gz"):
            packed = gzip.compress(file.getvalue(), mtime=0)
            file.seek(0)
            file.truncate(file.write(packed))


def _write_cells(
    file: BinaryIO, name: str, frame: Labelled, with_header: bool, with_index: bool, delimiter: str
) -> None:
    header = list(frame.columns)
    frame = frame.set_axis(range(len(header)), axis=1)
    if with_index:
        header = [frame.index.name or "", *header]
        frame = frame.rename_axis("label").reset_index()
    if name.endswith(".xlsx"):
        _write_excel(file, [*([header] if with_header else []), *frame.itertuples(index=False)])
        return
    for column in frame.columns[[dtype.kind == "O" for dtype in frame.dtypes]]:
        frame[column] = frame[column].map(_inert)
    names = with_header and [_inert(str(cell)) for cell in header]
    frame.to_csv(file, sep="\t" if name.endswith((".tsv", ".tsv.gz")) else delimiter, index=False, header=names)
