import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import trisplit as ts
from trisplit.io import writing

NAMES = ["=1+1", "[red]", "$x^$", "plain"]
COMMANDS = [
    ("portfolio", "prices.csv"),
    ("complete", "ratings.csv"),
    ("dnn", "matrix.csv"),
    ("correlation", "matrix.csv"),
]
every_command = pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command[0])


@pytest.fixture(autouse=True)
def files(cli, rng):
    dates = pd.bdate_range("2023-01-02", periods=120, name="Date")
    prices = pd.DataFrame(100 * np.exp(rng.normal(2e-3, 0.01, (120, 4)).cumsum(0)), dates, NAMES)
    prices.to_csv("prices.csv")
    matrix = [[1, 0.9, -0.8, 0.3], [0.9, 1, 0.7, -0.9], [-0.8, 0.7, 1, 0.5], [0.3, -0.9, 0.5, 1]]
    pd.DataFrame(matrix, NAMES, NAMES).to_csv("matrix.csv")
    cells = [(user, item, rng.integers(1, 6)) for user in range(12) for item in NAMES if rng.random() < 0.7]
    pd.DataFrame(cells, columns=["user", "item", "rating"]).to_csv("ratings.csv", index=False)
    return prices.pct_change().dropna()


@every_command
def test_json_is_one_object_and_quiet_is_quiet(command, cli):
    extra = {"portfolio": {"weights", "variance", "expected_return"}, "complete": {"rank", "penalty", "test_rmse"}}
    run = cli(*command, "--json", "--quiet")
    assert {"status", "iterations", "objective", "gap", "seconds"} | extra.get(command[0], {"distance"}) <= set(
        run.json
    )
    assert (run.json["status"], run.stderr) == ("converged", "")


@every_command
def test_the_cap_gives_exit_status_1(command, cli):
    run = cli(*command, *["--penalty", 0.5] * (command[0] == "complete"), "--max-iter", 2, "--json", status=1)
    assert run.json["status"] == "max_iter"
    assert "Raise --max-iter" in run.stderr


@pytest.mark.parametrize("method", ["davis-yin", "ifdr", "ifdr-r", "strong-davis-yin"])
@pytest.mark.parametrize("command", [COMMANDS[0], COMMANDS[2]], ids=lambda command: command[0])
def test_methods(command, method, cli):
    assert cli(*command, "--method", method, "--json").json["objective"] == pytest.approx(
        cli(*command, "--json").json["objective"], rel=2e-6
    )


@pytest.mark.parametrize("command", [*COMMANDS, ("portfolio", "prices.csv", "--frontier", 5)], ids=str)
def test_labels_stay_text_in_every_output(command, cli):
    cli(*command, "--out", "out.xlsx", "--plot", "out.svg")
    cells = [cell for row in openpyxl.load_workbook("out.xlsx").active for cell in row if cell.value == "=1+1"]
    assert {cell.data_type for cell in cells} == {"s"}
    cli(*command, "--out", "out.csv")
    assert Path("out.csv").read_text().count("'=1+1") == len(cells)
    assert command[0] == "complete" or "x^" in Path("out.svg").read_text()


def test_labels_stay_text_in_the_terminal(cli):
    Path("prices.csv").write_text(Path("prices.csv").read_text().replace("plain", "a\x1b[2Jb"))
    shown = cli("portfolio", "prices.csv").stdout
    assert "[red]" in shown
    assert "\x1b" not in shown
    assert "per period" in shown
    assert "annualised" in shown


@pytest.mark.parametrize("ending", writing.ARRAYS)
def test_every_output_format_reads_back(ending, cli):
    cli("correlation", "matrix.csv", "--min-eigenvalue", 0.01, "--out", f"out{ending}")
    assert cli("correlation", f"out{ending}", "--json").json["distance"] < 1e-12
    if ending in writing.TABLES:
        assert cli("dnn", f"out{ending}", "--json").json["largest_changes"][0]["row"] in NAMES


@every_command
@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--out", "link.csv"], "would overwrite an input"),
        (["--out", "nowhere/a.csv"], "does not exist"),
        (["--out", "."], "is a folder"),
        (["--out", "a.doc"], "must end in"),
        (["--plot", "a.csv"], "must end in"),
        (["--tol", "-1"], "tol must be positive"),
        (["--step", "1"], "--step goes with --method"),
        (["--encoding", "klingon"], "not a known encoding"),
    ],
)
def test_mistakes_are_refused_before_the_solve(command, flags, words, cli, monkeypatch):
    for solver in ("markowitz", "complete_matrix", "nearest_dnn", "nearest_correlation"):
        monkeypatch.setattr(ts, solver, None)
    os.symlink(command[1], "link.csv")
    assert words in cli(*command, *flags, status=2).stderr
    assert "no such file" in cli(command[0], "absent.csv", status=2).stderr


