"""The compiled comparisons of ``RandomizedResponse.flip_bits``."""

import numpy as np
from numpy import uint64 as u64
from numpy.typing import NDArray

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
