"""Delimited text as a grid."""

import io
import re

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from trisplit._checks import Array, Labelled, require_memory
from trisplit._errors import ignoring
from trisplit.io.columns import is_text
from trisplit.io.grid import Grid, plain
from trisplit.io.source import Source

_BYTES_PER_CELL = 40
_SAMPLE = 20  # Lines from each end, from which the delimiter is told.
_LONG = 20_000  # Lines beyond which the speed of reading matters.
_HEAD = 100  # Lines that are read as text, to take in any preamble and header.
_EXACT_DIGITS = 15  # Up to this many, pandas' quick conversion rounds correctly.
_SPACED_NUMBERS = r"[-\d.?]+  +[-\d.?]+ +[-\d.?]+\s"  # At the start of a line, where no other delimiter can be meant.
_LONGEST_PRINTOUT = 2**24  # Characters.
_LONGEST_CELL = 5  # Lines that a quoted cell may span.


def _delimiter(text: str) -> str:
    """The first candidate that most lines hold. Commas come late, because they may be decimal."""
    ends = (text if len(text) < 2**23 else text[: 2**22] + text[-(2**22) :]).split("\n", 5 * _SAMPLE)
    ends = [line for line in ends[:-1] + ends[-1].rsplit("\n", 5 * _SAMPLE)[-5 * _SAMPLE :] if line.strip()]
    lines = ends[:_SAMPLE] + ends[_SAMPLE:][-_SAMPLE:]
    sample = [re.sub(r'"[^"]*"', "", line[:20_000]).strip(" ") for line in lines]
    if 2 * sum(bool(re.match(_SPACED_NUMBERS, line)) for line in sample) > len(sample):
        return " "
    share = {c: sum(c in line for line in sample) / len(sample) for c in ("\t", "::", ";", "|", ",", "，")}
    most = max(share.values())
    if len({line.count(",") for line in sample}) == 1 < len(sample) and share[","]:
        share = {c: part for c, part in share.items() if c in sample[0]}  # Any other then stands inside the cells.
    return next(c for c in share if share[c] >= 0.7 * most) if most >= 0.3 else " "


def _on_single_lines(text: str) -> str:
    """Quoted cells that span lines are joined, and leave empty lines so that the others keep their numbers."""
    lines = text.split("\n")
    for i in [i for i, line in enumerate(lines) if line.count('"') % 2]:
        if lines[i].count('"') % 2 and re.search(r'(^|[,;\t|])"[^"]*$', lines[i]):
            for j in range(i + 1, min(i + _LONGEST_CELL, len(lines))):
                if lines[j].count('"') % 2:
                    lines[i : j + 1] = [" ".join(lines[i : j + 1])] + [""] * (j - i)
                    break
    return "\n".join(lines)


def _without_markdown(source: Source, text: str) -> str:
    """The lines keep their numbers."""
    if len(fences := list(re.finditer(r"(?m)^ *(```|~~~).*", text))) == 2:
        source.notice("reading what stands inside the Markdown fence")
        text = "\n" * text.count("\n", 0, fences[0].end()) + text[fences[0].end() : fences[1].start()]
    if rule := re.search(r"(?m)^(?=.*\|)[ |]*:?-{2,}[-:| ]*\n", text[:_LONG]):
        text = text[: rule.start()].rstrip("\n") + "\n" + text[rule.end() :]
    return text


def _with_quoted_names(text: str) -> str:
    """Among columns that spaces align, a name such as Lo 30 ends where its column does, or before a wider space."""

    def quoted(found: re.Match[str]) -> str:
        header, ends = found[1], [word.end() for word in re.finditer(r"\S+", found[2])]
        if len(header.split()) < len(ends) or '"' in header or len(ends) < 3:
            return header
        is_aligned = set(ends[1:]) <= {word.end() for word in re.finditer(r"\S+", header)}
        names = [header[a:b] for a, b in zip([0, *ends], ends)] if is_aligned else re.split(r"  +", header.strip())
        fits = len(names) in (len(ends), len(ends) - 1) and len(header.split()) > len([*filter(str.strip, names)])
        return " ".join(f'"{name.strip()}"' for name in [""] * (len(ends) - len(names)) + names) if fits else header

    return (
        re.sub(r"(?m)^( +.*[A-Za-z].*)(?=\n( *\d[-\d. ]+)$)", quoted, text) if len(text) < _LONGEST_PRINTOUT else text
    )


def _without_units(source: Source, text: str) -> str:
    """Among columns that spaces align, a short line of units under the header has nothing to keep it in place."""
    found = re.search(r"(?m)^([^\d\n]+)\n( +[^\d\s][^\d\n]*)(?=\n( *\d.*))", text[:_LONG])
    if found is None or not len(found[2].split()) < len(found[1].split()) == len(found[3].split()):
        return text
    source.notice(f"the line under the header is taken for units and left out: {' '.join(found[2].split())}")
    return f"{text[: found.start()]}\n{found[1]}{text[found.end() :]}"


def _width(data: bytes, separator: str) -> int:
    if separator == " ":
        return max(len(line.split()) for line in data.split(b"\n"))
    codes = np.frombuffer(data, np.uint8)
    marks, ends = np.flatnonzero(codes == ord(separator)), np.flatnonzero(codes == ord("\n"))
    return int(np.diff(marks.searchsorted(ends), prepend=0, append=len(marks)).max()) + 1


def _parsed(
    source: Source, data: bytes, separator: str, width: int, height: int, types: object, **more: object
) -> Labelled:
    require_memory(_BYTES_PER_CELL * width * height, f"a table of {height:,} × {width:,} cells")
    options = {"names": range(width), "na_filter": False, "skip_blank_lines": False, "skipinitialspace": True} | more
    try:
        return pd.read_csv(io.BytesIO(data), sep=r"\s+" if separator == " " else separator, dtype=types, **options)
    except pd.errors.ParserError as error:
        raise source.error(f"a quotation mark is never closed, or the rows are uneven ({error})") from None


