"""Turning rows into the columns of a segment, and queries into lists of columns."""

from typing import NamedTuple

import numpy as np
from numpy import uint64 as u64

from privann.search.engines.simd import popcount
from privann.search.engines.simd_columns import DEPTHS, GROUP, SLOTS, WORDS, exchange
from privann.search.engines.tiles import Array
from privann.search.layout import RowNumbers, Segment
from privann.sets.kernels import mix
from privann.support.byte_vectors import lowest_bit
from privann.support.jit import kernel
from privann.support.threads import map_threads, spans

_ALIGNMENT = 128  # bytes: a column is one pair of cache lines
_BYTES_PER_TASK = 1 << 21


class Columns(NamedTuple):
    """Which columns each query of a batch adds up."""

    offsets: Array  # as ``sums_reaching`` takes them
    bounds: Array
    totals: Array  # the greatest sum that each query can have
    depths: Array  # the planes that this sum needs
    used: Array  # the columns that any query reads

    def of(self, some: slice) -> "Columns":
        """The lists of some of the queries."""
        offsets, bounds, totals, depths, used = self
        return Columns(offsets, bounds[some], totals[some], depths[some], used)


def slice_rows(codes: Array, keys: Array, rows: RowNumbers, threads: int) -> Segment:
    """The segment of these rows of ``codes``. It sorts ``rows`` in place, and keeps them."""
    tie_shift, run_starts, run_ones = _sort(codes, keys, rows)
    count, columns = -(-len(rows) // SLOTS), 64 * codes.shape[1] + 1
    space = np.empty(count * columns * WORDS + _ALIGNMENT // 8, np.uint64)
    start = -space.ctypes.data % _ALIGNMENT // 8
    tiles = space[start : start + count * columns * WORDS].reshape(count, columns, WORDS)

    def fill(some: slice) -> None:
        _transpose(codes, rows[some.start * SLOTS : some.stop * SLOTS], tiles[some])

    map_threads(fill, spans(count, _BYTES_PER_TASK // tiles[0].nbytes), threads)
    first_runs = np.searchsorted(run_starts, np.arange(count + 1) * SLOTS).clip(max=len(run_ones))
    return Segment(tiles, rows, first_runs, run_starts, run_ones, tie_shift)


def _sort(codes: Array, keys: Array, rows: RowNumbers) -> tuple[int, Array, Array]:
    """Popcount, the first bits of the tie hash and row fit in one word, which sorts fastest."""
    row_bits = len(codes).bit_length()
    tie_shift = row_bits + (64 * codes.shape[1]).bit_length()
    words = np.empty(len(rows), np.uint64)
    _sort_words(codes, keys, rows, row_bits, tie_shift, words)
    words.sort()
    np.bitwise_and(words, (1 << row_bits) - 1, out=rows, casting="unsafe")
    words >>= 64 + row_bits - tie_shift
    starting = np.ones(len(rows) + 1, bool)
    np.not_equal(words[1:], words[:-1], out=starting[1:-1])
    starting[::SLOTS] = True
    starts = np.flatnonzero(starting)
    return tie_shift, starts, words[starts[:-1]].astype(np.int64)


@kernel
def _sort_words(
    codes: Array, keys: Array, rows: Array, row_bits: int, tie_shift: int, out: Array
) -> None:
    for slot in range(len(rows)):
        row, ones = u64(rows[slot]), 0
        for word in range(codes.shape[1]):
            ones += popcount(codes[row, word])
        tie = mix(u64(keys[row])) >> u64(tie_shift)
        out[slot] = (u64(ones) << u64(64 - tie_shift) | tie) << u64(row_bits) | row


@kernel
def _transpose(codes: Array, rows: Array, tiles: Array) -> None:
    """Copy words in so that each lane holds squares of 64 × 64 bits, and mirror the squares."""
    some = np.empty(WORDS, np.uint64)
    for tile in range(len(tiles)):
        for bit in range(64):
            for lane in range(WORDS):  # spare slots repeat the last row; no run holds them
                some[lane] = rows[u64(min(tile * SLOTS + 64 * lane + bit, len(rows) - 1))]
            for word in range(codes.shape[1]):
                for lane in range(WORDS):
                    tiles[tile, u64(64 * word + bit), lane] = codes[some[lane], word]
        for lane in range(WORDS):
            tiles[tile, -1, lane] = 0
        for square in range(0, 64 * codes.shape[1], 64):
            step, mask = 32, u64(0xFFFFFFFF)
            while step:
                for pair in range(32):
                    exchange(tiles, tile, square + pair + (pair & -step), step, mask)
                step >>= 1
                mask ^= mask << u64(step)


def columns_of(weights: Array) -> Columns:
    """For queries × levels × words of weights' bits, with the heaviest level first."""
    return Columns(*_columns_of(weights))


@kernel
def _columns_of(weights: Array) -> tuple[Array, Array, Array, Array, Array]:
    queries, levels, width = weights.shape
    room = GROUP * queries * levels
    for bits in weights.ravel():
        room += popcount(bits)
    offsets, bounds = np.empty(room, np.uint32), np.empty((queries, levels + 1), np.int64)
    totals, depths = np.empty(queries, np.int64), np.empty(queries, np.int64)
    seen = np.zeros(64 * width, np.bool_)
    at = 0
    for q in range(queries):
        total = 0
        bounds[q, 0] = at
        for level in range(levels):
            total *= 2
            for word in range(width):
                bits = weights[q, level, word]
                while bits:
                    column = 64 * word + lowest_bit(bits)
                    bits &= bits - u64(1)
                    offsets[at] = column * WORDS
                    seen[column] = True
                    at += 1
                    total += 1
            while at % GROUP:
                offsets[at] = 64 * width * WORDS  # the column of zeros
                at += 1
            bounds[q, level + 1] = at
        totals[q] = total
        for depth in DEPTHS:
            depths[q] = depth
            if total < 1 << depth:
                break
    used, count = np.empty(len(seen), np.int64), 0
    for column in range(len(seen)):
        used[count] = column
        count += seen[column]
    return offsets, bounds, totals, depths, used[:count]
