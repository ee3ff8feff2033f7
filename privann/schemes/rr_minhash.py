"""RRMinHash: randomised response on each MinHash symbol."""

import math

from privann.privacy.randomized_response import (
    LARGEST_EPSILON,
    RandomizedResponse,
    smallest_epsilon,
)
from privann.schemes.calibrated import CalibratedMinHash
from privann.schemes.codecs import SymbolCodec
from privann.schemes.minhash import CollisionEstimator


class RRMinHash(CalibratedMinHash):
    """MinHash whose symbols each go through randomised response. (ε, δ)-locally private.

    Args:
        epsilon: the budget ε for one sketch.
        delta: the δ that may not be exceeded, over the draw of the seed.
        min_size: τ. Smaller sets have no guarantee, and are refused.
        num_hashes: K. By default, the length with the least expected error.
        buckets: B, the range of each hash, from 2 to 256.
        protected_items: α, the number of added or removed items that the guarantee covers.
        calibration: "exact" adds the least noise that gives (ε, δ). "paper" follows the paper, and
            warns where that misses δ.
        seed: the public hash seed; by default drawn at random, as the guarantee assumes.
    """

    mechanism = "rr"
    _CALIBRATED = ("position_epsilon",)

    @property
    def position_epsilon(self) -> float:
        """ε′, the budget of the randomised response at each position."""
        return self._level

    @property
    def _position_worst_case(self) -> float:
        return self.position_epsilon

    def _noise_at(self, level: float) -> RandomizedResponse:
        return RandomizedResponse(level, self.buckets)

    def _paper_level(self, change_bound: float) -> float:
        return self.epsilon / math.ceil(change_bound)

    def _level_range(self) -> tuple[float, float]:
        pure = min(self.epsilon / self.num_hashes, LARGEST_EPSILON)
        return max(pure / 2, smallest_epsilon(self.buckets)), LARGEST_EPSILON

    def _estimator(self, noisy_queries: bool = True) -> CollisionEstimator:
        signal = self._noise.signal ** (2 if noisy_queries else 1)
        return CollisionEstimator(SymbolCodec(self.num_hashes, self.buckets), signal)
