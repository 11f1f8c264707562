"""An input file, the user's hints about it, and its bytes as text."""

import codecs
import importlib.util
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from trisplit._checks import Labelled, count, require_memory
from trisplit._errors import DataWarning, warn
from trisplit.io.archives import COPIES, unpacked

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_MAGIC = (b"\x93NUMPY", "npy"), (b"PAR1", "frame"), (b"PK\x03\x04", "workbook"), (b"\xd0\xcf\x11\xe0", "workbook")
_ENDINGS = re.compile(r"(\.(csv|tsv|txt|dat|xlsx|xlsm|xls|ods|parquet|npy|mtx|gz|bz2|xz|zip))+$", re.IGNORECASE)


@dataclass(frozen=True)
class Hints:
    """The command-line flags that settle what a file leaves open. ``None`` means: work it out."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    row_labels: bool | None = None
    day_first: bool | None = None
    sheet: str | None = None
    table: int | None = None
    missing: tuple[str, ...] = ()
    columns: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"--decimal must be . or , not {self.decimal!r}")
        if self.table is not None:
            count(self.table, "--table")


def notice(path: Path, message: str) -> None:
    warn(f"{path.name}: {message}", DataWarning)


def require_package(module: str, extra: str, purpose: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise ValueError(f"{purpose} needs {module}: run `pip install {module}`, or install the extra [{extra}]")


class Source:
    """A file's contents, unzipped, and its format, which its first bytes tell better than its name."""

    def __init__(self, given: Path | Labelled, hints: Hints) -> None:
        """A frame may stand for the file."""
        self.path, self.hints = given if isinstance(given, Path) else Path("the frame"), hints
        self.indexed = False  # Whether the format itself says that the first column holds row labels.
        self.is_french = False  # Whether it comes from Kenneth French's library, which is in percent.
        self.has_percent_signs = False  # Whether its numbers had them, and so have been divided by 100.
        self.frame = None if isinstance(given, Path) else given  # Or what a Parquet file holds, with its types.
        self.text, self.data = "", self._contents() if self.frame is None else b""
        self.format = self._format() if self.frame is None else "frame"

    def _contents(self) -> bytes:
        if not self.path.exists() or self.path.is_dir():
            raise self.error("this is a folder, not a file" if self.path.is_dir() else "there is no such file")
        require_memory(COPIES * self.path.stat().st_size, f"reading {self.path}")
        try:
            data, member = unpacked(self.path.read_bytes())
        except ValueError as error:
            raise self.error(str(error)) from None
        if member is not None:
            self.notice(f"reading {member}, the one file in the archive")
        return data

    @property
    def stem(self) -> str:
        return _ENDINGS.sub("", self.path.name) or self.path.name

    @property
    def is_array(self) -> bool:
        return self.format in ("npy", "mtx")

    def error(self, problem: str) -> ValueError:
        return ValueError(f"{self.path}: {problem}")

    def notice(self, message: str) -> None:
        notice(self.path, message)

    def _format(self) -> str:
        for magic, name in _MAGIC:
            if self.data.startswith(magic):
                return name
        text, self.data = unicodedata.normalize("NFC", self._decoded()).strip("\x1a\ufeff"), b""
        self.text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
        if "\0" in self.text:
            raise self.error("this is not a text file, nor an Excel, Parquet or .npy file")
        self.is_french = bool(re.search(r"CRSP database|Kenneth R\. French", self.text[:2000] + self.text[-200:]))
        if not self.text or self.text.isspace():
            raise self.error("the file is empty")
        if self.text[:1000].lstrip()[:14].lower() == "%%matrixmarket":
            return "mtx"
        if ".mtx" in self.path.suffixes:
            raise self.error("a Matrix Market file must begin with %%MatrixMarket")
        return "text"

    def _decoded(self) -> str:
        marked = next((name for mark, name in _MARKS if self.data.startswith(mark)), None)
        head = self.data[:400]
        for parity, name in ((1, "utf-16-le"), (0, "utf-16-be")):  # Digits in UTF-16 alternate with zeros.
            if marked is None and head[parity::2].count(0) > len(head) / 4 > head[1 - parity :: 2].count(0):
                marked = name
        encoding = marked or self.hints.encoding
        try:
            return self.data.decode(encoding or "utf-8")
        except LookupError:
            raise ValueError(f"--encoding {encoding} is not a known encoding") from None
        except UnicodeDecodeError as error:
            if encoding is not None:
                raise self.error(f"byte {error.start} is not valid {encoding}; name the right --encoding") from None
        self.notice("not UTF-8, so read as Windows-1252; if names look wrong, give --encoding")
        # Byte by byte, so that the UTF-8 in a file with a few stray bytes survives.
        strays = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
        return self.data.decode("utf-8", "surrogateescape").translate(strays)
