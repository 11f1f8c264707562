"""Layouts from R, SAS, journals, yfinance and Markdown. The data are synthetic."""

import numpy as np
import pandas as pd
import pytest

import trisplit as ts
from trisplit.io.records import read_records
from trisplit.io.source import Hints

pytestmark = pytest.mark.filterwarnings("ignore::trisplit.DataWarning")
NAMES, MATRIX = ["year", "mood", "pulse"], np.array([[1, 0.41, -0.12], [0.41, 1, 0.3], [-0.12, 0.3, 1]])
MATRICES = {
    "counts in brackets": "year\tmood\tpulse\nyear\t\t\t\nmood\t0.41 (58)\t\t\npulse\t-0.12* (55)\t0.30 (n=47)\t\n",
    "a triangle with no row labels": "year,mood,pulse\n,,\n0.41**,,\n-0.12,0.30*,\n",
    "its upper half": "year,mood,pulse\n,0.41**,-0.12\n,,0.30*\n,,\n",
    "a variable named year": ",year,mood,pulse\nyear,1.0,0.41,-0.12\nmood,0.41,1.0,0.3\npulse,-0.12,0.3,1.0\n",
    "pairs": "First,Second,Correlation Coefficient,P-Value,Stars\n"
    "year,mood,0.41,0.01,*\nyear,pulse,-0.12,0.3,\nmood,pulse,0.3,0.04,*\n",
    "SAS": """        The CORR Procedure

  Pearson Correlation Coefficients, N = 31
         Prob > |r| under H0: Rho=0

             year        mood       pulse

year      1.00000     0.41000    -0.12000
                       <.0001      0.2061

mood      0.41000     1.00000     0.30000
           <.0001                  0.0412

pulse    -0.12000     0.30000     1.00000
           0.2061      0.0412
""",
    "SAS's data set": "_TYPE_,_NAME_,year,mood,pulse\nMEAN,,3,4,5\nSTD,,1,1,2\nN,,31,31,31\n"
    "CORR,year,1,0.41,-0.12\nCORR,mood,0.41,1,0.3\nCORR,pulse,-0.12,0.3,1\n",
    "APA": "Table 1\nVariable,M,SD,1,2,3\n1. year,3.2,1.1,—,,\n2. mood,4.0,0.9,.41**,—,\n"
    "3. pulse,70.2,8.0,−.12,.30*,—\nNote. * p < .05\n",
    "APA with intervals": "Variable\tM\tSD\t1\t2\n1. year\t3.2\t1.1\t\t\n2. mood\t4.0\t0.9\t.41**\t\n"
    "\t\t\t[.1, .6]\t\n3. pulse\t70.2\t8.0\t-.12\t.30*\n\t\t\t[-.3, .1]\t[.1, .5]\n",
    "a Markdown fence": "Here it is:\n\n```csv\n,year,mood,pulse\nyear,1,0.41,-0.12\nmood,0.41,1,0.3\n"
    "pulse,-0.12,0.3,1\n```\nThat is all.\n",
    "a Markdown table": "| | year | mood | pulse |\n|:--|--:|--:|--:|\n| year | 1 | 0.41 | -0.12 |\n"
    "| mood | 0.41 | 1 | 0.3 |\n| pulse | -0.12 | 0.3 | 1 |\n",
    "full width": ",year,mood,pulse\nyear,１,０．４１,－０．１２\n"
    "mood,０．４１,１,０．３\npulse,－０．１２,０．３,１\n",
}
PRICES = pd.DataFrame(
    100 * np.exp(np.random.default_rng(0).normal(0, 0.01, (30, 2)).cumsum(axis=0)).round(4),
    pd.bdate_range("2023-01-02", periods=30, name="Date"),
    ["ALDR", "BRCH"],
)
BARS = pd.concat(
    {"Close": PRICES, "High": PRICES + 1, "Low": PRICES - 1, "Open": PRICES + 0.1, "Volume": (PRICES**3).round()},
    axis=1,
    names=["Price", "Ticker"],
)
HISTORIES = {
    "suffixes": BARS.set_axis([f"{t}_{f}{'.1' * (t == 'BRCH')}" for f, t in BARS], axis=1).to_csv(),
    "reset_index": BARS.reset_index().to_csv(),
    "reset_index, without the index": BARS.reset_index().to_csv(index=False),
    "seasons": PRICES.set_axis([f"{y}-{(y + 1) % 100:02}" for y in range(1990, 2020)]).iloc[::-1].to_csv(),
    "full-width dates": PRICES.to_csv().translate({code: code + 0xFEE0 for code in b"0123456789.-"}),
}


