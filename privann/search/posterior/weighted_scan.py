"""A scan for the rows whose set bits weigh most under each query's weights."""

import heapq

import numpy as np
from numpy import float32 as f32
from numpy import uint64 as u64

from privann.search.engines.simd import TILE, hamming_within, popcount
from privann.search.engines.tiles import Array, empty_tiles, lay_out
from privann.sets.kernels import mix
from privann.support.jit import helper, kernel

_FAR = 1 << 30


@helper
def _add_distances(
    tiles: Array, rows: Array, row: int, factor: int, out: Array, sums: Array
) -> None:
    """Add ``factor`` times each tiled row's Hamming distance from ``rows[row]`` to ``sums``."""
    for tile in range(len(tiles)):
        hamming_within(tiles, tile, rows, row, _FAR, out)
        for lane in range(TILE):
            sums[u64(tile * TILE + lane)] += factor * out[lane]


@kernel
def scan_weighted(
    codes: Array,
    keys: Array,
    allowed: Array,
    planes: Array,
    mean_weights: Array,
    query_fills: Array,
    fills: Array,
    depth: int,
) -> tuple[Array, Array]:
    """For each query, ``depth`` rows in no order and their merits. An unfilled place has row −1.

    A merit is the weight of a row's set bits beyond chance, over the two users' sizes together.
    ``planes`` holds four-bit weights (queries × 4 × words). ``allowed`` is empty if all rows are.
    """
    heaps = [[(f32(-np.inf), u64(0), -1)] * depth for _ in range(len(planes))]
    least = np.full(len(planes), -np.inf, f32)
    tiles, distances = empty_tiles(codes), np.empty(TILE, np.int64)
    block, flat = len(tiles) * TILE, planes.reshape(-1, codes.shape[1])
    ones, apart = np.empty(block, np.int64), np.empty(block, np.int64)
    sizes, merits, nothing = np.empty(block, f32), np.empty(block, f32), np.zeros_like(flat[:1])
    weight_sums = np.zeros(len(planes), np.int64)
    for plane in range(len(flat)):
        for word in flat[plane]:
            weight_sums[plane // 4] += popcount(word) << plane % 4
    for start in range(0, len(codes), block):
        count = min(block, len(codes) - start)
        lay_out(codes, start, tiles)
        ones[:] = 0
        _add_distances(tiles, nothing, 0, 1, distances, ones)
        for lane in range(block):
            sizes[lane] = fills[ones[lane]]
        for query in range(len(planes)):
            # Two vectors share (|x| + |y| − distance) / 2 bits; the four planes weigh 15 in all.
            apart[:] = -weight_sums[query]
            for plane in range(4):
                _add_distances(tiles, flat, 4 * query + plane, 1 << plane, distances, apart)
            mean, size, needed, hits = mean_weights[query], query_fills[query], least[query], 0
            for lane in range(block):
                weight = f32((15 * ones[lane] - apart[lane]) >> 1)
                merits[lane] = (weight - mean * f32(ones[lane])) / (size + sizes[lane])
                hits += merits[lane] >= needed
            if not hits:
                continue
            heap = heaps[query]
            for lane in range(count):
                if merits[lane] >= needed and (not len(allowed) or allowed[start + lane]):
                    # The complement, because the smaller hash of an id wins a tie.
                    heapq.heappushpop(
                        heap, (merits[lane], ~mix(u64(keys[start + lane])), start + lane)
                    )
                    needed = heap[0][0]
            least[query] = needed
    rows, found = np.empty((len(planes), depth), np.int64), np.empty((len(planes), depth))
    for query in range(len(planes)):
        for place in range(depth):
            found[query, place], _, rows[query, place] = heaps[query][place]
    return rows, found
