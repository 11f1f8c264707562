"""SDPA's sparse format, and ``trisplit solve``."""

import bz2
import gzip
import json
import lzma

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import trisplit as ts
from trisplit.cli.commands import app_for

# Minimise x₁ + 4x₂ where [[x₁, 1], [1, x₂]] ⪰ 0 and x₁ ≤ 1.6. The optimum is 4.1, at (1.6, 0.625).
LINES = ["2", "2", "2 -1", "1.0 4.0", "0 1 1 2 -1", "1 1 1 1 1", "2 1 2 2 1", "0 2 1 1 -1.6", "1 2 1 1 -1"]
PLAIN = "\n".join(LINES).encode()
ORNATE = ['"a remark"', "* another", " 2 = mDIM", "2=nBLOCK", "(2, -1) = bLOCKsTRUCT", "{+1.0D0,", "4e0}", "0,1,2,1,-1"]
FORMS = {
    "plain": PLAIN,
    "ornate": "\r\n".join([*ORNATE, "", *LINES[5:], ""]).encode("utf-8-sig"),
    "gzip": gzip.compress(PLAIN),
    "bzip2": bz2.compress(PLAIN),
    "xz": lzma.compress(PLAIN),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_program(form, tmp_path):
    (path := tmp_path / "program.dat-s").write_bytes(FORMS[form])
    np.testing.assert_allclose(ts.minimize(ts.read_sdpa(path)).x, [1.6, 0.625], atol=1e-6)


@pytest.mark.parametrize(
    ("line", "text", "cause"),
    [
        (1, "two", "number of variables"),
        (1, "-2", "positive"),
        (3, "2 0", "not 0"),
        (3, "2 -1 3", "2 numbers"),
        (4, "1.0 x", "costs"),
        (5, "0 1 1 2", "5 numbers"),
        (6, "3 1 1 1 1", "from 0 to 2"),
        (6, "1 3 1 1 1", "from 1 to 2"),
        (7, "2 1 2 3 1", "within the block"),
        (7, "2 1 1.5 2 1", "whole"),
        (7, "2 1 2 2 nan", "finite"),
        (9, "0 1 2 1 -1", "once"),
    ],
)
def test_a_fault_is_named_with_its_line(line, text, cause, tmp_path):
    (path := tmp_path / "bad.dat-s").write_text("\n".join([*LINES[: line - 1], text, *LINES[line:]]))
    with pytest.raises(ValueError, match=f"line {line}: .*{cause}"):
        ts.read_sdpa(path)


@pytest.mark.parametrize("data", [b"2\n2\n", "\n".join(LINES[:4]).encode(), FORMS["xz"][:-20], FORMS["bzip2"][:-20]])
def test_a_file_that_is_cut_short(data, tmp_path):
    (path := tmp_path / "short.dat-s").write_bytes(data)
    with pytest.raises(ValueError, match="cut short"):
        ts.read_sdpa(path)


def test_the_command(tmp_path):
    (path := tmp_path / "program.dat-s.gz").write_bytes(FORMS["gzip"])
    run = CliRunner().invoke(app_for([]), ["solve", str(path), "--json", "--out", str(tmp_path / "x.csv")])
    report = json.loads(run.stdout)
    assert (run.exit_code, report["status"], report["blocks"]) == (0, "converged", [2, -1])
    assert report["lower_bound"] <= 4.1 <= report["objective"] + report["gap"]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "x.csv")["x"], report["x"])
