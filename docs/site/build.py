"""Build the manual: ``python docs/site/build.py FOLDER``. The examples are run for their pictures."""

import contextlib
import io
import re
import runpy
import shutil
import sys
import tempfile
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit

import matplotlib
from sphinx.cmd.build import build_main

import trisplit
import trisplit.cvxpy
import trisplit.sklearn

SITE = Path(__file__).resolve().parent
DOCS, ROOT = SITE.parent, SITE.parent.parent
CONTENTS = {
    "Start": ["choosing", "switching", "gallery"],
    "Applications": ["portfolio", "completion", "tables", "nearest", "files"],
    "Any sum of terms": ["minimize", "terms", "own-term", "cones", "cvxpy", "ecosystem"],
    "Background": ["method", "paper", "benchmarks", "development"],
}
# Each public name goes to the first page that lists a package of its module.
REFERENCE = {
    "Portfolios": ["problems.portfolio"],
    "Completion and tables": ["problems.completion", "problems.imputation"],
    "Nearest matrices": ["problems.nearest"],
    "Solving": ["solve", "check", "terms.split", "_errors"],
    "Terms": ["terms"],
    "The paper's methods": ["engines"],
    "Files and plots": ["io"],
    "Estimators": ["sklearn"],
    "CVXPY": ["cvxpy"],
}


def _toctree(caption, pages):
    return f"\n```{{toctree}}\n:caption: {caption}\n:hidden:\n\n" + "\n".join(pages) + "\n```\n"


def _write_reference(source):
    """Returns the pages' names."""
    pages = {title: [f"{title}\n{'=' * len(title)}\n"] for title in REFERENCE}
    for module in (trisplit, trisplit.sklearn, trisplit.cvxpy):
        things = [(name, getattr(module, name)) for name in module.__all__]
        for name, thing in sorted(things, key=lambda pair: (isinstance(pair[1], type), pair[0].lower())):
            home = thing.__module__.removeprefix("trisplit.")
            title = next(title for title, packages in REFERENCE.items() if home.startswith(tuple(packages)))
            entry = f".. auto{'class' if isinstance(thing, type) else 'function'}:: {module.__name__}.{name}\n"
            if thing is trisplit.Term:
                entry += "   :members:\n   :inherited-members:\n"
            elif isinstance(thing, type) and not issubclass(thing, trisplit.Term):
                entry += "   :members:\n   :exclude-members: set_fit_request, set_score_request\n"
                entry += "   :undoc-members:\n" * name.endswith(("Result", "Status"))
            pages[title].append(
                re.sub(r"(Result|Iterate|CompletionModel|CompletedMatrix|Status)\n", r"\1()\n", entry, count=1)
            )
    names = ["reference-" + re.sub(r"\W+", "-", title.lower()) for title in pages]
    for name, entries in zip(names, pages.values()):
        (source / f"{name}.rst").write_text("\n".join(entries), encoding="utf-8")
    return names


def _write_gallery(source):
    """Fresh pictures take the place of the stored ones, and each link to a script becomes the script."""
    matplotlib.use("agg")
    with contextlib.chdir(source / "images"), contextlib.redirect_stdout(io.StringIO()):
        for script in sorted((ROOT / "examples").glob("*.py")):
            runpy.run_path(str(script))
    page = source / "gallery.md"

    def listing(link):
        return f"{link[2]}\n\n```python\n{(ROOT / link[1]).read_text(encoding='utf-8')}```"

    page.write_text(
        re.sub(r"\[\w+\.py\]\(\.\./(.*?)\)\n\n(!.*)", listing, page.read_text(encoding="utf-8")), encoding="utf-8"
    )


def _gather(source):
    shutil.copytree(DOCS, source, ignore=shutil.ignore_patterns("site"))
    shutil.copy(ROOT / "LICENSE", source)
    _write_gallery(source)
    front = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    trees = [_toctree(*section) for section in (CONTENTS | {"Reference": _write_reference(source)}).items()]
    (source / "index.md").write_text(front + "".join(trees), encoding="utf-8")


class _Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.ids, self.links, self.loads = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        found = dict(attributes)
        self.ids.add(found.get("id"))
        (self.links if tag == "a" else self.loads).extend(found[key] for key in ("href", "src") if found.get(key))


def faults_in(folder):
    """Links that lead nowhere, and anything that a page would load from the network."""
    pages = {path: _Page(path) for path in folder.glob("*.html")}
    for path, page in pages.items():
        yield from (f"{path.name} loads {address}" for address in page.loads if urlsplit(address).netloc)
        for parts in (parts for parts in map(urlsplit, page.links + page.loads) if not parts.netloc):
            target = folder / unquote(parts.path) if parts.path else path
            if not target.exists() or (
                parts.fragment and target in pages and unquote(parts.fragment) not in pages[target].ids
            ):
                yield f"{path.name} links to {parts.geturl()}"


def main(folder):
    if (folder / "searchindex.js").exists():  # An earlier build, whose pages could hide a broken link.
        shutil.rmtree(folder)
    with tempfile.TemporaryDirectory() as scratch:
        _gather(source := Path(scratch) / "source")
        status = build_main([str(source), str(folder), "-c", str(SITE), "-d", f"{scratch}/trees", "-W", "-q"])
    faults = list(faults_in(folder))
    print("\n".join(faults) or f"The manual is at {folder / 'index.html'}")
    return status or bool(faults)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]).resolve()))
