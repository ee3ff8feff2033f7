"""What a user's true bits probably are, under an ensemble of Bernoulli mixtures.

One mixture is a latent class model (Bishop, Pattern Recognition and Machine Learning, section
9.3.3), seen through the mechanism's noise.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from privann.schemes.estimator import Vectors, popcounts
from privann.search.posterior.sizes import by_level, densities_of, scales_of

Singles = NDArray[np.float32]

MAX_PROFILE_VALUES = 1 << 20
PROFILE_RANGE = (2.0**-20, 2.0**20)


@dataclass(frozen=True, eq=False)
class Beliefs:
    """For each user and bit: π, and the slope in π of the log-likelihood of the bit that was seen.

    Both are 0 for the bits that pad a word.
    """

    values: Singles  # users × 2 × bits

    @property
    def chances(self) -> Singles:
        """π: the chance that the true bit is set, going by the user's other bits."""
        return self.values[:, 0]

    @property
    def posterior(self) -> Singles:
        """The chance that the true bit is set, going by the whole sketch."""
        return self.chances * (1 + (1 - self.chances) * self.values[:, 1])


def seen_chances(odds: Any, flip: Any) -> tuple[Any, Any]:
    """The chances of seeing a 1 and a 0, where the true bit is set at these odds."""
    unit = np.float32(1)  # which keeps compiled code in single precision
    clear = unit / (unit + odds)
    return (flip + (unit - flip) * odds) * clear, (unit - flip + flip * odds) * clear


def log_likelihoods(one: Singles, zero: Singles) -> tuple[Singles, Singles]:
    """What each 1 adds to a log-likelihood (bits × components), and that of all zeros."""
    return np.log(one / zero).T, np.log(zero).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """In a component, bit b is set at odds of the user's scale times its profile at b."""

    densities: Singles  # by popcount
    profiles: Singles  # mixtures × components × bits
    weights: Singles  # mixtures × components
    _tables: dict[tuple[float, float], tuple[Singles, Singles]] = field(default_factory=dict)

    def beliefs(self, vectors: Vectors, flip: float) -> Beliefs:
        """For sketches with this flip probability; 0 for raw sets."""
        from privann.search.posterior import kernels

        ones, words = popcounts(vectors), np.ascontiguousarray(vectors).view(np.uint64)
        scales = scales_of(
            self.densities[ones] if flip else densities_of(ones, len(self.densities) - 1)
        )
        values = np.zeros((len(words), 2, 64 * words.shape[1]), np.float32)
        for level, rows in by_level(scales):
            table = self._table(level, flip)
            kernels.believe(words, rows, scales, np.float32(flip), self.profiles, *table, values)
        return Beliefs(values)

    def _table(self, level: float, flip: float) -> tuple[Singles, Singles]:
        # Two threads may both build a table. They get equal ones, so no lock is needed.
        if (level, flip) not in self._tables:
            odds = level * self.profiles.reshape(self.weights.size, -1)
            gains, blank = log_likelihoods(*seen_chances(odds, np.float32(flip)))
            blank += np.log(self.weights.ravel())
            self._tables[level, flip] = np.ascontiguousarray(gains), blank
        return self._tables[level, flip]
