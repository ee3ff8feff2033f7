"""Hashing kernels over flat arrays of item keys.

Numba widens all integer arithmetic to 64 bits. The casts back to uint32 are what lets LLVM use
32-bit lanes, sixteen to an AVX-512 register.
"""

from typing import Any

import numpy as np
from numpy import uint32 as u32
from numpy import uint64 as u64
from numpy.typing import NDArray

from privann.sets.kernels import mix
from privann.support.jit import helper, kernel

_CHUNK = 512  # items scrambled at a time; a multiple of 4


@helper
def _scramble(key: int, salts: NDArray[np.uint64]) -> u64:
    """Two rounds, so that no pattern in the keys reaches the linear hashes below."""
    return mix(mix(u64(np.int64(key)) ^ salts[0]) + salts[1])


@helper
def _reduce(word: u64, size: int) -> u64:
    """A number below ``size``, from the high half of a word."""
    return ((word >> u64(32)) * u64(size)) >> u64(32)


@helper
def _linear(a: u32, b: u32, c: u32, item: u64) -> u32:
    return u32(u32(a * u32(item)) + u32(b * u32(item >> u64(32))) + c)


@helper
def _lower_minima(
    minima: NDArray[np.uint32], coefficients: NDArray[np.uint32], items: NDArray[np.uint64]
) -> None:
    a, b, c = coefficients[0], coefficients[1], coefficients[2]
    last = len(items) - 1
    # Four items share each load of the coefficients. Repeating the last one changes no minimum.
    for i in range(0, len(items), 4):
        w, x = items[i], items[min(i + 1, last)]
        y, z = items[min(i + 2, last)], items[min(i + 3, last)]
        for k in range(len(minima)):
            first = min(_linear(a[k], b[k], c[k], w), _linear(a[k], b[k], c[k], x))
            second = min(_linear(a[k], b[k], c[k], y), _linear(a[k], b[k], c[k], z))
            minima[k] = min(minima[k], min(first, second))


@kernel
def min_hash(
    offsets: NDArray[np.int64],
    keys: NDArray[Any],
    item_salts: NDArray[np.uint64],
    bucket_salts: NDArray[np.uint64],
    coefficients: NDArray[np.uint32],
    buckets: int,
) -> NDArray[np.uint8]:
    """For each set and position, the bucket of the smallest hash of its items."""
    symbols = np.empty((len(offsets) - 1, len(bucket_salts)), np.uint8)
    minima = np.empty(len(bucket_salts), np.uint32)
    items = np.empty(_CHUNK, np.uint64)
    for row in range(len(symbols)):
        minima[:] = 0xFFFFFFFF
        for start in range(offsets[row], offsets[row + 1], _CHUNK):
            count = min(_CHUNK, offsets[row + 1] - start)
            for i in range(count):
                items[i] = _scramble(keys[u64(start) + u64(i)], item_salts)
            _lower_minima(minima, coefficients, items[:count])
        for k in range(len(minima)):
            symbols[row, k] = _reduce(mix(u64(minima[k]) ^ bucket_salts[k]), buckets)
    return symbols


@kernel
def bloom_bits(
    offsets: NDArray[np.int64], keys: NDArray[Any], item_salts: NDArray[np.uint64], num_bits: int
) -> NDArray[np.uint8]:
    """For each set, 1 at every bit that one of its items hashes to."""
    bits = np.zeros((len(offsets) - 1, num_bits), np.uint8)
    for row in range(len(bits)):
        for i in range(offsets[row], offsets[row + 1]):
            bits[row, _reduce(_scramble(keys[u64(i)], item_salts), num_bits)] = 1
    return bits
