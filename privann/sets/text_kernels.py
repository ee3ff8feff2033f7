"""Batch forms of ``keys.key_of``, over UTF-8 that lies end to end.

Positions are unsigned throughout: Numba then drops its test for negative indices, which lets LLVM
merge byte loads. All hash arithmetic is uint64, since mixing it with int64 would give a float.
"""

from typing import Any, TypeAlias

import numba
import numpy as np
from numpy import uint64 as u64
from numpy.typing import NDArray

from privann.support.byte_vectors import MASK_BYTES, equal_mask, pointer_to, trailing_zeros
from privann.support.jit import kernel

Bytes: TypeAlias = Any  # a pointer to uint8

_inlined = numba.njit(forceinline=True, error_model="numpy")  # a call costs a quarter of a hash

_P1 = u64(0x9E3779B185EBCA87)
_P2 = u64(0xC2B2AE3D27D4EB4F)
_P3 = u64(0x165667B19E3779F9)
_P4 = u64(0x85EBCA77C2B2AE63)
_P5 = u64(0x27D4EB2F165667C5)


@_inlined
def _rotate(x: u64, bits: int) -> u64:
    return (x << u64(bits)) | (x >> u64(64 - bits))


@_inlined
def _little_endian(data: Bytes, at: u64, size: int) -> u64:
    word = u64(0)
    for byte in range(size):
        word |= u64(data[at + u64(byte)]) << u64(8 * byte)
    return word


@_inlined
def _round(state: u64, word: u64) -> u64:
    return _rotate(state + word * _P2, 31) * _P1


@_inlined
def _xxh64_stripes(data: Bytes, at: u64, stop: u64) -> u64:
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


@_inlined
def _xxh64(data: Bytes, at: u64, stop: u64) -> u64:
    """XXH64 with seed 0. The xxhash package has no batch call; the tests compare the two."""
    size = stop - at
    state = (_xxh64_stripes(data, at, stop) if size >= u64(32) else _P5) + size
    at = stop - (size & u64(31))
    # At most three words and three bytes are left. Told so, LLVM unrolls no further.
    for _ in range(3):
        if at + u64(8) > stop:
            break
        state = _rotate(state ^ _round(u64(0), _little_endian(data, at, 8)), 27) * _P1 + _P4
        at += u64(8)
    if at + u64(4) <= stop:
        state = _rotate(state ^ (_little_endian(data, at, 4) * _P1), 23) * _P2 + _P3
        at += u64(4)
    for _ in range(3):
        if at == stop:
            break
        state = _rotate(state ^ (u64(data[at]) * _P5), 11) * _P1
        at += u64(1)
    state = (state ^ (state >> u64(33))) * _P2
    state = (state ^ (state >> u64(29))) * _P3
    return state ^ (state >> u64(32))


@_inlined
def _decimal(data: Bytes, at: u64, stop: u64) -> tuple[Any, u64]:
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


@_inlined
def _key(data: Bytes, start: u64, stop: u64) -> np.int64:
    is_integer, value = _decimal(data, start, stop)
    return np.int64(value if is_integer else _xxh64(data, start, stop))


@kernel
def text_keys(data: NDArray[np.uint8], offsets: NDArray[Any], gap: int) -> NDArray[np.int64]:
    """The keys of texts that are in NFC: text i is ``data[offsets[i] : offsets[i + 1] - gap]``."""
    text = pointer_to(data)
    keys = np.empty(len(offsets) - 1, np.int64)
    for i in range(len(keys)):
        keys[i] = _key(text, u64(offsets[i]), u64(offsets[i + 1] - gap))
    return keys


@kernel
def joined_text_keys(data: NDArray[np.uint8], max_bytes: int, keys: NDArray[np.int64]) -> bool:
    """Fill ``keys`` from texts that each end in NUL. False if their number or a length is wrong."""
    text = pointer_to(data)
    start = count = 0
    for at in range(0, len(data), MASK_BYTES):
        ends = equal_mask(text, at, len(data), 0)
        while ends:
            stop = at + trailing_zeros(ends)
            if count == len(keys) or stop - start > max_bytes:
                return False
            keys[u64(count)] = _key(text, u64(start), u64(stop))
            start = stop + 1
            count += 1
            ends &= ends - u64(1)
    return count == len(keys)
