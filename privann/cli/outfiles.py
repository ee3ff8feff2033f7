"""Files that commands write: never overwritten unasked, and changed by one command at a time."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from privann.cli.console import notice
from privann.support.errors import ExistingFileError, FileError, MissingFileError

Force = Annotated[bool, typer.Option("--force", help="Overwrite an output file that exists.")]


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the lock of ``path``, a hidden file beside it. The system frees it if we are killed."""
    from filelock import FileLock, Timeout

    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise MissingFileError(f"the folder of {path} does not exist; create it first")
    lock = FileLock(target.parent / f".{target.name[:200]}.lock")
    try:
        try:
            lock.acquire(timeout=1)
        except Timeout:
            notice(f"Waiting for another command that is changing {path}")
            lock.acquire()
    except OSError as error:
        raise FileError(
            f"cannot write beside {path}: {error.strerror}; check the folder's permissions"
        ) from None
    try:
        yield
    finally:
        lock.release()


def require_free(path: Path, force: bool, sources: Iterable[Path] = ()) -> None:
    """Refuse an output that exists, before any work is done for it.

    ``sources`` are inputs that the output could not stand in for; not even --force replaces one.
    """
    if not path.parent.is_dir():
        raise MissingFileError(f"the folder of {path} does not exist; create it first")
    if not path.exists():
        return
    if any(source.exists() and source.samefile(path) for source in sources):
        raise ExistingFileError(f"{path} is also an input; choose another name for the output")
    if not force:
        raise ExistingFileError(f"{path} exists; pass --force to overwrite it, or use another name")


@contextmanager
def creating(path: Path, force: bool, sources: Iterable[Path] = ()) -> Iterator[None]:
    """Claim ``path`` for the work inside, so that two commands cannot both find it free."""
    require_free(path, force, sources)
    with locked(path):
        require_free(path, force)
        yield
