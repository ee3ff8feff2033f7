"""Hamming distances from one query to 64 rows at once.

A *tile* holds 64 rows word by word, so that one vector instruction serves the same word of many
rows. The loop is written as LLVM vector code, because the 64 running sums must stay in registers.
LLVM turns it into VPOPCNTQ where the processor has that, and into whatever it does have elsewhere.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy import uint64 as u64
from numpy.typing import NDArray

from privann.support.jit import helper

TILE = 64

_WORD = ir.IntType(64)
_LANE_INDEX = ir.IntType(32)
_TILE_WORDS = ir.VectorType(_WORD, TILE)


@intrinsic
def popcount(typing: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, _, args: builder.ctpop(args[0])


@intrinsic
def lowest_bit(typing: Any, word: Any) -> Any:
    """The position of the lowest set bit."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], cgutils.false_bit)

    return types.int64(types.uint64), generate


def _lanes(builder: Any, vector: Any, chosen: Any) -> Any:
    indices = list(chosen)
    selection = ir.Constant(ir.VectorType(_LANE_INDEX, len(indices)), indices)
    return builder.shuffle_vector(vector, vector, selection)


def _spread(builder: Any, word: Any, count: int) -> Any:
    single = builder.insert_element(ir.VectorType(_WORD, 1)(None), word, _LANE_INDEX(0))
    return _lanes(builder, single, [0] * count)


def _at_most(builder: Any, vector: Any, limit: Any) -> Any:
    """One bit for each lane."""
    count = vector.type.count
    flags = builder.icmp_signed("<=", vector, _spread(builder, limit, count))
    return builder.bitcast(flags, ir.IntType(count))


def _fold_minimum(builder: Any, vector: Any) -> Any:
    """Halve the lanes down to eight, as 32-bit halves: AVX2 has no 64-bit minimum."""
    while (count := vector.type.count // 2) >= 8:
        halves = [_lanes(builder, vector, range(start, start + count)) for start in (0, count)]
        a, b = (builder.bitcast(half, ir.VectorType(_LANE_INDEX, 2 * count)) for half in halves)
        least = builder.select(builder.icmp_signed("<", a, b), a, b)
        vector = builder.bitcast(least, halves[0].type)
    return vector


@intrinsic
def rows_within(
    typing: Any, tiles: Any, tile: Any, queries: Any, query: Any, limit: Any, out: Any
) -> Any:
    """A bit for each row of ``tiles[tile]`` within ``limit`` of ``queries[query]``.

    If there is any, all 64 distances are written to ``out``. The arrays are C-contiguous.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        tiles, queries, out = (
            context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 2, 5)
        )
        words, limit = builder.extract_value(queries.shape, 1), args[4]
        columns = builder.bitcast(tiles.data, _TILE_WORDS.as_pointer())
        columns = builder.gep(columns, [builder.mul(args[1], words)])
        query = builder.gep(queries.data, [builder.mul(args[3], words)])
        count_bits = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_TILE_WORDS, [_TILE_WORDS]), f"llvm.ctpop.v{TILE}i64"
        )

        def differences(word: Any) -> Any:
            column = builder.load(builder.gep(columns, [word]), align=8)
            asked = _spread(builder, builder.load(builder.gep(query, [word])), TILE)
            return builder.call(count_bits, [builder.xor(column, asked)])

        sums = cgutils.alloca_once_value(builder, differences(_WORD(0)))
        with cgutils.for_range(builder, words, start=_WORD(1)) as loop:
            builder.store(builder.add(builder.load(sums), differences(loop.index)), sums)
        distances, mask = builder.load(sums), cgutils.alloca_once_value(builder, _WORD(0))
        near = _at_most(builder, _fold_minimum(builder, distances), limit)
        with builder.if_then(builder.icmp_unsigned("!=", near, near.type(0)), likely=False):
            builder.store(distances, builder.bitcast(out.data, _TILE_WORDS.as_pointer()), align=8)
            builder.store(_at_most(builder, distances, limit), mask)
        return builder.load(mask)

    return types.uint64(tiles, types.int64, queries, types.int64, types.int64, out), generate


@helper
def empty_tiles(words: int) -> NDArray[np.uint64]:
    """As many tiles as fit in the L1 cache beside the queries, aligned to a cache line."""
    size = max(1, 32 // words) * words * TILE
    space = np.zeros(size + 8, np.uint64)
    start = (-np.int64(space.ctypes.data) % 64) // 8
    return space[start : start + size].reshape(-1, words, TILE)


@helper
def lay_out(
    codes: NDArray[np.uint64],
    allowed: NDArray[np.bool_],
    start: int,
    tiles: NDArray[np.uint64],
    valid: NDArray[np.uint64],
) -> None:
    """Fill the tiles with the rows from ``start``, and mark in ``valid`` those that count."""
    for tile in range(len(tiles)):
        first = u64(start + tile * TILE)
        count = max(0, min(TILE, len(codes) - np.int64(first)))
        for word in range(codes.shape[1]):
            for row in range(count):
                tiles[tile, word, row] = codes[first + u64(row), word]
        bits = ~u64(0) >> u64(TILE - count) if count else u64(0)
        if len(allowed):
            bits = u64(0)
            for row in range(count):
                bits |= u64(allowed[first + u64(row)]) << u64(row)
        valid[tile] = bits
