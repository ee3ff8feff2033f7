"""Exact overlaps of chosen pairs of sets."""

from typing import Any

import numpy as np

from privann.support.jit import kernel


@kernel
def overlaps(
    query_offsets: Any, query_items: Any, offsets: Any, items: Any, num_items: int, rows: Any
) -> Any:
    """How many items query i shares with each of the sets ``rows[i]``. Items count from 0."""
    shared = np.zeros(rows.shape, np.int64)
    held = np.zeros(num_items, np.uint8)
    for query in range(len(rows)):
        own = query_items[query_offsets[query] : query_offsets[query + 1]]
        for item in own:
            held[item] = 1
        for place, row in enumerate(rows[query]):
            for item in items[offsets[row] : offsets[row + 1]]:
                shared[query, place] += held[item]
        for item in own:
            held[item] = 0
    return shared
