"""Batch forms of ``keys.key_of``, and the removal of repeats within sets.

Positions are unsigned throughout: Numba then drops its test for negative indices, which lets LLVM
merge byte loads. All hash arithmetic is uint64, since mixing it with int64 would give a float.
"""

from typing import Any

import numpy as np
from numpy import uint64 as u64
from numpy.typing import NDArray

from privann.sets.keys import mix64
from privann.support.jit import helper, kernel

mix = helper(mix64)

_P1 = u64(0x9E3779B185EBCA87)
_P2 = u64(0xC2B2AE3D27D4EB4F)
_P3 = u64(0x165667B19E3779F9)
_P4 = u64(0x85EBCA77C2B2AE63)
_P5 = u64(0x27D4EB2F165667C5)


@helper
def _rotate(x: u64, bits: int) -> u64:
    return (x << u64(bits)) | (x >> u64(64 - bits))


@helper
def _little_endian(data: NDArray[np.uint8], at: u64, size: int) -> u64:
    word = u64(0)
    for byte in range(size):
        word |= u64(data[at + u64(byte)]) << u64(8 * byte)
    return word


@helper
def _round(state: u64, word: u64) -> u64:
    return _rotate(state + word * _P2, 31) * _P1


@helper
def _xxh64_stripes(data: NDArray[np.uint8], at: u64, stop: u64) -> u64:
    a, b, c, d = _P1 + _P2, _P2, u64(0), u64(0) - _P1
    while at + u64(32) <= stop:
        a = _round(a, _little_endian(data, at, 8))
        b = _round(b, _little_endian(data, at + u64(8), 8))
        c = _round(c, _little_endian(data, at + u64(16), 8))
        d = _round(d, _little_endian(data, at + u64(24), 8))
        at += u64(32)
    state = _rotate(a, 1) + _rotate(b, 7) + _rotate(c, 12) + _rotate(d, 18)
    for lane in (a, b, c, d):
        state = (state ^ _round(u64(0), lane)) * _P1 + _P4
    return state


@helper
def _xxh64(data: NDArray[np.uint8], at: u64, stop: u64) -> u64:
    """XXH64 with seed 0. The xxhash package has no batch call; the tests compare the two."""
    size = stop - at
    state = (_xxh64_stripes(data, at, stop) if size >= u64(32) else _P5) + size
    at = stop - (size & u64(31))
    while at + u64(8) <= stop:
        state = _rotate(state ^ _round(u64(0), _little_endian(data, at, 8)), 27) * _P1 + _P4
        at += u64(8)
    if at + u64(4) <= stop:
        state = _rotate(state ^ (_little_endian(data, at, 4) * _P1), 23) * _P2 + _P3
        at += u64(4)
    while at < stop:
        state = _rotate(state ^ (u64(data[at]) * _P5), 11) * _P1
        at += u64(1)
    state = (state ^ (state >> u64(33))) * _P2
    state = (state ^ (state >> u64(29))) * _P3
    return state ^ (state >> u64(32))


@helper
def _decimal(data: NDArray[np.uint8], at: u64, stop: u64) -> tuple[Any, u64]:
    """Whether the bytes are the one spelling of a 64-bit integer, and its two's complement."""
    negative = at < stop and data[at] == ord("-")
    at += u64(negative)
    digits = stop - at
    if digits == 0 or digits > 19 or (data[at] == ord("0") and (negative or digits > 1)):
        return False, u64(0)
    value = u64(0)
    while at < stop:
        digit = u64(data[at]) - u64(ord("0"))
        if digit > u64(9):
            return False, u64(0)
        value = value * u64(10) + digit
        at += u64(1)
    return value < u64(1 << 63) + u64(negative), u64(0) - value if negative else value


@kernel
def text_keys(data: NDArray[np.uint8], offsets: NDArray[np.int64], gap: int) -> NDArray[np.int64]:
    """The keys of texts that are in NFC: text i is ``data[offsets[i] : offsets[i + 1] - gap]``."""
    keys = np.empty(len(offsets) - 1, np.int64)
    for i in range(len(keys)):
        start, stop = u64(offsets[i]), u64(offsets[i + 1] - gap)
        is_integer, value = _decimal(data, start, stop)
        keys[i] = np.int64(value if is_integer else _xxh64(data, start, stop))
    return keys


@kernel
def joined_text_keys(data: NDArray[np.uint8], max_bytes: int, keys: NDArray[np.int64]) -> bool:
    """Fill ``keys`` from texts that each end in NUL. False if their number or a length is wrong."""
    offsets, count = np.zeros(len(keys) + 2, np.int64), 0
    for at in range(len(data)):
        offsets[u64(min(count, len(keys)) + 1)] = at + 1
        count += data[at] == 0
    longest = 0
    for i in range(len(keys)):
        longest = max(longest, offsets[i + 1] - offsets[i] - 1)
    if count != len(keys) or longest > max_bytes:
        return False
    found = text_keys(data, offsets[:-1], 1)
    for i in range(len(keys)):
        keys[i] = found[i]
    return True


@helper
def _ascends(keys: NDArray[Any]) -> bool:
    falls = 0
    for i in range(len(keys) - 1):
        falls += keys[u64(i)] >= keys[u64(i + 1)]
    return falls == 0


@kernel
def all_ascend(offsets: NDArray[np.int64], keys: NDArray[Any]) -> bool:
    """Whether every set's keys are strictly increasing, and so distinct."""
    ascending = True
    for row in range(len(offsets) - 1):
        ascending &= _ascends(keys[offsets[row] : offsets[row + 1]])
    return ascending


@kernel
def drop_repeats(offsets: NDArray[np.int64], keys: NDArray[np.int64]) -> NDArray[np.int64]:
    """Move each set's distinct keys to the front of ``keys``, in order; return the new offsets."""
    kept = np.zeros_like(offsets)
    largest = 0
    for row in range(len(offsets) - 1):
        largest = max(largest, offsets[row + 1] - offsets[row])
    slots = 4096  # mostly empty for ordinary sets, so that probing rarely branches
    while slots < 2 * largest:
        slots *= 2
    # A slot holds a position in the output. Positions before this set's start count as empty.
    table = np.full(slots, -1, np.int64)
    end = 0
    for row in range(len(offsets) - 1):
        start = end
        for i in range(offsets[row], offsets[row + 1]):
            key = keys[u64(i)]
            slot = mix(u64(key)) & u64(slots - 1)
            while table[slot] >= start and keys[u64(table[slot])] != key:
                slot = (slot + u64(1)) & u64(slots - 1)
            if table[slot] < start:
                table[slot] = end
                keys[u64(end)] = key
                end += 1
        kept[row + 1] = end
    return kept
