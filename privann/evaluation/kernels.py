"""The compiled loops of the ground truth and of the attack on MinHash."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from privann.support.jit import kernel

Integers = NDArray[np.integer[Any]]

_CERTAIN_ODDS = 1e250  # short of overflowing
_ROUNDING = 1e-15  # a difference of two sums is known only to this share of them


@kernel
def overlaps(
    query_offsets: Integers,
    query_items: Integers,
    offsets: Integers,
    items: Integers,
    num_items: int,
    rows: NDArray[np.int64],
) -> NDArray[np.int64]:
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


@kernel
def weigh_position(
    odds: NDArray[np.float64],
    likelihoods: NDArray[np.float64],
    items: NDArray[np.int64],
    symbols: NDArray[np.uint8],
    shares: NDArray[np.float64],
    gap: float,
) -> None:
    """Multiply ``odds[item, user]`` by the likelihood ratio of one MinHash position.

    ``items`` are in the order of their hashes, with their ``symbols`` and their ``shares`` of
    holders. ``likelihoods[symbol, user]`` ends with a row for an unknown symbol. Before each item,
    one that is not listed ends the search for the minimum with probability ``gap``.

    The likelihood is a sum over the item at which that search ends. Holding an item ends it there
    at the latest; not holding it scales the terms after it by 1 / (1 − share).
    """
    users, unknown = odds.shape[1], likelihoods[-1]
    endings = np.zeros(len(likelihoods))
    reached = 1.0
    for i in range(len(items)):
        endings[symbols[i]] += reached * (1 - gap) * shares[i]
        endings[-1] += reached * gap
        reached *= (1 - gap) * (1 - shares[i])
    endings[-1] += reached
    total, earlier = np.zeros(users), np.zeros(users)
    for symbol in range(len(endings)):
        for user in range(users):
            total[user] += endings[symbol] * likelihoods[symbol, user]

    reached = 1.0
    for i in range(len(items)):
        own, row = likelihoods[symbols[i]], odds[items[i]]
        share, scale = shares[i], 1 / (1 - shares[i])
        unlisted = reached * gap
        reached -= unlisted
        for user in range(users):
            before = earlier[user] + unlisted * unknown[user]
            earlier[user] = before + reached * share * own[user]
            later = max(total[user] - earlier[user], _ROUNDING * total[user])
            ratio = (before + reached * own[user]) / (before + scale * later)
            row[user] = min(row[user] * ratio, _CERTAIN_ODDS)
        reached *= 1 - share
