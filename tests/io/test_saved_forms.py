"""A file as people really save it gives what the clean file gives, or a message that names the cause."""

import gzip
import re
import unicodedata

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import trisplit as ts
from trisplit.io.matrices import read_square
from trisplit.io.ratings import as_triplets, read_ratings
from trisplit.io.returns import Wishes, read_returns
from trisplit.io.source import Hints

pytestmark = pytest.mark.filterwarnings("ignore::trisplit.DataWarning")

_rng = np.random.default_rng(0)
NAMES = ["Nestlé", "BRK.B", "7203"]
DATES = pd.bdate_range("2024-01-02", periods=40, name="Date")
PRICES = pd.DataFrame(([50, 1500, 8] * np.exp(_rng.normal(0, 0.02, (40, 3)).cumsum(0))).round(2), DATES, NAMES)
RETURNS = (PRICES / PRICES.shift() - 1).iloc[1:]
MATRIX = pd.DataFrame([[1, 0.9, -0.25], [0.9, 1, 0.7], [-0.25, 0.7, 1]], NAMES, NAMES)
TRIPLETS = pd.DataFrame(
    {"user": ["Zoë", "Zoë", "bo", "cy", "cy"], "item": [1, 2, 1, 3, 2], "rating": [4.5, 0, 3, 1, 2.5]}
)
WIDE = TRIPLETS.pivot(index="user", columns="item", values="rating").rename(columns="film {}".format)


def prices_of(path, kind=None, **hints):
    return ts.read_returns(path, kind=kind, **hints).reset_index(drop=True)


def ratings_of(path, layout=None):
    found = as_triplets(read_ratings(path, Hints(), layout))
    return pd.DataFrame({"user": found.rows, "item": found.columns, "rating": found.values})


