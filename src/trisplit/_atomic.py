"""Writing a file so that a reader, or a crash, sees all of it or none of it."""

import contextlib
import io
import os
import stat
from collections.abc import Iterator
from pathlib import Path


def real_path(path: str | os.PathLike[str]) -> Path:
    final = Path(os.path.realpath(path))
    if any(part.is_symlink() for part in (final, *final.parents)):
        raise OSError(f"{os.fspath(path)} is a loop of links")
    return final


def is_pipe(path: str | os.PathLike[str]) -> bool:
    return os.path.exists(path) and stat.S_ISFIFO(os.stat(path).st_mode)


def _write_like(path: Path, contents: bytes, model: os.stat_result | None) -> None:
    """A new file with the owner and the mode of the one that it will replace. Until it has them it is private."""
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o666 if model is None else 0o600)) as file:
        if model is not None and hasattr(os, "chown"):
            for owner in (-1, model.st_uid):  # Only root may give a file away.
                with contextlib.suppress(PermissionError):
                    os.chown(path, owner, model.st_gid)
        if model is not None:
            os.chmod(path, stat.S_IMODE(model.st_mode))
        file.write(contents)
        file.flush()
        os.fsync(file.fileno())


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[io.BytesIO]:
    """A buffer whose contents replace ``path`` once the block has succeeded.

    Libraries never get the file itself, as some of them swallow the error of a full disk.
    """
    if is_pipe(path):
        yield (buffer := io.BytesIO())
        Path(path).write_bytes(buffer.getvalue())
        return
    final = real_path(path)
    if not final.parent.is_dir():
        raise FileNotFoundError(f"the folder {final.parent} does not exist")
    buffer, temporary = io.BytesIO(), final.with_name(f".{os.urandom(6).hex()}")
    try:
        yield buffer
        _write_like(temporary, buffer.getvalue(), final.stat() if final.exists() else None)
        os.replace(temporary, final)
    except OSError as error:
        raise type(error)(
            f"{os.fspath(path)} could not be written, and is as it was: {error.strerror or error}"
        ) from None
    finally:
        temporary.unlink(missing_ok=True)
