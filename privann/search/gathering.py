"""Filling an index from many files."""

import os
from bisect import bisect_right
from collections.abc import Iterable

from privann.schemes.scheme import Scheme, mechanism_of
from privann.search.rows import LockedRows
from privann.search.store import repeated_ids
from privann.storage.contents import Contents
from privann.storage.files import is_reports, open_sketches
from privann.support.errors import BadValueError, located
from privann.support.files import PathLike

_MAX_WIDE_BYTES = 1 << 30


def gather(paths: list[PathLike], rows: LockedRows | None, skip_bad_reports: bool) -> LockedRows:
    """Add all files to empty ``rows``, or to new ones with the scheme of the first file."""
    ends: list[int] = []
    for path in paths:
        scheme = None if rows is None else rows.scheme
        taken = None if rows is None else rows.taken
        with open_sketches(path, scheme, skip_bad_reports, taken) as contents:
            if rows is None:
                rows = LockedRows(contents.scheme)
            require_room(rows.scheme, len(rows) + len(contents.ids))
            if not ends:
                rows.reserve(_expected_rows(paths, contents))
            rows.add(contents)
        ends.append(len(rows))
    if rows is None:
        raise BadValueError("no files were given; name at least one, or use Index(scheme)")
    # One sort of all ids is several times faster than looking up each file's in turn.
    ids, _ = rows.ids()
    if len(paths) > 1 and (row := ids.first_repeat()) is not None:
        with located(paths[bisect_right(ends, row)]):
            remedy = "an earlier file has it too, so leave it out of one of them"
            raise repeated_ids(ids[row : row + 1], remedy)
    return rows


def require_room(scheme: Scheme, users: int) -> None:
    """Refuse to build an index that is many times as large as its sketches, once it is huge."""
    codec = mechanism_of(scheme).codec
    size = users * codec.vector_bytes
    if size > _MAX_WIDE_BYTES and (width := codec.excessive_width()):
        raise BadValueError(
            f"{users:,} users would take {size / 1e9:.1f} GB: {width} in a new scheme, or search "
            f"one file at a time"
        )


def path_list(paths: PathLike | Iterable[PathLike]) -> list[PathLike]:
    """The paths, also if one was given bare."""
    return [paths] if isinstance(paths, str | os.PathLike) else list(paths)


def _expected_rows(paths: list[PathLike], first: Contents) -> int:
    """How many sketches the HDF5 files hold, if all are as dense as the first."""
    sizes = [os.path.getsize(p) if os.path.isfile(p) and not is_reports(p) else 0 for p in paths]
    return len(first.ids) * sum(sizes) // sizes[0] if sizes[0] else 0
