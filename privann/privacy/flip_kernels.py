"""The two quick ways of ``RandomizedResponse.flip_bits``: by top bytes, and by gaps."""

import math
from functools import lru_cache

import numpy as np
from numpy import uint64 as u64
from numpy.typing import NDArray

from privann.privacy.laplace_sampler import floor_of_exp, geometric_counts, powers
from privann.privacy.source import WORD_VALUES, NoiseSource
from privann.support.byte_vectors import MASK_BYTES, equal_mask, lowest_bit, pointer_to
from privann.support.jit import kernel


@kernel
def flip_by_top_byte(
    bits: NDArray[np.uint8], tops: NDArray[np.uint8], threshold: int
) -> tuple[NDArray[np.uint8], NDArray[np.int64]]:
    """``bits``, flipped where the top byte is below ``threshold``, and where the two are equal."""
    noisy = np.empty(len(bits), np.uint8)
    for i in range(len(bits)):
        noisy[i] = bits[i] ^ np.uint8(tops[i] < np.uint8(threshold))
    undecided = np.empty(len(tops), np.int32)
    data = pointer_to(tops)
    found = 0
    for at in range(0, len(tops), MASK_BYTES):
        mask = equal_mask(data, at, len(tops), threshold)
        while mask:
            undecided[found] = at + lowest_bit(mask)
            found += 1
            mask &= mask - u64(1)
    return noisy, undecided[:found].astype(np.int64)


@lru_cache(maxsize=32)
def gap_rate(flipping_words: int) -> int:
    """The least n for which 1 − e^(−n / 2³²) is above ``flipping_words`` / 2³²."""
    rate = math.floor(-math.log1p(-flipping_words / WORD_VALUES) * WORD_VALUES) - 1
    while floor_of_exp(rate, 32) >= WORD_VALUES - flipping_words:
        rate += 1
    return rate


def flip_by_gaps(
    bits: NDArray[np.uint8], flipping_words: int, source: NoiseSource
) -> NDArray[np.uint8]:
    """Flip each bit on its own, by drawing how many are kept before each flip.

    Those gaps are exactly geometric. A flip is likelier than asked by less than 2⁻³², which favours
    privacy.
    """
    noisy, at, rate = bits.copy(), 0, gap_rate(flipping_words)
    while at < len(noisy):
        words = source.words(int(1.05 * (len(noisy) - at) * flipping_words / WORD_VALUES) + 16)
        at = _flip_after(
            noisy, at, geometric_counts(words, rate, source), len(powers(rate).floors) - 1
        )
    return noisy


@kernel
def _flip_after(bits: NDArray[np.uint8], at: int, gaps: NDArray[np.uint16], unfinished: int) -> int:
    """Returns the first bit that is not yet decided."""
    for gap in gaps:
        at += gap
        if at >= len(bits):
            break
        if gap != unfinished:
            bits[at] ^= 1
            at += 1
    return at
