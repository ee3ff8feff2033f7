"""The files of a split index: their names, and writing all of them or none."""

import os
import re
import secrets
import shutil
from collections import defaultdict
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from privann.support import checks
from privann.support.errors import BadValueError, FileError, warn

if TYPE_CHECKING:
    from privann import Index

_MAX_SHARDS = 500  # each holds a lock open, and a process may often open only 1,024 files
_SHARD_STEM = re.compile(r"(.*)-([0-9]{1,3})-of-([0-9]{1,3})")


def shard_paths(output: Path, count: int) -> list[Path]:
    """index.h5 gives index-01-of-12.h5 and so on, which a shell lists in their order."""
    checks.integer("shards", count, 1, _MAX_SHARDS)
    if output.is_dir():
        raise BadValueError(f"{output} is a folder; name a file in it, such as index.h5")
    width = len(str(count))
    return [output.with_stem(f"{output.stem}-{n + 1:0{width}}-of-{count}") for n in range(count)]


def warn_of_missing_shards(files: list[Path]) -> None:
    """A pattern such as index-*.h5 matches whatever is there, so a lost shard would go unseen."""
    given = defaultdict(set)
    for path in files:
        if named := _SHARD_STEM.fullmatch(path.stem):
            given[named[1], int(named[3])].add(int(named[2]))
    for (stem, count), numbers in given.items():
        if missing := set(range(1, count + 1)) - numbers:
            warn(
                f"searching only {count - len(missing)} of the {count} shards of {stem}; "
                f"the first that is not named is number {min(missing)}",
                UserWarning,
            )


def write_shards(index: "Index", paths: list[Path]) -> list[int]:
    """Divide the users evenly and in order. Returns how many each file has."""
    from privann.search.index import rows_of
    from privann.storage.hdf5_file import write_hdf5

    targets = [Path(os.path.realpath(path)) for path in paths]  # write through links
    drafts = [_beside(target, "new") for target in targets]
    bounds = [len(index) * number // len(paths) for number in range(len(paths) + 1)]
    try:
        for number, (path, draft) in enumerate(zip(paths, drafts, strict=True)):
            if path.exists() and not path.is_file():
                raise FileError(f"cannot write {path}: it is not a regular file; move it away")
            try:
                with rows_of(index).contents(slice(bounds[number], bounds[number + 1])) as part:
                    write_hdf5(draft, part)
            except FileError as error:
                raise type(error)(str(error).replace(str(draft), str(path))) from None
        _swap_in(drafts, targets)
    finally:
        _discard(drafts)
    return [bounds[number + 1] - bounds[number] for number in range(len(paths))]


def _swap_in(drafts: list[Path], targets: list[Path]) -> None:
    """All old files leave before a new one comes, so even a kill cannot mix the two sets."""
    old = {target: _beside(target, "old") for target in targets if target.exists()}
    try:
        with ExitStack() as undo:
            for target, aside in old.items():
                shutil.copymode(target, drafts[targets.index(target)])
                os.replace(target, aside)
                undo.callback(os.replace, aside, target)
            for draft, target in zip(drafts, targets, strict=True):
                os.replace(draft, target)
                undo.callback(target.unlink)
            undo.pop_all()
    except OSError as error:
        raise FileError(
            f"cannot write {target}: {error.strerror}; check the folder and its permissions"
        ) from None
    _discard(list(old.values()))


def _beside(target: Path, kind: str) -> Path:
    return target.with_name(f".{target.name[:50]}.{secrets.token_hex(6)}.{kind}")


def _discard(paths: list[Path]) -> None:
    for path in paths:
        with suppress(OSError):
            path.unlink()
