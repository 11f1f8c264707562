"""Where a library that reads or writes a format cannot be trusted alone, and where the machine runs out."""

import gzip
import os
import signal
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

import trisplit as ts
from trisplit.io import writing

resource = pytest.importorskip("resource")
pytestmark = pytest.mark.filterwarnings("ignore::trisplit.DataWarning")

MATRIX = [[1, 0.9], [0.9, 1]]


def python(code, **environment):
    return subprocess.run([sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("command", "flag", "ending"),
    [
        *(("correlation", "--out", ending) for ending in writing.ARRAYS),
        *(("correlation", "--plot", ending) for ending in writing.PLOTS),
        ("complete", "--save", ".npz"),
    ],
)
def test_a_full_disk_leaves_the_old_file_whole(command, flag, ending, cli, saved, rng, tmp_path):
    values = rng.uniform(-1, 1, (15, 15))
    np.savetxt("in.csv", (values + values.T) / 2 + (command == "complete") * np.diag([np.nan] * 15), delimiter=",")
    arguments = command, "in.csv", flag, f"old{ending}"
    cli(*arguments)  # So that whatever is cached on first use is there.
    old, limits = saved("precious", f"old{ending}"), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (512, limits[1]))
    try:
        run = cli(*arguments, status=2)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert f"old{ending} could not be written" in run.stderr
    assert old.read_text() == "precious"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.csv", old.name]


def test_a_cache_that_is_damaged_or_cannot_be_written(saved, tmp_path):
    saved("from trisplit._compiled import compiled\n\n@compiled\ndef double(x):\n    return 2 * x\n", "loop.py")
    code, cache = "import loop; print(loop.double(21))", tmp_path / "cache"
    places = {"PYTHONPATH": str(tmp_path), "NUMBA_CACHE_DIR": str(cache)}
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10)); "
    assert python(full + code, **places).stdout == "42\n"
    assert python(code, **places).stdout == "42\n"
    stored = list(cache.rglob("*.nb?"))
    assert stored
    for path in stored:
        path.write_bytes(path.read_bytes()[:60])
    assert python(code, **places).stdout == "42\n"


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name == "secret" else "visible"
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


def test_the_sheet_that_is_named_or_none(tmp_path):
    workbook(path := tmp_path / "book.xlsx", shown=MATRIX, secret=[[1, 0.2], [0.2, 1]])
    assert ts.read_matrix(path).iloc[0, 1] == 0.9
    assert ts.read_matrix(path, sheet="secret").iloc[0, 1] == 0.2
    with pytest.raises(ValueError, match=r"no sheet 'shwon'; the sheets are shown, secret \(hidden\)"):
        ts.read_matrix(path, sheet="shwon")


def test_a_formula_without_a_saved_value(tmp_path):
    workbook(path := tmp_path / "book.xlsx", one=[[1, "=0.9"], [0.9, 1]])
    with pytest.raises(ValueError, match="no saved value, in cell B1"):
        ts.read_matrix(path)


def test_a_formatted_cell_in_the_far_corner(tmp_path):
    book = workbook(path := tmp_path / "book.xlsx", one=MATRIX)
    book["one"]["XFD1048576"].number_format = "0.00"
    book.save(path)
    np.testing.assert_array_equal(ts.read_matrix(path), MATRIX)


@pytest.mark.parametrize("ending", [".xlsx", ".xls", ".ods"])
def test_workbooks_with_side_calculations(ending, tmp_path, rng):
    prices = pd.DataFrame(100 + rng.normal(size=(20, 2)).cumsum(0), pd.bdate_range("2024-01-15", periods=20), [*"AB"])
    rows = [["Date", "A", "B"], *([day.to_pydatetime(), a, b] for day, a, b in prices.itertuples())]
    rows[2] += [None, "mean of A", 101.5]
    path = tmp_path / f"book{ending}"
    if ending == ".xls":
        xlwt = pytest.importorskip("xlwt")
        book = xlwt.Workbook()
        sheet, date = book.add_sheet("one"), xlwt.easyxf(num_format_str="yyyy-mm-dd")
        for i, row in enumerate(rows):
            for j, value in enumerate(row):
                sheet.write(i, j, value, *([date] if i and not j else []))
        book.save(path)
    else:
        pd.DataFrame(map(dict, map(enumerate, rows))).to_excel(path, header=False, index=False)
    with pytest.warns(ts.DataWarning, match="beside the table"):
        read = ts.read_returns(path)
    np.testing.assert_allclose(read, prices.pct_change().iloc[1:])
    assert read.attrs["periods_per_year"] == 252


