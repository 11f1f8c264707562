"""The examples in the README, the docs and examples/ all run."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import matplotlib
import pytest

import trisplit as ts

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, cli, tmp_path):
    shutil.copytree(ROOT / "examples" / "data", tmp_path / "examples" / "data")
    # Blocks marked py are other libraries' code, and are not run.
    text, names = page.read_text(encoding="utf-8"), {}
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if language == "python":
            exec(block, names)
        for line in block.replace("\\\n", "").splitlines() if language == "sh" else ():
            program, *arguments = shlex.split(line, comments=True)
            if program == "trisplit":
                cli(*arguments)
            else:
                assert f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text()
    for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists()
        assert not heading or f"#-{heading}\n" in linked.read_text(encoding="utf-8").lower().replace(" ", "-")


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda script: script.name)
def test_example(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    runpy.run_path(str(script))
    pictures = [path.name for path in tmp_path.glob("*.png")]
    assert pictures
    assert all((ROOT / "docs" / "images" / name).exists() for name in pictures)
    assert f"(../examples/{script.name})" in (ROOT / "docs" / "gallery.md").read_text()


def test_every_term_is_in_the_catalogue_page():
    table = (ROOT / "docs" / "terms.md").read_text(encoding="utf-8")
    terms = [name for name in ts.__all__ if isinstance(kind := getattr(ts, name), type) and issubclass(kind, ts.Term)]
    assert [name for name in terms if f"`{name}(" not in table] == ["Term"]
