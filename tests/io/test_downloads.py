"""Prices and returns in the layouts of their sources. All figures here are synthetic."""

import io
import itertools
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

import trisplit as ts

pytestmark = pytest.mark.filterwarnings("ignore::trisplit.DataWarning")

NAMES = ["Elm", "Fir", "Oak"]
DATES = pd.bdate_range("2023-11-13", periods=60, name="Date")


def prices(rng, levels=(50, 1990, 8)):
    return pd.DataFrame((np.array(levels) * np.exp(rng.normal(0, 0.01, (60, 3)).cumsum(0))).round(2), DATES, NAMES)


def returns_of(frame):
    return (frame / frame.shift() - 1).iloc[1:]


def notices(read, *arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ts.DataWarning)
        found = read(*arguments, **keywords)
    return found, "\n".join(str(warning.message) for warning in caught)


def bars(close, rng):
    opening = close.shift().fillna(close.iloc[0]) * (1 + rng.normal(0, 0.002, len(close)))
    high = np.maximum(opening, close) * (1 + rng.uniform(0, 0.008, len(close)))
    low = np.minimum(opening, close) * (1 - rng.uniform(0, 0.008, len(close)))
    columns = {"Open": opening, "High": high, "Low": low, "Close": close}
    return pd.DataFrame(columns).round(4).assign(Volume=rng.integers(10**5, 10**7, len(close)))


@pytest.mark.parametrize("level", [0.5, 12.31, 1980, 2003.11, 45000, 199001, 20240131])
@pytest.mark.parametrize("dated", [True, False])
@pytest.mark.parametrize("header", [True, False])
def test_no_price_level_is_taken_for_a_date(level, dated, header, saved, rng):
    table = prices(rng, (level, level, 30))
    read = ts.read_returns(saved(table.to_csv(index=dated, header=header, float_format="%.2f")), kind="prices")
    np.testing.assert_allclose(read, returns_of(table), atol=1e-12)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_a_long_table_in_any_order(order, saved, rng):
    table = prices(rng)
    long = table.rename_axis(columns="ticker").stack().rename("price").reset_index().iloc[:, list(order)]
    long = long.assign(exchange="XNYS", volume=rng.integers(1, 10**6, len(long))).sample(frac=1, random_state=1)
    read, told = notices(ts.read_returns, saved(long.to_csv(index=False)))
    np.testing.assert_allclose(read[NAMES], returns_of(table))
    assert "taking Date as the date, ticker as the asset and price as its value" in told


@pytest.mark.parametrize("header", [True, False])
def test_a_long_table_as_pandas_stacks_it(header, saved, rng):
    table = prices(rng)
    np.testing.assert_allclose(ts.read_returns(saved(table.stack().to_csv(header=header))), returns_of(table))


def test_repeated_rows_of_a_long_table_must_agree(saved, rng):
    text = prices(rng).stack().rename("price").to_csv()
    assert "1 repeated row(s)" in notices(ts.read_returns, saved(text + text.splitlines()[1]))[1]
    with pytest.raises(ValueError, match="rows 2 and 182 repeat each other but disagree"):
        ts.read_returns(saved(text + "2023-11-13,Elm,77\n"))


def test_a_long_table_with_two_likely_values_asks_which(saved, rng):
    table = prices(rng)
    path = saved(table.stack().to_frame("bid").assign(ask=lambda long: long.bid + 1).to_csv())
    with pytest.raises(ValueError, match="one of bid, ask with --price"):
        ts.read_returns(path)
    np.testing.assert_allclose(ts.read_returns(path, price="ask"), returns_of(table + 1))


def yahoo(bar):
    table = bar.assign(**{"Adj Close": bar.Close})
    table[["Open", "High", "Low", "Close"]] *= np.where(np.arange(len(bar)) < 30, 1.03, 1)[:, None]  # A dividend.
    return table[["Open", "High", "Low", "Close", "Adj Close", "Volume"]].to_csv()


