"""The compiled loops of the ground truth and of the attack on MinHash."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from privann.support.jit import kernel

_CERTAIN_ODDS = 1e250  # short of overflowing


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

    With R(i) the likelihood given that no item before i is held, holding item i replaces R(i + 1)
    by the likelihood of its symbol, in the cases in which the search gets that far.
    """
    users, unknown = odds.shape[1], likelihoods[-1]
    onward = np.empty((len(items) + 1, users))
    for user in range(users):
        onward[len(items), user] = unknown[user]
    for i in range(len(items) - 1, -1, -1):
        own, later, here, share = likelihoods[symbols[i]], onward[i + 1], onward[i], shares[i]
        for user in range(users):
            listed = share * own[user] + (1 - share) * later[user]
            here[user] = gap * unknown[user] + (1 - gap) * listed

    earlier, reached = np.zeros(users), 1.0
    for i in range(len(items)):
        own, later, row, share = likelihoods[symbols[i]], onward[i + 1], odds[items[i]], shares[i]
        unlisted = reached * gap
        reached -= unlisted
        for user in range(users):
            before = earlier[user] + unlisted * unknown[user]
            ratio = (before + reached * own[user]) / (before + reached * later[user])
            row[user] = min(row[user] * ratio, _CERTAIN_ODDS)
            earlier[user] = before + reached * share * own[user]
        reached *= 1 - share
