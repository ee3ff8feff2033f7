"""Hamming distances to 64 rows as they lie, for so few queries that tiles would not pay."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from privann.search.engines.simd import INT32, INT64, TILE, at_most, call, prefetch, spread

_EIGHT = ir.VectorType(INT64, 8)
_AHEAD = 512  # words: far enough that memory has answered by the time they are needed


@intrinsic
def hamming_in_place(
    typing: Any, codes: Any, first: Any, queries: Any, query: Any, limit: Any, out: Any
) -> Any:
    """As ``simd.hamming_within``, for the rows from ``first``. It always fills ``out``.

    It reads whole groups of 8 words. So 7 more must follow the last row, and each query must be
    repeated for 7 more.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        codes, queries, out = (
            context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 2, 5)
        )
        width, stride = (builder.extract_value(array.shape, 1) for array in (codes, queries))
        rows = builder.gep(codes.data, [builder.mul(args[1], width)])
        query = builder.gep(queries.data, [builder.mul(args[3], stride)])

        done = builder.append_basic_block()
        cases = builder.switch(width, builder.append_basic_block())
        for narrow in (1, 2, 4, None):
            block = builder.append_basic_block() if narrow else cases.default
            if narrow:
                cases.add_case(INT64(narrow), block)
            builder.position_at_end(block)
            with _steps_of_eight(builder, INT64(TILE)) as row:
                eight_rows = builder.gep(rows, [builder.mul(row, width)])
                if narrow:  # a register holds whole rows
                    starts = (builder.gep(eight_rows, [INT64(8 * n)]) for n in range(narrow))
                    counts = [_differences(builder, start, query) for start in starts]
                else:
                    counts = _counts_by_row(builder, eight_rows, query, width)
                target = builder.bitcast(builder.gep(out.data, [row]), _EIGHT.as_pointer())
                builder.store(_sum_runs(builder, counts), target, align=8)
            builder.branch(done)
        builder.position_at_end(done)
        return at_most(builder, _load(builder, out.data, ir.VectorType(INT64, TILE)), args[4])

    return types.uint64(codes, types.int64, queries, types.int64, types.int64, out), generate


def _counts_by_row(builder: Any, rows: Any, query: Any, width: Any) -> list[Any]:
    """For each of eight rows, eight partial sums of its distance."""
    sums = [cgutils.alloca_once_value(builder, _EIGHT(None)) for _ in range(8)]
    with _steps_of_eight(builder, width) as word:
        left = spread(builder, builder.sub(width, word), 8)
        inside = builder.icmp_signed("<", _EIGHT(list(range(8))), left)
        for number, total in enumerate(sums):
            words = builder.gep(rows, [builder.add(builder.mul(INT64(number), width), word)])
            counts = _differences(builder, words, builder.gep(query, [word]))
            counts = builder.select(inside, counts, _EIGHT(None))
            builder.store(builder.add(builder.load(total), counts), total)
    return [builder.load(total) for total in sums]


def _differences(builder: Any, words: Any, query: Any) -> Any:
    """The differing bits of each of eight words."""
    prefetch(builder, builder.gep(words, [INT64(_AHEAD)]), cache=1)
    differing = builder.xor(_load(builder, words), _load(builder, query))
    return call(builder, "llvm.ctpop.v8i64", differing)


def _sum_runs(builder: Any, vectors: list[Any]) -> Any:
    """Take the vectors' lanes as eight equal runs, and sum each."""
    evens, odds = (ir.VectorType(INT32, 8)(list(range(start, 16, 2))) for start in (0, 1))
    while len(vectors) > 1:
        vectors = [
            builder.add(builder.shuffle_vector(a, b, evens), builder.shuffle_vector(a, b, odds))
            for a, b in zip(vectors[::2], vectors[1::2], strict=True)
        ]
    return vectors[0]


def _load(builder: Any, address: Any, kind: Any = _EIGHT) -> Any:
    return builder.load(builder.bitcast(address, kind.as_pointer()), align=8)


@contextmanager
def _steps_of_eight(builder: Any, stop: Any) -> Iterator[Any]:
    with cgutils.for_range_slice(builder, INT64(0), stop, INT64(8)) as (index, _):
        yield index
