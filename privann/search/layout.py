"""The rows of a binary index a second time, by column, and how they follow the index's changes.

The layout is a few *segments*, each far smaller than the one before. Rows that were added or
replaced wait until the next search, which makes them a new segment together with the small ones at
the end. A row that has left keeps its slot, marked, until its segment has many such. So each change
costs little on average, and nothing at all is built for an index that nobody searches.
"""

import os
import threading
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_SMALLEST = 1024  # a segment that does not fill one tile is always merged with new rows
_GROWTH = 8  # a segment is merged with those behind it once they hold this fraction of its rows
_MOST_VACANT = 1 / 64
_FEW = 16  # rows, for which a pass over the slots each is faster than looking every slot up

RowNumbers = NDArray[np.signedinteger]


class Segment(NamedTuple):
    """Rows in *slots*, ordered by popcount and then by the first bits of the hash that breaks ties.

    A *run* is the slots of one tile that have one popcount.
    """

    tiles: NDArray[np.uint64]  # tiles × columns × words. The last column is all zeros
    rows: RowNumbers  # the store's row in each slot, or −1 if it has left
    first_runs: NDArray[np.int64]  # of each tile, and then the number of runs
    run_starts: NDArray[np.int64]  # the first slot of each run, and then the number of slots
    run_ones: NDArray[np.int64]
    tie_shift: int  # the order ignores this many low bits of the hash


class _State(NamedTuple):
    segments: tuple[Segment, ...] = ()
    vacant: tuple[int, ...] = ()  # for each segment, how many of its rows have left
    covered: int = 0  # rows from this one on are in no segment
    loose: RowNumbers = np.empty(0, np.int32)  # nor are these


class Layout:
    """Searches may call ``segments`` at once. The caller keeps changes apart from them."""

    def __init__(self) -> None:
        self._state = _State()
        self._lock, self._process = threading.Lock(), os.getpid()

    def segments(self, size: int, build: Callable[[RowNumbers], Segment]) -> tuple[Segment, ...]:
        """Segments that hold each of ``size`` rows once. ``build`` may keep the array it gets."""
        if self._process != os.getpid():  # a thread that held the lock did not survive the fork
            self._lock, self._process = threading.Lock(), os.getpid()
        with self._lock:
            rows = self._take_out(size)
            if len(rows):
                state = self._state
                self._state = _State((*state.segments, build(rows)), (*state.vacant, 0), size)
            return self._state.segments

    def replace(self, rows: NDArray[np.intp]) -> None:
        """Take note that these rows have other vectors."""
        known = self._vacate(rows)
        self._state = self._state._replace(loose=np.union1d(self._state.loose, known))

    def remove(self, rows: NDArray[np.intp]) -> None:
        """Take note that these rows are gone, and that the others have closed ranks."""
        gone = self._vacate(rows)
        segments, vacant, covered, loose = self._state
        loose = np.setdiff1d(loose, gone)
        columns = (loose, *(segment.rows for segment in segments))
        if len(gone) <= _FEW:
            for numbers, row in product(columns, gone[::-1]):
                numbers -= numbers > row
        else:
            shifts = np.cumsum(np.bincount(gone, minlength=covered + 1), dtype=gone.dtype)
            shifts[-1] = 0  # for the vacant slots
            for numbers in columns:
                numbers -= shifts[numbers]
        self._state = _State(segments, vacant, covered - len(gone), loose)

    def _vacate(self, rows: NDArray[np.intp]) -> RowNumbers:
        """Mark the slots of these rows. Return those rows that the layout knew of, ascending."""
        state = self._state
        known = np.unique(rows[rows < state.covered]).astype(row_type(state.covered))
        vacant = []
        for segment, before in zip(state.segments, state.vacant, strict=True):
            leaving = np.isin(segment.rows, known, kind="sort" if len(known) <= _FEW else "table")
            segment.rows[leaving] = -1
            vacant.append(before + int(np.count_nonzero(leaving)))
        self._state = state._replace(vacant=tuple(vacant))
        return known

    def _take_out(self, size: int) -> RowNumbers:
        """The rows of the next segment. Those that it replaces are freed before it is built."""
        state = self._state
        slots = [len(segment.rows) for segment in state.segments]
        worn = (i for i, count in enumerate(slots) if state.vacant[i] > _MOST_VACANT * count)
        stay = next(worn, len(slots))
        waiting = size - state.covered + len(state.loose) + sum(slots[stay:])
        if not waiting:
            return state.loose
        while stay and slots[stay - 1] < max(_GROWTH * waiting, _SMALLEST):
            stay -= 1
            waiting += slots[stay]
        if not stay:
            self._state = _State()
            return np.arange(size, dtype=row_type(size))
        merged = (segment.rows[segment.rows >= 0] for segment in state.segments[stay:])
        parts = [*merged, state.loose, np.arange(state.covered, size)]
        rows = np.concatenate(parts, dtype=row_type(size))
        self._state = _State(state.segments[:stay], state.vacant[:stay], size, rows)
        return rows.copy()


def row_type(size: int) -> type[np.signedinteger]:
    return np.int32 if size < 1 << 31 else np.int64
