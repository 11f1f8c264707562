"""``trisplit predict``, ``recommend`` and ``extend``, which use a saved model."""

import enum
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
import typer

import trisplit as ts
from trisplit._checks import Labelled
from trisplit.cli.completion import (
    ItemFeatures,
    RatingsLayout,
    Roles,
    UserFeatures,
    features_from,
    places_of,
    with_roles,
)
from trisplit.cli.report import Report
from trisplit.cli.shared import Output, Reading, command
from trisplit.io import writing
from trisplit.io.ratings import as_known, as_triplets, read_pairs, read_ratings
from trisplit.io.source import notice
from trisplit.problems.completion.clicks import Clicked
from trisplit.problems.completion.model import fitted_of, recommendations

ModelFile = Annotated[Path, typer.Argument(metavar="MODEL", help="A file from trisplit complete --save.")]


class Order(enum.StrEnum):
    PREDICTION = "prediction"
    RELEVANCE = "relevance"


def _listing(name: str, frame: Labelled, output: Output) -> Report:
    report = Report()
    if output.out:
        writing.write_table(output.out, frame, index=False)
    if output.json:
        report.add(name, frame.to_dict("records"))
    elif not output.out:
        report.table(
            list(frame.columns),
            [(*row[:2], *(f"{p:.4f}" for p in row[2:])) for row in frame.itertuples(index=False)],
            names=2,
        )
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
    fitted, (users, items) = fitted_of(ts.load_model(model)), read_pairs(pairs, reading.hints())
    writing.check_fits(output.out, len(users), 3)
    frame = pd.DataFrame(
        {"user": users, "item": items, "prediction": fitted.at(*places_of(fitted, users, items, pairs))}
    )
    return _listing("predictions", frame, output)


@command
def recommend(
    model: ModelFile,
    users: Annotated[list[str] | None, typer.Argument(metavar="[USER]...", help="Whom to recommend to.")] = None,
    everyone: Annotated[bool, typer.Option("--all", help="Recommend to every user of the model.")] = False,
    top: Annotated[int, typer.Option(min=1, help="How many items for each.")] = 10,
    by: Annotated[Order, typer.Option(help="relevance: what the user is likely to pick and like.")] = Order.PREDICTION,
    *,
    output: Output,
) -> Report:
    """List the items that users have not rated and would rate highest, or are likeliest to want."""
    writing.check_outputs([model], {"--out": (output.out, writing.TABLES)})
    if bool(users) == everyone:
        raise ValueError("name the users to recommend to, or give --all")
    fitted = fitted_of(ts.load_model(model))
    names = np.array(users, object) if users else fitted.rows.identifiers
    places = fitted.rows.places_by_text(names)
    writing.check_fits(output.out, len(names) * min(top, len(fitted.columns.biases)), 4)
    for user in names[places < 0]:
        overall = "rated highest" if by is Order.PREDICTION and not isinstance(fitted, Clicked) else "most popular"
        notice(model, f"the user {user} is unseen, and gets the items that are {overall} overall")
    return _listing("recommendations", recommendations(fitted, names, places, top, by, True), output)


@command
def similar(
    model: ModelFile,
    items: Annotated[list[str], typer.Argument(metavar="ITEM...", help="The items to find neighbours of.")],
    top: Annotated[int, typer.Option(min=1, help="How many for each.")] = 10,
    *,
    output: Output,
) -> Report:
    """List the items that are most like the given ones."""
    writing.check_outputs([model], {"--out": (output.out, writing.TABLES)})
    loaded = ts.load_model(model)
    known = as_known(np.array(items, object), fitted_of(loaded).columns.identifiers).tolist()
    rows = [(item, *pair) for item in known for pair in loaded.similar(item, top)]
    return _listing("similar", pd.DataFrame(rows, columns=["item", "similar", "score"]), output)


@command
def extend(
    model: ModelFile,
    file: Annotated[Path | None, typer.Argument(metavar="FILE", help="New ratings, of any users and items.")] = None,
    save: Annotated[Path | None, typer.Option(help="Where the new model goes; it may be MODEL itself.")] = None,
    row_features: UserFeatures = None,
    column_features: ItemFeatures = None,
    layout: RatingsLayout = None,
    columns: Roles = None,
    *,
    output: Output,
    reading: Reading,
) -> Report:
    """Add new users, items and ratings to a saved model, without a refit."""
    if save is None or output.out:
        raise ValueError("extend writes a model: give --save FILE, and no --out")
    writing.check_outputs([file, row_features, column_features], {"--save": (save, ())})
    earlier, data, report = ts.load_model(model), None, Report()
    known = [axis.identifiers for axis in (fitted_of(earlier).rows, fitted_of(earlier).columns)]
    if file is not None:
        new = as_triplets(read_ratings(file, with_roles(reading.hints(), columns), layout))
        data = ts.Ratings(as_known(new.rows, known[0]), as_known(new.columns, known[1]), new.values)
    users, items = (features_from(*pair, reading.side_hints()) for pair in zip((row_features, column_features), known))
    later = earlier.extend(data, row_features=users, column_features=items)
    later.save(save)
    for name, axis, before in zip(("new_users", "new_items"), (fitted_of(later).rows, fitted_of(later).columns), known):
        report.add(name, len(axis.biases) - len(before), f"{len(axis.biases) - len(before):,}")
    report.add("new_ratings", count := 0 if data is None else len(data.values), f"{count:,}")
    return report
