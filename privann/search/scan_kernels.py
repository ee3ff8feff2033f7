"""Exact scans over a run of rows. Each returns, for every query, its best k rows in no order.

All take the same first arguments: the rows' vectors, id keys and marks (empty if all are allowed),
the queries, and k. A place that no row fills is −1.
"""

from typing import Any

import numpy as np
from numpy import uint64 as u64
from numpy.typing import NDArray

from privann.schemes import rr_bloom
from privann.search.tiles import TILE, empty_tiles, lay_out, lowest_bit, rows_within
from privann.sets.kernels import mix
from privann.support.jit import helper, kernel

Array = NDArray[Any]

_FAR = 1 << 30

_items_behind = helper(rr_bloom.items_behind)
_union_count = helper(rr_bloom.union_count)
_jaccard_of_sizes = helper(rr_bloom.jaccard_of_sizes)


@helper
def _empty_heaps(queries: int, k: int) -> tuple[Array, Array, Array]:
    """For each query, a heap of (cost, tie, row) with the worst on top."""
    shape = (queries, k)
    return np.full(shape, np.inf), np.zeros(shape, np.uint64), np.full(shape, -1, np.int64)


@helper
def _before(cost: float, tie: u64, other_cost: float, other_tie: u64) -> bool:
    return (cost < other_cost) | ((cost == other_cost) & (tie < other_tie))


@helper
def _replace_worst(
    costs: Array, ties: Array, rows: Array, q: int, cost: float, tie: u64, row: int
) -> None:
    at, k = u64(0), u64(costs.shape[1])
    while u64(2) * at + u64(1) < k:
        child = u64(2) * at + u64(1)
        right = min(child + u64(1), k - u64(1))
        child += u64(_before(costs[q, child], ties[q, child], costs[q, right], ties[q, right]))
        if not _before(cost, tie, costs[q, child], ties[q, child]):
            break
        costs[q, at], ties[q, at], rows[q, at] = costs[q, child], ties[q, child], rows[q, child]
        at = child
    costs[q, at], ties[q, at], rows[q, at] = cost, tie, row


@kernel
def scan_hamming(codes: Array, keys: Array, allowed: Array, queries: Array, k: int) -> Array:
    """By Hamming distance. Each block of rows meets all queries while it is in the cache."""
    costs, ties, rows = _empty_heaps(len(queries), k)
    tiles = empty_tiles(codes.shape[1])
    valid, distances = np.empty(len(tiles), np.uint64), np.empty(TILE, np.int64)
    for start in range(0, len(codes), len(tiles) * TILE):
        lay_out(codes, allowed, start, tiles, valid)
        for q in range(len(queries)):
            limit = int(min(costs[q, 0], _FAR))
            for tile in range(len(tiles)):
                hits = rows_within(tiles, tile, queries, q, limit, distances)
                if not hits:
                    continue
                hits &= valid[tile]
                while hits:
                    lane = lowest_bit(hits)
                    hits &= hits - u64(1)
                    row = start + tile * TILE + lane
                    cost, tie = float(distances[u64(lane)]), mix(u64(keys[u64(row)]))
                    if _before(cost, tie, costs[q, 0], ties[q, 0]):
                        _replace_worst(costs, ties, rows, q, cost, tie, row)
                limit = int(min(costs[q, 0], _FAR))
    return rows


@helper
def _at_most_items_behind(count: float, num_bits: int) -> float:
    """A lower bound without a logarithm: a series cut after an odd power holds for either sign."""
    c = min(count, num_bits - 0.5) * (1 / num_bits)
    return num_bits * c * (1 + c * (1 / 2 + c * (1 / 3 + c * (1 / 4 + c * (1 / 5)))))


@kernel
def scan_overlap(
    codes: Array,
    keys: Array,
    allowed: Array,
    queries: Array,
    k: int,
    query_counts: Array,
    counts_by_popcount: Array,
    line: tuple[float, float],
    floor: float,
) -> Array:
    """By RRBloom's estimate, which is computed only for rows that pass a vectorised bound."""
    costs, ties, rows = _empty_heaps(len(queries), k)
    num_bits = len(counts_by_popcount) - 1
    query_sizes = _items_behind(query_counts, num_bits)
    sizes_by_popcount = _items_behind(counts_by_popcount, num_bits)
    tiles = empty_tiles(codes.shape[1])
    valid, distances = np.empty(len(tiles), np.uint64), np.empty(TILE, np.int64)
    counts, sizes = np.empty((len(tiles), TILE)), np.empty((len(tiles), TILE))
    nothing = np.zeros((1, codes.shape[1]), np.uint64)
    for start in range(0, len(codes), len(tiles) * TILE):
        lay_out(codes, allowed, start, tiles, valid)
        for tile in range(len(tiles)):
            rows_within(tiles, tile, nothing, 0, _FAR, distances)
            for lane in range(TILE):
                counts[tile, lane] = counts_by_popcount[u64(distances[lane])]
                sizes[tile, lane] = sizes_by_popcount[u64(distances[lane])]
        for q in range(len(queries)):
            count, size = query_counts[q], query_sizes[q]
            for tile in range(len(tiles)):
                rows_within(tiles, tile, queries, q, _FAR, distances)
                needed, hits = -costs[q, 0] - 1e-6, u64(0)
                for lane in range(TILE):
                    union = _union_count(count, counts[tile, lane], distances[lane], line)
                    least = _at_most_items_behind(union, num_bits)
                    shared = size + sizes[tile, lane] - least
                    hits |= u64(shared >= needed * max(least, floor)) << u64(lane)
                hits = valid[tile] if needed <= -1 else hits & valid[tile]
                while hits:
                    lane = lowest_bit(hits)
                    hits &= hits - u64(1)
                    union = _union_count(count, counts[tile, lane], distances[lane], line)
                    union = _items_behind(union, num_bits)
                    cost = -_jaccard_of_sizes(size, sizes[tile, lane], union, floor)
                    row = start + tile * TILE + lane
                    tie = mix(u64(keys[row]))
                    if _before(cost, tie, costs[q, 0], ties[q, 0]):
                        _replace_worst(costs, ties, rows, q, cost, tie, row)
    return rows


@kernel
def scan_squared_gaps(vectors: Array, keys: Array, allowed: Array, queries: Array, k: int) -> Array:
    """By squared distance, which for whole grid steps is an exact integer."""
    costs, ties, rows = _empty_heaps(len(queries), k)
    for row in range(len(vectors)):
        if len(allowed) and not allowed[row]:
            continue
        tie = mix(u64(keys[row]))
        for q in range(len(queries)):
            total = 0
            for position in range(vectors.shape[1]):
                gap = np.int64(np.int32(vectors[row, position] - queries[q, position]))
                total += gap * gap
            if _before(float(total), tie, costs[q, 0], ties[q, 0]):
                _replace_worst(costs, ties, rows, q, float(total), tie, row)
    return rows