SAMPLES = {
    "prices": (PRICES, True, prices_of),
    "matrix": (MATRIX, True, lambda path: read_square(path, Hints())),
    "triplets": (TRIPLETS, False, ratings_of),
    "wide": (WIDE, True, ratings_of),
}
FORMS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: text.encode("cp1252"),
    "decomposed accents": lambda text: unicodedata.normalize("NFD", text),
    "windows lines": lambda text: text.replace("\n", "\r\n"),
    "old mac lines": lambda text: text.replace("\n", "\r"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "tabs": lambda text: text.replace(",", "\t"),
    "bars": lambda text: text.replace(",", " | "),
    "decimal commas": lambda text: re.sub(r"(\d)\.(\d)", r"\1,\2", text.replace(",", ";")),
    "quoted decimal commas": lambda text: re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', text),
    "sep line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "all quoted": lambda text: "\n".join('"' + line.replace(",", '","') + '"' for line in text.splitlines()),
    "title": lambda text: "Quarterly export\n\n" + text,
    "padded title": lambda text: "Quarterly export,,\nSource: our desk,,\n,,\n" + text,
    "footnote": lambda text: text + "\nFigures are not audited\n",
    "empty rows": lambda text: text.replace("\n", "\n\n").replace("\n\n", "\n,,\n", 2),
    "trailing delimiters": lambda text: text.replace("\n", ",,\n"),
    "empty first column": lambda text: "," + text.replace("\n", "\n,"),
    "padding": lambda text: text.replace(",", " , "),
    "true minus": lambda text: re.sub(r"(?<=,)-", "−", text),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("sample", SAMPLES)
def test_text_forms(sample, form, saved):
    frame, index, read = SAMPLES[sample]
    clean = frame.to_csv(index=index, lineterminator="\n")
    pd.testing.assert_frame_equal(read(saved(FORMS[form](clean))), read(saved(clean, "clean.csv")))


@pytest.mark.parametrize("form", ["xlsx", "parquet"])
@pytest.mark.parametrize("sample", SAMPLES)
def test_binary_forms(sample, form, saved, tmp_path):
    frame, index, read = SAMPLES[sample]
    path = tmp_path / f"file.{form}"
    frame.to_excel(path, index=index, startrow=2, startcol=1) if form == "xlsx" else frame.to_parquet(path)
    pd.testing.assert_frame_equal(read(path), read(saved(frame.to_csv(index=index))))


def test_the_clean_files_are_read_right(saved):
    pd.testing.assert_frame_equal(prices_of(saved(PRICES.to_csv())), RETURNS.reset_index(drop=True))
    pd.testing.assert_frame_equal(read_square(saved(MATRIX.to_csv()), Hints()), MATRIX)
    assert ratings_of(saved(TRIPLETS.to_csv(index=False))).to_numpy().tolist() == TRIPLETS.to_numpy().tolist()
    assert sorted(ratings_of(saved(WIDE.to_csv()))["rating"]) == sorted(TRIPLETS["rating"])


def download(order):
    fields = {"Adj Close": PRICES, "Close": PRICES + 3, "Open": PRICES + 1, "Volume": 0 * PRICES + 1e6}
    frame = pd.concat(fields, axis=1, names=["Price", "Ticker"])
    return frame if order == "field" else frame.swaplevel(axis=1)[NAMES]


PRICE_FORMS = {
    **{spelling: PRICES.to_csv(date_format=spelling) for spelling in ("%m/%d/%Y", "%d/%m/%y", "%d.%m.%Y", "%Y%m%d")},
    **{spelling: PRICES[::-1].to_csv(date_format=spelling) for spelling in ("%d/%m/%Y", "%d-%b-%y", "%B %d, %Y")},
    "time zones": PRICES.tz_localize("America/New_York").to_csv(),
    "shuffled": PRICES.sample(frac=1, random_state=0).to_csv(),
    "repeated row": pd.concat([PRICES, PRICES[-1:]]).to_csv(),
    "day numbers": PRICES.set_axis(pd.Index(range(45_000, 45_040), name="Date"))[::-1].to_csv(),
    "dates last": PRICES.assign(Date=DATES).to_csv(index=False),
    "remarks": PRICES.assign(Remarks="checked").to_csv(),
    "totals": PRICES.to_csv() + "Total,1,2,3\nStd Dev,1,2,3\n",
    "long": PRICES.stack().to_csv(),
    "no header": PRICES.to_csv(header=False),
    "no dates": PRICES.to_csv(index=False),
    "bare": PRICES.to_csv(header=False, index=False),
    "index and dates": PRICES.reset_index().to_csv(),
    "index alone": PRICES.reset_index(drop=True).to_csv(),
    "pandas without names": pd.DataFrame(PRICES.to_numpy()).to_csv(index=False),
    "numeric tickers": PRICES.set_axis([7203, 6758, 9984], axis=1).to_csv(),
    "no corner": PRICES.to_csv(sep=" ", index_label=False),
    "thousands": PRICES.map("{:,.2f}".format).to_csv(),
    "dollars": PRICES.map("${:,.2f}".format).to_csv(),
    "european thousands": PRICES.map("{:,.2f}".format).to_csv(sep=";").translate(str.maketrans(",.", ".,")),
    "spaced thousands": PRICES.map("{:,.2f}".format).to_csv(sep=";").translate(str.maketrans(",.", "\u00a0,")),
    "download by field": download("field").to_csv(),
    "download by ticker": download("ticker").to_csv(),
    "download with close only": pd.concat({"Close": PRICES, "High": PRICES + 1}, axis=1).to_csv(),
    "flat download": download("ticker").set_axis([".".join(c) for c in download("ticker")], axis=1).to_csv(),
    "returns": RETURNS.to_csv(),
    "returns after a gap": (PRICES / PRICES.shift() - 1).to_csv(),
    "relatives": (RETURNS + 1).to_csv(),
    "percent signs": RETURNS.map("{:.10%}".format).to_csv(),
    "accounting": RETURNS.map(lambda r: f"({-r:.12f})" if r < 0 else f"{r:.12f}").to_csv(),
    "growth of one": (PRICES / PRICES.iloc[0]).to_csv(),
    "penny stocks": (PRICES / 1e4).to_csv(),
}


@pytest.mark.parametrize("form", PRICE_FORMS)
def test_price_forms(form, saved):
    np.testing.assert_allclose(prices_of(saved(PRICE_FORMS[form])), RETURNS, atol=1e-11)


def test_a_download_in_a_workbook_with_merged_cells(tmp_path):
    download("field").to_excel(tmp_path / "a.xlsx")
    pd.testing.assert_frame_equal(prices_of(tmp_path / "a.xlsx"), RETURNS.reset_index(drop=True))


@pytest.mark.parametrize("gap", ["", "NA", "#N/A", "null", "-"])
def test_late_listings_and_other_calendars(gap, saved):
    prices = PRICES.copy()
    prices.iloc[:5, 0] = prices.iloc[20, 1] = np.nan
    kept = prices.dropna().to_numpy()
    read = read_returns([saved(prices.to_csv(na_rep=gap))], Hints(), Wishes())
    np.testing.assert_allclose(read.frame, kept[1:] / kept[:-1] - 1)
    assert (read.kind, read.rows_used, read.periods_per_year) == (
        "prices",
        "34 of 40 rows, 2024-01-09 to 2024-02-26",
        252,
    )
    assert len(ts.read_returns(saved(prices.to_csv(na_rep=gap)), exclude=NAMES[:2])) == 39


def with_cell(value):
    frame = PRICES.astype(object)
    frame.iloc[5, 1] = value
    return frame.to_csv()


@pytest.mark.parametrize(
    ("content", "words", "hints"),
    [
        (with_cell("12o.5"), r"row 7, column 3 \(BRK.B\): '12o.5' is not a number", None),
        (with_cell("inf"), "row 7, column 3", None),
        (with_cell(0), r"row 7, column 3 \(BRK.B\): 0 is impossible for prices", None),
        (with_cell("1500,5"), "row 7, column 3.*decimal mark", None),
        (with_cell("@").replace("@", "1,500.25"), "row 7, column 5: this column has no name", None),
        (PRICES.to_csv().replace("2024-01-09", "2024-01-08"), "rows 6 and 7 have the same date", None),
        (PRICES.to_csv().replace("2024-01-09", "2024-13-09"), "row 7: '2024-13-09' is not a date", None),
        (PRICES.set_axis(["a", "b", "a"], axis=1).to_csv(), "two columns are named 'a'", None),
        (PRICES.T.to_csv(), "transpose", None),
        ((100 * RETURNS).to_csv(), "--kind percent", {"kind": "percent"}),
        ("a,b\n1.01,0.99\n1.02,1.01\n0.98,1.0\n", "--kind", {"kind": "relatives"}),
        ("a;b\n1,234;2,500\n1,250;2,400\n1,300;2,450\n", "--decimal", {"decimal": ".", "kind": "prices"}),
        ("d,a\n01/02/2024,5\n03/01/2024,6\n02/03/2024,7\n", "--day-first", {"day_first": True}),
        ("a,b\n5,\n6,\n,7\n,8\n", "only 0 row.*--exclude", None),
        (RETURNS.cov().to_csv(), "--kind covariance", None),
        ("Year,a,b\n2019,31,8\n2020,18,7\n2021,28,1\n2022,2,3\n2023,26,5\n", "percent", {"kind": "percent"}),
        (PRICES.assign(change=100 * RETURNS["BRK.B"]).to_csv(), "some columns look like prices", None),
        ("", "empty", None),
        ("a,b\n", "no rows of numbers", None),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file", None),
        (b"PK\x03\x04 broken", "damaged", None),
        (gzip.compress(b"1,2\n" * 99)[:20], "cut short", None),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_messages_name_the_cause_and_the_flag_settles_it(content, words, hints, saved):
    with pytest.raises(ValueError, match=words):
        prices_of(saved(content))
    if hints:
        assert len(prices_of(saved(content), **hints)) >= 2


@pytest.mark.parametrize(
    "content",
    [
        MATRIX.to_csv(index=False),
        MATRIX.to_csv(header=False),
        MATRIX.to_csv(header=False, index=False, sep=" "),
        MATRIX[::-1].to_csv(),
        pd.DataFrame(MATRIX.to_numpy()).to_csv(),
        pd.DataFrame(MATRIX.to_numpy()).to_csv(index=False),
        pd.DataFrame(MATRIX.to_numpy(), [7203, 6758, 9984], [7203, 6758, 9984]).to_csv(),
        MATRIX.where(np.tri(3, dtype=bool)).to_csv(),
        MATRIX.where(np.tri(3, dtype=bool).T).to_csv(),
        MATRIX.map("{:.0%}".format).to_csv(),
        "1\n0.9,1\n-0.25,0.7,1\n",
        "1,0.9,-0.25\n,1,0.7\n,,1\n",
        "1 0.9 -0.25\n1 0.7\n1\n",
        "1,0,0\n0.9,1,0\n-0.25,0.7,1\n",
        '"V1" "V2" "V3"\n"1" 1 0.9 -0.25\n"2" 0.9 1 0.7\n"3" -0.25 0.7 1\n',
    ],
)
def test_matrix_forms(content, saved):
    np.testing.assert_array_equal(read_square(saved(content), Hints(), zero_triangle=True), MATRIX)


def test_a_gap_in_a_matrix_is_not_zero(saved):
    with pytest.raises(ValueError, match="row 1, column 3: the entry is missing"):
        read_square(saved("1,2,\n2,1,4\n,4,1\n"), Hints())


@pytest.mark.parametrize(
    "content",
    [
        "1\t10\t4\t881250949\n1\t20\t0\t881250950\n2\t10\t3\t881250951\n",
        "1::10::4::978300760\n1::20::0::978302109\n2::10::3::978301968\n",
        "userId,movieId,rating,timestamp\n1,10,4.0,964982703\n1,20,0.0,964981247\n2,10,3.0,964982224\n",
        "rating,note,item,user\n4,good,10,1\n0,,20,1\n3,fine,10,2\n",
        ",user,item,rating\n0,1,10,4\n1,1,20,0\n2,2,10,3\n",
        "review_id,user_id,shop,stars\n7,1,10,4\n8,1,20,0\n9,2,10,3\n",
        "song_id,user_id,plays\n10,1,4\n20,1,0\n10,2,3\n",
        "reviewer,asin,timestamp,overall\n1,10,964982703,4\n1,20,964982704,0\n2,10,964982705,3\n",
        "1 10 4\n1 20 0\n2 10 3\n2 20\n",
        "user,10,20\n1,4,0\n2,3,\n",
        "%%MatrixMarket matrix coordinate integer general\n2 20 3\n1 10 4\n1 20 0\n2 10 3\n",
    ],
)
def test_rating_layouts(content, saved):
    layout = "wide" if content.startswith("user,10") else None
    assert ratings_of(saved(content), layout).to_numpy().astype(float).tolist() == [[1, 10, 4], [1, 20, 0], [2, 10, 3]]


def test_a_full_table_of_three_items_is_not_taken_for_triplets(saved):
    with pytest.raises(ValueError, match="--layout"):
        ratings_of(saved("name,Alien,Up,Jaws\nann,5,0,3\nbo,0,4,1\ncy,2,5,0\ndi,1,3,0\n"))


def test_identifiers_keep_their_spelling(saved):
    assert ratings_of(saved("007,NA,1\n7,NA,2\n7,b,3\n"))[["user", "item"]].to_numpy().tolist()[0] == ["007", "NA"]


def test_arrays(tmp_path):
    np.save(tmp_path / "a.npy", PRICES)
    np.testing.assert_allclose(prices_of(tmp_path / "a.npy"), RETURNS)
    with gzip.open(tmp_path / "a.mtx.gz", "wb") as file:
        scipy.io.mmwrite(file, scipy.sparse.coo_array(MATRIX), symmetry="symmetric")
    np.testing.assert_array_equal(read_square(tmp_path / "a.mtx.gz", Hints()), MATRIX)
    np.save(tmp_path / "b.npy", np.array([[{}]]), allow_pickle=True)
    with pytest.raises(ValueError, match="pickle"):
        read_square(tmp_path / "b.npy", Hints())


NIST = np.diag([1, 10.5, 0.015, -280, 12]) + scipy.sparse.coo_array(([250.5, 6, 33.32], ([3, 0, 3], [1, 3, 4])), (5, 5))


@pytest.mark.parametrize(
    ("name", "expected"),
    {
        "2col_array": [[10, 20], [11, 21], [12, 22]],
        "array_skew-symmetric": [[0, -22, -33], [22, 0, -44], [33, 44, 0]],
        "array_symmetric": [[1, 22, 33], [22, 2, 44], [33, 44, 3]],
        "coordinate_skew_symmetric_row": [[0, 0, -10], [0, 0, -20], [10, 20, 0]],
        "coordinate_symmetric_row": [[0, 0, 10], [0, 0, 20], [10, 20, 30]],
        "eye3_pattern": np.eye(3),
        "matrix_array_integer_general": [[1, 11], [2, 22], [3, 33]],
        "matrix_coordinate_pattern_symmetric": [[0, 0, 1], [0, 0, 1], [1, 1, 1]],
        "nist_ex1": NIST,
        "nist_ex1_crlf": NIST,
        "nist_ex1_freeformat": NIST,
        "row_3by4": [[1, 2, 3, 4]],
    }.items(),
)
def test_matrix_market_forms(name, expected, real):
    path, expected = real(f"mtx-forms/{name}.mtx"), np.asarray(expected)
    cells = ratings_of(path).query("rating != 0")
    assert len(cells) == np.count_nonzero(expected)
    np.testing.assert_array_equal(cells["rating"], expected[cells["user"] - 1, cells["item"] - 1])
    if expected.shape[0] == expected.shape[1]:
        np.testing.assert_array_equal(read_square(path, Hints()), expected)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("coordinate real general\n2 2 1\n1 1 1,5\n", "line 3"),
        ("coordinate real general\n2 2 2\n1 1 1\n", "(?i)truncated"),
        ("coordinate real general\n2 2 1\n3 1 1\n", "(?i)out of bounds"),
        ("coordinate complex general\n2 2 1\n1 1 1 1\n", "real numbers"),
        ("array real general\n1000000 1000000\n1\n", "GB of memory"),
        ("coordinate real general\n1000000 1000000 1\n1 1 1\n", "GB of memory"),
    ],
)
def test_bad_matrix_market_files(body, words, saved):
    with pytest.raises(ValueError, match=words):
        read_square(saved("%%MatrixMarket matrix " + body, "a.mtx"), Hints())


def test_real_prices_with_late_listings(real):
    path = real("portfolio/pypfopt_stock_prices.csv")
    np.testing.assert_allclose(
        prices_of(path), pd.read_csv(path, index_col=0).dropna().pct_change().iloc[1:], atol=1e-14
    )


def test_a_long_file_of_whole_numbers_keeps_its_codes(saved):
    lines = [f"{user},{item},{1 + user % 5}" for user in range(300) for item in ("7", "007", *range(10, 80))]
    ratings = ts.read_ratings(saved("\n".join(lines)))
    assert (len(ratings.values), len(set(ratings.columns)), ratings.rows[-1]) == (21_600, 72, 299)
