"""The ids of an index, and the way from an id to its row."""

from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from privann.sets.ids import Ids
from privann.support.threads import spans


class IdTable:
    """A growing column of ids with distinct keys.

    A dictionary of ten million ids would be larger than their sketches. So most ids are found by
    binary search, and only recent ones are in a dictionary, until they are many enough to merge.
    Rows are never overwritten: a view from ``ids`` stays valid.
    """

    def __init__(self) -> None:
        self._buffer = Ids(np.empty(0, np.int64))
        self._count = 0
        self._order = np.empty(0, np.intp)  # the first len(_order) rows, sorted by key
        self._recent: dict[int, int] = {}  # key to row, for the others
        self.all_integers = True

    def __len__(self) -> int:
        return self._count

    @property
    def ids(self) -> Ids:
        return self._buffer[: self._count]

    def rows_by_key(self, ids: Ids) -> NDArray[np.intp]:
        """The row that has each id's key, or −1."""
        rows = np.full(len(ids), -1, np.intp)
        settled = self._buffer.keys[: len(self._order)]
        for block in spans(len(ids), 1 << 18):
            wanted = ids.keys[block]
            if self._recent:
                rows[block] = list(map(self._recent.get, wanted.tolist(), repeat(-1)))
            if len(settled):
                ascending = np.argsort(wanted)  # neighbouring searches share their cache lines
                places = np.searchsorted(settled, wanted[ascending], sorter=self._order)
                found = self._order[np.minimum(places, len(settled) - 1)]
                hit = settled[found] == wanted[ascending]
                rows[block][ascending[hit]] = found[hit]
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
        keys, texts = _with_room(self._buffer.keys, start, stop), self._buffer.texts
        keys[start:stop] = ids.keys
        if texts is not None or ids.texts is not None:
            texts = _with_room(self._buffer.text_column(), start, len(keys))
            texts[start:stop] = ids.texts
        settled = len(self._order)
        if stop - settled > max(1024, settled // 32):
            newcomers = np.argsort(keys[settled:stop])
            if settled:
                newcomers += settled
                places = np.searchsorted(keys[:settled], keys[newcomers], sorter=self._order)
                newcomers = np.insert(self._order, places, newcomers)
            self._order, self._recent = newcomers, {}
        else:
            self._recent.update(zip(ids.keys.tolist(), range(start, stop), strict=True))
        self._buffer, self._count = Ids(keys, texts), stop
        self.all_integers = self.all_integers and ids.all_integers()

    def keeping(self, kept: NDArray[np.bool_]) -> "IdTable":
        """A table of the marked rows alone."""
        table, moved = IdTable(), np.cumsum(kept) - 1
        table._buffer = self.ids[kept]
        table._count = len(table._buffer)
        table._order = moved[self._order[kept[self._order]]]
        table._recent = {key: int(moved[row]) for key, row in self._recent.items() if kept[row]}
        table.all_integers = self.all_integers or table._buffer.all_integers()
        return table


def _with_room(column: NDArray[Any], used: int, needed: int) -> NDArray[Any]:
    if needed <= len(column):
        return column
    larger = np.empty(max(needed, 2 * used), column.dtype)
    larger[:used] = column[:used]
    return larger
