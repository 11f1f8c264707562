"""The public surface as data. ``python -m tests.surface FILE`` records it, as is done for each release."""

import inspect
import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import trisplit
import trisplit.cvxpy
import trisplit.sklearn

DATA = Path(__file__).parent.parent / "examples" / "data"
RUNS = [
    "demo",
    "portfolio prices.csv --assets assets.csv --shrinkage 0.1",
    "portfolio prices.csv --max-sharpe",
    "portfolio prices.csv --frontier 3",
    "complete ratings.csv --penalty 3 --test ratings.csv --save model.npz",
    "predict model.npz ratings.csv",
    "recommend model.npz user1",
    "correlation correlation.csv",
    "dnn correlation.csv",
    "impute measurements.csv",
    "backtest prices.csv --window 60 --every 40",
    "similar model.npz film6",
    "solve triangle.dat-s",
    "extend model.npz newcomer.csv --save later.npz",
]


def parameters(function):
    """Each as its name, kind and default."""
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:  # An exception class has none.
        return []
    return [
        f"{p.name} {p.kind.name} {'' if p.default is p.empty else repr(p.default)}".strip()
        for p in found
        if p.name[0] != "_"
    ]


def python_surface():
    surface = {}
    for module in (trisplit, trisplit.sklearn, trisplit.cvxpy):
        for name in module.__all__:
            thing = getattr(module, name)
            is_made_by_us = name.endswith(("Result", "Model", "Matrix", "Iterate", "Status")) and name != "FactorModel"
            surface[f"{module.__name__}.{name}"] = [] if is_made_by_us else parameters(thing)
            if not isinstance(thing, type):
                continue
            own = [base for base in thing.__mro__ if base.__module__.startswith("trisplit")]
            members = {member for base in own for member in [*vars(base), *inspect.get_annotations(base)]}
            for member in sorted(member for member in members if member[0] != "_"):
                if issubclass(thing, trisplit.Term) and name != "Term" and hasattr(trisplit.Term, member):
                    continue
                value = inspect.getattr_static(thing, member, None)
                surface[f"{module.__name__}.{name}.{member}"] = parameters(value) if inspect.isfunction(value) else []
    return surface


def arguments_of(run):
    return [str(DATA / word) if word.endswith((".csv", ".dat-s")) else word for word in run.split()]


def flags_in(help_text):
    return sorted(
        set(re.findall(r"^[│ *]*(--[a-z-]+)", help_text, re.MULTILINE)) | set(re.findall(r"  (--[a-z-]+)  ", help_text))
    )


def record(path):
    def output(*arguments):
        command = [sys.executable, "-m", "trisplit", *arguments]
        return subprocess.run(
            command, capture_output=True, text=True, cwd=folder, env=os.environ | {"COLUMNS": "200"}
        ).stdout

    with tempfile.TemporaryDirectory() as folder:
        printed = {run: output(*arguments_of(run), "--json") for run in RUNS}
        fields = {run: list(json.loads(text)) for run, text in printed.items() if text}
        flags = {name: flags_in(output(name, "--help")) for name in dict.fromkeys(run.split()[0] for run in fields)}
    parts = {"python": python_surface(), "flags": flags, "fields": fields}
    lines = (
        ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in part.items())
        for part in parts.values()
    )
    Path(path).write_text("{" + ",\n".join(f'"{name}": {{\n{text}\n}}' for name, text in zip(parts, lines)) + "}\n")


if __name__ == "__main__":
    record(sys.argv[1])
