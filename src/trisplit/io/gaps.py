"""Numbers that stand for a gap, such as −99.99 or −200."""

import contextlib

import numpy as np

from trisplit._checks import Array
from trisplit.io.source import Source

USUAL_CODES = (-99.99, -999.0, -999.99, -9999.0, -99999.0)  # No return or price takes these values.
_CODE_LIKE = (99, 200, 888, 999, 8888, 9999, 99999)  # With either sign, even one of these is suspect.
_NINES = (-0.9, -0.99, -0.999, -9.9, -9.99, -9.999, -99.9)  # Like a whole number, suspect below positive values.
_MOST_CODES = 3  # At one end of a column.
_FAR = 3  # A value lies far outside its column if it is this many times the column's range away from it.
_FEWEST = 8  # Other values, without which a column has no range to speak of.


def _stated_codes(source: Source) -> list[float]:
    codes = []
    for code in source.hints.missing:
        with contextlib.suppress(ValueError):  # A code in words was dealt with as text.
            codes.append(float(code.replace("−", "-").replace(",", ".")))
    return codes


def _lowest_apart(values: Array, codes: tuple[float, ...], *, by_sign: bool, depth: int = _MOST_CODES) -> list[float]:
    """Each column's least values, if they are usual codes; or repeated or code-like, and apart from the rest."""
    least = np.fmin.reduce(values, axis=0)
    is_usual, is_repeated = np.isin(least, codes), (values == least).sum(axis=0) > 1
    suspect = is_usual | ((is_repeated | np.isin(np.abs(least), _CODE_LIKE)) & np.isfinite(least))
    if not suspect.any():
        return []
    values, least, is_usual, is_repeated = (a[..., suspect] for a in (values, least, is_usual, is_repeated))
    rest = np.where(values > least, values, np.nan)
    low, high = np.fmin.reduce(rest, axis=0), np.fmax.reduce(rest, axis=0)
    with np.errstate(invalid="ignore"):
        apart = (low - least > _FAR * (high - low)) | (
            by_sign & is_repeated & (least < 0) & (low >= 0) & ((least % 1 == 0) | np.isin(least, _NINES))
        )
    apart &= (np.isfinite(rest).sum(axis=0) >= _FEWEST) & (high > low)
    # One code can hide behind another.
    behind = _lowest_apart(rest, codes, by_sign=by_sign, depth=depth - 1) if depth > 1 else []
    return [*least[apart | is_usual | np.isin(low, behind)].tolist(), *behind]


def with_gaps(source: Source, values: Array, assumed: tuple[float, ...] = ()) -> Array:
    """The values with NaN for the codes of ``--missing``, or else for those ``assumed``. Likely codes get a notice."""
    least = np.fmin.reduce(values, axis=None, initial=np.inf)
    for code in _stated_codes(source) or [code for code in assumed if least < code + 1]:
        found = np.isclose(values, code, rtol=2e-7, atol=0)  # A file in single precision has rounded it.
        if found.any():
            advice = "" if source.hints.missing else "; --missing names the codes yourself"
            source.notice(f"{code:g} stands for a gap in {found.sum():,} cell(s){advice}")
            values = np.where(found, np.nan, values)
    if values.size:
        highest = (-value for value in _lowest_apart(-values, (), by_sign=False))
        for code in sorted({*_lowest_apart(values, USUAL_CODES, by_sign=True), *highest})[: 2 * _MOST_CODES]:
            source.notice(
                f"{code:g} stands {(values == code).sum():,} time(s), far from the other values of its column; "
                f"if it means a gap, give --missing {code:g}"
            )
    return values