def test_impossible_demands(cli):
    run = cli("portfolio", "prices.csv", "--bounds", 0.4, 1, "--json", status=1)
    assert run.json["status"] == "infeasible"
    assert "floors add up to 1.6" in run.stderr


def test_a_mandate_reaches_the_library(cli, files):
    Path("assets.csv").write_text("asset,Beta,holding\n=1+1,1.5,0.5\n[red],1,0.5\n$x^$,0.5,\nplain,0.2,\n")
    Path("index.csv").write_text("name,weight\n[red],40%\nplain,60%\n")
    flags = ["--assets", "assets.csv", "--exposure", "beta::0.9", "--bounds", -0.2, 1, "--leverage", "120%"]
    flags += ["--benchmark", "index.csv", "--max-turnover", 0.9, "--risk", "cvar", "--level", "90%"]
    given = {"exposures": {"beta": ([1.5, 1, 0.5, 0.2], None, 0.9)}, "bounds": (-0.2, 1), "leverage": 1.2}
    given |= {"benchmark": [0, 0.4, 0, 0.6], "holdings": [0.5, 0.5, 0, 0], "max_turnover": 0.9, "level": 0.9}
    for more, solve, others in (
        (["--max-risk", "1%"], ts.markowitz, {"max_risk": 0.01}),
        (["--max-volatility", 0.005], ts.markowitz, {"max_volatility": 0.005}),
        (
            ["--risk-aversion", 0.1, "--extra", "SquaredL2:0.01"],
            ts.markowitz,
            {"risk_aversion": 0.1, "extra": ts.SquaredL2(0.01)},
        ),
        (["--max-sharpe", "--risk-free", "-0.1%"], ts.max_sharpe, {"risk_free": -0.001}),
    ):
        expected = solve(files, risk="cvar", **given, **others)
        report = cli("portfolio", "prices.csv", *flags, *more, "--json", "--trades", "trades.csv").json
        assert report["weights"] == pytest.approx(expected.weights.to_dict(), abs=1e-7)
        assert report["risk"] == pytest.approx(expected.risk)
        assert [limit["kind"] for limit in report["binding"]] == [limit.kind for limit in expected.binding]
        assert pd.read_csv("trades.csv")["trade"].abs().sum() == pytest.approx(expected.turnover)


def test_risk_parity_and_its_clashes(cli):
    Path("assets.csv").write_text("asset,budget\n[red],3\nplain,1\n")
    shares = cli("portfolio", "prices.csv", "--risk-parity", "--assets", "assets.csv", "--json").json["risk_shares"]
    assert list(shares.values()) == pytest.approx([0, 0.75, 0, 0.25])
    assert "takes no limits" in cli("portfolio", "prices.csv", "--risk-parity", "--leverage", 2, status=2).stderr
    assert "'beta'" in cli("portfolio", "prices.csv", "--exposure", "beta:0:1", status=2).stderr


def test_portfolio_options_reach_the_library(cli, files):
    Path("assets.csv").write_text("asset,upper,holding,sector\n=1+1,20%,0.5,x\n[red],,0.5,x\nplain,,,y\n")
    flags = ["--assets", "assets.csv", "--group", "x::0.3", "--bounds", -0.1, 1, "--shrinkage", 0.2]
    given = {"bounds": (-0.1, {"=1+1": 0.2}), "groups": {"x": (NAMES[:2], None, 0.3)}, "shrinkage": 0.2}
    for more, expected in (
        (
            ["--target", "-0.1%", "--turnover-cost", 1e-5],
            ts.markowitz(files, holdings=[0.5, 0.5, 0, 0], turnover_cost=1e-5, **given),
        ),
        (["--max-sharpe", "--risk-free", 1e-4], ts.max_sharpe(files, risk_free=1e-4, **given)),
    ):
        assert cli("portfolio", "prices.csv", *flags, *more, "--json").json["weights"] == pytest.approx(
            expected.weights.to_dict()
        )
    frontier = cli("portfolio", "prices.csv", *flags, "--frontier", 7, "--json").json
    assert frontier["variances"] == pytest.approx(ts.efficient_frontier(files, points=7, **given).variances)