def saved(folder, text, name="file.txt"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


@pytest.mark.parametrize("name", MATRICES)
def test_a_matrix(name, tmp_path):
    found = ts.read_matrix(saved(tmp_path, MATRICES[name]))
    assert list(found.columns) == list(found.index) == NAMES
    np.testing.assert_array_equal(found, MATRIX)


@pytest.mark.parametrize("name", HISTORIES)
def test_prices(name, tmp_path):
    found = ts.read_returns(saved(tmp_path, HISTORIES[name]))
    assert list(found.columns) == ["ALDR", "BRCH"]
    np.testing.assert_allclose(found, PRICES.pct_change().dropna())


@pytest.mark.parametrize("header", ["         <= 0   Lo 30  Med 40", "       <= 0  Lo 30  Med 40"])
def test_names_with_spaces_over_aligned_columns(header, tmp_path):
    rows = "".join(
        f"2001{month:02}{month % 5 / 4:7.2f}{(-1) ** month * -1:8.2f}{month % 3 - 0.5:8.2f}\n" for month in range(1, 13)
    )
    text = f"This file was created using the 202401 CRSP database.\n\n  Value Weighted Returns\n{header}\n{rows}"
    found = ts.read_returns(saved(tmp_path, text))
    assert list(found.columns) == ["<= 0", "Lo 30", "Med 40"]
    np.testing.assert_allclose(found.iloc[1], [0.005, -0.01, 0.015])


@pytest.mark.parametrize(
    ("text", "names", "values"),
    [
        (
            '"age" "height"\n"1" 50 153\n"2" 32 NA\n"4" 68 162\n',
            ["age", "height"],
            [[50, 153], [32, np.nan], [68, 162]],
        ),
        ("ticket,age\n388,53\nA/5 21,\n158,30\nPC 17,2\n7,3\n", ["age"], [[53], [np.nan], [30], [2], [3]]),
        (
            '30.6   4   115.5  1\t"a b"\n35.8   6   ?      3\t"c d"\n',
            list("1234"),
            [[30.6, 4, 115.5, 1], [35.8, 6, np.nan, 3]],
        ),
    ],
    ids=["R", "codes", "spaces and a tab"],
)
def test_records(text, names, values, tmp_path):
    records = read_records(saved(tmp_path, text), Hints())
    assert [records.names[place] for place in records.numeric] == names
    np.testing.assert_array_equal(records.values, values)


def test_advice_never_loses_a_number(tmp_path):
    with pytest.raises(ValueError, match="leave only the number") as error:
        ts.read_matrix(saved(tmp_path, ",a,b,c\na,1,0,0\nb,0,1,about 0.4\nc,0,0.4,1\n"))
    assert "--missing" not in str(error.value)


def test_a_column_that_counts_the_ratings(tmp_path, rng):
    table = np.where(rng.random((20, 9)) < 0.3, 99, rng.integers(-900, 900, (20, 9)) / 100)
    counted = np.column_stack([(table != 99).sum(axis=1), table])
    np.savetxt(tmp_path / "jokes.csv", counted, "%g", ",")
    assert len(ts.read_ratings(tmp_path / "jokes.csv", missing=99).values) == (table != 99).sum()
    with pytest.warns(ts.DataWarning, match="count"):
        ts.complete_matrix(np.where(counted == 99, np.nan, counted), penalty=5.0)


@pytest.mark.parametrize("text", ["1,7\n1,8\n2,7\n3,9\n", "time,item,user\n5,7,1\n6,8,1\n7,7,2\n8,9,3\n"])
def test_a_click_log(text, tmp_path):
    clicks = ts.read_ratings(saved(tmp_path, text))
    assert [list(part) for part in (clicks.rows, clicks.columns, clicks.values)] == [
        [1, 1, 2, 3],
        [7, 8, 7, 9],
        [1] * 4,
    ]


def test_numbered_users_beside_gaps_in_words_are_no_item(tmp_path):
    rows = [[user, *("NULL" if (user + j) % 3 == 0 else 1 + user * j % 5 for j in range(5))] for user in range(1, 13)]
    pd.DataFrame(rows, columns=["Viewers", *"abcde"]).to_csv(path := tmp_path / "wide.csv", index=False)
    assert set(ts.read_ratings(path).columns) == set("abcde")


def test_a_time_between_the_user_and_the_item_is_no_item(tmp_path):
    (path := tmp_path / "log.csv").write_text(
        "user_id,timestamp,page\nu1,2024-01-02T09:03,P-3\nu2,2024-01-03T10:00,P-1\n"
    )
    assert ts.read_ratings(path).columns.tolist() == ["P-3", "P-1"]


def test_one_column_in_other_units_is_named(tmp_path, rng):
    pd.DataFrame(rng.normal(0, [0.01, 0.01, 0.01, 1], (50, 4)), columns=[*"abcd"]).to_csv(
        tmp_path / "r.csv", index=False
    )
    with pytest.raises(ValueError, match=r"d.? fall.*--exclude"):
        ts.read_returns(tmp_path / "r.csv")


def test_a_short_line_of_units_and_a_gap_code_of_nines(tmp_path):
    rows = "".join(f"  {1950 + k}   {k % 3}.5   {0.1 * k if k > 2 else -0.99:5.2f}\n" for k in range(14))
    (path := tmp_path / "station.txt").write_text(f"Some station\n  yyyy  tmax   error\n        degC    degC\n{rows}")
    with pytest.warns(ts.DataWarning, match="--missing -0.99"):
        assert read_records(path, Hints()).names == ["yyyy", "tmax", "error"]


@pytest.mark.parametrize(
    ("name", "size", "pair", "value"),
    [
        ("correlations-with-sizes.txt", 5, ("pulse", "steps"), -0.37),
        ("triangle-without-row-labels.csv", 5, ("sleep", "mood"), 0.41),
        ("correlations-with-year.csv", 4, ("year", "price"), 0.41),
        ("pairs-with-p-values.csv", 4, ("pulse", "steps"), -0.37),
    ],
)
def test_sample_correlations(name, size, pair, value, real):
    matrix = ts.read_matrix(real(f"files/{name}"))
    assert (matrix.shape, matrix.loc[pair], matrix.loc[pair[::-1]]) == ((size, size), value, value)


def test_other_samples(real):
    assert len(ts.read_ratings(real("files/ratings-with-count.csv"), missing=99).values) == 232
    values = read_records(real("files/spaces-and-a-tab.data"), Hints()).values
    assert ts.impute(values)[np.isnan(values)].tolist() == [pytest.approx(131, rel=0.05)]
    weights = ts.markowitz(ts.read_returns(real("files/prices-with-suffixes.csv"))).weights
    np.testing.assert_allclose(weights, [0.4636, 0.5364], atol=5e-5)


def test_clicks_beside_a_column_of_text_get_advice_that_works(tmp_path):
    (path := tmp_path / "log.csv").write_text("user,item,event\nann,tea,view\nbo,jam,buy\n")
    with pytest.raises(ValueError, match="--columns user,item"):
        ts.read_ratings(path)
    assert ts.read_ratings(path, columns="user,item").values.tolist() == [1, 1]
