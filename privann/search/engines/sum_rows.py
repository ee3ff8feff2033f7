"""The best rows by a merit of their sums, found by reading the rows as they lie.

A row's *sum* is the weight that a query gives to the row's set bits. ``merit(rule, query, ones,
sum)`` may depend on the row's popcount in any way, but must never fall as the sum rises. So each
popcount has a least sum that can still enter a query's heap, and only integers need comparing.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import uint64 as u64

from privann.search.engines.heaps import Heaps, before, replace_worst
from privann.search.engines.inner import inner
from privann.search.engines.simd import FAR, TILE, hamming_within, popcount
from privann.search.engines.simd_in_place import hamming_in_place
from privann.search.engines.tiles import Array, empty_tiles, lay_out, repeated, worth_tiling
from privann.sets.kernels import mix
from privann.support.byte_vectors import lowest_bit

Merit = Callable[[Any, int, int, int], float]


def row_scan(merit: Merit) -> Callable[..., None]:
    """The scan for one merit, to be called from a kernel."""

    @inner
    def scan(
        codes: Array,
        keys: Array,
        allowed: Array,
        weights: Array,
        rule: Any,
        heaps: Heaps,
        start: int,
        stop: int,
    ) -> None:
        costs, ties, found = heaps
        queries, levels, width = weights.shape
        masks, mask_ones = _masks(weights)
        needs = np.zeros((queries, 64 * width + 1), np.int32)
        tiles, few = empty_tiles(codes), repeated(masks)
        ones, apart = np.empty(TILE, np.int64), np.empty(TILE, np.int64)
        sums = np.empty(TILE, np.int64)
        for first in range(start, stop, TILE):
            tiled = worth_tiling(codes, masks, first + TILE)
            if tiled:
                lay_out(codes, first, tiles[:1])
                hamming_within(tiles, 0, masks, len(mask_ones), FAR, ones)
            else:
                hamming_in_place(codes, first, few, len(mask_ones), FAR, ones)
            for q in range(queries):
                for mask in range(q * levels, (q + 1) * levels):
                    if tiled:
                        hamming_within(tiles, 0, masks, mask, FAR, apart)
                    else:
                        hamming_in_place(codes, first, few, mask, FAR, apart)
                    # Two vectors share (|x| + |y| − distance) / 2 bits. Levels go by Horner's rule.
                    own = mask_ones[u64(mask)]
                    earlier = -1 if mask > q * levels else 0
                    for lane in range(TILE):
                        shared = (own + ones[lane] - apart[lane]) >> 1
                        sums[lane] = (2 * sums[lane] & earlier) + shared
                hits = u64(0)
                for lane in range(TILE):
                    hits |= u64(sums[lane] >= needs[q, u64(ones[lane])]) << u64(lane)
                while hits:
                    lane = lowest_bit(hits)
                    hits &= hits - u64(1)
                    row = first + lane
                    if row >= stop or (len(allowed) and not allowed[row]):
                        continue
                    cost, tie = -merit(rule, q, ones[lane], sums[lane]), mix(u64(keys[row]))
                    if before(cost, tie, costs[q, 0], ties[q, 0]):
                        replace_worst(costs, ties, found, q, cost, tie, row)
                    elif cost > costs[q, 0]:
                        needs[q, ones[lane]] = max(needs[q, ones[lane]], sums[lane] + 1)

    return scan


@inner
def _masks(weights: Array) -> tuple[Array, Array]:
    """Every query's levels and then zeros, whose distance is a popcount; and the levels' own."""
    queries, levels, width = weights.shape
    masks = np.zeros((queries * levels + 1, width), np.uint64)
    ones = np.zeros(queries * levels, np.int64)
    for mask in range(queries * levels):
        for word in range(width):
            masks[mask, word] = weights[mask // levels, mask % levels, word]
            ones[mask] += popcount(masks[mask, word])
    return masks, ones
