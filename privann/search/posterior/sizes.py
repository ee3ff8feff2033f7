"""A filter's density, the share of its true bits that are set, by empirical Bayes.

The prior over sizes is the nonparametric maximum-likelihood one (Kiefer and Wolfowitz, 1956).
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from privann.schemes.estimator import Vectors, popcounts
from privann.support.threads import spans

Singles = NDArray[np.float32]

_GRID_POINTS = 128
_EM_STEPS = 200
_LEVEL_RATIO = 1.5


def fit_densities(ones: NDArray[np.int64], num_bits: int, flip: float) -> Singles:
    """For each popcount from 0 to m, the expected share of the true bits that are set.

    The distribution of the true count is the maximum-likelihood one on a grid. Where all sets have
    one size it is a spike, and the noise in a popcount no longer reaches the scores.
    """
    counts = np.unique(np.rint(np.geomspace(1, num_bits + 1, _GRID_POINTS))) - 1
    variance = num_bits * flip * (1 - flip) + (np.gradient(counts) / 2) ** 2

    def likelihood(popcounts: NDArray[Any]) -> NDArray[np.float64]:
        gaps = popcounts[:, None] - num_bits * flip - counts * (1 - 2 * flip)
        logs = -(gaps**2 / variance + np.log(variance)) / 2
        return np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -100))

    seen, users = np.unique(ones, return_counts=True)
    of_seen, weights = likelihood(seen), np.ones(len(counts))
    for _ in range(_EM_STEPS):
        # A tenth of a user is spread over the grid, for later users of a size not seen so far.
        weights = weights * ((users / (of_seen @ weights)) @ of_seen) + 0.1 / len(counts)

    expected = np.empty(num_bits + 1)
    for some in spans(num_bits + 1, 4096):
        table = likelihood(np.arange(some.start, some.stop))
        expected[some] = table @ (weights * counts) / (table @ weights)
    return densities_of(expected, num_bits)


def densities_of(counts: NDArray[Any], num_bits: int) -> Singles:
    """Counts of set bits as shares, short of 0 and 1 so that their odds are finite."""
    return (np.clip(counts, 0.25, num_bits - 0.25) / num_bits).astype(np.float32)


def scales_of(densities: Singles) -> Singles:
    """The odds that a bit of average popularity is set."""
    return densities / (1 - densities)


def scales_for(densities: Singles, bits: Vectors, noisy: bool) -> Singles:
    """The scale of each sketch. A raw set shows its own density."""
    ones = popcounts(bits)
    return scales_of(densities[ones] if noisy else densities_of(ones, len(densities) - 1))


def by_level(scales: Singles, anchor: float) -> list[tuple[float, NDArray[np.intp]]]:
    """Scales rounded to a ladder through ``anchor``, each with its rows. A rung shares tables."""
    levels = np.rint(np.log(scales.astype(np.float64) / anchor) / np.log(_LEVEL_RATIO))
    return [
        (anchor * _LEVEL_RATIO ** int(each), np.flatnonzero(levels == each))
        for each in np.unique(levels)
    ]