def investing(bar):
    rows = (
        f'"{day:%m/%d/%Y}","{c:,.2f}","{o:,.2f}","{high:,.2f}","{low:,.2f}","{v / 1e6:.2f}M","0.12%"'
        for day, o, high, low, c, v in bar[::-1].itertuples()
    )
    return '\ufeff"Date","Price","Open","High","Low","Vol.","Change %"\n' + "\n".join(rows)


def nasdaq(bar):
    rows = (f"{day:%m/%d/%Y},${c},{v},${o},${high},${low}" for day, o, high, low, c, v in bar[::-1].itertuples())
    return "Date,Close/Last,Volume,Open,High,Low\n" + "\n".join(rows)


def stooq_bulk(bar):
    rows = (f"X.US,D,{day:%Y%m%d},000000,{o},{high},{low},{c},{v},0" for day, o, high, low, c, v in bar.itertuples())
    return "<TICKER>,<PER>,<DATE>,<TIME>,<OPEN>,<HIGH>,<LOW>,<CLOSE>,<VOL>,<OPENINT>\n" + "\n".join(rows)


LAYOUTS = {
    "yahoo": yahoo,
    "investing": investing,
    "nasdaq": nasdaq,
    "stooq": lambda bar: bar.to_csv(
        index_label="Data", header=["Otwarcie", "Najwyzszy", "Najnizszy", "Zamkniecie", "Wolumen"]
    ),
    "stooq bulk": stooq_bulk,
    "finnish": lambda bar: bar.to_csv(index_label="Päivä", header=["Avaus", "Ylin", "Alin", "Päätös", "Vaihto"]),
    "close first": lambda bar: bar.iloc[::-1, [3, 4, 0, 1, 2]].to_csv(index_label="α", header=list("βγδεζ")),
    "no header": lambda bar: bar.to_csv(header=False),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_one_file_for_each_asset(layout, saved, rng):
    table = prices(rng)
    paths = [saved(LAYOUTS[layout](bars(table[name], rng)), f"{name}.csv") for name in NAMES]
    read = ts.read_returns(paths)
    assert list(read.columns) == NAMES
    assert read.attrs["periods_per_year"] == 252
    np.testing.assert_allclose(read, returns_of(table), atol=1e-12)
    assert list(ts.read_returns(paths[0]).columns) == ["Elm"]


def test_files_are_joined_before_returns_are_taken(saved, cli, rng):
    table = prices(rng)
    paths = [saved(table[name].drop(DATES[5 + 9 * i]).to_csv(), f"{name}.csv") for i, name in enumerate(NAMES)]
    np.testing.assert_allclose(ts.read_returns(paths), returns_of(table.drop(DATES[[5, 14, 23]])))
    assert list(cli("portfolio", *paths, "--json").json["weights"]) == NAMES
    assert "is also in" in cli("portfolio", paths[0], paths[0], status=2).stderr


def test_assets_at_one_level_are_not_taken_for_a_bar(saved, rng):
    for _ in range(30):
        table = pd.DataFrame(100 * np.exp(rng.normal(0, 0.01, (60, 5)).cumsum(0)), DATES, list("ABCDE"))
        assert ts.read_returns(saved(table.to_csv())).shape == (59, 5)


@pytest.fixture
def library(rng):
    """A file in the layout of Kenneth French's library, and its first table."""
    months = [f"{year}{month:02}" for year in range(1990, 1994) for month in range(1, 13)]
    table = pd.DataFrame(rng.normal(1, 5, (48, 3)).round(2), months, NAMES).assign(RF=0.3)
    coded = table.copy()
    coded.iloc[:3, 1] = -99.99
    annual = pd.DataFrame(rng.normal(9, 15, (4, 4)).round(2), range(1990, 1994), table.columns)
    text = (
        "Synthetic, in the layout of files made with the 202401 CRSP database.\nGaps are -99.99 or -999.\n\n\n"
        f"  Average Value Weighted Returns -- Monthly\n{coded.to_csv(float_format='%8.2f')}\n\n"
        f"  Average Value Weighted Returns -- Annual\n{annual.to_csv(float_format='%8.2f')}\nCopyright 2024\n"
    )
    return text.replace("\n", "\r\n"), table.iloc[3:] / 100


@pytest.mark.parametrize("zipped", [False, True])
def test_frenchs_library(zipped, library, saved, cli):
    text, table = library
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("Trees.CSV", text)
    path = saved(buffer.getvalue(), "Trees_CSV.zip") if zipped else saved(text)
    with pytest.raises(ValueError, match=r"--table. 1: Average Value Weighted Returns -- Monthly.*2: .*Annual"):
        ts.read_returns(path)
    read, told = notices(ts.read_returns, path, table=1, risk_free="RF")
    np.testing.assert_allclose(read, table[NAMES])
    assert read.attrs == {"kind": "percent", "periods_per_year": 12, "risk_free": pytest.approx(0.003)}
    assert "-99.99 stands for a gap in 3 cell(s)" in told
    assert ts.read_returns(path, table=2).shape == (4, 4)
    best = cli("portfolio", path, "--table", 1, "--risk-free", "RF", "--max-sharpe", "--json").json
    assert best["sharpe"] == pytest.approx(ts.max_sharpe(table[NAMES], risk_free=0.003).sharpe)


@pytest.mark.parametrize("code", [-200, -999, -1, 9999])
def test_a_gap_code_in_a_table_of_measurements(code, saved, rng):
    table = pd.DataFrame(rng.uniform(5, 30, (40, 5)).round(1), columns=list("abcde")).mask(rng.random((40, 5)) < 0.1)
    path = saved(table.fillna(code).to_csv(index=False))
    assert f"give --missing {code}" in notices(ts.read_ratings, path)[1]
    np.testing.assert_array_equal(ts.read_ratings(path, missing=code).values, table.stack().dropna())


def test_a_gap_code_in_a_matrix_and_in_words(saved):
    path = saved("1,0.5,-999\n0.5,1,n.d.\n-999,n.d.,1\n")
    assert ts.read_matrix(path, missing=[-999, "n.d."]).isna().to_numpy().sum() == 4


def test_a_side_calculation_beside_ratings(saved):
    text = "user,item,rating,,\n1,1,5,,\n1,2,3,,3.25\n2,1,4,,\n3,2,1,,\n"
    read, told = notices(ts.read_ratings, saved(text))
    assert read.values.tolist() == [5, 3, 4, 1]
    assert "left out" in told


def random_file(rng):
    """The text of a random table in a random layout, and its prices."""
    rows, width = int(rng.integers(12, 50)), int(rng.integers(2, 7))
    levels = 10 ** rng.uniform(-3, 6, width) if rng.random() < 0.7 else rng.uniform(1900, 2030, width)
    digits = np.maximum(2, 4 - np.floor(np.log10(levels)).astype(int))
    dates = pd.bdate_range(pd.Timestamp("1975-01-01") + pd.Timedelta(days=int(rng.integers(18000))), periods=rows)
    table = pd.DataFrame(levels * np.exp(rng.normal(0, 0.02, (rows, width)).cumsum(0)), dates, [*"PQRSTU"[:width]])
    table = table.round(dict(zip(table.columns, digits)))
    separator, decimal, thousands = [",.", ",.,", ";,", ";,.", "\t.", "\t, ", "|.'"][rng.integers(7)].ljust(3, "_")
    marks = str.maketrans({".": decimal, ",": thousands.strip("_")})
    cells = pd.DataFrame({c: [f"{v:,.{d}f}".translate(marks) for v in table[c]] for c, d in zip(table, digits)})
    spelling = rng.choice(["%Y-%m-%d", "%Y%m%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%Y", "%d-%b-%Y", "%b %d, %Y"])
    cells.index = pd.Index(dates.strftime(str(spelling)), name="date")
    layout = rng.choice(["wide", "newest first", "undated", "long"])
    if layout == "long":
        cells = cells.rename_axis(columns="ticker").stack().rename("close").reset_index().iloc[:, rng.permutation(3)]
    text = cells[:: -1 if layout == "newest first" else 1].to_csv(
        sep=separator, index=layout in ("wide", "newest first")
    )
    text = rng.choice(["", "Closing prices\n\n"]) + text + rng.choice(["", "\nSource: synthetic\n"])
    return text.replace("\n", rng.choice(["\n", "\r\n"])).encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])), table


