"""Searching in batches whose results are taken one after another, in bounded memory."""

import dataclasses
from collections.abc import Callable, Iterator

from privann.search.neighbors import Neighbors
from privann.sets.ids import Ids
from privann.support.progress import listening, progress
from privann.support.threads import spans

_BATCH_RESULTS = 1 << 20
_MAX_BATCH = 1 << 12


def in_batches(
    search: Callable[[slice], Neighbors], queries: Ids, depth: int
) -> Iterator[Neighbors]:
    """``search`` of each run of the queries, each of which has at most ``depth`` results."""
    size = min(_BATCH_RESULTS // max(depth, 1), _MAX_BATCH)
    integers = queries.all_integers()  # decided for all queries, so that batches agree
    with progress("Searching", len(queries)) as advance:
        for some in spans(len(queries), size) or [slice(0, 0)]:
            with listening():
                found = search(some)
            if found.integer_queries is None:
                found = dataclasses.replace(found, integer_queries=integers)
            yield found
            advance(len(found))
