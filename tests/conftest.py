import json
import os
import signal
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from trisplit.cli.commands import app_for


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def data():
    """The folder of real data."""
    folder = os.environ.get("TRISPLIT_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set TRISPLIT_DATA to the folder of real data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def real(data):
    """A path in the folder of real data; the test is skipped if it is not there."""

    def path(name):
        if not (data / name).exists():
            pytest.skip(f"TRISPLIT_DATA has no {name}")
        return data / name

    return path


@pytest.fixture(scope="session")
def reference(real):
    return json.loads(real("reference.json").read_text())


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs the command line in an empty folder. No run may end in a traceback."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        result = CliRunner().invoke(
            app_for(arguments[:1]), [str(argument) for argument in arguments], catch_exceptions=False
        )
        assert result.exit_code == status, result.output
        result.json = json.loads(result.stdout) if "--json" in arguments and result.stdout else None
        return result

    return run


@pytest.fixture
def saved(tmp_path):
    def save(content, name="file.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.fixture
def ctrl_c():
    """A shell starts a background job with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
