"""A scan for the rows whose set bits weigh most under each query's weights."""

import heapq
from typing import Any

import numpy as np
from numpy import float32 as f32
from numpy import uint64 as u64
from numpy.typing import NDArray

from privann.search.simd import popcount
from privann.sets.kernels import mix
from privann.support.jit import helper, kernel

Array = NDArray[Any]

_BLOCK = 256


@helper
def _weigh(block: Array, planes: Array, query: int, totals: Array) -> None:
    """Σ weight × bit for each row of the block, as one popcount for each bit of the weights."""
    totals[:] = 0
    for word in range(len(block)):
        ones, twos = planes[query, 0, word], planes[query, 1, word]
        fours, eights = planes[query, 2, word], planes[query, 3, word]
        for lane in range(_BLOCK):
            bits = block[word, lane]
            low = popcount(bits & ones) + 2 * popcount(bits & twos)
            totals[lane] += low + 4 * (popcount(bits & fours) + 2 * popcount(bits & eights))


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
    # Word by word, so that one vector instruction serves the same word of many rows.
    block, totals = np.zeros((codes.shape[1], _BLOCK), np.uint64), np.empty(_BLOCK, np.int64)
    ones, sizes, merits = np.zeros(_BLOCK, f32), np.ones(_BLOCK, f32), np.empty(_BLOCK, f32)
    for start in range(0, len(codes), _BLOCK):
        count = min(_BLOCK, len(codes) - start)
        for lane in range(count):
            total = 0
            for word in range(codes.shape[1]):
                block[word, lane] = bits = codes[u64(start + lane), word]
                total += popcount(bits)
            ones[lane], sizes[lane] = total, fills[total]
        for query in range(len(planes)):
            _weigh(block, planes, query, totals)
            mean, size, needed, hits = mean_weights[query], query_fills[query], least[query], 0
            for lane in range(_BLOCK):
                merits[lane] = (f32(totals[lane]) - mean * ones[lane]) / (size + sizes[lane])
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
