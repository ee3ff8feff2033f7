"""What a path names: one file, or a folder whose files are the parts of one table."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from privann.readers.sources.part import Part, is_aside
from privann.support.errors import BadValueError, FileError, located, printable, quoted
from privann.support.files import PathLike, as_path, reading
from privann.support.progress import Advance, progress

Result = TypeVar("Result")

_PACKED = re.compile(r"(?i)(\.(gz|bz2|xz|zstd?|zip|snappy|[0-9]+))+$")


@dataclass(frozen=True)
class Source:
    """The files to read, in order. The largest, ``sample``, is the one to detect from."""

    root: Path
    paths: tuple[Path, ...]
    sample: Part
    advance: Advance

    @property
    def is_folder(self) -> bool:
        return self.sample.path != self.root

    def name_of(self, part: Part) -> str:
        """A part's name in messages; empty for a single file."""
        return printable(str(part.path.relative_to(self.root))) if self.is_folder else ""

    def within(self, part: Part) -> Any:
        """A context that puts the part's name in front of refusals."""
        return located(self.name_of(part)) if self.is_folder else nullcontext()

    def visit(self, action: Callable[[Part], Result]) -> list[Result]:
        """Apply ``action`` to each part, with one more open at a time."""
        results = []
        for path in self.paths:
            with ExitStack() as stack:
                part = self.sample
                if path != part.path:
                    part = Part(path, stack.enter_context(reading(path)), self.advance)
                with self.within(part):
                    results.append(action(part))
        return results


@contextmanager
def opened(path: PathLike) -> Iterator[Source]:
    root = as_path(path)
    sizes = _parts_of(root) if os.path.isdir(root) else {root: _size(root)}
    largest = max(sizes, key=sizes.__getitem__)
    with reading(largest) as file, progress("Reading", sum(sizes.values()) or None) as advance:
        yield Source(root, tuple(sizes), Part(largest, file, advance), advance)


def _size(path: Path) -> int:
    return os.path.getsize(path) if os.path.isfile(path) else 0


def _unreadable(error: OSError) -> NoReturn:
    raise FileError(f"cannot read {error.filename}: {error.strerror}; check its permissions")


def _parts_of(folder: Path) -> dict[Path, int]:
    """The files below a folder and their sizes, with part-2 before part-10."""
    paths = []
    for parent, folders, names in os.walk(folder, onerror=_unreadable):
        if "_delta_log" in folders or ".hoodie" in folders:
            raise BadValueError(
                f"{folder} is a table with a log, whose files hold deleted rows too; export it "
                f"as Parquet"
            )
        folders[:] = [name for name in folders if not is_aside(name)]
        links = [name for name in folders if Path(parent, name).is_symlink()]
        paths += [Path(parent, name) for name in names + links if not is_aside(name)]
    if odd := [path for path in paths if not path.is_file()]:
        raise BadValueError(
            f"{printable(str(odd[0]))} is not a regular file; keep only the parts in the folder"
        )
    sizes = {path: size for path in sorted(paths, key=_natural) if (size := _size(path))}
    if not sizes:
        raise FileError(f"cannot read {folder}: the folder holds no data; check the path")
    kinds = {Path(_PACKED.sub("", path.name)).suffix.lower(): path.name for path in sizes}
    if len(kinds) > 1:
        one, other, *_ = map(quoted, kinds.values())
        raise BadValueError(
            f"{folder}: {one} and {other} are not parts of one table; give one file, or keep only "
            f"the parts in the folder"
        )
    return sizes


def _natural(path: Path) -> tuple[str, str]:
    return re.sub("[0-9]+", lambda number: number[0].zfill(20), str(path)), str(path)
