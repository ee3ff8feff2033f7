"""The estimate of MinHash and RRMinHash, from the positions at which two sketches agree."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from privann.schemes.codecs import SymbolCodec
from privann.schemes.estimator import Floats, LinearEstimator, PairCounts, Vectors, popcounts
from privann.schemes.tails import binomial_at_most


@dataclass(frozen=True)
class CollisionEstimator(LinearEstimator):
    """Ĵ from p_col, the share of positions at which two sketches agree.

    E[p_col] = (1 + (B − 1)·signal·J) / B, where ``signal`` is the product, over the noisy sides, of
    (Bp − 1) / (B − 1). For two noisy sides that gives the paper's (B − 1)(B·p_col − 1) / (Bp − 1)².
    """

    codec: SymbolCodec
    signal: float = 1.0

    @property
    def _gain(self) -> float:
        """The change in Ĵ for each unit of p_col."""
        return self.codec.buckets / ((self.codec.buckets - 1) * self.signal)

    @property
    def line(self) -> tuple[float, float]:
        return 1 / self.signal, self._gain / (self.codec.length * self.codec.bits_per_difference)

    def distance(self, queries: Vectors, stored: Vectors) -> NDArray[np.int64]:
        return popcounts(queries.view(np.uint64) ^ stored.view(np.uint64))

    def stderr_at(self, similarity: Any) -> Any:
        length = self.codec.length
        collision = 1 / self.codec.buckets + similarity / self._gain
        # Half a collision and half a miss are added, so that full agreement claims no certainty.
        collision = (collision * length + 0.5) / (length + 1)
        return self._gain * np.sqrt(collision * (1 - collision) / length)

    def stranger_chances(
        self, summaries: NDArray[Any], asking: NDArray[np.intp], pair_counts: PairCounts
    ) -> Floats:
        """A stranger's symbols are uniform, with noise or without: each differs but once in B."""
        differing = pair_counts[:, 0] // self.codec.bits_per_difference
        return binomial_at_most(self.codec.length, 1 - 1 / self.codec.buckets)[differing]
