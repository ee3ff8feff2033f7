"""Exact discrete Laplace samples from uniform words, in integer arithmetic alone.

With q = e^−rate and U uniform in [0, 1), the number G of powers q, q², … that lie above U has
P(G ≥ g) = q^g. G with a fair sign, drawn again where that gives −0, has P(k) proportional to q^|k|.
Two steps make this finite, and neither approximates:

- A word gives the sign and u = ⌊2³¹·U⌋, and a table holds ⌊2³¹·q^g⌋ exactly. If u is less than that
  entry then U < q^g, and if it is greater then U > q^g. If the two are equal, which happens to a
  few words in a million, both are extended by 32 bits at a time until they differ.
- The table ends at some q^N. A geometric variable forgets: given G ≥ N, G − N is distributed as G.
  So a word below the whole table counts N, and the next word goes on from there. No tail is cut.
"""

import math
from dataclasses import dataclass
from decimal import Context, Decimal
from fractions import Fraction
from functools import lru_cache

import numpy as np
from numpy import uint64 as u64
from numpy.typing import NDArray

from privann.privacy.source import WORD_VALUES, NoiseSource
from privann.support.jit import kernel

_PREFIX_BITS = 31  # of U in a word; the word's lowest bit is the sign
_GUIDE_SHIFT = 17  # the guide has an entry for each 2¹⁷ prefixes, which is 32 KB in all
_TABLE_SCALES = 8  # the table reaches down to e⁻⁸, or
_LONGEST_TABLE = 1 << 15  # has this many powers
_WORKING_BITS = 128


def floor_of_exp(numerator: int, bits: int) -> int:
    """⌊2^bits · e^−x⌋ for x = numerator / 2³² > 0, exactly.

    Decimal's ``exp`` is correctly rounded, so its result's neighbours enclose the true value. That
    value is irrational, so at some precision they have the same floor.
    """
    exponent = Decimal(f"-{numerator * 5**32}e-32")
    digits = bits // 3 + 2
    while True:
        context = Context(prec=digits, Emin=-999_999, Emax=999_999, traps=[])
        power = context.exp(exponent)
        bounds = context.next_minus(power), context.next_plus(power)
        floors = {math.floor(Fraction(bound) * 2**bits) for bound in bounds}
        if len(floors) == 1:
            return floors.pop()
        digits *= 2


@dataclass(frozen=True)
class Powers:
    """The table for one rate.

    Attributes:
        floors: ⌊2³¹·q^g⌋ for g = 1 … N, strictly falling, and then −1 to end every scan.
        guide: for each run of prefixes, how many entries lie above all of them.
    """

    floors: NDArray[np.int32]
    guide: NDArray[np.uint16]