@pytest.mark.parametrize("seed", range(8))
def test_random_tables_in_random_layouts_are_read_back(seed, saved):
    rng = np.random.default_rng(seed)
    for _ in range(25):
        content, table = random_file(rng)
        read = ts.read_returns(saved(content), kind="prices")
        assert list(read.columns) == list(table.columns), content
        np.testing.assert_allclose(read, returns_of(table), atol=1e-12, err_msg=str(content))


@pytest.mark.parametrize(
    ("arguments", "weights"),
    [
        (["prices-clean.csv"], [0.4032, 0.0676, 0.5293]),
        (["prices-without-dates.csv"], [0.4032, 0.0676, 0.5293]),
        (["prices-long.csv"], [0.4032, 0.0676, 0.5293]),
        (["Alder.csv", "Birch.csv", "Cedar.csv"], [0.4032, 0.0676, 0.5293]),
        (["one-asset-in-polish.csv"], [1]),
        (["percent-gap-code.csv", "--kind=percent"], [0.3994, 0.0629, 0.5376]),
        (["percent-gap-code.csv", "--kind=percent", "--missing", "-99.99"], [0.3994, 0.0629, 0.5376]),
        (["percent-several-tables.csv", "--kind=percent", "--table=1", "--missing=-99.99"], [0.3994, 0.0629, 0.5376]),
    ],
)
def test_the_sample_downloads(arguments, weights, real, cli):
    found = cli("portfolio", *(real(f"files/{a}") if a.endswith(".csv") else a for a in arguments), "--json").json
    assert [weight for _, weight in sorted(found["weights"].items())] == pytest.approx(weights, abs=1e-4)


