"""From each shard's best to the best of all.

A score depends on two sketches alone and the order of ties on ids alone. So whoever is among the
best k of the whole is among the best k of their shard.
"""

from collections.abc import Sequence

import numpy as np

from privann.search.results import Results, best_first
from privann.sets.batch import offsets_of
from privann.sets.ids import Ids


def merged(by_shard: Sequence[Results], k: int | None, own: Ids | None) -> Results:
    """The best k for each query, leaving out the query's ``own`` id if there are such."""
    count = len(by_shard[0].counts)
    pool = Results.joined(by_shard)
    query = pool.asking % count
    order = best_first(pool.scores, pool.ids.keys)
    if own is not None:
        order = order[pool.ids.keys[order] != own.keys[query[order]]]
    order = order[np.argsort(query[order], kind="stable")]
    counts = np.bincount(query[order], minlength=count)
    if k is not None and k < len(order):
        order = order[np.arange(len(order)) - offsets_of(counts)[query[order]] < k]
        counts = np.minimum(counts, k)
    return pool.taking(order, counts)
