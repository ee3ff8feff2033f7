"""Splitting, gathering and comparing the cells of large blocks, eight bytes at a time.

Each kernel gives what a plainer way gives too, and small files never compile them.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy import uint64 as u64
from numpy.typing import NDArray

from privann.support.byte_vectors import MASK_BYTES, equal_mask, lowest_bit, pointer_to
from privann.support.jit import helper, kernel

_NEWLINE = ord("\n")
_WORD = 8

Bytes = NDArray[np.uint8]
Positions = NDArray[np.int64]


def _word_address(builder: Any, data: Any, at: Any) -> Any:
    return builder.bitcast(builder.gep(data, [at]), ir.IntType(8 * _WORD).as_pointer())


@intrinsic
def _word_at(typing: Any, data: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_word_address(builder, *args), align=1)

    return types.uint64(data, types.int64), generate


@intrinsic
def _put_word(typing: Any, data: Any, at: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _word_address(builder, args[0], args[1]), align=1)

    return types.void(data, types.int64, types.uint64), generate


@helper
def _copy(source: Any, start: int, stop: int, source_end: int, target: Any, at: int) -> None:
    """It may overwrite a word more of ``target``, and reads nothing from ``source_end`` on."""
    if stop + _WORD > source_end:
        for step in range(stop - start):
            target[at + step] = source[start + step]
        return
    while start < stop:
        _put_word(target, at, _word_at(source, start))
        start += _WORD
        at += _WORD


@kernel
def split_unquoted(data: Bytes, separator: int) -> tuple[Bytes, Positions, Positions]:
    """The first three results of ``split_cells``, for lines with no quotes. Blanks are kept."""
    source = pointer_to(data)
    most_rows = most_cells = 0
    for byte in data:
        most_rows += byte == _NEWLINE
        most_cells += (byte == _NEWLINE) | (byte == separator)
    text = np.empty(len(data) + _WORD, np.uint8)
    target = pointer_to(text)
    cell_ends = np.zeros(most_cells + 1, np.int64)
    row_ends = np.zeros(most_rows + 2, np.int64)
    start = cells = rows = 0
    for first in range(0, len(data), MASK_BYTES):
        ends = equal_mask(source, first, len(data), _NEWLINE)
        ends |= equal_mask(source, first, len(data), separator)
        while ends:
            stop = first + lowest_bit(ends)
            ends &= ends - u64(1)
            _copy(source, start, stop, len(data), target, start - cells)
            cell_ends[u64(cells + 1)] = stop - cells
            cells += 1
            row_ends[u64(rows + 1)] = cells
            rows += source[stop] == _NEWLINE
            start = stop + 1
    return text, cell_ends, row_ends[: rows + 1]


@kernel
def gathered(data: Bytes, bounds: Positions, cells: Positions) -> tuple[Bytes, Positions]:
    """The bytes of some cells end to end, and their bounds. Cell i starts at ``bounds[i]``."""
    new_bounds = np.zeros(len(cells) + 1, np.int64)
    for i in range(len(cells)):
        cell = u64(cells[i])
        new_bounds[i + 1] = new_bounds[i] + bounds[cell + u64(1)] - bounds[cell]
    text = np.empty(new_bounds[-1] + _WORD, np.uint8)
    source, target = pointer_to(data), pointer_to(text)
    for i in range(len(cells)):
        cell = u64(cells[i])
        _copy(source, bounds[cell], bounds[cell + u64(1)], len(data), target, new_bounds[i])
    return text, new_bounds


@helper
def _same(data: Any, first: int, second: int, size: int) -> bool:
    difference = u64(0)
    if size < _WORD:
        for step in range(size):
            difference |= u64(data[first + step] ^ data[second + step])
        return difference == 0
    for step in range(0, size, _WORD):
        at = min(step, size - _WORD)
        difference |= _word_at(data, first + at) ^ _word_at(data, second + at)
    return difference == 0


@kernel
def runs_of(data: Bytes, bounds: Positions, cells: Positions) -> tuple[Positions, Positions]:
    """Where in ``cells`` each run of equal ones starts, and the run of each cell."""
    source = pointer_to(data)
    heads = np.empty(len(cells), np.int64)
    runs = np.empty(len(cells), np.int64)
    count = last_start = 0
    last_size = -1
    for i in range(len(cells)):
        start = bounds[u64(cells[i])]
        size = bounds[u64(cells[i] + 1)] - start
        heads[u64(count)] = i
        count += size != last_size or not _same(source, last_start, start, size)
        runs[i] = count - 1
        last_start, last_size = start, size
    return heads[:count], runs