def test_the_sample_table_with_a_gap_code(real):
    coded, plain = real("files/table-gap-code.csv"), real("files/table-with-gaps.csv")
    np.testing.assert_array_equal(ts.read_ratings(coded, missing=-200).values, ts.read_ratings(plain).values)
    assert "give --missing -200" in notices(ts.read_ratings, coded)[1]


@pytest.mark.parametrize("unusual", ["", "NA", "1,234.5", "n.d."])
def test_a_file_long_enough_to_be_read_the_quick_way(unusual, saved, rng):
    table = pd.DataFrame(1234 + rng.normal(size=(60, 400)).round(2), DATES, [f"{i:04}" for i in range(400)])
    long = table.rename_axis(columns="ticker").stack().rename("close").astype(object)
    long.iloc[23_000], table.iloc[57, 200] = unusual, 1234.5 if "," in unusual else np.nan
    path = saved("Synthetic prices\n\n" + long.to_csv() + "\nThe end\n")
    if unusual == "n.d.":
        with pytest.raises(ValueError, match=r"row 23004, column 3 \(close\): 'n.d.' is not a number"):
            ts.read_returns(path)
    else:
        pd.testing.assert_frame_equal(
            ts.read_returns(path),
            returns_of(table.dropna()),
            check_names=False,
            check_freq=False,
            check_index_type=False,
        )


def test_a_long_table_with_a_spreadsheets_day_numbers(saved, rng):
    table = prices(rng).set_axis(pd.RangeIndex(45000, 45060, name="Date"))
    text = table.rename_axis(columns="Ticker").stack().rename("Close")[::-1].to_csv()
    np.testing.assert_allclose(ts.read_returns(saved(text))[NAMES], returns_of(table))
