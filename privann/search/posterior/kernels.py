"""The model's inner loops. Each row and each pair is worked out alone, in a fixed order of
operations, so that no score depends on what else is in the batch, as it would with BLAS."""

from typing import Any

import numpy as np
from numpy import float32 as f32
from numpy import float64 as f64
from numpy import uint64 as u64
from numpy.typing import NDArray

from privann.search.engines.simd import lowest_bit
from privann.support.jit import helper, kernel

Array = NDArray[Any]

_ONE = f32(1)
_SLIGHT = -4.5  # a component this much less likely than a user's best, in nats, is passed over
_LEAST_CHANCE, _MOST_CHANCE = f32(1e-6), f32(1 - 1e-4)

# Sums are kept in this many lanes, since the compiler may not reorder a single running sum.
_LANES = 64
# Sixteen factors a lane, none above this ratio, keep their product inside float32.
_RUN = 16 * _LANES
_MOST_RATIO = f32(250)


@helper
def _scratch(size: int) -> Array:
    """Zeros that start on a cache line, across which a vector store takes twice as long."""
    space = np.zeros(size + 16, f32)
    start = (-np.int64(space.ctypes.data) % 64) // 4
    return space[start : start + size]


@helper
def _component_logs(words: Array, gains: Array, blank: Array, ones: Array, out: Array) -> None:
    """ln P(component, sketch) for every component. ``ones`` gets the positions of the set bits."""
    count = 0
    for word in range(len(words)):
        left = words[word]
        while left:
            ones[count] = 64 * word + lowest_bit(left)
            left &= left - u64(1)
            count += 1
    for column in range(len(blank)):
        out[column] = blank[column]
    for at in range(0, count - 3, 4):
        a, b, c, d = ones[at], ones[at + 1], ones[at + 2], ones[at + 3]
        for column in range(len(blank)):
            out[column] += gains[a, column] + gains[b, column] + gains[c, column] + gains[d, column]
    for at in range(count - count % 4, count):
        a = ones[at]
        for column in range(len(blank)):
            out[column] += gains[a, column]


@helper
def _likely_components(logs: Array, first: int, stop: int, components: Array, shares: Array) -> int:
    """List the components of a mixture that matter, with weights, padded to an even number."""
    best, count = logs[first], 0
    for component in range(first, stop):
        best = max(best, logs[component])
    for component in range(first, stop):
        if logs[component] - best >= _SLIGHT:
            components[count], shares[count] = component - first, np.exp(logs[component] - best)
            count += 1
    components[count], shares[count] = components[0], 0
    return count + count % 2


@kernel
def believe(
    vectors: Array,
    rows: Array,
    scales: Array,
    flip: f32,
    profiles: Array,
    gains: Array,
    blank: Array,
    beliefs: Array,
) -> None:
    """Fill in ``beliefs`` (users × 2 × bits, all zeros) for some rows of one level of size."""
    mixtures, per_mixture, bits = profiles.shape
    width = beliefs.shape[2]
    if_set, if_clear, total = _scratch(width), _scratch(width), _scratch(width)
    for_set, for_clear = _scratch(width), _scratch(width)
    logs, ones = _scratch(len(blank)), np.empty(width, np.uint64)
    components, shares = np.empty(per_mixture + 1, np.uint64), np.empty(per_mixture + 1, f32)
    for row in rows:
        words, scale = vectors[row], scales[row]
        _component_logs(words, gains, blank, ones, logs)
        for word in range(len(words)):
            seen = words[word]
            for bit in range(64):
                one = (seen >> u64(bit)) & u64(1)
                if_set[u64(64 * word + bit)] = _ONE - flip if one else flip
                if_clear[u64(64 * word + bit)] = flip if one else _ONE - flip
        for mixture in range(mixtures):
            first = mixture * per_mixture
            # Two components at a time, so that they share a division.
            for at in range(
                0, _likely_components(logs, first, first + per_mixture, components, shares), 2
            ):
                a, b, share_a, share_b = (
                    components[at],
                    components[at + 1],
                    shares[at],
                    shares[at + 1],
                )
                for bit in range(bits):
                    # Dividing by the bit's own likelihood leaves what the other bits say of it.
                    odds_a = scale * profiles[mixture, a, bit]
                    odds_b = scale * profiles[mixture, b, bit]
                    fit_a = if_clear[bit] + if_set[bit] * odds_a
                    fit_b = if_clear[bit] + if_set[bit] * odds_b
                    inverse = _ONE / (fit_a * fit_b)
                    of_a, of_b = share_a * fit_b * inverse, share_b * fit_a * inverse
                    for_clear[bit] += of_a + of_b
                    for_set[bit] += of_a * odds_a + of_b * odds_b
            for bit in range(bits):
                total[bit] += for_set[bit] / (for_set[bit] + for_clear[bit])
                for_set[bit], for_clear[bit] = 0, 0
        chances, slopes = beliefs[row, 0], beliefs[row, 1]
        for bit in range(bits):
            chances[bit] = min(max(total[bit] / f32(mixtures), _LEAST_CHANCE), _MOST_CHANCE)
            total[bit] = 0
        for bit in range(bits):
            seen_chance = chances[bit] * if_set[bit] + (_ONE - chances[bit]) * if_clear[bit]
            slopes[bit] = (if_set[bit] - if_clear[bit]) / seen_chance


