"""NoisyMinHash: Laplace noise on each MinHash symbol."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from privann.privacy.discrete_laplace import LARGEST_SCALE, MAX_STEPS, DiscreteLaplace
from privann.schemes.calibrated import CalibratedMinHash
from privann.schemes.codecs import GridCodec
from privann.schemes.estimator import LinearEstimator, Vectors

_LEAST_USEFUL_SCALE = 1e-3  # in units of the widest gap; less noise would not improve an estimate


@dataclass(frozen=True)
class SquaredGapEstimator(LinearEstimator):
    """Ĵ from Σ(x − y)², the squared distance between two sketches.

    A position contributes (B² − 1)(1 − J) / 6 on average, plus the variance of each noisy side. For
    two sides, with a variance of 2·scale², solving for J gives the paper's estimator.
    """

    length: int
    noise: DiscreteLaplace
    noisy_sides: int

    @property
    def _mean_squared_gap(self) -> float:
        """E[g²] for the gap g between two independent symbols."""
        return (self.noise.buckets**2 - 1) / 6

    @property
    def line(self) -> tuple[float, float]:
        top = 1 + self.noisy_sides * self.noise.variance / self._mean_squared_gap
        return top, self.noise.step**2 / (self.length * self._mean_squared_gap)

    def distance(self, queries: Vectors, stored: Vectors) -> NDArray[np.int64]:
        # Whole grid steps: the sum is exact, whatever the order of its terms.
        gaps = (queries - stored).astype(np.int64)
        return np.einsum("...k,...k->...", gaps, gaps)

    def stderr_at(self, similarity: Any) -> Any:
        sides, variance = self.noisy_sides, self.noise.variance
        second = (1 - similarity) * self._mean_squared_gap
        fourth = second * (2 * self.noise.buckets**2 - 3) / 5
        of_squared_noise = sides * self.noise.fourth_moment + sides * (2 * sides - 3) * variance**2
        of_position = fourth - second**2 + 4 * second * sides * variance + of_squared_noise
        return np.sqrt(of_position / self.length) / self._mean_squared_gap


class NoisyMinHash(CalibratedMinHash):
    """MinHash with discrete Laplace noise on every symbol. (ε, δ)-locally private.

    It takes the same keywords as ``RRMinHash``.
    """

    mechanism = "noisy"
    _CALIBRATED = ("noise_scale",)

    @property
    def noise_scale(self) -> float:
        """The scale of the Laplace noise at each position."""
        return self._level

    @property
    def _position_worst_case(self) -> float:
        return (self.buckets - 1) / self.noise_scale

    @cached_property
    def _codec(self) -> GridCodec:
        return GridCodec(self.num_hashes, self.buckets, self._noise.step, MAX_STEPS)

    def _noise_at(self, level: float) -> DiscreteLaplace:
        return DiscreteLaplace(level, self.buckets)

    def _paper_level(self, change_bound: float) -> float:
        return (self.buckets - 1) * change_bound / self.epsilon

    def _level_range(self) -> tuple[float, float]:
        least = (self.buckets - 1) * _LEAST_USEFUL_SCALE
        pure = self.num_hashes * (self.buckets - 1) / self.epsilon
        return min(max(2 * pure, least), LARGEST_SCALE), least

    def _estimator(self, noisy_queries: bool = True) -> SquaredGapEstimator:
        return SquaredGapEstimator(self.num_hashes, self._noise, 2 if noisy_queries else 1)
