"""What the posterior needs to know of a mechanism: its noise, and how bits become Jaccard."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from privann.schemes.estimator import Floats, Vectors, popcounts
from privann.schemes.overlaps import OverlapEstimator, items_behind, jaccard_of_sizes
from privann.schemes.scheme import Scheme, mechanism_of
from privann.search.posterior.mixtures import Singles
from privann.search.posterior.sizes import fit_densities
from privann.support.errors import BadValueError

_LEAST_FLIP = 1e-6  # float32 cannot tell 1 − f from 1 much below this


@dataclass(frozen=True)
class Similarity(ABC):
    """Turns *moments* into scores.

    Moments have the shape 3 × 2 × …: for the true bits set in x, those set in y and those that the
    two have in common, the posterior mean and variance of their number.
    """

    num_bits: int
    flip: float

    counts_zeros: ClassVar[bool]  # whether two clear bits are something in common

    @abstractmethod
    def densities(self, sample: Vectors) -> Singles:
        """For each popcount, the expected share of the true bits that are set."""

    @abstractmethod
    def scores(self, moments: Floats) -> Floats: ...

    @abstractmethod
    def stderr(self, moments: Floats) -> Floats:
        """What the noise leaves open, and what hashing adds to that."""


class BloomSimilarity(Similarity):
    counts_zeros = False

    def densities(self, sample: Vectors) -> Singles:
        return fit_densities(popcounts(sample), self.num_bits, self.flip)

    def scores(self, moments: Floats) -> Floats:
        x, y, union = self._sizes(moments)
        return jaccard_of_sizes(x, y, union, 1.0)

    def stderr(self, moments: Floats) -> Floats:
        x, y, union = self._sizes(moments)
        union = np.clip(union, np.maximum(x, y), x + y)
        divisor = np.maximum(union, 1)
        of_x, of_y, of_both = np.maximum(moments[:, 1], 0)
        of_noise = of_both + ((x + y - union) / divisor) ** 2 * (of_x + of_y)
        of_noise *= (np.exp(union / self.num_bits) / divisor) ** 2
        of_hashing = OverlapEstimator(self.num_bits, 0.0, 0.0).stderr_at(x, y, union) ** 2
        return np.sqrt(of_noise + of_hashing)

    def _sizes(self, moments: Floats) -> list[Any]:
        x, y, both = moments[:, 0]
        union = x + y - np.minimum(both, np.minimum(x, y))
        return [items_behind(count, self.num_bits) for count in (x, y, union)]


class MinHashSimilarity(Similarity):
    """For B = 2, where true bits agree with chance (1 + J) / 2."""

    counts_zeros = True

    def densities(self, sample: Vectors) -> Singles:
        return np.full(self.num_bits + 1, 0.5, np.float32)  # whatever the size of the set

    def scores(self, moments: Floats) -> Floats:
        return np.clip(2 * moments[2, 0] / self.num_bits - 1, -1, 1)

    def stderr(self, moments: Floats) -> Floats:
        of_noise = np.maximum(moments[2, 1], 0) * (2 / self.num_bits) ** 2
        return np.sqrt(of_noise + (1 - self.scores(moments) ** 2) / self.num_bits)


def similarity_of(scheme: Scheme) -> Similarity:
    mechanism = mechanism_of(scheme)
    if (bits := mechanism.posterior) is None:
        raise BadValueError(
            f"this {type(scheme).__name__} scheme has no posterior ranking: only RRBloom, and "
            f'RRMinHash with 2 buckets, take a prior; search with rank="estimate"'
        )
    kind = BloomSimilarity if bits.meaning == "filter" else MinHashSimilarity
    return kind(mechanism.length, max(bits.flip, _LEAST_FLIP))
