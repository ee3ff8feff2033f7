"""The best rows by a merit of their sums (see ``sum_rows``), found in a bit-sliced segment.

A query reads only the columns that it weighs. A tile's rows have one popcount, or a few, so its
sums are compared with one number, the *need*, while they are still planes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import uint64 as u64

from privann.search.engines.heaps import Heaps, before, replace_worst
from privann.search.engines.inner import borrowing, inner
from privann.search.engines.simd_columns import DEPTHS, SLOTS, WORDS, prefetch_column, sums_reaching
from privann.search.engines.slicing import Columns
from privann.search.engines.sum_rows import Merit
from privann.search.engines.tiles import Array
from privann.search.layout import Segment
from privann.sets.kernels import mix
from privann.support.byte_vectors import lowest_bit

_ALL = u64(2**64 - 1)


def sliced_scan(merit: Merit) -> Callable[..., None]:
    """The scan for one merit, to be called from a kernel. It takes every ``step``-th tile."""
    least_sum, offer = _least_sum(merit), _offer(merit)

    @inner
    def scan(
        segment: Segment,
        keys: Array,
        allowed: Array,
        columns: Columns,
        rule: Any,
        heaps: Heaps,
        offset: int,
        step: int,
    ) -> None:
        tiles, _, first_runs, _, run_ones, _ = segment
        offsets, bounds, totals, depths, used = columns
        costs, queries, count = heaps[0], len(totals), len(tiles)
        needs, run_needs = np.zeros(queries, np.int64), np.zeros(SLOTS, np.int64)
        planes = np.zeros((DEPTHS[-1], WORDS), np.uint64)
        fetched = -(-len(used) // queries)
        last_tile, last_ones = count, -1
        # The rare popcounts at both ends are slow to sift. Start between them, to meet them with
        # full heaps.
        for turn in range(count // 2 + offset, count // 2 + count, step):
            tile, next_tile = turn % count, (turn + step) % count
            first, last = first_runs[tile], first_runs[tile + 1] - 1
            continues = tile > last_tile and run_ones[last] == last_ones
            last_tile, last_ones = tile, run_ones[last]
            for q in range(queries):
                for place in range(q * fetched, min((q + 1) * fetched, len(used))):
                    prefetch_column(tiles, next_tile, used[u64(place)])
                lowest = run_needs[0] = needs[q]
                if not continues:
                    lowest = totals[q] + 1
                    for run in range(first, last + 1):
                        need = least_sum(rule, q, run_ones[run], -costs[q, 0], needs[q], totals[q])
                        needs[q] = run_needs[run - first] = need
                        lowest = min(lowest, need)
                if lowest > totals[q]:
                    continue
                words = sums_reaching(tiles, tile, offsets, bounds, q, depths[q], lowest, planes)
                if words:
                    sums = (planes, depths[q], words)
                    needs[q] = offer(segment, keys, allowed, rule, heaps, q, tile, sums, run_needs)

    return scan


def _least_sum(merit: Merit) -> Callable[..., int]:
    @borrowing
    def least_sum(rule: Any, q: int, ones: int, worst: float, guess: int, most: int) -> int:
        """The least sum whose merit reaches ``worst``, or ``most`` + 1. It is near ``guess``."""
        low, high = -1, most + 1  # a sum that fails, and one that does not
        trial, step = min(guess, most), 1
        while high - low > 1:
            if merit(rule, q, ones, trial) >= worst:
                high, trial = trial, trial - step
            else:
                low, trial = trial, trial + step
            step = min(2 * step, most)
            if not low < trial < high:
                trial = (low + high) >> 1
        return high

    return least_sum


def _offer(merit: Merit) -> Callable[..., int]:
    @borrowing
    def offer(
        segment: Segment,
        keys: Array,
        allowed: Array,
        rule: Any,
        heaps: Heaps,
        q: int,
        tile: int,
        sums: tuple[Array, int, u64],
        run_needs: Array,
    ) -> int:
        """Offer the heap each row of a tile that meets its run's need. Return the last run's need.

        A row that is turned down raises the need. That goes for one that only loses a tie too, as
        the rows behind it have later hashes still. So masses of equal scores cost nothing.
        """
        _, rows, first_runs, run_starts, run_ones, tie_shift = segment
        costs, ties, found = heaps
        planes, depth, words = sums
        need = 0
        for run in range(first_runs[tile], first_runs[tile + 1]):
            need = run_needs[run - first_runs[tile]]
            start, stop = run_starts[run] - tile * SLOTS, run_starts[run + 1] - tile * SLOTS
            left = words >> u64(start >> 6) << u64(start >> 6)
            while left and 64 * lowest_bit(left) < stop:
                word = lowest_bit(left)
                left &= left - u64(1)
                hits = _reaching(planes, depth, word, need)
                hits &= _ALL << u64(max(start - 64 * word, 0))
                hits &= _ALL >> u64(max(64 * word + 64 - stop, 0))
                while hits:
                    lane = lowest_bit(hits)
                    hits &= hits - u64(1)
                    row = rows[u64(tile * SLOTS + 64 * word + lane)]
                    if row < 0 or (len(allowed) and not allowed[u64(row)]):
                        continue
                    total = _sum_at(planes, depth, word, lane)
                    cost = -merit(rule, q, run_ones[run], total)
                    if cost <= costs[q, 0]:
                        tie = mix(u64(keys[u64(row)]))
                        if before(cost, tie, costs[q, 0], ties[q, 0]):
                            replace_worst(costs, ties, found, q, cost, tie, np.int64(row))
                            continue
                        if not (tie ^ ties[q, 0]) >> u64(tie_shift):
                            continue  # too close for the order of the slots to tell
                    need = total + 1
                    hits &= _reaching(planes, depth, word, need)
        return need

    return offer


@inner
def _reaching(planes: Array, depth: int, word: int, need: int) -> u64:
    """A bit for each of a word's 64 sums that is at least ``need``."""
    carry = u64(0) if need >> depth else _ALL
    for place in range(depth if carry else 0):
        plane, inverse = planes[place, u64(word)], u64((need >> place & 1) - 1)
        carry = (carry & plane) | (inverse & (carry | plane))
    return carry


@inner
def _sum_at(planes: Array, depth: int, word: int, lane: int) -> int:
    total = 0
    for place in range(depth - 1, -1, -1):  # in this form LLVM does not vectorise so short a loop
        total = 2 * total + int(np.int64(planes[u64(place), u64(word)] >> u64(lane) & u64(1)))
    return total
