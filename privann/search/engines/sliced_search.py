"""Running a criterion's scan over bit-sliced segments, on threads."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from privann.schemes.estimator import Floats
from privann.search.engines.heaps import Heaps, merged, new_heaps
from privann.search.engines.simd_columns import SLOTS
from privann.search.engines.slicing import Columns, columns_of
from privann.search.engines.tiles import Array
from privann.search.layout import Segment
from privann.search.ranking import Rows, Scoring
from privann.support.threads import map_threads, spans

_LEAST_SHARE = 128  # queries, for a thread to take some of them rather than some of the tiles
_MOST_SHARE = 1024  # queries whose columns' offsets fit in the L2 cache beside two tiles
_STRIDE = 16  # a sample is every so many tiles
_LEAST_K_TO_SAMPLE = 48


class Criterion(NamedTuple):
    """What a batch of queries looks for. The merit gets ``(facts, constants)`` as its rule."""

    weights: Array  # queries × levels × words: the bits of whole weights, heaviest level first
    facts: Array  # a row for each query
    constants: Any
    scan_rows: Callable[..., None]  # a kernel made by ``row_scan``
    scan_segment: Callable[..., None]  # and one by ``sliced_scan``, for the same merit


def search_segments(
    scoring: Scoring, criterion: Criterion, k: int, segments: Sequence[Segment]
) -> Rows:
    """For each query, the best k rows in no order.

    Filling a deep heap costs more than the scan. So a sample gives each query a bar that somewhat
    more than k rows are likely to reach. A query for which fewer do is searched again without it.
    """
    size, bars = sum(len(segment.rows) for segment in segments), None
    if k >= _LEAST_K_TO_SAMPLE and len(segments[0].tiles) >= 2 * _STRIDE:
        sample = SlicedSearch(scoring, criterion, 3 * k // (2 * _STRIDE) + 8, size // _STRIDE)
        sample.scan(segments[:1], _STRIDE)
        bars = sample.found()[1].min(axis=1)
    search = SlicedSearch(scoring, criterion, k, size, bars)
    search.scan(segments)
    rows, _ = search.found()
    if bars is not None and len(short := np.flatnonzero(rows.min(axis=1) < 0)):
        again = criterion._replace(weights=criterion.weights[short], facts=criterion.facts[short])
        search = SlicedSearch(scoring, again, k, size)
        search.scan(segments)
        rows[short], _ = search.found()
    return rows


class _Task(NamedTuple):
    columns: Columns
    rule: Any
    heaps: Heaps
    share: int


class SlicedSearch:
    """Heaps that go from segment to segment, until they have met about ``size`` rows.

    Every share of the tiles fills heaps of its own, so with queries to spare it is they that are
    shared out. Otherwise the tiles are, and a single query still uses every core.
    """

    def __init__(
        self, scoring: Scoring, criterion: Criterion, k: int, size: int, bars: Floats | None = None
    ) -> None:
        self._scoring, self._kernel = scoring, criterion.scan_segment
        columns, queries = columns_of(criterion.weights), len(criterion.weights)
        self._threads = scoring.threads_for(max(size, SLOTS) // 8 * int(columns.bounds[-1, -1]))
        heaps_dominate = size < 16 * self._threads * k * k
        if queries >= self._threads * (1 if heaps_dominate else _LEAST_SHARE):
            rounds = -(-queries // (self._threads * _MOST_SHARE))
            batches, self._shares = spans(queries, -(-queries // (self._threads * rounds))), 1
        else:
            batches, self._shares = [slice(0, queries)], self._threads
        self._tasks = []
        for some in batches:
            for share in range(self._shares):
                costs, ties, _ = heaps = new_heaps(some.stop - some.start, k)
                if bars is not None:  # any row that reaches the bar comes before these places
                    costs[:], ties[:] = -bars[some, None], 2**64 - 1
                rule = (criterion.facts[some], criterion.constants)
                self._tasks.append(_Task(columns.of(some), rule, heaps, share))

    def scan(self, segments: Sequence[Segment], stride: int = 1) -> None:
        keys, marks = self._scoring.store.table.keys, self._scoring.marks

        def run(task: _Task) -> None:
            first, step = stride * task.share, stride * self._shares
            for segment in segments:
                self._kernel(segment, keys, marks, task.columns, task.rule, task.heaps, first, step)

        map_threads(run, self._tasks, self._threads)

    def found(self) -> tuple[Rows, Floats]:
        """Each query's k rows and their merits. A place that no row has filled holds −1."""
        heaps = [task.heaps for task in self._tasks]
        if self._shares > 1:
            return merged(heaps)
        costs, _, rows = zip(*heaps, strict=True)
        return np.concatenate(rows), -np.concatenate(costs)
