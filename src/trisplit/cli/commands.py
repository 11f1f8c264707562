"""The commands, gathered."""

import importlib
from typing import Annotated

import typer

import trisplit

_MODULES = {
    "demo": "demo",
    "portfolio": "portfolio",
    "backtest": "backtest",
    "complete": "completion",
    "predict": "models",
    "recommend": "models",
    "similar": "models",
    "extend": "models",
    "impute": "impute",
    "correlation": "nearest",
    "dnn": "nearest",
    "solve": "solve",
}


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"trisplit {trisplit.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Portfolios, matrix completion, nearest matrices and semidefinite programs, with proved accuracy.

    Exit status: 0 converged, 1 not converged or infeasible, 2 bad input, 130 interrupted, 141 closed pipe.
    """


def app_for(words: list[str]) -> typer.Typer:
    """With only the command that the first word names, which is quicker to load; or else with them all."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_root)
    for name in [word for word in words if word in _MODULES] or _MODULES:
        app.command()(getattr(importlib.import_module(f"trisplit.cli.{_MODULES[name]}"), name))
    return app