def _typed_grid(source: Source, data: bytes, separator: str, height: int) -> Grid | None:
    """The quick way for a long file: columns of plain decimals never become text. ``None`` if any cell is unusual."""
    head = b"\n".join(data[: 2**20].split(b"\n", _HEAD)[:-1])
    width = _width(head, separator)
    top: Array = _parsed(source, head, separator, width, _HEAD, object).to_numpy() if head else np.zeros(0)
    if len(top) != _HEAD:
        return None
    # Digits after the point, other than three of them, prove that it is no mark of thousands.
    decimals = [j for j in range(width) if any(re.fullmatch(r"-?\d+\.(\d\d?|\d{4,})", c) for c in top[_HEAD // 2 :, j])]
    exact = "round_trip" if any(len(cell) > _EXACT_DIGITS for cell in top[_HEAD // 2 :, decimals].flat) else None
    # pandas is quickest when it is told no type, which is safe but for whole numbers: 007 is not 7.
    words = [j for j in range(width) if all(map(is_text, top[_HEAD // 2 :, j]))]
    types = {j: object for j in range(width) if j not in decimals + words}
    gaps = {"na_filter": True, "keep_default_na": False, "na_values": {j: [""] for j in decimals}}
    try:
        with ignoring("Columns .* have mixed types"):
            rest = _parsed(source, data, separator, width, height, types, skiprows=_HEAD, float_precision=exact, **gaps)
    except ValueError:
        return None
    as_expected = all(rest[j].dtype == float for j in decimals) and all(infer_dtype(rest[j]) == "string" for j in words)
    if not as_expected or not isinstance(rest.index, pd.RangeIndex):  # An index is made of a first row's surplus cells.
        return None
    cells, filled = (np.empty((_HEAD + len(rest), width), kind, "F") for kind in (object, bool))
    cells[:_HEAD], filled[:_HEAD], known = top, top != "", {}
    for j, column in rest.items():
        if j in decimals:
            cells[_HEAD:, j], filled[_HEAD:, j] = column.to_numpy(), column.notna()
            cells[~filled[:, j], j] = ""
            cells[:_HEAD, j] = [float(c) if re.fullmatch(r"-?\d+\.?\d*", c) else c for c in top[:, j]]
        else:
            own, distinct = pd.factorize(column)
            codes, texts = pd.factorize(np.array([*top[:, j], *distinct.tolist(), ""], object))
            known[j + 1] = codes = np.append(codes[:_HEAD], codes[_HEAD:][own])
            np.take(texts, codes, out=cells[:, j], mode="clip")
            filled[:, j] = (texts != "")[codes]
    grid = Grid(source, cells, np.arange(1, len(cells) + 1), np.arange(1, width + 1), codes=known)
    grid.filled = filled
    return grid


def text_grid(source: Source) -> Grid:
    text, source.text = source.text, ""
    text = (
        _without_markdown(source, text)
        if len(text) < _LONGEST_PRINTOUT and re.search("```|~~~|--", text[:_LONG])
        else text
    )
    text = _on_single_lines(text) if '"' in text else text
    text, comments = re.subn(r"(?m)^# (?!\d+[,;\t]).*", "", text) if "#" in text else (text, 0)
    if comments:
        source.notice(f"{comments} line(s) that begin with '# ' are left out as comments")
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(source.hints.delimiter or "", source.hints.delimiter)
    if named := re.match(r'(\s*)"?sep=(.)"?$', text[:1000], re.IGNORECASE | re.MULTILINE):  # Excel's way to name it.
        delimiter, text = delimiter or named[2], named[1] + text[named.end() :]
    if not text or text.isspace():
        raise source.error("the file holds no data")
    separator = delimiter = delimiter or _delimiter(text)
    text = _with_quoted_names(_without_units(source, text)) if delimiter == " " else text
    if len(delimiter.encode()) > 1:
        text, separator = text.replace(delimiter, "\t"), "\t"
    padded = not text.isascii() or any(space in text for space in {" ", "\t", "\f", "\v"} - {separator})
    data, height = text.encode(), text.count("\n") + 1
    del text
    plain_points = source.hints.decimal != "," and delimiter not in (";", " ") and not padded
    grid = _typed_grid(source, data, separator, height) if plain_points and height > _LONG else None
    if grid is None:
        frame = _parsed(source, data, separator, _width(data, separator), height, object)
        cells = np.empty(frame.shape, object, "F")
        for place, (_, column) in enumerate(frame.items()):
            cells[:, place] = _trimmed(column.to_numpy()) if padded or separator == " " else column.to_numpy()
        grid = Grid(source, cells, np.arange(1, len(cells) + 1), np.arange(1, cells.shape[1] + 1))
    grid.delimiter, cells = delimiter, grid.cells
    # A line with nothing on it is no row. One of bare delimiters is, in a table that only position identifies.
    empty = np.flatnonzero(~grid.filled.any(axis=1))
    if len(empty):
        lines, kept = data.split(b"\n"), np.ones(len(cells), bool)
        are_tabs_cells = separator == "\t"
        kept[[row for row in empty if not lines[row].strip() and not (are_tabs_cells and b"\t" in lines[row])]] = False
        return grid.part(kept)
    return grid


def _trimmed(column: Array) -> Array:
    joined = "\n".join(column.tolist())
    if joined.isascii() and not any(
        pair in f"\n{joined}\n" for space in " \t" for pair in (space + "\n", "\n" + space)
    ):
        return column
    return np.asarray(np.frompyfunc(plain, 1, 1)(column))
