"""Exact discrete Laplace samples from uniform words, in integer arithmetic alone.

The method is that of Canonne, Kamath and Steinke, "The Discrete Gaussian for Differential Privacy"
(2020), with the rate's denominator fixed at 2³². Functions take the position of the next unused
word and return the new one; a position past the end means that the words ran out.
"""

import numpy as np
from numpy.typing import NDArray

from privann.privacy.source import WORD_VALUES, NoiseSource
from privann.support.jit import helper, kernel

_WORDS_PER_SAMPLE = 9  # a little above the average


@helper
def _one_in(n: int, words: NDArray[np.uint32], at: int) -> tuple[bool, int]:
    """True with probability exactly 1/n: words beyond the last whole multiple of n are redrawn."""
    share = WORD_VALUES // n
    while at < len(words) and words[at] >= share * n:
        at += 1
    return at < len(words) and words[at] < share, at + 1


@helper
def _exp_minus(numerator: int, words: NDArray[np.uint32], at: int) -> tuple[bool, int]:
    """True with probability e^−γ, for γ = numerator / 2³² ≤ 1.

    Run trials that succeed with probability γ/1, γ/2, …; the first failure is at an odd trial with
    probability 1 − γ + γ²/2! − …
    """
    trial, success = 0, True
    while success:
        trial += 1
        if numerator < WORD_VALUES:
            success = at < len(words) and words[at] < numerator
            at += 1
        if success and trial > 1:
            success, at = _one_in(trial, words, at)
    return trial % 2 == 1, at


@helper
def _geometric(words: NDArray[np.uint32], at: int) -> tuple[int, int]:
    """x ≥ 0 with probability proportional to e^(−x / 2³²): its low word, then its high word."""
    low, accepted = 0, False
    while not accepted:
        if at >= len(words):
            return 0, at + 1
        low = int(words[at])
        accepted, at = _exp_minus(low, words, at + 1)
    high = -1
    while accepted and at <= len(words):
        high += 1
        accepted, at = _exp_minus(WORD_VALUES, words, at)
    return high * WORD_VALUES + low, at


@kernel
def _fill(out: NDArray[np.int64], numerator: int, words: NDArray[np.uint32]) -> tuple[int, int]:
    """Fill as much of ``out`` as the words allow. Return how many samples, and words, that took."""
    filled = used = 0
    while filled < len(out):
        x, at = _geometric(words, used)
        if at >= len(words):
            break
        magnitude, negative, used = x // numerator, words[at] & 1, at + 1
        if magnitude or not negative:  # zero would otherwise be drawn under both signs
            out[filled] = -magnitude if negative else magnitude
            filled += 1
    return filled, used


def sample(count: int, rate_numerator: int, source: NoiseSource) -> NDArray[np.int64]:
    """``count`` integers k, with P(k) proportional to e^(−|k| · rate_numerator / 2³²)."""
    out = np.empty(count, np.int64)
    filled, words = 0, np.empty(0, np.uint32)
    while filled < count:
        # An unfinished sample keeps its words. Dropping them would favour short draws: small noise.
        fresh = source.words(min(_WORDS_PER_SAMPLE * (count - filled) + 16, 1 << 16))
        words = np.concatenate([words, fresh])
        samples, used = _fill(out[filled:], rate_numerator, words)
        filled, words = filled + samples, words[used:]
    return out