@kernel
def compare(
    left: Array,
    right: Array,
    left_rows: Array,
    right_rows: Array,
    strengths: Array,
    counts_zeros: bool,
) -> Array:
    """For each pair of beliefs and each strength of dependence, three numbers.

    They are the log-likelihood of the two sketches over that for strangers, and the mean and the
    variance of the number of true bits that both have set, or with ``counts_zeros`` agree on.
    """
    width, zeros = left.shape[2], f32(counts_zeros)
    found = np.zeros((3, len(left_rows), len(strengths)))
    tilt, apart, gain = _scratch(_RUN), _scratch(_RUN), _scratch(_RUN)
    ratios, means, squares = _scratch(_LANES), _scratch(_LANES), _scratch(_LANES)
    for pair in range(len(left_rows)):
        i, j = left_rows[pair], right_rows[pair]
        for start in range(0, width, _RUN):
            count = min(_RUN, width - start)
            for at in range(count):
                bit = u64(start + at)
                x, x_slope = left[i, 0, bit], left[i, 1, bit]
                y, y_slope = right[j, 0, bit], right[j, 1, bit]
                covariance = min(x, y) * (_ONE - max(x, y))
                lift = (_ONE + (_ONE - x) * x_slope) * (_ONE + (_ONE - y) * y_slope)
                lift_of_zeros = zeros * (_ONE - x * x_slope) * (_ONE - y * y_slope)
                tilt[at] = covariance * x_slope * y_slope
                apart[at] = x * y * lift + (_ONE - x) * (_ONE - y) * lift_of_zeros
                gain[at] = covariance * (lift + lift_of_zeros)
            for kind in range(len(strengths)):
                strength = strengths[kind]
                for lane in range(_LANES):
                    ratios[lane], means[lane], squares[lane] = 1, 0, 0
                for first in range(0, count, _LANES):
                    for lane in range(_LANES):
                        bit = u64(first + lane)
                        ratio = _ONE + strength * tilt[bit]
                        both = (apart[bit] + strength * gain[bit]) / ratio
                        ratios[lane] *= min(ratio, _MOST_RATIO)
                        means[lane] += both
                        squares[lane] += both * both
                log_ratio, mean, square = _fold(ratios, means, squares)
                found[0, pair, kind] += log_ratio
                found[1, pair, kind] += mean
                found[2, pair, kind] += mean - square
    return found


@helper
def _fold(ratios: Array, means: Array, squares: Array) -> tuple[float, float, float]:
    """The logarithm of the product of the first lanes, and the sums of the others."""
    log_ratio, product, mean, square = 0.0, 1.0, 0.0, 0.0
    for a in range(0, _LANES, 4):
        b, c, d = a + 1, a + 2, a + 3
        product *= (f64(ratios[a]) * ratios[b]) * (f64(ratios[c]) * ratios[d])
        mean += (means[a] + means[b]) + (means[c] + means[d])
        square += (squares[a] + squares[b]) + (squares[c] + squares[d])
        if not 1e-150 < product < 1e150:
            log_ratio, product = log_ratio + np.log(product), 1.0
    return log_ratio + np.log(product), mean, square
