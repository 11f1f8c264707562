"""Files inside gzip, bzip2, xz and zip archives, unpacked only if they will fit."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import IO, Any

from trisplit._checks import available_memory, require_memory

COPIES = 4  # Of a file that are in memory at once, at the least, while it is read.
_STREAMS: list[tuple[bytes, Any]] = [
    (b"\x1f\x8b", gzip.open),
    (b"BZh[1-9]1AY&SY", bz2.open),
    (b"\xfd7zXZ\0", lzma.open),
]
_CHUNK = 2**24
_SURE = 0.25  # Once this share of what would fit has come out, the rate so far is believed.


def _inflated(data: bytes, opened: Callable[[IO[bytes]], IO[bytes]]) -> bytes:
    """The stored size wraps around at 4 GiB, so it is found by unpacking."""
    stream, chunks, size = io.BytesIO(data), [], 0
    with opened(stream) as file:
        while chunk := file.read(_CHUNK):
            chunks.append(chunk)
            size += len(chunk)
            if COPIES * size > _SURE * available_memory():
                expected = size * len(data) / stream.tell()
                require_memory(COPIES * expected, f"it unpacks to about {expected / 1e9:,.1f} GB, which")
    return b"".join(chunks)


def _unzipped(data: bytes) -> tuple[bytes, str | None]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        require_memory(COPIES * size, f"it unpacks to {size / 1e9:,.1f} GB, which")
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):  # A workbook.
            return data, None
        names = [
            name
            for name in archive.namelist()
            if not (name.endswith("/") or name.startswith("__MACOSX") or PurePosixPath(name).name.startswith("."))
        ]
        if len(names) != 1:
            raise ValueError(f"the archive must hold one file, but holds {', '.join(names[:5]) or 'none'}; unzip it")
        if archive.getinfo(names[0]).header_offset < 0:
            raise zipfile.BadZipFile
        return archive.read(names[0]), names[0]


def unpacked(data: bytes) -> tuple[bytes, str | None]:
    """The contents, and their name if they came from a zip archive. Anything else is left as it is."""
    try:
        for magic, opened in _STREAMS:
            if re.match(magic, data):
                data = _inflated(data, opened)
                break
        return _unzipped(data) if data.startswith(b"PK\x03\x04") else (data, None)
    except (EOFError, OSError, UnicodeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile):
        raise ValueError("the archive or workbook is damaged or cut short") from None
    except (RuntimeError, NotImplementedError) as error:  # A password, or a rare method of compression.
        raise ValueError(f"the archive cannot be opened ({error}); unzip it") from None
