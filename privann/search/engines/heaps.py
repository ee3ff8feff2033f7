"""For each query, a heap of the best k (cost, tie, row) so far, with the worst on top."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy import uint64 as u64

from privann.support.jit import Array, helper

Heaps = tuple[Array, Array, Array]


def new_heaps(queries: int, k: int) -> Heaps:
    """Costs, ties and rows. A place that no row has filled holds the row −1."""
    shape = (queries, k)
    return np.full(shape, np.inf), np.zeros(shape, np.uint64), np.full(shape, -1, np.int64)


def merged(shares: Sequence[Heaps]) -> tuple[Array, Array]:
    """The best k rows and their scores, from heaps that the same queries filled with other rows."""
    if len(shares) == 1:
        return shares[0][2], -shares[0][0]
    costs, ties, rows = (np.concatenate(parts, axis=1) for parts in zip(*shares, strict=True))
    best = np.arange(len(rows))[:, None], np.lexsort((ties, costs))[:, : shares[0][0].shape[1]]
    return rows[best], -costs[best]


@helper
def before(cost: float, tie: u64, other_cost: float, other_tie: u64) -> Any:
    return (cost < other_cost) | ((cost == other_cost) & (tie < other_tie))


@helper
def replace_worst(
    costs: Array, ties: Array, rows: Array, q: int, cost: float, tie: u64, row: int
) -> None:
    at, k = u64(0), u64(costs.shape[1])
    while u64(2) * at + u64(1) < k:
        child = u64(2) * at + u64(1)
        right = min(child + u64(1), k - u64(1))
        child += u64(before(costs[q, child], ties[q, child], costs[q, right], ties[q, right]))
        if not before(cost, tie, costs[q, child], ties[q, child]):
            break
        costs[q, at], ties[q, at], rows[q, at] = costs[q, child], ties[q, child], rows[q, child]
        at = child
    costs[q, at], ties[q, at], rows[q, at] = cost, tie, row
