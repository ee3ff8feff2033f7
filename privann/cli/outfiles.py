"""Files that commands write: never overwritten unasked, and changed by one command at a time."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Annotated

import typer

from privann.cli.locks import holding_locks
from privann.support.dead_drafts import delete_dead_drafts
from privann.support.errors import ExistingFileError, MissingFileError

Force = Annotated[bool, typer.Option("--force", help="Overwrite an output file that exists.")]


@contextmanager
def locked(*paths: Path) -> Iterator[None]:
    """Change ``paths`` while no other command does. Drafts of killed saves go first."""
    with holding_locks(paths):
        delete_dead_drafts(*paths, keep_old=True)
        yield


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


def creating(path: Path, force: bool, sources: Sequence[Path] = ()) -> AbstractContextManager[None]:
    """Claim ``path`` for the work inside, so that two commands cannot both find it free."""
    return creating_all([path], force, sources)


@contextmanager
def creating_all(paths: Sequence[Path], force: bool, sources: Sequence[Path]) -> Iterator[None]:
    for path in paths:
        require_free(path, force, sources)
    with locked(*paths):
        for path in paths:
            require_free(path, force)
        yield
