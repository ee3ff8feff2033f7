"""From each shard's best to the best of all.

A score depends on two sketches alone and the order of ties on ids alone. So whoever is among the
best k of the whole is among the best k of their shard.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from privann.schemes.estimator import Floats
from privann.search.neighbors import Neighbors
from privann.search.ranking import best_first
from privann.sets.batch import offsets_of
from privann.sets.ids import Ids


class Results(NamedTuple):
    """Query i has the next ``counts[i]`` entries of the other three."""

    counts: NDArray[np.int64]
    ids: Ids
    scores: Floats
    stderr: Floats


def merged(by_shard: Sequence[Neighbors], k: int | None, own: Ids | None) -> Results:
    """The best k for each query, leaving out the query's ``own`` id if there are such."""
    count = len(by_shard[0])
    pool = joined(
        [Results(np.diff(n.offsets), n.id_column, n._scores, n._stderr) for n in by_shard]
    )
    query = np.repeat(np.tile(np.arange(count), len(by_shard)), pool.counts)
    order = best_first(pool.scores, pool.ids.keys)
    if own is not None:
        order = order[pool.ids.keys[order] != own.keys[query[order]]]
    order = order[np.argsort(query[order], kind="stable")]
    counts = np.bincount(query[order], minlength=count)
    if k is not None and k < len(order):
        order = order[np.arange(len(order)) - offsets_of(counts)[query[order]] < k]
        counts = np.minimum(counts, k)
    return Results(counts, pool.ids[order], pool.scores[order], pool.stderr[order])


def joined(parts: Sequence[Results]) -> Results:
    """Results end to end."""
    return Results(
        np.concatenate([np.empty(0, np.int64), *(part.counts for part in parts)]),
        Ids.concatenate([part.ids for part in parts]),
        np.concatenate([np.empty(0), *(part.scores for part in parts)]),
        np.concatenate([np.empty(0), *(part.stderr for part in parts)]),
    )
