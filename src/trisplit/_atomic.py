"""Writing a file so that a reader, or a crash, sees all of it or none of it."""

import contextlib
import io
import os
import shutil
from collections.abc import Iterator
from pathlib import Path


def real_path(path: str | os.PathLike[str]) -> Path:
    final = Path(os.path.realpath(path))
    if any(part.is_symlink() for part in (final, *final.parents)):
        raise OSError(f"{os.fspath(path)} is a loop of links")
    return final


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[io.BytesIO]:
    """A buffer whose contents replace ``path`` once the block has succeeded.

    Libraries never get the file itself, as some of them swallow the error of a full disk.
    """
    final = real_path(path)
    if not final.parent.is_dir():
        raise FileNotFoundError(f"the folder {final.parent} does not exist")
    buffer, temporary = io.BytesIO(), final.with_name(f".{os.urandom(6).hex()}")
    try:
        yield buffer
        with open(temporary, "wb") as file:
            file.write(buffer.getvalue())
            file.flush()
            os.fsync(file.fileno())
        if final.exists():
            shutil.copymode(final, temporary)
        os.replace(temporary, final)
    except OSError as error:
        raise type(error)(
            f"{os.fspath(path)} could not be written, and is as it was: {error.strerror or error}"
        ) from None
    finally:
        temporary.unlink(missing_ok=True)
