from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from sklearn import datasets
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

import trisplit as ts
from trisplit.sklearn import CompletionImputer


def error(filled, whole, gaps):
    return np.sqrt(np.mean(((np.asarray(filled, float) - whole) / np.std(whole, axis=0))[gaps] ** 2))


@pytest.fixture
def table(rng):
    size = rng.uniform(1, 3, 60)
    columns = {
        "when": pd.date_range("2024", periods=60),
        "site": pd.Series(rng.choice(["north", "=1+1", None], 60), dtype=object),
        "mm": (10 * size + 0.1 * rng.standard_normal(60)).astype(np.float32),
        "grams": pd.array(np.rint(4000 * size), "Int64"),
        "tonnes": 4e-3 * size + 1e-5 * rng.standard_normal(60),
        "tagged": rng.random(60) < 0.5,
    }
    whole = pd.DataFrame(columns).set_axis(rng.integers(0, 30, 60))
    gappy = whole.copy()
    for place, rows in ((2, slice(0, 5)), (3, slice(5, 10)), (4, slice(10, 15))):
        gappy.iloc[rows, place] = None
    return gappy, whole


def test_only_the_numeric_gaps_change(table):
    gappy, whole = table
    filled, errors = ts.impute(gappy, mark=True, report=True)
    assert list(filled.columns) == [*gappy.columns, "mm_filled", "grams_filled", "tonnes_filled"]
    for name in gappy.columns:
        known = gappy[name].notna().to_numpy() | (name == "site")
        pd.testing.assert_series_equal(filled[name][known], gappy[name][known], check_exact=True)
    for name in errors.index:
        possible = whole[name].astype(float).clip(gappy[name].dropna().min(), gappy[name].dropna().max())
        np.testing.assert_allclose(filled[name].astype(float), possible, rtol=0.02)
        assert filled[f"{name}_filled"].tolist() == gappy[name].isna().tolist()
    assert errors["filled"].tolist() == [5, 5, 5]
    np.testing.assert_allclose(errors["rmse_of_mean"], whole[errors.index].std().astype(float), rtol=0.1)
    assert (errors["rmse"] < 0.4 * errors["rmse_of_mean"]).all()


def test_units_do_not_matter(table):
    values, units = table[0][["mm", "grams", "tonnes"]].to_numpy(float, na_value=np.nan), [2.0**-400, 1, 2.0**400]
    np.testing.assert_allclose(ts.impute(values * units) / units, ts.impute(values))


def test_awkward_tables():
    nan = np.nan
    with pytest.warns(ts.DataWarning, match="stays empty"):
        np.testing.assert_allclose(
            ts.impute([[1, nan, 7], [nan, nan, 7], [3, nan, nan]]), [[1, nan, 7], [2, nan, 7], [3, nan, 7]]
        )
    np.testing.assert_allclose(ts.impute([[x] for x in [*range(21), nan]])[-1], 10)
    with pytest.raises(ValueError, match="no column of numbers"):
        ts.impute(pd.DataFrame({"a": ["1", "2"]}))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("load", [datasets.load_iris, datasets.load_wine, datasets.load_diabetes])
def test_narrow_real_tables_against_chained_regressions(load, rng):
    whole = load().data
    gaps = rng.random(whole.shape) < 0.15
    gappy = np.where(gaps, np.nan, whole)
    theirs = error(IterativeImputer(random_state=0).fit_transform(gappy), whole, gaps)
    assert error(ts.impute(gappy), whole, gaps) <= 1.05 * theirs
    assert error(CompletionImputer().fit_transform(gappy), whole, gaps) <= 1.05 * theirs


def test_a_file_in_mixed_units(real, cli):
    gappy, whole = (pd.read_csv(real(f"files/table-{name}.csv"), dtype=str) for name in ("with-gaps", "whole"))
    report = cli("impute", real("files/table-with-gaps.csv"), "--out", "out.csv", "--json").json
    filled = pd.read_csv("out.csv", dtype=str)
    pd.testing.assert_frame_equal(filled.where(gappy.notna()), gappy)
    assert error(filled.iloc[:, 1:], whole.iloc[:, 1:].to_numpy(float), gappy.iloc[:, 1:].isna().to_numpy()) < 0.3
    assert report["filled"] == gappy.isna().sum().sum()
    cli("impute", real("files/table-gap-code.csv"), "--missing", -200, "--out", "coded.csv")
    np.testing.assert_allclose(pd.read_csv("coded.csv").iloc[:, 1:], filled.iloc[:, 1:].astype(float))
    assert "trisplit impute" in cli("complete", real("files/table-with-gaps.csv"), status=2).stderr


