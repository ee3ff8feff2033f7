"""Searching by a merit of sums (see ``sum_rows``): whether by row or by column, and which rows."""

from contextlib import suppress

import numpy as np

from privann.search.engines.heaps import Heaps, merged, new_heaps
from privann.search.engines.sliced_search import Criterion, SlicedSearch, search_segments
from privann.search.engines.slicing import slice_rows
from privann.search.layout import RowNumbers, Segment, row_type
from privann.search.ranking import Rows, Scoring
from privann.support.threads import map_threads, spans

_FEW_ALLOWED = 1 / 64  # of the rows: so few are sliced on their own, and the others never read
_PARTS = 8  # without a layout, this fraction of the rows is held by column at a time
_LEAST_PART = 1 << 16


def best_by_sums(scoring: Scoring, criterion: Criterion, k: int, keep_layout: bool) -> Rows:
    """For each query, the best k rows in no order. At least k rows must be allowed.

    Unless ``keep_layout``, the store's layout is not touched. A few queries then read the rows as
    they lie. For more it pays to sort the rows by popcount and slice them, a part at a time.
    """
    store, allowed = scoring.store, scoring.allowed
    size, (queries, levels, width) = len(store), criterion.weights.shape

    def sliced(rows: RowNumbers) -> Segment:
        return slice_rows(store.vectors.view(np.uint64), store.table.keys, rows, scoring.threads)

    if allowed is not None and np.count_nonzero(allowed) <= _FEW_ALLOWED * size:
        segment = sliced(np.flatnonzero(allowed).astype(row_type(size)))
        return search_segments(scoring, criterion, k, [segment])
    if keep_layout:
        with suppress(MemoryError):  # an index that has no room for a layout is searched without
            return search_segments(scoring, criterion, k, store.segments(sliced))
    if queries * levels < _passes_to_slice(width):
        return _by_rows(scoring, criterion, k)
    search = SlicedSearch(scoring, criterion, k, size)
    for part in spans(size, max(_LEAST_PART, -(-size // _PARTS))):
        search.scan([sliced(np.arange(part.start, part.stop, dtype=row_type(size)))])
    return search.found()[0]


def _passes_to_slice(width: int) -> int:
    """Slicing a row of this many words takes about as long as matching it with so many masks."""
    return min(20 + 4 * width, 96)


def _by_rows(scoring: Scoring, criterion: Criterion, k: int) -> Rows:
    codes, keys = scoring.store.vectors.view(np.uint64), scoring.store.table.keys
    weights, rule = criterion.weights, (criterion.facts, criterion.constants)
    threads = scoring.threads_for(len(codes) * weights.nbytes)

    def scan(rows: slice) -> Heaps:
        heaps = new_heaps(len(weights), k)
        criterion.scan_rows(codes, keys, scoring.marks, weights, rule, heaps, rows.start, rows.stop)
        return heaps

    return merged(map_threads(scan, spans(len(codes), -(-len(codes) // threads)), threads))[0]
