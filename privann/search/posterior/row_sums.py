"""Products of a sparse matrix of bits with a dense table, 64 columns at a time, as vector code.

Numba's own vectoriser would keep the 64 sums in memory; here they stay in registers. The
intrinsics take ``(table, positions, start, stop, values, column)``: a C-contiguous float32 table of
64 columns, the rows ``positions[start:stop]`` of it, and ``values[column : column + 64]``.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from privann.search.engines.simd import INT32
from privann.support.byte_vectors import lowest_bit
from privann.support.jit import helper

Array = NDArray[Any]

COLUMNS = 64

_ROW = ir.VectorType(ir.FloatType(), COLUMNS)
_WORDS = ir.VectorType(INT32, COLUMNS)


@helper
def scratch(size: int) -> Array:
    """Zeros that start on a cache line, across which a vector store takes twice as long."""
    space = np.zeros(size + 16, np.float32)
    start = (-np.int64(space.ctypes.data) % 64) // 4
    return space[start : start + size]


@helper
def list_ones(words: Array, positions: Array, count: int) -> int:
    """Append the positions of the set bits after the first ``count``, and give the new count."""
    for word in range(len(words)):
        left = words[word]
        while left:
            positions[np.uint64(count)] = 64 * word + lowest_bit(left)
            left &= left - np.uint64(1)
            count += 1
    return count


@intrinsic
def sum_rows(
    typing: Any, table: Any, positions: Any, start: Any, stop: Any, values: Any, column: Any
) -> Any:
    """Add the rows to the values."""

    def visit(builder: Any, row: Any, held: Any) -> None:
        builder.store(builder.fadd(builder.load(held), builder.load(row, align=4)), held)

    signature = types.void(table, positions, types.int64, types.int64, values, types.int64)
    return signature, _over_rows(visit)


@intrinsic
def add_to_rows(
    typing: Any, table: Any, positions: Any, start: Any, stop: Any, values: Any, column: Any
) -> Any:
    """Add the values to each of the rows."""

    def visit(builder: Any, row: Any, held: Any) -> None:
        builder.store(builder.fadd(builder.load(held), builder.load(row, align=4)), row, align=4)

    signature = types.void(table, positions, types.int64, types.int64, values, types.int64)
    return signature, _over_rows(visit)


@intrinsic
def sum_halves(
    typing: Any, table: Any, positions: Any, start: Any, stop: Any, values: Any, column: Any
) -> Any:
    """For two tables in one, each value as the upper half of its float32 (bfloat16).

    Adds the upper halves of the rows to 64 values, and the lower halves to the next 64.
    """

    def visit(builder: Any, row: Any, held: Any) -> None:
        words = builder.bitcast(builder.load(row, align=4), _WORDS)
        upper = builder.and_(words, _WORDS([0xFFFF0000] * COLUMNS))
        lower = builder.shl(words, _WORDS([16] * COLUMNS))
        order = ir.VectorType(INT32, 2 * COLUMNS)(list(range(2 * COLUMNS)))
        sums = builder.load(held)
        both = builder.bitcast(builder.shuffle_vector(upper, lower, order), sums.type)
        builder.store(builder.fadd(sums, both), held)

    signature = types.void(table, positions, types.int64, types.int64, values, types.int64)
    return signature, _over_rows(visit, 2 * COLUMNS)


def _over_rows(visit: Callable[[Any, Any, Any], None], width: int = COLUMNS) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        table, positions, values = (
            context.make_array(signature.args[i])(context, builder, args[i]).data for i in (0, 1, 4)
        )
        start, stop, column = args[2], args[3], args[5]
        rows = builder.bitcast(table, _ROW.as_pointer())
        held_type = ir.VectorType(ir.FloatType(), width)
        place = builder.bitcast(builder.gep(values, [column]), held_type.as_pointer())
        held = cgutils.alloca_once_value(builder, builder.load(place, align=4))
        with cgutils.for_range(builder, stop, start) as loop:
            position = builder.zext(builder.load(builder.gep(positions, [loop.index])), stop.type)
            visit(builder, builder.gep(rows, [position]), held)
        builder.store(builder.load(held), place, align=4)
        return context.get_dummy_value()

    return generate
