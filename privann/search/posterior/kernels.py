"""The model's inner loops. Each row and each pair is worked out alone, in a fixed order of
operations, so that no score depends on what else is in the batch, as it would with BLAS."""

from typing import Any

import numpy as np
from numpy import float32 as f32
from numpy import uint64 as u64
from numpy.typing import NDArray

from privann.search.tiles import lowest_bit
from privann.support.jit import helper, kernel

Array = NDArray[Any]

_ONE = f32(1)
_SLIGHT_SHARE = 2e-3  # a taste with less than this of a user's weight is passed over
_LEAST_CHANCE, _MOST_CHANCE = f32(1e-6), f32(1 - 1e-4)

# Sums are kept in this many lanes, since the compiler may not reorder a single running sum.
_LANES = 64
_RUN = 16 * _LANES  # few enough factors a lane that their product stays far inside float64


@helper
def _shares(words: Array, gains: Array, blank: Array, tastes: int, out: Array) -> None:
    """P(taste | sketch) within each mixture."""
    for column in range(len(out)):
        out[column] = blank[column]
    for word in range(len(words)):
        ones = words[word]
        while ones:
            gain = gains[64 * word + lowest_bit(ones)]
            ones &= ones - u64(1)
            for column in range(len(out)):
                out[column] += gain[column]
    for first in range(0, len(out), tastes):
        shares = out[first : first + tastes]
        best, total = shares.max(), f32(0)
        for taste in range(tastes):
            shares[taste] = np.exp(shares[taste] - best) if shares[taste] > best - 12 else 0
            total += shares[taste]
        for taste in range(tastes):
            shares[taste] /= total


@kernel
def believe(
    vectors: Array,
    rows: Array,
    scales: Array,
    flip: f32,
    profiles: Array,
    gains: Array,
    blank: Array,
    chances: Array,
    pulls: Array,
) -> None:
    """Fill in ``Beliefs.chances`` and ``Beliefs.pulls`` for some rows of one size level."""
    mixtures, tastes, bits = profiles.shape
    shares = np.empty(mixtures * tastes, f32)
    if_set, if_clear = np.empty(bits, f32), np.empty(bits, f32)
    for_set, for_clear = np.empty(bits, f32), np.empty(bits, f32)
    for row in rows:
        words, scale, chance, pull = vectors[row], scales[row], chances[row], pulls[row]
        _shares(words, gains, blank, tastes, shares)
        for bit in range(bits):
            seen = (words[bit >> 6] >> u64(bit & 63)) & u64(1)
            if_set[bit] = _ONE - flip if seen else flip
            if_clear[bit] = flip if seen else _ONE - flip
        for mixture in range(mixtures):
            for_set[:], for_clear[:] = 0, 0
            for taste in range(tastes):
                share, profile = shares[mixture * tastes + taste], profiles[mixture, taste]
                if share < _SLIGHT_SHARE:
                    continue
                for bit in range(bits):
                    # Dividing by the bit's own likelihood leaves what the other bits say of it.
                    odds = scale * profile[bit]
                    weight = share / (if_clear[bit] + if_set[bit] * odds)
                    for_clear[bit] += weight
                    for_set[bit] += weight * odds
            for bit in range(bits):
                chance[bit] += for_set[bit] / (for_set[bit] + for_clear[bit])
        for bit in range(bits):
            p = min(max(chance[bit] / f32(mixtures), _LEAST_CHANCE), _MOST_CHANCE)
            chance[bit] = p
            pull[bit] = (if_set[bit] - if_clear[bit]) / (
                p * if_set[bit] + (_ONE - p) * if_clear[bit]
            )


@kernel
def compare(
    left: tuple[Array, Array],
    right: tuple[Array, Array],
    left_rows: Array,
    right_rows: Array,
    strengths: Array,
) -> Array:
    """For each pair of beliefs and each strength of kinship, three numbers.

    They are the log-likelihood of the two sketches over that for strangers, and the mean and the
    variance of the number of true bits that both have set. Rows are whole 64-bit words long.
    """
    width = left[0].shape[1]
    found = np.zeros((3, len(left_rows), len(strengths)))
    tilt, apart, gain = np.empty(_RUN, f32), np.empty(_RUN, f32), np.empty(_RUN, f32)
    ratios, means, squares = np.empty(_LANES), np.empty(_LANES, f32), np.empty(_LANES, f32)
    for pair in range(len(left_rows)):
        for start in range(0, width, _RUN):
            run = slice(start, start + _RUN)
            xs, x_pulls = left[0][left_rows[pair], run], left[1][left_rows[pair], run]
            ys, y_pulls = right[0][right_rows[pair], run], right[1][right_rows[pair], run]
            for bit in range(len(xs)):
                x, y = xs[bit], ys[bit]
                covariance = min(x, y) - x * y
                lift = (_ONE + (_ONE - x) * x_pulls[bit]) * (_ONE + (_ONE - y) * y_pulls[bit])
                tilt[bit] = covariance * x_pulls[bit] * y_pulls[bit]
                apart[bit], gain[bit] = x * y * lift, covariance * lift
            for kind in range(len(strengths)):
                strength = strengths[kind]
                for lane in range(_LANES):
                    ratios[lane], means[lane], squares[lane] = 1, 0, 0
                for first in range(0, len(xs), _LANES):
                    for lane in range(_LANES):
                        at = u64(first + lane)
                        ratio = _ONE + strength * tilt[at]
                        both = (apart[at] + strength * gain[at]) / ratio
                        ratios[lane] *= ratio
                        means[lane] += both
                        squares[lane] += both * both
                log_ratio, product, mean, square = 0.0, 1.0, 0.0, 0.0
                for lane in range(_LANES):
                    product *= ratios[lane]
                    mean += means[lane]
                    square += squares[lane]
                    if not 1e-150 < product < 1e150:
                        log_ratio, product = log_ratio + np.log(product), 1.0
                found[0, pair, kind] += log_ratio + np.log(product)
                found[1, pair, kind] += mean
                found[2, pair, kind] += mean - square
    return found
