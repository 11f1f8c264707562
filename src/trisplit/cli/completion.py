"""``trisplit complete``."""

import dataclasses
import enum
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
import typer

import trisplit as ts
from trisplit._checks import Array, Labelled, require_memory
from trisplit.cli.report import Report
from trisplit.cli.shared import Output, Reading, Solving, command
from trisplit.io import writing
from trisplit.io.ratings import as_known, as_triplets, read_ratings
from trisplit.io.records import read_features
from trisplit.io.source import Hints, notice
from trisplit.problems.completion.clicks import Clicked
from trisplit.problems.completion.evaluation import TOP, biases_alone, liked_from, precisions
from trisplit.problems.completion.fitted import Fitted
from trisplit.problems.completion.model import fitted_of


class Layout(enum.StrEnum):
    TRIPLETS = "triplets"
    CLICKS = "clicks"
    WIDE = "wide"


class PriorName(enum.StrEnum):
    PLAIN = "plain"
    WEIGHTED = "weighted"
    PATTERN = "pattern"


RatingsLayout = Annotated[Layout | None, typer.Option(help="By default worked out from the file.")]
Roles = Annotated[str | None, typer.Option(metavar="USER,ITEM,RATING", help="Their names in the header.")]
UserFeatures = Annotated[
    Path | None, typer.Option("--row-features", "--user-features", help="A row for each user: numbers or text.")
]
ItemFeatures = Annotated[
    Path | None, typer.Option("--column-features", "--item-features", help="The same for items, which may be unrated.")
]


def with_roles(hints: Hints, columns: str | None) -> Hints:
    return dataclasses.replace(
        hints, columns=None if columns is None else tuple(name.strip() for name in columns.split(","))
    )


def places_of(model: Fitted, users: Labelled, items: Labelled, path: Path | None) -> tuple[Array, Array]:
    i, j = model.rows.places_by_text(users), model.columns.places_by_text(items)
    if path and (unseen := int(((i < 0) | (j < 0)).sum())):
        notice(path, f"{unseen:,} of {len(i):,} pairs have a user or an item that the model has not seen")
    return i, j


def features_from(path: Path | None, known: Labelled, hints: Hints) -> Labelled:
    """With the identifiers written as those of the ratings are."""
    if path is None:
        return None
    table = read_features(path, hints)
    return table.set_axis(as_known(table.index, known))


def _add_test(report: Report, model: Fitted, data: Labelled, held: ts.Ratings, path: Path, liked: float | None) -> None:
    i, j = places_of(model, held.rows, held.columns, path)
    if isinstance(model, Clicked):
        found = precisions(model, i, j, np.ones(len(i), bool))
        report.add(f"precision_at_{TOP}", found, f"{found['relevance']:.3f}; {found['popularity']:.3f} by popularity")
        return
    rival = biases_alone(data, model.bounds)
    predicted = model.at(i, j), rival.at(*places_of(rival, held.rows, held.columns, None))
    rmse, plain = (float(np.sqrt(np.mean((values - held.values) ** 2))) for values in predicted)
    report.add("test_rmse", rmse, f"{rmse:.4f} on {len(i):,} ratings; {plain:.4f} with biases alone")
    report.add("test_rmse_biases", plain)
    liked = liked_from(held.values, model.bounds) if liked is None else liked
    found = precisions(model, i, j, held.values >= liked)
    shown = ", ".join(f"{value:.3f} by {by}" for by, value in found.items())
    report.add(f"precision_at_{TOP}", found, f"{shown}; counting held-out ratings of {liked:g} or more")


@command
def complete(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="Triplets (user, item, rating), clicks, or a wide table.")
    ],
    penalty: Annotated[float | None, typer.Option(help="On the nuclear norm; by default chosen by validation.")] = None,
    bounds: Annotated[tuple[float, float] | None, typer.Option(metavar="LO HI", help="For every cell.")] = None,
    biases: Annotated[bool, typer.Option(help="Fit user and item biases; the paper does not.")] = True,
    prior: Annotated[
        PriorName | None, typer.Option(help="By default chosen by validation; plain with --penalty.")
    ] = None,
    row_features: UserFeatures = None,
    column_features: ItemFeatures = None,
    test: Annotated[Path | None, typer.Option(help="Held-out ratings, on which to report RMSE and precision.")] = None,
    liked: Annotated[
        float | None, typer.Option(help="The least test rating that is a hit; 4 on a scale of 1 to 5.")
    ] = None,
    save: Annotated[Path | None, typer.Option(help="Save the model, for predict and recommend.")] = None,
    layout: RatingsLayout = None,
    columns: Roles = None,
    *,
    solving: Solving,
    output: Output,
    reading: Reading,
) -> Report:
    """Fill in the missing cells of a matrix of ratings, or fit a model of clicks."""
    outputs = {"--out": (output.out, writing.ARRAYS), "--plot": (solving.plot, writing.PLOTS), "--save": (save, ())}
    writing.check_outputs([file, test, row_features, column_features], outputs)
    options = solving.options(output)
    data, test_hints = (
        read_ratings(file, with_roles(reading.hints(), columns), layout),
        with_roles(reading.side_hints(), columns),
    )
    identifiers = (data.rows, data.columns) if isinstance(data, ts.Ratings) else data.axes
    if output.out and not isinstance(data, ts.Ratings):
        notice(
            file, "--out holds the fit in every cell; to keep the observed cells and any text, use `trisplit impute`"
        )
    held_out = test and as_triplets(read_ratings(test, test_hints, None if layout == "wide" else layout))
    if output.out:
        shape = [len(pd.unique(a)) for a in identifiers] if isinstance(data, ts.Ratings) else data.shape
        require_memory(40 * shape[0] * shape[1], f"--out, with all {shape[0]:,} × {shape[1]:,} cells (try --save),")
        writing.check_fits(output.out, *shape)
    for name, path, known in zip(("row_features", "column_features"), (row_features, column_features), identifiers):
        options[name] = features_from(path, known, reading.side_hints())
    result = ts.complete_matrix(
        data, penalty=penalty, bounds=bounds, biases=biases, prior=prior and str(prior), **options
    )
    report, model = Report.of(result), fitted_of(result.model)
    report.add("prior", result.prior, result.prior + " (chosen by validation)" * (len(result.paths) > 1))
    report.add("rank", result.rank, str(result.rank))
    report.add("penalty", result.penalty, f"{result.penalty:.6g}" + (" (chosen by validation)" if result.path else ""))
    report.add(
        "bounds_enforced", result.bounds_enforced, None if result.bounds_enforced else "no; predictions are clipped"
    )
    for name in ("empty_rows", "empty_columns"):
        report.add(name, getattr(result, name).tolist())
    report.add("test_rmse", None)
    if held_out and test:
        _add_test(report, model, data, held_out, test, liked)
    if save:
        result.save(save)
    if output.out:
        labels = [model.rows.identifiers, model.columns.identifiers] if isinstance(data, ts.Ratings) else data.axes
        unnamed = all(isinstance(axis, pd.RangeIndex) for axis in labels) and not isinstance(data, ts.Ratings)
        completed = np.asarray(result.x)
        writing.write_table(output.out, completed if unnamed else pd.DataFrame(completed, *labels))
    if solving.plot:
        ts.plot(result, solving.plot)
    return report
