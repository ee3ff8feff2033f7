"""Adding up the columns of a bit-sliced tile, as LLVM vector code.

A tile has one bit of each of its rows in every column. Sums are held the same way, as *planes*:
plane i has bit i of every row's sum. A carry-save adder takes two more columns into a plane with
two logical operations, whatever the number of rows in a register (Harley and Seal's method).
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from privann.search.engines.simd import INT32, INT64, lanes_of, prefetch, spread
from privann.support.jit import targets_avx512

WORDS = 16  # of one column in one tile
SLOTS = 64 * WORDS  # the rows of a tile
GROUP = 8  # columns are added this many at a time
DEPTHS = (6, 8, 11, 20)  # the numbers of planes that there is code for

_COLUMN = ir.VectorType(INT64, WORDS)
_REGISTER = ir.VectorType(INT64, 8)

# Truth tables for VPTERNLOG.
_ODD = 0x96
_MAJORITY = 0xE8
_CARRY_GIVEN_SUM = 0xD4  # of two addends and the sum, so that the third addend's register is free


class Logic:
    """Functions of three bits. LLVM does not find their one-instruction form by itself."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.builder = builder
        self.ternary = targets_avx512(context)
        # With fewer or narrower registers, the planes fit only for a part of a column at a time.
        self.vector = _COLUMN if self.ternary else ir.VectorType(INT64, 4)

    def add(self, a: Any, b: Any, c: Any) -> tuple[Any, Any]:
        """The sum and the carry."""
        if self.ternary:
            total = self._by_table(_ODD, a, b, c)
            return total, self._by_table(_CARRY_GIVEN_SUM, b, c, total)
        builder = self.builder
        odd = builder.xor(b, c)
        return builder.xor(a, odd), builder.or_(builder.and_(b, c), builder.and_(a, odd))

    def majority(self, a: Any, b: Any, c: Any) -> Any:
        if self.ternary:
            return self._by_table(_MAJORITY, a, b, c)
        builder = self.builder
        return builder.or_(builder.and_(b, c), builder.and_(a, builder.or_(b, c)))

    def _by_table(self, table: int, *inputs: Any) -> Any:
        builder, kind = self.builder, ir.FunctionType(_REGISTER, [_REGISTER] * 3 + [INT32])
        name = "llvm.x86.avx512.pternlog.q.512"
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        low, high = (
            builder.call(function, [*(lanes_of(builder, x, half) for x in inputs), INT32(table)])
            for half in (range(8), range(8, WORDS))
        )
        return builder.shuffle_vector(low, high, ir.VectorType(INT32, WORDS)(list(range(WORDS))))


@intrinsic
def sums_reaching(
    typing: Any,
    tiles: Any,
    tile: Any,
    offsets: Any,
    bounds: Any,
    query: Any,
    depth: Any,
    threshold: Any,
    out: Any,
) -> Any:
    """Sum a query's columns of a tile, and mark each word in which a sum reaches ``threshold``.

    ``offsets[bounds[query, i] : bounds[query, i + 1]]`` says where the columns of level i begin, in
    whole groups. Each level weighs twice as much as the next. All sums and ``threshold`` must fit
    in ``depth`` planes, one of ``DEPTHS``. The planes of the words returned are written to ``out``.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        tiles, offsets, bounds, out = (
            context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 2, 3, 7)
        )
        logic, start = Logic(context, builder), _column(builder, tiles, args[1], INT64(0))
        width = builder.extract_value(bounds.shape, 1)
        edges = builder.gep(bounds.data, [builder.mul(args[4], width)])
        levels, step = builder.sub(width, INT64(1)), INT64(logic.vector.count)
        found = cgutils.alloca_once_value(builder, INT64(0))

        done = builder.append_basic_block()
        cases = builder.switch(args[5], done)
        for depth in DEPTHS:
            block = builder.append_basic_block()
            cases.add_case(INT64(depth), block)
            builder.position_at_end(block)
            with cgutils.for_range_slice(builder, INT64(0), INT64(WORDS), step) as (word, _):
                part = builder.gep(start, [word])
                planes = _sum_levels(logic, part, offsets.data, edges, levels, depth)
                words = _words_reaching(logic, planes, args[6])
                with builder.if_then(builder.icmp_unsigned("!=", words, INT64(0)), likely=False):
                    for place, plane in enumerate(planes):
                        target = builder.gep(out.data, [builder.add(word, INT64(place * WORDS))])
                        builder.store(plane, _as(builder, target, logic.vector), align=8)
                    builder.store(builder.or_(builder.load(found), builder.shl(words, word)), found)
            builder.branch(done)
        builder.position_at_end(done)
        return builder.load(found)

    whole = types.int64
    return types.uint64(tiles, whole, offsets, bounds, whole, whole, whole, out), generate


def _sum_levels(
    logic: Logic, part: Any, offsets: Any, edges: Any, levels: Any, depth: int
) -> list[Any]:
    """The planes of the weighted sum, by Horner's rule."""
    builder, zeros = logic.builder, logic.vector(None)
    cells = [cgutils.alloca_once_value(builder, zeros) for _ in range(depth)]

    def current() -> list[Any]:
        return [builder.load(cell) for cell in cells]

    def update(planes: list[Any]) -> None:
        for cell, plane in zip(cells, planes, strict=True):
            builder.store(plane, cell)

    with cgutils.for_range(builder, levels) as level:
        update([zeros, *current()[:-1]])
        edge = builder.gep(edges, [level.index])
        first, last = builder.load(edge), builder.load(builder.gep(edge, [INT64(1)]))
        with cgutils.for_range_slice(builder, first, last, INT64(GROUP)) as (group, _):
            update(_with_group(logic, current(), part, builder.gep(offsets, [group])))
    return current()