def test_a_covariance_and_its_factor_model_agree(cli):
    Path("cov.csv").write_text(",a,b\na,5,8\nb,8,19\n")
    Path("loadings.csv").write_text("asset,market\na,1\nb,2\n")
    Path("factor.csv").write_text("market\n4\n")
    Path("assets.csv").write_text("asset,mean,specific\nb,0.2,3\na,0.1,1\n")
    for source in (
        ["cov.csv", "--kind", "covariance"],
        ["loadings.csv", "--kind", "loadings", "--factor-cov", "factor.csv"],
    ):
        report = cli("portfolio", *source, "--assets", "assets.csv", "--target", 0.15, "--json").json
        assert (report["variance"], report["weights"]["a"]) == pytest.approx((10, 0.5))


def test_correlation_options_reach_the_library(cli):
    matrix = pd.read_csv("matrix.csv", index_col=0)
    Path("weights.csv").write_text("name,weight\nplain,4\n=1+1,1\n[red],2\n$x^$,3\n")
    Path("fixed.csv").write_text("1\n1,1\n0,0,1\n0,0,0,1\n")
    (4 * matrix).to_csv("cov.csv")
    expected = ts.nearest_correlation(matrix, weights=[1, 2, 3, 4], fixed=np.diag([1, 0, 0], 1)).distance
    flags = ["--weights", "weights.csv", "--fixed", "fixed.csv", "--json"]
    assert cli("correlation", "matrix.csv", *flags).json["distance"] == pytest.approx(expected)
    assert cli("correlation", "cov.csv", "--covariance", *flags).json["distance"] == pytest.approx(4 * expected)


def test_a_saved_model_predicts_and_recommends(cli):
    Path("test.csv").write_text("user,item,rating\n3,plain,4\nstranger,[red],2\n")
    fit = cli("complete", "ratings.csv", "--penalty", 1, "--test", "test.csv", "--save", "model.npz", "--json")
    predictions = [row["prediction"] for row in cli("predict", "model.npz", "test.csv", "--json").json["predictions"]]
    model = ts.load_model("model.npz")
    assert predictions == pytest.approx(model.predict([3, "stranger"], ["plain", "[red]"]))
    assert fit.json["test_rmse"] == pytest.approx(np.sqrt(np.mean((np.array(predictions) - [4, 2]) ** 2)))
    best = cli("recommend", "model.npz", "stranger", "--top", 2, "--json").json["recommendations"]
    assert [(row["item"], row["prediction"]) for row in best] == model.recommend("stranger", 2)
    assert "trisplit model" in cli("predict", "test.csv", "ratings.csv", status=2).stderr


def test_the_demo(cli):
    assert "synthetic" in cli("demo").stdout
    assert Path("trisplit-demo.png").read_bytes().startswith(b"\x89PNG")


def test_ctrl_c_exits_130_with_the_best_point(rng):
    np.save("large.npy", rng.standard_normal((150, 150)))
    # The signal is sent from inside the first iterations, so the test does not depend on timing.
    script = (
        "import os, signal, trisplit.cli, trisplit.solve.driver as d\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "record = d._record\n"
        f"d._record = lambda n, *a: os.kill(os.getpid(), {int(signal.SIGINT)}) if n == 4 else record(n, *a)\n"
        "trisplit.cli.main()"
    )
    run = subprocess.run(
        [sys.executable, "-c", script, "dnn", "large.npy", "--out", "x.npy"], capture_output=True, text=True
    )
    assert run.returncode == 130
    assert "stopped" in run.stdout
    assert np.load("x.npy").min() >= 0


def test_importing_leaves_the_heavy_packages_alone():
    script = "import sys, trisplit; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert not {"numba", "pandas", "matplotlib", "rich", "typer", "sklearn", "dask", "scipy.optimize"} & set(loaded)


def test_likely_slips_get_a_notice(cli):
    assert "40 means 4000%" in cli("portfolio", "prices.csv", "--bounds", 0, 40).stderr
    Path("typo.csv").write_text("1,0.9,0.2\n0.9,1,9\n0.2,9,1\n")
    assert "9 at (2, 3)" in cli("correlation", "typo.csv").stderr


def test_columns_can_be_named(cli):
    Path("odd.csv").write_text("a,b,c,d\n5,x,u,9\n3,y,u,9\n4,x,v,9\n")
    assert "--columns" in cli("complete", "odd.csv", "--penalty", 1, status=2).stderr
    cli("complete", "odd.csv", "--penalty", 1, "--columns", "c,b,a", "--out", "out.csv")
    assert pd.read_csv("out.csv", index_col=0).stack().index[-1] == ("v", "y")
