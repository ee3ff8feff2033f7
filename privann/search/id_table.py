"""The ids of an index, and the way from an id to its row."""

from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from privann.sets.ids import Ids
from privann.support.threads import spans

_FEWEST_TO_MERGE = 1024


class _Lookup(NamedTuple):
    """The first rows sorted by key, and a dictionary from key to row for those that follow."""

    keys: NDArray[np.int64]
    rows: NDArray[np.intp]
    recent: dict[int, int]

    @property
    def covered(self) -> int:
        return len(self.rows) + len(self.recent)


class IdTable:
    """A growing column of ids with distinct keys.

    A dictionary of ten million ids would be larger than their sketches. So most ids are found by
    binary search, and only recent ones are in a dictionary, until they are many enough to merge.
    Nothing is sorted before an id is looked up. Rows are never overwritten: ``ids`` stays valid.
    """

    def __init__(self, ids: Ids | None = None, lookup: _Lookup | None = None) -> None:
        self._buffer = Ids(np.empty(0, np.int64)) if ids is None else ids
        self._count = len(self._buffer)
        self._lookup = lookup or _Lookup(np.empty(0, np.int64), np.empty(0, np.intp), {})
        self.all_integers = self._buffer.all_integers()

    def __len__(self) -> int:
        return self._count

    @property
    def ids(self) -> Ids:
        return self._buffer[: self._count]

    @property
    def keys(self) -> NDArray[np.int64]:
        return self._buffer.keys[: self._count]

    def rows_by_key(self, ids: Ids) -> NDArray[np.intp]:
        """The row that has each id's key, or −1."""
        rows = np.full(len(ids), -1, np.intp)
        lookup = self._current_lookup()
        for block in spans(len(ids), 1 << 18):
            wanted = ids.keys[block]
            if lookup.recent:
                rows[block] = list(map(lookup.recent.get, wanted.tolist(), repeat(-1)))
            if len(lookup.keys):
                ascending = np.argsort(wanted)  # neighbouring searches share their cache lines
                places = np.searchsorted(lookup.keys[:-1], wanted[ascending])
                hit = lookup.keys[places] == wanted[ascending]
                rows[block][ascending[hit]] = lookup.rows[places[hit]]
        return rows

    def rows_of(self, ids: Ids) -> NDArray[np.intp]:
        """The row of each id, or −1. Another id with the same key is no match."""
        rows = self.rows_by_key(ids)
        if ids.texts is not None or self._buffer.texts is not None:
            found = np.flatnonzero(rows >= 0)
            rows[found[ids[found].text_column() != self._buffer[rows[found]].text_column()]] = -1
        return rows

    def append(self, ids: Ids) -> None:
        """Add ids whose keys are not here yet. If memory runs out, nothing has changed."""
        start, stop = self._count, self._count + len(ids)
        keys = _with_room(self._buffer.keys, start, stop)
        keys[start:stop] = ids.keys
        texts = self._buffer.texts
        if texts is not None or ids.texts is not None:
            texts = _with_room(self._buffer.text_column(), start, len(keys))
            texts[start:stop] = ids.texts
        placed = self._buffer.placed
        if placed is not None or ids.placed is not None:
            placed = _with_room(self._buffer.placed_column(), start, len(keys))
            placed[start:stop] = ids.placed_column()
        self._buffer = Ids(keys, texts, placed)
        self._count = stop
        self.all_integers = self.all_integers and ids.all_integers()

    def keeping(self, kept: NDArray[np.bool_]) -> "IdTable":
        """A table of the marked rows alone."""
        keys, rows, _ = self._lookup
        new_rows = np.cumsum(kept) - 1
        staying = kept[rows]
        lookup = _Lookup(keys[staying], new_rows[rows[staying]], {})
        return IdTable(self.ids[kept], lookup)

    def _current_lookup(self) -> _Lookup:
        """Catch up with ``append``. Searches that do so at once all come to the same result."""
        lookup = self._lookup
        keys = self.ids.keys
        settled, covered = len(lookup.rows), lookup.covered
        if len(keys) - settled <= max(_FEWEST_TO_MERGE, settled // 32):
            lookup.recent.update(
                zip(keys[covered:].tolist(), range(covered, len(keys)), strict=True)
            )
            return lookup
        rows = np.argsort(keys[settled:])
        rows += settled
        keys = keys[rows]
        if settled:
            places = np.searchsorted(lookup.keys, keys)
            keys, rows = np.insert(lookup.keys, places, keys), np.insert(lookup.rows, places, rows)
        lookup = self._lookup = _Lookup(keys, rows, {})
        return lookup


def _with_room(column: NDArray[Any], used: int, needed: int) -> NDArray[Any]:
    if needed <= len(column):
        return column
    larger = np.empty(max(needed, 2 * used), column.dtype)
    larger[:used] = column[:used]
    return larger