def _with_group(logic: Logic, planes: list[Any], part: Any, offsets: Any) -> list[Any]:
    """The planes after adding the group of columns at ``offsets``."""
    builder = logic.builder

    def carry_into(place: int, first: int) -> Any:
        """Add 2^place columns to the planes below ``place``, and return what they cannot hold."""
        if not place:
            offset = builder.zext(builder.load(builder.gep(offsets, [INT64(first)])), INT64)
            return builder.load(_as(builder, builder.gep(part, [offset]), logic.vector), align=32)
        halves = [carry_into(place - 1, start) for start in (first, first + 2 ** (place - 1))]
        planes[place - 1], carry = logic.add(planes[place - 1], *halves)
        return carry

    lowest = GROUP.bit_length() - 1
    carry = carry_into(lowest, 0)
    for place in range(lowest, len(planes)):
        planes[place], carry = builder.xor(planes[place], carry), builder.and_(planes[place], carry)
    return planes


def _words_reaching(logic: Logic, planes: list[Any], threshold: Any) -> Any:
    """A sum reaches ``threshold`` if adding the two's complement of ``threshold`` to it carries."""
    builder, count = logic.builder, logic.vector.count
    carry = logic.vector([-1] * count)
    for place, plane in enumerate(planes):
        inverse = builder.sub(
            builder.and_(builder.lshr(threshold, INT64(place)), INT64(1)), INT64(1)
        )
        carry = logic.majority(carry, plane, spread(builder, inverse, count))
    flags = builder.icmp_unsigned("!=", carry, logic.vector(None))
    return builder.zext(builder.bitcast(flags, ir.IntType(count)), INT64)


@intrinsic
def prefetch_column(typing: Any, tiles: Any, tile: Any, column: Any) -> Any:
    """Start to bring a column of a tile into the L2 cache."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        tiles = context.make_array(signature.args[0])(context, builder, args[0])
        start = _column(builder, tiles, args[1], args[2])
        for word in range(0, WORDS, 8):
            prefetch(builder, builder.gep(start, [INT64(word)]), cache=2)
        return context.get_dummy_value()

    return types.void(tiles, types.int64, types.int64), generate


@intrinsic
def exchange(typing: Any, tiles: Any, tile: Any, column: Any, step: Any, mask: Any) -> Any:
    """One step of a transposition: swap the ``mask`` bits of each word in column + ``step`` with
    the bits that lie ``step`` higher in ``column``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        tiles = context.make_array(signature.args[0])(context, builder, args[0])
        first = _as(builder, _column(builder, tiles, args[1], args[2]), _COLUMN)
        second = builder.gep(first, [args[3]])
        a, b = builder.load(first, align=64), builder.load(second, align=64)
        step, mask = spread(builder, args[3], WORDS), spread(builder, args[4], WORDS)
        differing = builder.and_(builder.xor(builder.lshr(a, step), b), mask)
        builder.store(builder.xor(a, builder.shl(differing, step)), first, align=64)
        builder.store(builder.xor(b, differing), second, align=64)
        return context.get_dummy_value()

    return types.void(tiles, types.int64, types.int64, types.int64, types.uint64), generate


def _column(builder: Any, tiles: Any, tile: Any, column: Any) -> Any:
    """The address of a column's first word."""
    number = builder.add(builder.mul(tile, builder.extract_value(tiles.shape, 1)), column)
    return builder.gep(tiles.data, [builder.mul(number, INT64(WORDS))])


def _as(builder: Any, address: Any, vector: Any) -> Any:
    return builder.bitcast(address, vector.as_pointer())
