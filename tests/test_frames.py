"""Every public function gives the same answer from pandas, polars and Arrow; and what is implausible gets a warning."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse

import trisplit as ts
from trisplit.sklearn import CompletionImputer, SplitClassifier, SplitRegressor

_rng = np.random.default_rng(23)
NAMES = ["ash", "elm", "oak"]
RETURNS = pd.DataFrame(_rng.normal(1e-3, 0.01, (60, 3)), pd.bdate_range("2024-01-01", periods=60, name="day"), NAMES)
BY_ASSET = pd.Index(NAMES[::-1], name="asset")
VECTOR, COV = pd.Series([0.5, 0.3, 0.2], BY_ASSET, name="value"), RETURNS.cov().loc[BY_ASSET]
CORRELATION = pd.DataFrame([[0.0, 0.9, 1], [0.9, 1, 0.9], [1, 0.9, 0.0]], BY_ASSET, NAMES)
CELLS = pd.DataFrame({"user": list("aabbccdd"), "item": list("xyxzyzxy"), "rating": [5, 3, 4, 1, 2, 1, 5, 4]})
GENRES = pd.DataFrame({"age": [3.0, 1, 7]}, pd.Index(list("zxy"), name="item"))
WIDE = CELLS.pivot(index="user", columns="item", values="rating").rename_axis(columns=None)
KINDS = {
    "pandas, with no index": lambda frame: frame,
    "polars": pl.from_pandas,
    "lazy polars": lambda frame: pl.from_pandas(frame).lazy(),
    "Arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
}


def _ratings(flat):
    table = flat(CELLS)
    table = table.collect() if isinstance(table, pl.LazyFrame) else table
    return ts.Ratings(table["user"], table["item"], table["rating"])


# Each takes a function that turns a labelled frame, and one that turns a frame with no labels.
CALLS = {
    "markowitz": lambda f, _: ts.markowitz(f(RETURNS.iloc[::-1]), risk="cdar", benchmark=f(VECTOR)).weights,
    "its moments": lambda f, _: ts.markowitz(mean=f(VECTOR), cov=f(COV), target=0.4).weights.sort_index(),
    "its limits": lambda f, _: (
        ts.markowitz(
            f(RETURNS), bounds=(0, f(2 * VECTOR)), holdings=f(VECTOR), exposures={"e": (f(VECTOR), 0.38, None)}
        ).trades
    ),
    "a factor model": lambda f, _: ts.markowitz(cov=ts.FactorModel(f(CORRELATION), f(VECTOR))).weights,
    "efficient_frontier": lambda f, _: ts.efficient_frontier(f(RETURNS), points=3).weights,
    "max_sharpe": lambda f, _: pd.Series(ts.max_sharpe(f(RETURNS + 0.002), risk_free="2%/year").yearly()),
    "risk_parity": lambda f, _: ts.risk_parity(f(RETURNS), budgets=f(VECTOR)).weights,
    "nearest_correlation": lambda f, _: (
        ts.nearest_correlation(f(CORRELATION), weights=f(VECTOR), fixed=f(CORRELATION > 0.95)).x
    ),
    "backtest": lambda f, _: ts.backtest(f(RETURNS), lambda past, _: ts.markowitz(past), 20, 20).returns,
    "whole_shares": lambda f, _: ts.whole_shares(f(VECTOR), f(10 * (1 + RETURNS).cumprod()), 1000),
    "nearest_covariance": lambda f, _: ts.nearest_covariance(f(COV)).x,
    "nearest_dnn": lambda f, _: ts.nearest_dnn(f(CORRELATION)).x,
    "complete_matrix": lambda f, _: ts.complete_matrix(f(WIDE), penalty=0.3, column_features=f(GENRES)).x,
    "its triplets": lambda _, flat: (
        ts.complete_matrix(r := _ratings(flat), penalty=0.3).model.extend(r).predict(r.rows, r.columns)
    ),
    "read_returns": lambda f, _: ts.read_returns(f(100 * (1 + RETURNS).cumprod())),
    "read_ratings": lambda _, flat: ts.complete_matrix(ts.read_ratings(flat(CELLS)), penalty=0.3).x,
    "read_matrix": lambda f, _: ts.read_matrix(f(COV)),
    "a term": lambda _, flat: ts.minimize(ts.LeastSquares(flat(RETURNS.reset_index(drop=True)), np.ones(60))).x,
    "SplitRegressor": lambda _, flat: SplitRegressor().fit(flat(CELLS[["rating"]]), np.arange(8)).coef_,
    "SplitClassifier": lambda _, flat: SplitClassifier().fit(flat(CELLS[["rating"]]), _ratings(flat).columns).coef_,
    "CompletionImputer": lambda _, flat: CompletionImputer(0.1).fit_transform(flat(WIDE.reset_index(drop=True))),
}


@pytest.mark.filterwarnings("ignore::trisplit.DataWarning")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", CALLS)
def test_every_function_takes_every_frame(name, kind):
    expected = CALLS[name](lambda frame: frame, lambda frame: frame)
    found = CALLS[name](lambda frame: KINDS[kind](frame.reset_index()), KINDS[kind])
    np.testing.assert_allclose(np.asarray(found), np.asarray(expected), atol=1e-9)
    for ours, theirs in zip(getattr(found, "axes", ()), getattr(expected, "axes", ()), strict=True):
        assert list(ours) == list(theirs)


@pytest.mark.parametrize("kind", KINDS)
def test_a_date_is_never_a_number(kind):
    dated = KINDS[kind](RETURNS.reset_index())
    for call in lambda: ts.LeastSquares(dated, np.ones(60)), lambda: SplitRegressor().fit(dated, np.ones(60)):
        with pytest.raises(TypeError, match="'day' holds dates"):
            call()


def survey(rng, rows=150):
    kind, size = rng.choice(["small", "large"], rows), rng.standard_normal(rows)
    return pd.DataFrame(
        {
            "user_id": pd.array(np.arange(100, 100 + rows), "Int64"),
            "kind": pd.Categorical(kind),
            "mass": 10.0 + 20 * (kind == "large") + rng.standard_normal(rows),
            "size": size,
            "income": np.exp(8 + 2 * size + 0.2 * rng.standard_normal(rows)),
            "cylinders": 2.0 * np.clip(np.rint(size + 3), 2, 4),
            "since": pd.date_range("2020-01-01", periods=rows),
        }
    )


@pytest.mark.parametrize("kind", ["pandas, with no index", "polars", "Arrow"])
def test_impute_gives_possible_values_in_the_same_kind_of_frame(kind, rng):
    truth = survey(rng)
    table = truth.copy()
    for place, name in enumerate(["user_id", "mass", "income", "cylinders", "size"]):
        table.loc[place::15, name] = None
    given = KINDS[kind](table)
    with pytest.warns(ts.DataWarning, match="user_id: identifiers"):
        filled, errors = ts.impute(given, exclude="size", mark=True, report=True)
    assert type(filled) is type(errors) is type(given)
    if kind != "pandas, with no index":
        assert list(filled.schema)[:7] == list(given.schema)
        filled = filled.to_pandas()
    assert filled["user_id"].isna().sum() == filled["size"].isna().sum() == filled["mass_filled"].sum() == 10
    assert set(filled["cylinders"]) == {4, 6, 8}
    assert table["income"].min() <= filled["income"].min() <= filled["income"].max() <= table["income"].max()
    assert np.abs(filled["mass"] - truth["mass"]).max() < 4  # Only the text tells the two kinds apart.


def test_the_imputer_takes_pandas_gaps_and_warns_of_an_empty_column():
    table = pd.DataFrame({"a": [1.0, 2, pd.NA, 4], "b": [2.0, 4, 6, 8], "c": [np.nan] * 4})
    with pytest.warns(ts.DataWarning, match="c: with no observed value"):
        assert np.isfinite(CompletionImputer().fit_transform(table)).all()


IMPLAUSIBLE = {
    "covariance": lambda: ts.nearest_correlation([[4, 1], [1, 9]]),
    "per cent; divide it": lambda: ts.nearest_correlation([[100, 30], [30, 100]]),
    "per cent; divide by": lambda: ts.markowitz(100 * RETURNS),
    "shares": lambda: ts.markowitz(RETURNS, holdings=[100, 200, 50]),
    "15%/year": lambda: ts.markowitz(RETURNS, max_volatility="15%"),
    "no coefficient for oak": lambda: ts.markowitz(RETURNS, exposures={"beta": ({"ash": 1, "elm": 2}, 0, 2)}),
    "volume never": lambda: ts.markowitz(RETURNS.assign(volume=1e3 + np.arange(60))),
    "padding": lambda: ts.complete_matrix(scipy.sparse.bsr_array(np.diag([5.0, 3]), blocksize=(2, 2)), penalty=1.0),
    "user_id seem": lambda: ts.complete_matrix(WIDE.assign(user_id=[4, 7, 9, 5]), penalty=1.0),
}


@pytest.mark.parametrize("cause", IMPLAUSIBLE)
def test_what_is_almost_surely_a_mistake_gets_a_warning(cause):
    with pytest.warns(ts.DataWarning, match=cause):
        IMPLAUSIBLE[cause]()


def test_per_cent_yearly_figures_and_an_equal_benchmark():
    plain = ts.markowitz(RETURNS, bounds=(0, 0.6), target=0.05 / 252, max_volatility=0.11 / 252**0.5)
    spelt = ts.markowitz(RETURNS, bounds=("0%", "60%"), target="5%/year", max_volatility="11%/year")
    np.testing.assert_allclose(spelt.weights, plain.weights, atol=1e-12)
    assert spelt.yearly()["volatility"] == pytest.approx(0.11, rel=1e-5)
    np.testing.assert_allclose(ts.markowitz(RETURNS, benchmark="equal").weights, 1 / 3)
    with pytest.raises(ValueError, match="give periods_per_year"):
        ts.markowitz(RETURNS.to_numpy(), target="5%/year")
