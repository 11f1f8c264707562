"""Files that invite a silent misreading. All figures here are synthetic."""

import numpy as np
import pandas as pd
import pytest

import trisplit as ts
from tests.io.test_downloads import DATES, NAMES, bars, notices, prices, returns_of

pytestmark = pytest.mark.filterwarnings("ignore::trisplit.DataWarning")

TABLE = prices(np.random.default_rng(5))
ROWS, MONTHS = TABLE.to_csv(header=False), pd.date_range("1957-01-31", periods=60, freq="ME", name="Date")
HOURS = pd.date_range("2024-03-04 09:30", periods=60, freq="30min")
SPLIT = np.where(np.arange(60) < 30, 4, 1)


def indexed(labels, name="Date"):
    return TABLE.set_axis(pd.Index(labels, name=name))[::-1].to_csv()


def leading(**columns):
    return TABLE.assign(**columns)[[*columns, *NAMES]][::-1].to_csv(index=False)


LAYOUTS = {
    "three rows of header": ",Elm,Fir,Oak\n,Last Price,Last Price,Last Price\nDates,PX_LAST,PX_LAST,PX_LAST\n" + ROWS,
    "a row of currencies": "Date,Elm,Fir,Oak\n,USD,EUR,GBP\n" + ROWS,
    "day numbers": indexed(np.arange(45000, 45060) + 0.5, "Dates"),
    "unix time": indexed(DATES.as_unit("ms").asi8, "open_time"),
    "decimal years": indexed(2010 + np.arange(60) / 12, "time"),
    "year and month": leading(Year=MONTHS.year, Month=MONTHS.strftime("%b")),
    "date and time": leading(Date=HOURS.strftime("%Y-%m-%d"), Time=HOURS.strftime("%H:%M")),
    "a year and a counter beside the dates": TABLE.assign(Year=DATES.year, n=range(60)).to_csv(),
    "an old index": TABLE.reset_index().set_axis(range(250, 370, 2)).to_csv(),
    "rows of statistics": TABLE.to_csv() + "\nMean,1,2,3\nSharpe,1,2,3\n",
    "a short column beside": TABLE.assign(**{" ": "", "Weights": [0.5, 0.3, 0.2] + [np.nan] * 57}).to_csv(),
    "currency codes": TABLE.map("CHF {:.2f}".format).to_csv(),
    **{form: indexed(DATES.strftime(form)) for form in ("%y/%m/%d", "%d%m%Y", "%Y-%m-%d 16:00 EST", "%Y%m%d 160000")},
    **{form: indexed(MONTHS.strftime(form)) for form in ("%m/%d/%y", "%YM%m", "%m-%Y", "%m.%Y")},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_clean_files_returns(layout, saved):
    read = ts.read_returns(saved(LAYOUTS[layout]))
    assert list(read.columns) == NAMES
    np.testing.assert_allclose(read, returns_of(TABLE), atol=1e-12)


def test_tickers_that_read_like_times_stay_assets(saved):
    table = TABLE.set_axis(["T", "DAY", "N"], axis=1)
    assert list(ts.read_returns(saved(table.to_csv())).columns) == ["T", "DAY", "N"]


def test_assets_with_dates_of_their_own_are_joined_on_them(saved):
    elm, fir = TABLE["Elm"].drop(DATES[5]), TABLE["Fir"].drop(DATES[40])
    side_by_side = pd.concat([elm.reset_index(), fir.reset_index()], axis=1).to_csv(index=False, header=False)
    expected = returns_of(TABLE[["Elm", "Fir"]].drop(DATES[[5, 40]]))
    for header in ("Date,Elm,Date,Fir\n", "Elm,,Fir,\nDate,PX_LAST,Date,PX_LAST\n"):
        read = ts.read_returns(saved(header + side_by_side))
        assert list(read.columns) == ["Elm", "Fir"]
        np.testing.assert_allclose(read, expected, atol=1e-12)


@pytest.mark.parametrize("name", ["5. adjusted close", "Adj Close (USD)", "Cierre ajustado", "Bereinigter Schluss"])
def test_the_adjusted_close_wins_in_any_spelling(name, saved, rng):
    raw = bars(TABLE["Elm"] * SPLIT, rng)
    read = ts.read_returns(saved(raw.assign(**{name: TABLE["Elm"]}).to_csv()))
    np.testing.assert_allclose(read, returns_of(TABLE[["Elm"]]), atol=1e-12)
    assert "check for a split" in notices(ts.read_returns, saved(raw.to_csv()))[1]


def test_crsps_returns_are_taken_over_its_unadjusted_prices(saved):
    parts = [
        pd.DataFrame({"PERMNO": 10001 + i, "PRC": TABLE[name] * SPLIT, "RET": TABLE[name].pct_change()})
        for i, name in enumerate(NAMES)
    ]
    np.testing.assert_allclose(ts.read_returns(saved(pd.concat(parts).to_csv())), returns_of(TABLE), atol=1e-12)


def test_a_volume_is_no_asset(saved, rng):
    pair = bars(TABLE["Elm"], rng)[["Close", "Volume"]]
    assert ts.read_returns(saved(pair.set_axis(["PX_LAST", "PX_VOLUME"], axis=1).to_csv())).shape[1] == 1
    with pytest.raises(ValueError, match="Umsatz jump"):
        ts.read_returns(saved(pair.set_axis(["Elm", "Umsatz"], axis=1).to_csv()))


def test_percent_is_divided_once(saved):
    signed = saved((100 * returns_of(TABLE)).map("{:.8f}%".format).to_csv())
    np.testing.assert_allclose(ts.read_returns(signed, kind="percent"), returns_of(TABLE), atol=1e-9)
    with pytest.raises(ValueError, match="header says percent"):
        ts.read_returns(saved((20 * returns_of(TABLE)).add_suffix(" (%)").to_csv()))


def test_a_riskless_column_beside_prices(saved):
    for column in (0.0002, 1.0002 ** np.arange(60)):
        read = ts.read_returns(saved(TABLE.assign(RF=column).to_csv()), risk_free="RF")
        assert read.attrs["risk_free"] == pytest.approx(0.0002)
    with pytest.raises(ValueError, match="yearly rate"):
        ts.read_returns(saved(TABLE.assign(RF=4.5 + np.sin(np.arange(60)) / 10).to_csv()), risk_free="RF")


def test_months_are_joined_whichever_day_dates_them(saved):
    elm, fir = TABLE["Elm"].set_axis(MONTHS), TABLE["Fir"].set_axis(MONTHS - pd.offsets.MonthBegin())
    read = ts.read_returns([saved(elm.to_csv(), "Elm.csv"), saved(fir.to_csv(), "Fir.csv")])
    np.testing.assert_allclose(read, returns_of(TABLE[["Elm", "Fir"]]), atol=1e-12)


def test_one_gap_code_does_not_hide_another(saved):
    table = TABLE.copy()
    table.iloc[[3, 9], 0], table.iloc[[20, 30], 0] = 9999, 9998
    said = notices(ts.read_returns, saved(table.to_csv()))[1]
    assert "--missing 9999" in said
    assert "--missing 9998" in said


STARS = pd.DataFrame({"u": np.repeat(range(1, 11), 4), "i": 101 + 7 * np.arange(40) % 13, "r": 1 + np.arange(40) % 5})
PIVOT = STARS.pivot(index="u", columns="i", values="r")
RATINGS = {
    "a name before the identifier": STARS.assign(n="Customer")[["n", "u", "i", "r"]].to_csv(
        index=False, header=["reviewerName", "reviewerID", "asin", "overall"]
    ),
    "a row number": STARS.to_csv(index_label="row", header=["user_id", "item_id", "rating"]),
    "an index and unknown names": STARS.to_csv(header=["reader", "novel", "grade"]),
    "an index and no header": STARS.to_csv(header=False),
    "a figure right beside": "user,item,rating,,\n"
    + STARS.to_csv(header=False, index=False).replace("\n", ",mean,3\n", 1),
    "a pivot with no corner": PIVOT.rename_axis(index=None).to_csv(),
    "a pivot with an unknown corner": PIVOT.rename_axis(index="respondent").to_csv(),
}


@pytest.mark.parametrize("layout", RATINGS)
def test_identifiers_are_never_ratings(layout, saved):
    read = ts.read_ratings(saved(RATINGS[layout]))
    assert sorted(zip(map(int, read.rows), map(int, read.columns), read.values)) == sorted(map(tuple, STARS.to_numpy()))


LABELS = ["age", "pay", "debt", "rent"]
MATRIX = pd.DataFrame(0.5 ** np.abs(np.subtract.outer(*[[0, 1, 3, 4]] * 2)), LABELS, LABELS)
BELOW, CELLS = MATRIX.where(np.tri(4, k=-1, dtype=bool)), MATRIX.stack().rename_axis(["a", "b"]).rename("cor")
MATRICES = {
    "a blank diagonal": BELOW.to_string(na_rep=""),
    "the upper triangle": BELOW.T.to_string(na_rep=""),
    "only what is below the diagonal": BELOW.iloc[1:, :3].to_csv(),
    "tenors as labels": MATRIX.set_axis([0.5, 1, 2, 5]).set_axis([0.5, 1, 2, 5], axis=1).to_csv(),
    "rows in capitals and another order": MATRIX.iloc[[2, 0, 1, 3]].rename(index=str.upper).to_csv(),
    "numbered columns": MATRIX.set_axis(range(1, 5), axis=1).to_csv(index_label="Variable"),
    "quoted output": "".join(f"#> {line}\n" for line in MATRIX.to_string().split("\n")),
    "p-values after it": f"{MATRIX.to_string()}\n\nn= 74\n\nP\n{(0 * MATRIX).to_string()}\n",
    "a stacked frame": MATRIX.stack().to_csv(),
    "a list with p-values": CELLS.to_frame().assign(p=0.01).to_csv(),
    "a block for each statistic": "\t\tage\tpay\tdebt\trent\n"
    + "".join(
        f"{name * (label == 'age')}\t{label}\t" + "\t".join(map(str, factor * MATRIX[label])) + "\n"
        for name, factor in (("Pearson Correlation", 1), ("Sig.", 0), ("N", 80))
        for label in LABELS
    ),
}


@pytest.mark.parametrize("layout", MATRICES)
def test_the_whole_matrix(layout, saved):
    np.testing.assert_allclose(ts.read_matrix(saved(MATRICES[layout])), MATRIX)


@pytest.mark.parametrize(
    "names", [["High Yield", "Low Volatility", "Gold"], ["Gold Price", "Oil Price", "High Yield"], ["LOW", "F", "GM"]]
)
def test_assets_that_are_named_like_fields_stay_as_they_are(names, saved):
    assert list(ts.read_returns(saved(TABLE.set_axis(names, axis=1).to_csv())).columns) == names


@pytest.mark.parametrize("seed", range(10))
def test_funds_that_never_cross_are_no_bar(seed, saved):
    market = np.random.default_rng(seed).normal(0.01, 0.02, (24, 1))
    funds = pd.DataFrame(100 * np.cumprod(1 + market * [0.3, 0.6, 0.8, 1], axis=0), MONTHS[:24], list("ABCD"))
    assert ts.read_returns(saved(funds.round(2).to_csv())).shape == (23, 4)


@pytest.mark.parametrize(
    ("content", "count"),
    [
        ("user,item,rating\nann,x,1\nann,y,2\njulia95,x,3\nbob,x,4\ncy,y,5\n", 5),
        ("NO,4,5,3,,2\nSE,1,,3,4,5\nDK,2,3,,1,1\n", 12),
        ("user,item,rating,genres\n1,7,4,a|b\n1,8,3,b|c\n2,7,5,a|b\n", 3),
    ],
    ids=["a name like a month", "a country like a heading", "bars inside the cells"],
)
def test_no_rating_is_lost(content, count, saved):
    assert len(ts.read_ratings(saved(content)).values) == count


@pytest.mark.parametrize("summary", ["sum", "mean"])
def test_a_total_with_no_label_is_no_period(summary, saved):
    table = pd.concat([TABLE, TABLE.agg([summary]).round(3)])
    read, said = notices(ts.read_returns, saved(table.to_csv(index=False)))
    np.testing.assert_allclose(read, returns_of(TABLE))
    assert f"row 62 is the {summary}" in said


@pytest.mark.parametrize("summary", ["sum", "mean"])
def test_a_column_of_totals_is_pointed_out(summary, saved):
    path = saved(TABLE.assign(All=TABLE.agg(summary, axis=1).round(2)).to_csv())
    assert f"All is the {summary} of the other columns" in notices(ts.read_returns, path)[1]
    assert "other columns" not in notices(ts.read_returns, path, exclude=["All"])[1]


def test_ordinary_histories_have_no_totals(saved):
    for seed in range(40):
        table = prices(np.random.default_rng(seed), levels=(50, 50, 50))
        for content in (table, returns_of(table)):
            assert " is the " not in notices(ts.read_returns, saved(content.to_csv(index=False)))[1]
