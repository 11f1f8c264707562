"""Programs and files that worked with a release work with every later one."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import trisplit as ts
from tests.surface import arguments_of, flags_in, python_surface
from trisplit.problems.completion.storage import VERSION

FOLDER = Path(__file__).with_name("released")
RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(FOLDER.glob("surface-*.json"))}
every_release = pytest.mark.parametrize("release", RELEASES.values(), ids=list(RELEASES))


def breaks(old, new):
    """Whether some call that fitted the old parameters would now fail, or mean something else."""
    positional = [parameter for parameter in old if "POSITIONAL" in parameter.split()[1]]
    needed = [parameter for parameter in new if len(parameter.split()) == 2 and "VAR_" not in parameter]
    return not (set(old) <= set(new) and new[: len(positional)] == positional and set(needed) <= set(old))


@every_release
def test_names_and_signatures(release):
    now = python_surface()
    assert [name for name in release["python"] if name not in now] == []
    assert [name for name, old in release["python"].items() if old and breaks(old, now[name])] == []


def test_the_newest_record_is_complete():
    assert python_surface() == list(RELEASES.values())[-1]["python"], "record it with python -m tests.surface"


@every_release
def test_flags_and_json_fields(release, cli, monkeypatch):
    monkeypatch.setattr("typer.rich_utils.MAX_WIDTH", 200)
    for command, flags in release["flags"].items():
        assert set(flags) <= set(flags_in(cli(command, "--help").stdout))
    for run, fields in release["fields"].items():
        assert set(fields) <= set(cli(*arguments_of(run), "--json").json)


@pytest.mark.parametrize("name", [*map(str, range(1, VERSION + 1)), "3-clicks"])
def test_a_stored_model_predicts_as_it_did_and_can_do_all_the_rest(name, tmp_path):
    path, expected = FOLDER / f"model-{name}.npz", pd.read_csv(FOLDER / f"model-{name}.csv")
    assert json.loads(np.load(path)["header"].tobytes())["version"] == int(name[0])
    model = ts.load_model(path)
    precision = 1e-5 if model.prior == "clicks" else 1e-10  # Those are in single precision.
    model.save(tmp_path / "again")
    grown = model.extend(ts.Ratings(["new"], ["film1"], [1]))
    for opened in (model, ts.load_model(tmp_path / "again"), grown):
        if model.prior == "clicks" and opened is grown:  # A stranger gets the popularity, which has changed.
            expected.loc[expected["user"] == "nobody", "prediction"] = [17 / 26, 11 / 26, 0]
        np.testing.assert_allclose(
            opened.predict(expected["user"], expected["item"]), expected["prediction"], precision
        )
        assert [item for item, _ in opened.recommend("user1", 2)] == expected["best for user1"].dropna().tolist()
        assert len(opened.recommend("user1", 2, by="relevance")) == 2
