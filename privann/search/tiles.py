"""Laying a block of rows out as tiles for ``simd``, and doing without where that would not pay."""

from typing import Any

import numpy as np
from numpy import uint64 as u64
from numpy.typing import NDArray

from privann.search.simd import TILE, lowest_bit, popcount  # noqa: F401
from privann.support.jit import helper

Array = NDArray[Any]

_BLOCK_BYTES = 1 << 14  # half of the smallest L1 cache; the queries need the rest


@helper
def empty_tiles(vectors: Array) -> Array:
    """Room for a block of ``vectors``, aligned to a cache line."""
    width, size = vectors.shape[1], vectors.itemsize
    cells = max(1, _BLOCK_BYTES // (TILE * width * size)) * width * TILE
    space = np.zeros(cells + 64 // size, vectors.dtype)
    start = (-np.int64(space.ctypes.data) % 64) // size
    return space[start : start + cells].reshape(-1, width, TILE)


@helper
def _transpose(cells: Array, first: int, count: int, width: int, tiles: Array, tile: int) -> None:
    for row in range(count):
        for column in range(width):
            tiles[u64(tile), column, row] = cells[u64((first + row) * width + column)]


@helper
def lay_out(vectors: Array, start: int, tiles: Array) -> None:
    """Fill the tiles with the rows from ``start``."""
    cells, width = vectors.reshape(-1), vectors.shape[1]
    for tile in range(len(tiles)):
        first = start + tile * TILE
        count = min(TILE, len(vectors) - first)
        # A width that the compiler knows becomes vector shuffles.
        if width == 1 and count == TILE:
            _transpose(cells, first, TILE, 1, tiles, tile)
        elif width == 2 and count == TILE:
            _transpose(cells, first, TILE, 2, tiles, tile)
        else:
            _transpose(cells, first, count, width, tiles, tile)


@helper
def mark_valid(rows: int, allowed: Array, start: int, valid: Array) -> None:
    """For each tile from ``start``, a bit for each row that exists and is allowed."""
    for tile in range(len(valid)):
        first = start + tile * TILE
        count = max(0, min(TILE, rows - first))
        bits = ~u64(0) >> u64(TILE - count) if count else u64(0)
        if len(allowed):
            bits = u64(0)
            for row in range(count):
                bits |= u64(allowed[u64(first + row)]) << u64(row)
        valid[tile] = bits


@helper
def worth_tiling(codes: Array, queries: Array) -> bool:
    """A lone query reads each word once, and a wide row fills a vector register by itself."""
    return len(queries) > 1 or codes.shape[1] < 8


@helper
def untiled_hamming_within(
    codes: Array, first: int, queries: Array, q: int, limit: int, out: Array
) -> u64:
    """As ``simd.hamming_within``, for the 64 rows from ``first`` where they lie."""
    hits, width = u64(0), u64(codes.shape[1])
    for lane in range(min(TILE, len(codes) - first)):
        row, total, word = u64(first + lane), 0, u64(0)
        while word + u64(8) <= width:
            for offset in range(8):
                at = word + u64(offset)
                total += popcount(codes[row, at] ^ queries[u64(q), at])
            word += u64(8)
        while word < width:
            total += popcount(codes[row, word] ^ queries[u64(q), word])
            word += u64(1)
        out[lane] = total
        hits |= u64(total <= limit) << u64(lane)
    return hits