def test_a_file_keeps_its_spelling(cli):
    rows = [f"{i + 1};00{i};{i},50;x y;{10 * i};true" for i in range(40)]
    rows[4], rows[7] = "5;004;;=1+1;40;false", "8;007;7,50;;NA;true"
    Path("in.csv").write_text("\n".join(["id;code;length;note;mass;ok", *rows]))
    report = cli("impute", "in.csv", "--out", "out.csv", "--json").json
    assert [column["column"] for column in report["columns"]] == ["length", "mass"]
    written = Path("out.csv").read_text().splitlines()[1:]
    assert [line for line, row in zip(written, rows) if line != row] == [written[4], written[7]]
    assert written[4].startswith(("5;004;4,5", "5;004;4,49"))
    assert written[4].endswith(";'=1+1;40;false")
    cli("impute", "in.csv", "--out", "out.xlsx", "--mark")
    cells = [cell.value for cell in openpyxl.load_workbook("out.xlsx").active[6]]
    assert cells == ["5", "004", pytest.approx(4.5, abs=0.02), "=1+1", 40, "false", True, False]
    assert "would lose" in cli("impute", "in.csv", "--out", "out.npy", status=2).stderr


def test_columns_that_go_missing_together_are_held_out_together(rng):
    pressure = rng.standard_normal(500)
    whole = np.column_stack([15 * pressure, 10 * pressure, np.zeros(500)]) + rng.standard_normal((500, 3))
    table = whole.copy()
    table[:100, :2] = np.nan
    filled, errors = ts.impute(table, report=True)
    assert errors["rmse"][0] == pytest.approx(np.sqrt(np.mean((filled - whole)[:100, 0] ** 2)), rel=0.2)


def test_the_command_keeps_rows_that_hold_only_a_name_and_a_header_of_years(cli, rng):
    values = np.outer(rng.uniform(5, 15, 30), [1, 2, 3]).round(2)
    values[[0, 1, -1]] = values[5, 1] = np.nan
    given = pd.DataFrame(values, [*(f"n{i}" for i in range(29)), "New York"], ["2019", "2020", "2021"])
    given.to_csv("in.csv", index_label="place")
    cli("impute", "in.csv", "--out", "out.csv")
    filled = pd.read_csv("out.csv", index_col=0)
    pd.testing.assert_frame_equal(filled.where(given.notna()), given, check_names=False)
    assert filled.iat[5, 1] == pytest.approx(2 * values[5, 0], rel=0.02)


@pytest.mark.parametrize(("delimiter", "name"), [(",", "in.csv"), ("\t", "in.tsv")])
def test_the_command_keeps_an_empty_row_and_tells_of_those_at_the_end(delimiter, name, cli, rng):
    values = np.outer(rng.uniform(5, 15, 30), [1, 2, 3]).round(2)
    values[[9, -2, -1]] = np.nan
    pd.DataFrame(values, columns=list("abc")).to_csv(name, sep=delimiter, index=False)
    assert "2 empty row(s) at the end" in cli("impute", name, "--out", "out.parquet").stderr
    np.testing.assert_array_equal(np.delete(pd.read_parquet("out.parquet"), 9, 0), np.delete(values[:-2], 9, 0))


def test_the_command_keeps_types_and_long_numbers(cli, table):
    given = table[0].assign(account=1234567890123456789 + np.arange(60), code=[str(10000 + i) for i in range(60)])
    given.to_parquet("in.parquet")
    cli("impute", "in.parquet", "--out", "out.parquet")
    filled, given = pd.read_parquet("out.parquet"), pd.read_parquet("in.parquet")
    assert filled.dtypes.equals(given.dtypes)
    assert filled["grams"].notna().all()
    pd.testing.assert_frame_equal(
        filled[["when", "site", "account", "code"]], given[["when", "site", "account", "code"]]
    )
    given[["account", "mm", "tonnes"]].to_csv("in.csv", index=False)
    cli("impute", "in.csv", "--out", "out.parquet")
    assert list(map(int, pd.read_parquet("out.parquet")["account"])) == list(given["account"])
