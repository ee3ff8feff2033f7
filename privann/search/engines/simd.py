"""Distances from one query to 64 rows at once, as LLVM vector code.

A *tile* holds 64 rows column by column, so that one instruction serves the same column of many
rows. Numba's own vectoriser would keep the 64 running sums in memory; here they stay in registers.
LLVM fits the code to the processor: with VPOPCNTQ where there is one, and with what there is
elsewhere.

Both distances take ``(tiles, tile, queries, query, limit, out)``, with C-contiguous arrays. They
return a bit for each row of ``tiles[tile]`` that lies within ``limit`` of ``queries[query]``. If
there is any, they write all 64 distances to ``out``.
"""

from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

TILE = 64
FAR = 1 << 30  # beyond every distance

INT32, INT64 = ir.IntType(32), ir.IntType(64)


@intrinsic
def popcount(typing: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, _, args: builder.ctpop(args[0])


@intrinsic
def hamming_within(
    typing: Any, tiles: Any, tile: Any, queries: Any, query: Any, limit: Any, out: Any
) -> Any:
    """For uint64 columns, and int64 distances."""

    def add(builder: Any, sums: Any, column: Any, asked: Any) -> Any:
        differing = call(builder, f"llvm.ctpop.v{TILE}i64", builder.xor(column, asked))
        return builder.add(sums, differing)

    signature = types.uint64(tiles, types.int64, queries, types.int64, types.int64, out)
    return signature, _within(add, INT64)


@intrinsic
def squared_gaps_within(
    typing: Any, tiles: Any, tile: Any, queries: Any, query: Any, limit: Any, out: Any
) -> Any:
    """For float32 columns and distances."""

    def add(builder: Any, sums: Any, column: Any, asked: Any) -> Any:
        gap = builder.fsub(column, asked)
        return call(builder, f"llvm.fmuladd.v{TILE}f32", gap, gap, sums)

    signature = types.uint64(tiles, types.int64, queries, types.int64, types.float32, out)
    return signature, _within(add, INT32)


def _within(add: Callable[..., Any], bits: Any) -> Callable[..., Any]:
    """Code that sums ``add`` over the columns. ``bits`` is the integer type as wide as a sum."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        tiles, queries, out = (
            context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 2, 5)
        )
        width, lanes = builder.extract_value(queries.shape, 1), ir.VectorType(args[4].type, TILE)
        columns = builder.bitcast(tiles.data, lanes.as_pointer())
        columns = builder.gep(columns, [builder.mul(args[1], width)])
        query = builder.gep(queries.data, [builder.mul(args[3], width)])

        def with_column(sums: Any, number: Any) -> Any:
            column = builder.load(builder.gep(columns, [number]), align=4)
            asked = spread(builder, builder.load(builder.gep(query, [number])), TILE)
            return add(builder, sums, column, asked)

        sums = cgutils.alloca_once_value(builder, with_column(lanes(None), INT64(0)))
        with cgutils.for_range(builder, width, start=INT64(1)) as loop:
            builder.store(with_column(builder.load(sums), loop.index), sums)

        # Floats that are not negative have the order of their bits.
        distances = builder.bitcast(builder.load(sums), ir.VectorType(bits, TILE))
        limit, mask = builder.bitcast(args[4], bits), cgutils.alloca_once_value(builder, INT64(0))
        near = at_most(builder, _fold_minimum(builder, distances), limit)
        with builder.if_then(builder.icmp_unsigned("!=", near, near.type(0)), likely=False):
            builder.store(
                distances, builder.bitcast(out.data, distances.type.as_pointer()), align=4
            )
            builder.store(at_most(builder, distances, limit), mask)
        return builder.load(mask)

    return generate


def call(builder: Any, name: str, *vectors: Any) -> Any:
    kind = ir.FunctionType(vectors[0].type, [vector.type for vector in vectors])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), vectors)


def lanes_of(builder: Any, vector: Any, chosen: Iterable[int]) -> Any:
    indices = list(chosen)
    return builder.shuffle_vector(vector, vector, ir.VectorType(INT32, len(indices))(indices))


def spread(builder: Any, value: Any, count: int) -> Any:
    single = builder.insert_element(ir.VectorType(value.type, 1)(None), value, INT32(0))
    return lanes_of(builder, single, [0] * count)


def prefetch(builder: Any, address: Any, cache: int) -> None:
    """Ask for a line to be brought into this level of the cache. Any address is harmless."""
    address = builder.bitcast(address, cgutils.voidptr_t)
    kind = ir.FunctionType(ir.VoidType(), [address.type, INT32, INT32, INT32])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [address, INT32(0), INT32(4 - cache), INT32(1)])  # to read, as data


def at_most(builder: Any, vector: Any, limit: Any) -> Any:
    """One bit for each lane."""
    count = vector.type.count
    flags = builder.icmp_signed("<=", vector, spread(builder, limit, count))
    return builder.bitcast(flags, ir.IntType(count))


def _fold_minimum(builder: Any, vector: Any) -> Any:
    """Halve the lanes down to 512 bits. Distances fit in 32, and AVX2 has no 64-bit minimum."""
    while (count := vector.type.count // 2) * vector.type.element.width >= 512:
        halves = [lanes_of(builder, vector, range(start, start + count)) for start in (0, count)]
        narrow = ir.VectorType(INT32, count * vector.type.element.width // 32)
        a, b = (builder.bitcast(half, narrow) for half in halves)
        least = builder.select(builder.icmp_signed("<", a, b), a, b)
        vector = builder.bitcast(least, halves[0].type)
    return vector
