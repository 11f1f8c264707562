"""``trisplit complete``, and ``predict`` and ``recommend``, which use the model that it saves."""

import dataclasses
import enum
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
import typer

import trisplit as ts
from trisplit._checks import Array, require_memory
from trisplit.cli.report import Report
from trisplit.cli.shared import Output, Reading, Solving, command
from trisplit.io import writing
from trisplit.io.ratings import as_triplets, read_pairs, read_ratings
from trisplit.io.source import notice
from trisplit.problems.completion.model import ByText

ModelFile = Annotated[Path, typer.Argument(metavar="MODEL", help="A file from trisplit complete --save.")]


class Layout(enum.StrEnum):
    TRIPLETS = "triplets"
    WIDE = "wide"


def _predictions(model: ts.CompletionModel, users: Any, items: Any, path: Path) -> Array:
    known = ByText(model)
    i, j = known.places(0, users), known.places(1, items)
    unseen = int(((i < 0) | (j < 0)).sum())
    if unseen:
        notice(path, f"{unseen:,} of {len(i):,} pairs have a user or an item that the model has not seen")
    return known.at(i, j)


@command
def complete(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Triplets (user, item, rating), or a wide table.")],
    penalty: Annotated[float | None, typer.Option(help="On the nuclear norm; by default chosen by validation.")] = None,
    bounds: Annotated[tuple[float, float] | None, typer.Option(metavar="LO HI", help="For every cell.")] = None,
    biases: Annotated[bool, typer.Option(help="Fit user and item biases first; the paper does not.")] = True,
    test: Annotated[Path | None, typer.Option(help="Held-out ratings, on which to report the RMSE.")] = None,
    save: Annotated[Path | None, typer.Option(help="Save the model, for predict and recommend.")] = None,
    layout: Annotated[Layout | None, typer.Option(help="By default worked out from the file.")] = None,
    columns: Annotated[str | None, typer.Option(metavar="USER,ITEM,RATING", help="Their names in the header.")] = None,
    *,
    solving: Solving,
    output: Output,
    reading: Reading,
) -> Report:
    """Fill in the missing cells of a matrix of ratings."""
    outputs = {"--out": (output.out, writing.ARRAYS), "--plot": (solving.plot, writing.PLOTS), "--save": (save, ())}
    writing.check_outputs([file, test], outputs)
    options = solving.options(output)
    names = None if columns is None else tuple(name.strip() for name in columns.split(","))
    data = read_ratings(file, dataclasses.replace(reading.hints(), columns=names), layout)
    test_hints = dataclasses.replace(reading.side_hints(), columns=names)
    held_out = test and as_triplets(read_ratings(test, test_hints, layout if layout == "triplets" else None))
    if output.out:
        shape = [len(pd.unique(a)) for a in (data.rows, data.columns)] if isinstance(data, ts.Ratings) else data.shape
        require_memory(40 * shape[0] * shape[1], f"--out, with all {shape[0]:,} × {shape[1]:,} cells (try --save),")
        writing.check_fits(output.out, *shape)
    result = ts.complete_matrix(data, penalty=penalty, bounds=bounds, biases=biases, **options)
    report, model = Report.of(result), result.model
    report.add("rank", result.rank, str(result.rank))
    report.add("penalty", result.penalty, f"{result.penalty:.6g}" + (" (chosen by validation)" if result.path else ""))
    report.add(
        "bounds_enforced", result.bounds_enforced, None if result.bounds_enforced else "no; predictions are clipped"
    )
    for name in ("empty_rows", "empty_columns"):
        report.add(name, getattr(result, name).tolist())
    report.add("test_rmse", None)
    if held_out and test:
        errors = _predictions(model, held_out.rows, held_out.columns, test) - held_out.values
        rmse = float(np.sqrt(np.mean(errors**2)))
        report.add("test_rmse", rmse, f"{rmse:.4f} on {len(errors):,} ratings")
    if save:
        result.save(save)
    if output.out:
        labels = [axis.identifiers for axis in ByText(model).axes] if isinstance(data, ts.Ratings) else data.axes
        unnamed = all(isinstance(axis, pd.RangeIndex) for axis in labels) and not isinstance(data, ts.Ratings)
        completed = np.asarray(result.x)
        writing.write_table(output.out, completed if unnamed else pd.DataFrame(completed, *labels))
    if solving.plot:
        ts.plot(result, solving.plot)
    return report


def _listing(name: str, frame: Any, output: Output) -> Report:
    report = Report()
    if output.out:
        writing.write_table(output.out, frame, index=False)
    if output.json:
        report.add(name, frame.to_dict("records"))
    elif not output.out:
        report.table(list(frame.columns), [(u, i, f"{p:.4f}") for u, i, p in frame.itertuples(index=False)], names=2)
    return report


@command
def predict(
    model: ModelFile,
    pairs: Annotated[Path, typer.Argument(metavar="FILE", help="A user and an item in each row.")],
    *,
    output: Output,
    reading: Reading,
) -> Report:
    """Predict ratings with a saved model."""
    writing.check_outputs([model, pairs], {"--out": (output.out, writing.TABLES)})
    fitted, (users, items) = ts.load_model(model), read_pairs(pairs, reading.hints())
    writing.check_fits(output.out, len(users), 3)
    frame = pd.DataFrame({"user": users, "item": items, "prediction": _predictions(fitted, users, items, pairs)})
    return _listing("predictions", frame, output)


@command
def recommend(
    model: ModelFile,
    users: Annotated[list[str], typer.Argument(metavar="USER...", help="Whom to recommend to.")],
    top: Annotated[int, typer.Option(min=1, help="How many items for each.")] = 10,
    *,
    output: Output,
) -> Report:
    """List the items that users have not rated and would rate highest."""
    writing.check_outputs([model], {"--out": (output.out, writing.TABLES)})
    fitted, rows = ByText(ts.load_model(model)), []
    for user, place in zip(users, fitted.places(0, users)):
        if place < 0:
            notice(model, f"the user {user} is unseen, and gets the items that are rated highest overall")
        rows += [(user, item, score) for item, score in fitted.best_columns(int(place), top, True)]
    return _listing("recommendations", pd.DataFrame(rows, columns=["user", "item", "prediction"]), output)
