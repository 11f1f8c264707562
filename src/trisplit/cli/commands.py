"""The commands, gathered."""

from typing import Annotated

import typer

import trisplit
from trisplit.cli import completion, demo, impute, models, nearest, portfolio

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (
    demo.demo,
    portfolio.portfolio,
    completion.complete,
    models.predict,
    models.recommend,
    models.extend,
    impute.impute,
    nearest.correlation,
    nearest.dnn,
):
    app.command()(_command)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"trisplit {trisplit.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Portfolios, matrix completion and nearest matrices, with proved accuracy.

    Exit status: 0 converged, 1 not converged or infeasible, 2 bad input, 130 interrupted.
    """