def test_a_frontier_too_wide_for_a_sheet_is_refused_before_the_solve(cli, rng, monkeypatch):
    np.save("wide.npy", rng.normal(0, 0.01, (5, 16500)))
    monkeypatch.setattr(ts, "efficient_frontier", None)
    assert "a sheet cannot hold" in cli("portfolio", "wide.npy", "--frontier", 3, "--out", "f.xlsx", status=2).stderr


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("array real symmetric\n3 3\n1\n0.5\n0.2\n1\n", "line 6"),
        ("coordinate real symmetric\n2 2 3\n1 1 1\n1 2 0.5\n2 1 0.5\n", "lines? [45]"),
        ("array real general\n1 1\n1.2.3\n", "line 3"),
        ("array real general\n0 0\n", "0 × 0"),
    ],
)
def test_faulty_matrix_market(text, cause, saved):
    with pytest.raises(ValueError, match=cause):
        ts.read_matrix(saved("%%MatrixMarket matrix " + text, "m.mtx"))


def test_matrix_market_with_a_plus_sign_and_a_repeat(saved):
    path = saved("%%MatrixMarket matrix coordinate real general\n1 1 2\n1 1 +1.0\n1 1 2\n", "m.mtx")
    with pytest.warns(ts.DataWarning, match="repeat"):
        assert ts.read_matrix(path).iloc[0, 0] == 3


@pytest.mark.parametrize("name", [None, "store"])
def test_an_integer_index_of_parquet_holds_the_row_labels(name, tmp_path):
    table = pd.DataFrame({"a": [1.5, np.nan, 3], "b": [2.5, 4, np.nan]}, pd.Index([101, 205, 307], name=name))
    table.to_parquet(tmp_path / "t.parquet")
    read = ts.read_ratings(tmp_path / "t.parquet")
    assert [str(row) for row in read.rows] == ["101", "101", "205", "307"]
    assert read.values.tolist() == [1.5, 2.5, 4, 3]


def test_a_file_that_expands_beyond_the_memory_of_the_process(saved):
    path = saved(gzip.compress(b"1,2\n" * 2**22) * 380, "large.csv.gz")
    capped = "import resource, sys; resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2); "
    run = python(capped + f"from trisplit.cli import main; sys.argv[1:] = ['dnn', {str(path)!r}]; main()")
    assert run.returncode == 2
    assert "GB" in run.stderr


def test_an_asset_named_like_an_argument_is_printed_as_typed(cli, rng):
    pd.DataFrame({"a": rng.normal(0, 0.01, 30), "risk_free": np.nan, "b": rng.normal(0, 0.01, 30)}).to_csv("r.csv")
    assert "left out risk_free" in cli("portfolio", "r.csv").stderr


def test_ctrl_c_while_the_command_starts():
    hook = f"lambda event, names: event == 'import' and names[0] == 'numpy' and os.kill(os.getpid(), {signal.SIGINT})"
    usual = "import os, signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler); "
    run = python(usual + f"sys.addaudithook({hook}); from trisplit.cli import main; main()")
    assert (run.returncode, run.stderr) == (130, "")


def test_an_output_that_is_a_loop_of_links(cli, saved):
    os.symlink("a.csv", "b.csv")
    os.symlink("b.csv", "a.csv")
    assert "loop of links" in cli("dnn", saved("1,2\n2,1\n"), "--out", "a.csv", status=2).stderr
