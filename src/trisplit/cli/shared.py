"""The flags that commands share, and how a command ends."""

import dataclasses
import enum
import functools
import inspect
import os
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

import trisplit as ts
from trisplit._compiled import one_job
from trisplit.cli.report import Report, say
from trisplit.io.source import Hints
from trisplit.solve.options import MAX_ITER, Options
from trisplit.solve.result import TOL

_CLOSED_PIPE = 141  # What a shell reports of a program that SIGPIPE ended.


class MethodName(enum.StrEnum):
    DEFAULT = "default"
    DAVIS_YIN = "davis-yin"
    IFDR = "ifdr"
    RESTARTED = "ifdr-r"
    STRONG = "strong-davis-yin"


def flag(panel: str, text: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, **settings)


@dataclass
class Solving:
    method: Annotated[MethodName, flag("Solver", "The default, or one of the paper's.")] = MethodName.DEFAULT
    step: Annotated[float | None, flag("Solver", "The step of one of the paper's methods.")] = None
    tol: Annotated[float, flag("Solver", "The proved gap to reach, relative to the objective.")] = TOL
    max_iter: Annotated[int, flag("Solver", "The most steps.")] = MAX_ITER
    time_limit: Annotated[float | None, flag("Solver", "The most seconds to solve for.")] = None
    verbose: Annotated[bool, flag("Solver", "Show which engine runs, and why.", "--verbose")] = False
    plot: Annotated[Path | None, flag("Output", "Save a picture: .png, .svg or .pdf.")] = None

    def options(self, output: "Output") -> dict[str, Any]:
        classes = {"davis-yin": ts.DavisYin, "ifdr": ts.IFDR, "ifdr-r": ts.RestartedIFDR}
        if self.method is MethodName.DEFAULT and self.step is not None:
            raise ValueError("--step goes with --method; the default method finds its own")
        method = None
        if self.method is not MethodName.DEFAULT:
            method = classes.get(self.method, ts.StrongDavisYin)(self.step)
        Options(method, self.tol, self.max_iter, self.time_limit)  # Checks them before reading.
        progress = sys.stderr.isatty() and not (output.quiet or self.verbose)
        limits = {"tol": self.tol, "max_iter": self.max_iter, "time_limit": self.time_limit}
        return {"method": method, "progress": progress, "verbose": self.verbose, **limits}


@dataclass
class Output:
    out: Annotated[Path | None, flag("Output", "Save the answer; the ending picks the format.")] = None
    json: Annotated[bool, flag("Output", "Print one JSON object.", "--json")] = False
    quiet: Annotated[bool, flag("Output", "No progress and no notices.", "--quiet", "-q")] = False


_READING = "Reading (all worked out from the file unless given)"


@dataclass
class Reading:
    encoding: Annotated[str | None, flag(_READING, "Such as cp1250 or shift_jis.")] = None
    delimiter: Annotated[str | None, flag(_READING, "What separates cells: a character, tab or space.")] = None
    decimal: Annotated[str | None, flag(_READING, "The decimal mark: . or ,")] = None
    header: Annotated[bool | None, flag(_READING, "Whether the first row is names.", "--header/--no-header")] = None
    row_labels: Annotated[
        bool | None, flag(_READING, "Whether the first column is names.", "--row-labels/--no-row-labels")
    ] = None
    day_first: Annotated[bool | None, flag(_READING, "How to read 01/02/2024.", "--day-first/--month-first")] = None
    sheet: Annotated[str | None, flag(_READING, "The sheet of a workbook.")] = None
    table: Annotated[int | None, flag(_READING, "Which of several tables in one file, from 1.", metavar="N")] = None
    missing: Annotated[
        list[str] | None, flag(_READING, "A value that stands for a gap; may be repeated.", metavar="CODE")
    ] = None

    def hints(self) -> Hints:
        flags = dataclasses.asdict(self)
        flags["missing"] = tuple(self.missing or ())
        return Hints(**flags)

    def side_hints(self) -> Hints:
        """For a second file, which may be laid out differently from the first."""
        return Hints(encoding=self.encoding, decimal=self.decimal, missing=tuple(self.missing or ()))


def command(work: Callable[..., Report]) -> Callable[..., None]:
    """Spell out each group of shared flags in a command's signature, print its report, and exit."""
    parameters = list(inspect.signature(work).parameters.values())
    groups: dict[str, Any] = {p.name: p.annotation for p in parameters if dataclasses.is_dataclass(p.annotation)}
    parameters = [p for p in parameters if p.name not in groups] + [
        p.replace(kind=p.KEYWORD_ONLY)
        for group in groups.values()
        for p in inspect.signature(group).parameters.values()
    ]

    @functools.wraps(work)
    def run(**flags: Any) -> None:
        for name, group in groups.items():
            flags[name] = group(**{field.name: flags.pop(field.name) for field in dataclasses.fields(group)})
        raise typer.Exit(_exit_status(functools.partial(work, **flags), flags["output"]))

    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in parameters}
    return run


def _exit_status(work: Callable[[], Report], output: Output) -> int:
    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if not output.quiet and category is not ts.ConvergenceWarning:  # The report tells of that.
            say(f"note: {message}")

    compiling = None if output.quiet else lambda: say("note: compiling, for a few seconds; later runs are quick")
    try:
        with warnings.catch_warnings(), one_job(compiling):
            warnings.simplefilter("default")
            warnings.simplefilter("ignore", DeprecationWarning)
            warnings.showwarning = show
            try:
                report = work()
            except ts.InfeasibleError as error:
                report = Report.infeasible(str(error))
        report.show(as_json=output.json)
        return report.exit_status
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _CLOSED_PIPE
    except (ValueError, TypeError, OSError, MemoryError) as error:
        say(f"error: {str(error) or 'out of memory'}")
        return 2
    except KeyboardInterrupt:
        say("Interrupted.")
        return 130
