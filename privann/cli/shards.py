"""The files of a split index: their names, and writing all of them or none."""

from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from privann.support import checks
from privann.support.dead_drafts import delete_dead_drafts
from privann.support.errors import BadValueError, warn
from privann.support.files import SHARD_STEM, replace_all

if TYPE_CHECKING:
    from privann import Index

_MAX_SHARDS = 500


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
        if named := SHARD_STEM.fullmatch(path.stem):
            given[named[1], int(named[3])].add(int(named[2]))
    for (stem, count), numbers in given.items():
        if missing := set(range(1, count + 1)) - numbers:
            warn(
                f"searching only {count - len(missing)} of the {count} shards of {stem}; "
                f"the first that is not named is number {min(missing)}",
                UserWarning,
            )


def write_shards(index: "Index", paths: list[Path], sort_ids: bool) -> list[int]:
    """Divide the users evenly and in order. Returns how many each file has."""
    import numpy as np

    from privann.search.index import locked_rows
    from privann.storage.contents import file_order
    from privann.storage.hdf5_file import write_hdf5_to

    ids, _ = locked_rows(index).ids()
    rows = np.arange(len(ids))[file_order(ids, index.private, sort_ids)]
    parts = np.split(rows, [len(rows) * number // len(paths) for number in range(1, len(paths))])

    def write(number: int, file: BinaryIO) -> None:
        with locked_rows(index).contents(parts[number]) as contents:
            write_hdf5_to(file, contents)

    replace_all(paths, write)
    delete_dead_drafts(*paths)
    return [len(part) for part in parts]
