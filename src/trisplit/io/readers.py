"""The command line's readers, for Python. Their keywords are its flags, and their notices are ``DataWarning``s."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TypeAlias, TypedDict, Unpack

from trisplit._checks import Labelled
from trisplit._frames import as_pandas, is_foreign, is_pandas
from trisplit.io.source import Hints, Source
from trisplit.problems.completion.observations import Ratings
from trisplit.terms.term import Term

PathLike: TypeAlias = str | os.PathLike[str]


class Reading(TypedDict, total=False):
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    header: bool | None
    row_labels: bool | None
    day_first: bool | None
    sheet: str | None
    table: int | None
    missing: float | str | Iterable[float | str] | None


def _input(given: PathLike | Labelled) -> Path | Labelled:
    if not is_pandas(frame := as_pandas(given)):
        return Path(given)
    if frame.empty:
        raise ValueError("the frame is empty")
    return frame if frame.ndim == 2 else frame.to_frame()


def _several(values: object) -> tuple[str, ...]:
    return (
        ()
        if values is None
        else tuple(map(str, values if isinstance(values, Iterable) and not isinstance(values, str) else [values]))
    )


def _hints(reading: Reading, columns: tuple[str, ...] | None = None) -> Hints:
    for name in reading.keys() - Reading.__optional_keys__:
        raise TypeError(f"unexpected keyword argument {name!r}")
    return Hints(**{**reading, "missing": _several(reading.get("missing")), "columns": columns})  # type: ignore[arg-type]


def read_returns(
    path: PathLike | Labelled | Iterable[PathLike | Labelled],
    *,
    kind: str | None = None,
    exclude: str | Iterable[str] = (),
    risk_free: str | None = None,
    layout: str | None = None,
    price: str | None = None,
    gaps: str | None = None,
    **reading: Unpack[Reading],
) -> Labelled:
    """A frame of simple returns, pₜ/pₜ₋₁ − 1, from a file of prices or returns, or from several joined on their dates.

    Parameters
    ----------
    path
        One file or several. A frame of pandas, polars or Arrow may stand for a file, here and in the other readers.
    kind
        ``"prices"``, ``"returns"``, ``"relatives"`` or ``"percent"``; by default it is recognised.
    exclude, risk_free
        Columns to leave out; and a column of risk-free returns, which is no asset.
    layout, price
        How the table is laid out, and which of several columns of prices to use.
    gaps
        ``"estimate"`` keeps the rows with a gap, for the same keyword of :func:`markowitz`; ``"drop"`` is the default.
    **reading
        The hints ``encoding``, ``delimiter``, ``decimal``, ``header``, ``row_labels``, ``day_first``, ``sheet``,
        ``table`` and ``missing``.

    Returns
    -------
    pandas.DataFrame
        Its ``attrs`` hold ``kind``, ``periods_per_year`` and ``risk_free``, that column's mean.

    Examples
    --------
    >>> import trisplit as ts
    >>> ts.read_returns("examples/data/prices.csv").attrs["periods_per_year"]
    252
    """
    from trisplit.io import returns

    is_one = isinstance(path, str | os.PathLike) or is_pandas(path) or is_foreign(path)
    given: Labelled = [path] if is_one else path
    paths = [_input(one) for one in given]
    if not paths:
        raise ValueError("path is an empty list")
    read = returns.read_returns(
        paths, _hints(reading), returns.Wishes(kind, _several(exclude), risk_free, layout, price, gaps)
    )
    read.frame.attrs.update(kind=read.kind, periods_per_year=read.periods_per_year, risk_free=read.risk_free)
    return read.frame


def read_ratings(
    path: PathLike | Labelled,
    *,
    layout: str | None = None,
    columns: str | Iterable[str] | None = None,
    **reading: Unpack[Reading],
) -> Ratings:
    """The observed cells of a file of triplets or of a wide table, as (user, item, rating).

    Parameters
    ----------
    path
        The file.
    layout
        ``"triplets"``, ``"clicks"`` or ``"wide"``; by default it is recognised.
    columns
        The names of the three columns of triplets, or of the two of clicks.
    **reading
        Hints, as for :func:`read_returns`.

    Returns
    -------
    Ratings
        For :func:`complete_matrix`.

    Examples
    --------
    >>> import trisplit as ts
    >>> float(ts.read_ratings("examples/data/ratings.csv").values.max())
    5.0
    """
    from trisplit.io import ratings

    if layout not in (None, "triplets", "clicks", "wide"):
        raise ValueError(f"layout must be triplets, clicks or wide, not {layout!r}")
    names = tuple(name.strip() for name in columns.split(",")) if isinstance(columns, str) else _several(columns)
    return ratings.as_triplets(ratings.read_ratings(_input(path), _hints(reading, names or None), layout))


def read_matrix(path: PathLike | Labelled, **reading: Unpack[Reading]) -> Labelled:
    """A square matrix as a frame, with Zᵢⱼ = Zⱼᵢ where only one is given, and NaN where neither is.

    Parameters
    ----------
    path
        The file.
    **reading
        Hints, as for :func:`read_returns`.

    Returns
    -------
    pandas.DataFrame
        Rows and columns without names count from 1.

    Examples
    --------
    >>> import trisplit as ts
    >>> ts.read_matrix("examples/data/correlation.csv").shape
    (5, 5)
    """
    import pandas as pd

    from trisplit.io.matrices import read_square

    matrix = read_square(_input(path), _hints(reading), gaps=True, zero_triangle=True)
    return (
        matrix if isinstance(matrix, pd.DataFrame) else pd.DataFrame(matrix, *[pd.RangeIndex(1, len(matrix) + 1)] * 2)
    )


def read_sdpa(path: PathLike) -> Term:
    """The semidefinite program in a file of SDPA's sparse format: minimise cᵀx over Σ xᵢFᵢ − F₀ ⪰ 0.

    Parameters
    ----------
    path
        A ``.dat-s`` file, plain or compressed.

    Returns
    -------
    Term
        ``Linear(c)`` plus a constraint for each block, in the file's order, for :func:`minimize`.

    Examples
    --------
    >>> import pathlib, tempfile, trisplit as ts
    >>> path = pathlib.Path(tempfile.mkdtemp(), "small.dat-s")
    >>> _ = path.write_text("1\\n1\\n2\\n1.0\\n0 1 1 2 3.0\\n1 1 1 1 1.0\\n1 1 2 2 1.0\\n")
    >>> round(ts.minimize(read_sdpa(path)).objective, 4)
    3.0
    """
    from trisplit.io import sdpa

    return sdpa.read_sdpa(Source(Path(path), Hints()))[0]
