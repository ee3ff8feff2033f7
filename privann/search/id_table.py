"""The ids of an index, and the way from an id to its row."""

import secrets
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from privann.sets.ids import Ids
from privann.sets.keys import mix64
from privann.support.threads import spans

_EMPTY, _DELETED = -1, -2
_MAX_LOAD = 0.7
_BLOCK = 1 << 16


class IdTable:
    """A column of ids with distinct keys, and a hash table of their rows.

    A dictionary of ten million ids would be larger than their sketches, so the hash table is one
    array of row numbers, probed linearly. It is built when an id is first looked up. Its hash is
    salted, so that nobody can choose ids that crowd it.
    """

    def __init__(self, ids: Ids | None = None) -> None:
        self._buffer = Ids(np.empty(0, np.int64)) if ids is None else ids
        self._count = len(self._buffer)
        self._salt = np.uint64(secrets.randbits(64))
        self._slots: NDArray[np.signedinteger] | None = None
        self._deleted = 0  # slots that are marked so
        self._removed = 0  # rows, ever
        self._arrivals: NDArray[np.int64] | None = None  # kept once rows have moved
        self.all_integers = self._buffer.all_integers()

    def __len__(self) -> int:
        return self._count

    @property
    def ids(self) -> Ids:
        """By row. It is a view, valid until the next removal."""
        return self._buffer[: self._count]

    @property
    def keys(self) -> NDArray[np.int64]:
        return self._buffer.keys[: self._count]

    def order(self) -> NDArray[np.intp]:
        """The rows in the order in which they were added."""
        if self._arrivals is None:
            return np.arange(self._count)
        return np.argsort(self._arrivals[: self._count], kind="stable")

    def rows_by_key(self, ids: Ids) -> NDArray[np.intp]:
        """The row that has each id's key, or −1."""
        rows = np.full(len(ids), -1, np.intp)
        if self._count:
            slots = self._hash_table()
            for some in spans(len(ids), _BLOCK):
                rows[some] = slots[self._places(slots, ids.keys[some])]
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
        if self._arrivals is not None:
            self._arrivals = _with_room(self._arrivals, start, len(keys))
            self._arrivals[start:stop] = np.arange(start, stop) + self._removed
        self._buffer = Ids(keys, texts, placed)
        slots, self._slots = self._slots, None  # until they are whole again
        if slots is not None and stop + self._deleted <= _MAX_LOAD * len(slots):
            self._insert(slots, start, stop)
        else:
            slots = None
        self._count, self._slots = stop, slots
        self.all_integers = self.all_integers and ids.all_integers()

    def removal(
        self, rows: NDArray[np.intp], gaps: NDArray[np.intp], last: NDArray[np.intp]
    ) -> Callable[[], None]:
        """A function that erases ``rows``, and moves the ``last`` rows into the ``gaps``.

        Nothing changes until it is called, and it can be called again if it is interrupted.
        """
        if self._arrivals is None:
            self._arrivals = np.arange(len(self._buffer))
        buffer, slots, old, new = self._buffer, self._hash_table(), len(self), len(self) - len(rows)
        columns = [
            (column, column[last])
            for column in (buffer.keys, buffer.texts, buffer.placed, self._arrivals)
            if column is not None
        ]
        places = self._places(slots, buffer.keys[np.concatenate([rows, last])])
        deleted, removed = self._deleted + len(rows), self._removed + len(rows)
        loses_text = not buffer[rows].all_integers()

        def apply() -> None:
            for column, moved in columns:
                column[gaps], column[new:old] = moved, 0
            slots[places[: len(rows)]], slots[places[len(rows) :]] = _DELETED, gaps
            self._count, self._deleted, self._removed = new, deleted, removed
            if loses_text:
                self.all_integers = self.ids.all_integers()

        return apply

    def _hash_table(self) -> NDArray[np.signedinteger]:
        """Searches that build it at once each come to a whole one."""
        if (slots := self._slots) is None:
            size = 1 << (2 * self._count).bit_length()
            slots = np.full(size, _EMPTY, np.int32 if size <= 1 << 31 else np.int64)
            for some in spans(self._count, _BLOCK):
                self._insert(slots, some.start, some.stop)
            self._slots, self._deleted = slots, 0
        return slots

    def _homes(self, keys: NDArray[np.int64], size: int) -> NDArray[np.int64]:
        return mix64(keys.view(np.uint64) ^ self._salt).view(np.int64) & (size - 1)

    def _insert(self, slots: NDArray[np.signedinteger], start: int, stop: int) -> None:
        rows, places = (
            np.arange(start, stop),
            self._homes(self._buffer.keys[start:stop], len(slots)),
        )
        while len(rows):
            free = slots[places] < 0
            slots[places[free]] = rows[free]
            waiting = slots[places] != rows
            rows, places = rows[waiting], (places[waiting] + 1) & (len(slots) - 1)

    def _places(self, slots: NDArray[np.signedinteger], keys: NDArray[np.int64]) -> NDArray[Any]:
        """The slot of each key, or the empty one at which the search for it ends."""
        places, asking = self._homes(keys, len(slots)), np.arange(len(keys))
        while True:
            rows = slots[places[asking]]
            other = self._buffer.keys.take(rows, mode="clip") != keys[asking]
            asking = asking[(rows == _DELETED) | (other & (rows >= 0))]
            if not len(asking):
                return places
            places[asking] = (places[asking] + 1) & (len(slots) - 1)


def _with_room(column: NDArray[Any], used: int, needed: int) -> NDArray[Any]:
    if needed <= len(column):
        return column
    larger = np.empty(max(needed, 2 * used), column.dtype)
    larger[:used] = column[:used]
    return larger
