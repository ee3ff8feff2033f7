"""Reading with clear errors, and writing that leaves the old file or the new one."""

import codecs
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from privann.support.errors import BadTypeError, FileError, MissingFileError, PrivannError

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise BadTypeError(f"expected the path of a file, not a {type(path).__name__}")
    return Path(path)


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark at the start of a file declares."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    return "utf-8-sig" if head.startswith(codecs.BOM_UTF8) else None


@contextmanager
def _explained(action: str, remedy: str) -> Iterator[None]:
    try:
        yield
    except PrivannError:
        raise
    except OSError as error:
        kind = MissingFileError if isinstance(error, FileNotFoundError) else FileError
        refusal = kind(f"cannot {action}: {error.strerror or error}; {remedy}")
        refusal.errno = error.errno
        raise refusal from None


@contextmanager
def reading(path: PathLike) -> Iterator[BinaryIO]:
    """Open a file for reading; the operating system's errors become refusals."""
    source = as_path(path)
    with _explained(f"read {source}", "check the path and its permissions"), source.open("rb") as f:
        yield f


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A temporary file that takes the place of ``path`` once it is written whole and synced."""
    target = Path(os.path.realpath(as_path(path)))  # write through a link, do not replace it
    draft = target.parent / f".{target.name[:50]}.{secrets.token_hex(6)}.tmp"
    remedy = "nothing was changed; check the folder, its permissions and the free space"
    try:
        with _explained(f"write {path}", remedy):
            if target.exists() and not target.is_file():
                raise OSError("it is not a regular file")
            with draft.open("x+b") as file:
                with suppress(FileNotFoundError):
                    draft.chmod(stat.S_IMODE(target.stat().st_mode))
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, target)
    finally:
        with suppress(OSError):
            draft.unlink()
    with suppress(OSError):  # not every system can sync a folder
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