@lru_cache(maxsize=32)
def powers(rate_numerator: int) -> Powers:
    length = min(-(-_TABLE_SCALES * WORD_VALUES // rate_numerator), _LONGEST_TABLE)
    factor = floor_of_exp(rate_numerator, _WORKING_BITS)
    spare = _WORKING_BITS - _PREFIX_BITS
    low = high = 1 << _WORKING_BITS  # they enclose 2¹²⁸·q^g
    floors = np.full(length + 1, -1, np.int32)
    for g in range(1, length + 1):
        low = low * factor >> _WORKING_BITS
        high = (high * (factor + 1) >> _WORKING_BITS) + 1
        settled = low >> spare == high >> spare
        floors[g - 1] = low >> spare if settled else floor_of_exp(g * rate_numerator, _PREFIX_BITS)
    if not (floors[1:] < floors[:-1]).all():  # a prefix could then equal two entries
        raise ValueError(f"a rate of {rate_numerator} / 2³² is too small for this sampler")
    run_ends = np.arange(1, (1 << _PREFIX_BITS - _GUIDE_SHIFT) + 1) << _GUIDE_SHIFT
    return Powers(floors, np.searchsorted(-floors, -run_ends, "right").astype(np.uint16))


@kernel
def _count_above(
    words: NDArray[np.uint32], floors: NDArray[np.int32], guide: NDArray[np.uint16]
) -> tuple[NDArray[np.uint16], NDArray[np.int32]]:
    """How many entries lie above each word's prefix, and the words that equal the next entry."""
    counts = np.empty(len(words), np.uint16)
    tied = np.empty(len(words), np.int32)
    ties = 0
    for i in range(len(words)):
        prefix = np.int64(words[i] >> 1)
        count = u64(guide[u64(prefix >> _GUIDE_SHIFT)])
        count += u64(floors[count] > prefix)  # mostly the only step, and free of a branch
        if floors[count] >= prefix:
            while floors[count] > prefix:
                count += u64(1)
            if floors[count] == prefix:
                tied[ties] = i
                ties += 1
        counts[i] = count
    return counts, tied[:ties]


def _is_below(prefix: int, numerator: int, source: NoiseSource) -> bool:
    """Whether U < e^(−numerator / 2³²), where both start with the 31 bits of ``prefix``."""
    bits, floor = _PREFIX_BITS, prefix
    while prefix == floor:
        bits += 32
        prefix = prefix << 32 | int(source.words(1)[0])
        floor = floor_of_exp(numerator, bits)
    return prefix < floor


def geometric_counts(
    words: NDArray[np.uint32], rate_numerator: int, source: NoiseSource
) -> NDArray[np.uint16]:
    """G for each word. The table's length stands for "that many, and the next word goes on"."""
    table = powers(rate_numerator)
    counts, tied = _count_above(words, table.floors, table.guide)
    for i in tied:
        power = int(counts[i]) + 1
        counts[i] += _is_below(int(words[i]) >> 1, power * rate_numerator, source)
    return counts


@kernel
def _assemble(
    out: NDArray[np.int64],
    counts: NDArray[np.uint16],
    words: NDArray[np.uint32],
    table_length: int,
    magnitude: int,
) -> tuple[int, int]:
    """Fill as much of ``out`` as the words allow, going on from an unfinished ``magnitude``.

    Returns the number of samples, and the magnitude that is unfinished in turn.
    """
    filled = 0
    for i in range(len(words)):
        magnitude += counts[i]
        if counts[i] == table_length:
            continue
        negative = np.int64(words[i] & 1)
        out[u64(filled)] = magnitude * (1 - 2 * negative)
        filled += int(magnitude >= negative)  # −0 is dropped, or 0 would come under both signs
        magnitude = 0
        if filled == len(out):
            break
    return filled, magnitude


def sample(count: int, rate_numerator: int, source: NoiseSource) -> NDArray[np.int64]:
    """``count`` integers k, with P(k) proportional to e^(−|k| · rate_numerator / 2³²)."""
    table = powers(rate_numerator)
    out = np.empty(count, np.int64)
    # An unfinished sample is carried over. Dropping it would favour short draws: small noise.
    filled = unfinished = 0
    while filled < count:
        missing = count - filled
        words = source.words(min(missing + missing // 128 + 16, 1 << 18))
        counts = geometric_counts(words, rate_numerator, source)
        samples, unfinished = _assemble(
            out[filled:], counts, words, len(table.floors) - 1, unfinished
        )
        filled += samples
    return out


@kernel
def add_on_grid(
    symbols: NDArray[np.uint8], noise: NDArray[np.int64], steps_per_symbol: int, max_steps: int
) -> NDArray[np.float32]:
    """Symbol plus noise in whole grid steps, clamped, and only then as float32, which is exact."""
    values = np.empty(len(symbols), np.float32)
    step = np.float32(1 / steps_per_symbol)  # a power of two
    for i in range(len(symbols)):
        steps = np.int64(symbols[i]) * steps_per_symbol + noise[i]
        values[i] = np.float32(np.int32(min(max(steps, -max_steps), max_steps))) * step
    return values
