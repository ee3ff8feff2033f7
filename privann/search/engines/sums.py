"""Searching by a merit of sums (see ``sum_rows``): which scan runs, and on which threads."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from privann.schemes.estimator import Floats
from privann.search.engines.heaps import Heaps, new_heaps
from privann.search.engines.simd_columns import SLOTS
from privann.search.engines.slicing import columns_of, slice_rows
from privann.search.engines.tiles import Array
from privann.search.layout import RowNumbers, Segment, row_type
from privann.search.ranking import Rows, Scoring
from privann.support.threads import map_threads, spans

_FEW_ALLOWED = 1 / 64  # of the rows: so few are sliced on their own, and the others never read
_PARTS = 8  # without a layout, this fraction of the rows is held by column at a time
_LEAST_PART = 1 << 16
_LEAST_SHARE = 128  # queries, for a thread to take some of them rather than some of the rows
_MOST_SHARE = 1024  # queries whose columns' offsets fit in the L2 cache beside two tiles
_BYTES_PER_THREAD = 1 << 22  # less work than this is done before another thread has woken
_ALL_ALLOWED = np.empty(0, bool)


class Criterion(NamedTuple):
    """What a batch of queries looks for. The merit gets ``(facts, constants)`` as its rule."""

    weights: Array  # queries × levels × words: the bits of whole weights, heaviest level first
    facts: Array  # a row for each query
    constants: Any
    scan_rows: Callable[..., None]  # a kernel made by ``row_scan``
    scan_segment: Callable[..., None]  # and one by ``sliced_scan``, for the same merit


def best_by_sums(
    scoring: Scoring, criterion: Criterion, k: int, keep_layout: bool
) -> tuple[Rows, Floats]:
    """For each query, rows in no order among which are the best k, and their merits.

    Places without a row hold −1. Unless ``keep_layout``, the store's layout is not touched.
    """
    store, allowed = scoring.store, scoring.allowed
    codes, keys = store.vectors.view(np.uint64), store.table.keys
    queries, levels, width = criterion.weights.shape

    def sliced(rows: RowNumbers) -> Segment:
        return slice_rows(codes, keys, rows, scoring.threads)

    def parts() -> Iterator[Segment]:
        for part in spans(len(codes), max(_LEAST_PART, -(-len(codes) // _PARTS))):
            yield sliced(np.arange(part.start, part.stop, dtype=row_type(len(codes))))

    if allowed is not None and np.count_nonzero(allowed) <= _FEW_ALLOWED * len(codes):
        rows = np.flatnonzero(allowed).astype(row_type(len(codes)))
        search = _SlicedSearch(scoring, criterion, k, len(rows))
        search.scan(sliced(rows))
    elif keep_layout:
        search = _SlicedSearch(scoring, criterion, k, len(codes))
        search.scan(*store.segments(sliced))
    elif queries * levels >= _passes_to_slice(width):
        search = _SlicedSearch(scoring, criterion, k, len(codes))
        for segment in parts():
            search.scan(segment)
            del segment  # or it would live while the next is built
    else:
        return _by_rows(scoring, criterion, k)
    return search.found()


def _passes_to_slice(width: int) -> int:
    """Slicing a row of this many words takes about as long as matching it with so many masks."""
    return min(20 + 4 * width, 96)


def _by_rows(scoring: Scoring, criterion: Criterion, k: int) -> tuple[Rows, Floats]:
    codes, keys = scoring.store.vectors.view(np.uint64), scoring.store.table.keys
    allowed = _ALL_ALLOWED if scoring.allowed is None else scoring.allowed
    weights, rule = criterion.weights, (criterion.facts, criterion.constants)
    threads = min(scoring.threads, 1 + len(codes) * weights.nbytes // _BYTES_PER_THREAD)

    def scan(rows: slice) -> Heaps:
        heaps = new_heaps(len(weights), k)
        criterion.scan_rows(codes, keys, allowed, weights, rule, heaps, rows.start, rows.stop)
        return heaps

    return _joined(map_threads(scan, spans(len(codes), -(-len(codes) // threads)), threads), 1)


class _SlicedSearch:
    """Heaps that go from segment to segment.

    Every share of the rows fills heaps of its own, so with queries to spare it is they that are
    shared out. Otherwise the tiles are, and a single query still uses every core.
    """

    def __init__(self, scoring: Scoring, criterion: Criterion, k: int, rows: int) -> None:
        self._keys, self._criterion = scoring.store.table.keys, criterion
        self._allowed = _ALL_ALLOWED if scoring.allowed is None else scoring.allowed
        columns, queries = columns_of(criterion.weights), len(criterion.weights)
        work = max(rows, SLOTS) // 8 * int(columns.bounds[-1, -1])
        self._threads = threads = min(scoring.threads, 1 + work // _BYTES_PER_THREAD)
        by_query = queries >= threads * (_LEAST_SHARE if rows > 16 * threads * k * k else 1)
        self._shares = 1 if by_query else threads
        size = -(-queries // (threads * -(-queries // (threads * _MOST_SHARE))))
        self._tasks = [
            (columns.of(some), criterion.facts[some], new_heaps(some.stop - some.start, k), share)
            for some in spans(queries, size if by_query else queries)
            for share in range(self._shares)
        ]

    def scan(self, *segments: Segment) -> None:
        def run(task: tuple[Any, Array, Heaps, int]) -> None:
            columns, facts, heaps, share = task
            rule = (facts, self._criterion.constants)
            for segment in segments:
                self._criterion.scan_segment(
                    segment, self._keys, self._allowed, columns, rule, heaps, share, self._shares
                )

        map_threads(run, self._tasks, self._threads)

    def found(self) -> tuple[Rows, Floats]:
        return _joined([heaps for _, _, heaps, _ in self._tasks], int(self._shares > 1))


def _joined(parts: list[Heaps], axis: int) -> tuple[Rows, Floats]:
    costs, _, rows = zip(*parts, strict=True)
    return np.concatenate(rows, axis), -np.concatenate(costs, axis)
