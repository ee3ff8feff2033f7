"""Exact scans over a run of rows. Each returns, for every query, its best k rows in no order.

All take the same first arguments: the rows' vectors, id keys and marks (empty if all are allowed),
the queries, and k. A place that no row fills is −1.
"""

from typing import Any

import numpy as np
from numpy import uint64 as u64

from privann.schemes import overlaps
from privann.search.engines.simd import (
    TILE,
    hamming_within,
    lowest_bit,
    squared_gaps_within,
)
from privann.search.engines.simd_in_place import hamming_in_place
from privann.search.engines.tiles import (
    Array,
    empty_tiles,
    lay_out,
    mark_valid,
    repeated,
    worth_tiling,
)
from privann.sets.kernels import mix
from privann.support.jit import helper, kernel

_FAR = 1 << 30

_items_behind = helper(overlaps.items_behind)
_union_count = helper(overlaps.union_count)
_jaccard_of_sizes = helper(overlaps.jaccard_of_sizes)


@helper
def _empty_heaps(queries: int, k: int) -> tuple[Array, Array, Array]:
    """For each query, a heap of (cost, tie, row) with the worst on top."""
    shape = (queries, k)
    return np.full(shape, np.inf), np.zeros(shape, np.uint64), np.full(shape, -1, np.int64)


@helper
def _before(cost: float, tie: u64, other_cost: float, other_tie: u64) -> Any:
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
    tiles, few = empty_tiles(codes), repeated(queries)
    block = len(tiles) * TILE
    valid, distances = np.empty(len(tiles), np.uint64), np.zeros(TILE, np.int64)
    # Short codes tie in most blocks. A large batch reads the block's keys in one sweep beforehand,
    # which spares each tie a wait for memory.
    many, block_ties = len(queries) >= 32, np.empty(block, np.uint64)
    for start in range(0, len(codes), block):
        for row in range(min(block, len(codes) - start) if many else 0):
            block_ties[row] = mix(u64(keys[u64(start + row)]))
        tiled = worth_tiling(codes, queries, start + block)
        mark_valid(len(codes), allowed, start, valid)
        if tiled:
            lay_out(codes, start, tiles)
        for q in range(len(queries)):
            limit = int(min(costs[q, 0], _FAR))
            for tile in range(len(tiles)):
                first = start + tile * TILE
                if tiled:
                    hits = hamming_within(tiles, tile, queries, q, limit, distances)
                else:
                    hits = hamming_in_place(codes, first, few, q, limit, distances)
                if not hits:
                    continue
                hits &= valid[tile]
                while hits:
                    lane = lowest_bit(hits)
                    hits &= hits - u64(1)
                    row = first + lane
                    cost = float(distances[u64(lane)])
                    tie = block_ties[u64(row - start)] if many else mix(u64(keys[u64(row)]))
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
    popcounts: Array,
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
    tiles, few = empty_tiles(codes), repeated(queries)
    block = len(tiles) * TILE
    valid, distances = np.empty(len(tiles), np.uint64), np.zeros(TILE, np.int64)
    counts, sizes = np.zeros(block), np.zeros(block)
    for start in range(0, len(codes), block):
        tiled = worth_tiling(codes, queries, start + block)
        mark_valid(len(codes), allowed, start, valid)
        if tiled:
            lay_out(codes, start, tiles)
        for row in range(min(block, len(codes) - start)):
            counts[row] = counts_by_popcount[u64(popcounts[u64(start + row)])]
            sizes[row] = sizes_by_popcount[u64(popcounts[u64(start + row)])]
        for q in range(len(queries)):
            count, size = query_counts[q], query_sizes[q]
            for tile in range(len(tiles)):
                first = start + tile * TILE
                if tiled:
                    hamming_within(tiles, tile, queries, q, _FAR, distances)
                else:
                    hamming_in_place(codes, first, few, q, _FAR, distances)
                needed, hits = -costs[q, 0] - 1e-6, u64(0)
                for lane in range(TILE):
                    union = _union_count(
                        count, counts[u64(tile * TILE + lane)], distances[lane], line
                    )
                    least = _at_most_items_behind(union, num_bits)
                    shared = size + sizes[u64(tile * TILE + lane)] - least
                    hits |= u64(shared >= needed * max(least, floor)) << u64(lane)
                hits = valid[tile] if needed <= -1 else hits & valid[tile]
                while hits:
                    lane = lowest_bit(hits)
                    hits &= hits - u64(1)
                    union = _union_count(
                        count, counts[u64(tile * TILE + lane)], distances[lane], line
                    )
                    union = _items_behind(union, num_bits)
                    cost = -_jaccard_of_sizes(size, sizes[u64(tile * TILE + lane)], union, floor)
                    row = first + lane
                    tie = mix(u64(keys[row]))
                    if _before(cost, tie, costs[q, 0], ties[q, 0]):
                        _replace_worst(costs, ties, rows, q, cost, tie, row)
    return rows


@helper
def _squared_gaps(vectors: Array, row: int, queries: Array, q: int) -> float:
    total = np.int64(0)
    for position in range(vectors.shape[1]):
        gap = np.int64(np.int32(vectors[u64(row), position] - queries[u64(q), position]))
        total += gap * gap
    return float(total)


@kernel
def scan_squared_gaps(vectors: Array, keys: Array, allowed: Array, queries: Array, k: int) -> Array:
    """By squared distance: in float32 to find the few rows that matter, then in exact integers."""
    costs, ties, rows = _empty_heaps(len(queries), k)
    tiles, tiled = empty_tiles(vectors), len(queries) > 2
    valid, distances = np.empty(len(tiles), np.uint64), np.empty(TILE, np.float32)
    rounding = 1 + (vectors.shape[1] + 4) * 2.0**-23  # twice what a float32 sum can be too large by
    for start in range(0, len(vectors), len(tiles) * TILE):
        mark_valid(len(vectors), allowed, start, valid)
        if tiled:
            lay_out(vectors, start, tiles)
        for q in range(len(queries)):
            for tile in range(len(tiles)):
                hits, limit = valid[tile], np.float32(costs[q, 0] * rounding)
                if tiled:
                    hits &= squared_gaps_within(tiles, tile, queries, q, limit, distances)
                while hits:
                    row = start + tile * TILE + lowest_bit(hits)
                    hits &= hits - u64(1)
                    cost, tie = _squared_gaps(vectors, row, queries, q), mix(u64(keys[u64(row)]))
                    if _before(cost, tie, costs[q, 0], ties[q, 0]):
                        _replace_worst(costs, ties, rows, q, cost, tie, row)
    return rows
