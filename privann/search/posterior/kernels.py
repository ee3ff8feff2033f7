"""The inner loops over users and pairs. Each is worked out alone, in a fixed order of operations,
so that no score depends on what else is in the batch, as it would with BLAS."""

import numpy as np
from numpy import float32 as f32
from numpy import float64 as f64
from numpy import uint64 as u64

from privann.search.posterior.row_sums import Array, scratch
from privann.support.jit import helper, kernel

_ONE = f32(1)
_LEAST_CHANCE, _MOST_CHANCE = f32(1e-6), f32(1 - 1e-4)

# Sums are kept in this many lanes, since the compiler may not reorder a single running sum.
_LANES = 64
# Sixteen factors a lane, none above this ratio, keep their product inside float32.
_RUN = 16 * _LANES
_MOST_RATIO = f32(250)


@kernel
def believe(chances: Array, evidence: Array, beliefs: Array, counts: Array) -> None:
    """Bayes' rule at each bit. Fills in the fields of ``Beliefs``, which start as zeros."""
    means, variances = scratch(_LANES), scratch(_LANES)
    for user in range(len(chances)):
        held, slopes = beliefs[user, 0], beliefs[user, 1]
        for bit in range(chances.shape[1]):
            held[bit] = min(max(chances[user, bit], _LEAST_CHANCE), _MOST_CHANCE)
        for bit in range(chances.shape[1]):
            if_set = evidence[user, bit]
            if_clear = _ONE - if_set
            slopes[bit] = (if_set - if_clear) / (held[bit] * if_set + (_ONE - held[bit]) * if_clear)
        for first in range(0, len(held), _LANES):
            for lane in range(_LANES):
                at = u64(first + lane)
                posterior = held[at] * (_ONE + (_ONE - held[at]) * slopes[at])
                means[lane] += posterior
                variances[lane] += posterior * (_ONE - posterior)
        mean, variance = 0.0, 0.0
        for lane in range(_LANES):
            mean += means[lane]
            variance += variances[lane]
            means[lane] = 0
            variances[lane] = 0
        counts[0, user] = max(mean, 0.0)
        counts[1, user] = max(variance, 0.0)


@kernel
def compare(
    left: Array,
    right: Array,
    left_rows: Array,
    right_rows: Array,
    strengths: Array,
    counts_zeros: bool,
) -> Array:
    """For each strength of dependence and each pair of beliefs, three numbers.

    They are the log-likelihood of the two sketches over that for strangers, and the mean and the
    variance of the number of true bits that both have set, or with ``counts_zeros`` agree on.
    """
    width = left.shape[2]
    zeros = f32(counts_zeros)
    found = np.zeros((3, len(strengths), len(left_rows)))
    tilt, apart, gain = scratch(_RUN), scratch(_RUN), scratch(_RUN)
    ratios, means, squares = scratch(_LANES), scratch(_LANES), scratch(_LANES)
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
                found[0, kind, pair] += log_ratio
                found[1, kind, pair] += mean
                found[2, kind, pair] += mean - square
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
