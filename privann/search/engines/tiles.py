"""Laying a block of rows out as tiles for ``simd``, and doing without where that would not pay."""

from typing import Any

import numpy as np
from numpy import uint64 as u64
from numpy.typing import NDArray

from privann.search.engines.simd import TILE
from privann.support.jit import helper

Array = NDArray[Any]

_BLOCK_BYTES = 1 << 14  # half of the smallest L1 cache; the queries need the rest
_FEW_QUERIES = 6


@helper
def empty_tiles(vectors: Array) -> Array:
    """Room for a block of ``vectors``, aligned to a cache line."""
    width, size = vectors.shape[1], vectors.itemsize
    cells = max(1, _BLOCK_BYTES // (TILE * width * size)) * width * TILE
    space = np.zeros(cells + 64 // size, vectors.dtype)
    start = (-np.int64(space.ctypes.data) % 64) // size
    return space[start : start + cells].reshape(-1, width, TILE)


@helper
def lay_out(vectors: Array, start: int, tiles: Array) -> None:
    """Fill the tiles with the rows from ``start``."""
    for tile in range(len(tiles)):
        first = start + tile * TILE
        for row in range(min(TILE, len(vectors) - first)):
            for column in range(vectors.shape[1]):
                tiles[tile, column, row] = vectors[u64(first + row), column]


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
def worth_tiling(codes: Array, queries: Array, stop: int) -> bool:
    """Whether to lay out the block that ends at ``stop``, or to read it in place.

    The last rows must be laid out, because reading in place runs a little past them.
    """
    return len(queries) > _FEW_QUERIES or stop + 8 > len(codes)


@helper
def repeated(queries: Array) -> Array:
    """The first few queries, as ``hamming_in_place`` needs them."""
    width = queries.shape[1]
    words = np.empty((min(len(queries), _FEW_QUERIES), width + 7), np.uint64)
    for q in range(len(words)):
        for word in range(width + 7):
            words[q, word] = queries[q, word % width]
    return words
