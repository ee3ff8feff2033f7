"""MinHash with range B: the paper's baseline, and the hashing that its two mechanisms share."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from privann.privacy.guarantee import NO_GUARANTEE, Guarantee
from privann.privacy.source import NoiseSource
from privann.schemes.base import Hasher, Scheme, checked_seed
from privann.schemes.codecs import Codec, SymbolCodec
from privann.schemes.estimator import Floats, LinearEstimator, Vectors, popcounts
from privann.schemes.hashing import MinHasher
from privann.schemes.lengths import TYPICAL_SIMILARITY
from privann.support import checks
from privann.support.limits import MAX_SKETCH_LENGTH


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


class MinHashScheme(Scheme):
    """A scheme whose sketch starts as K MinHash symbols below B."""

    num_hashes: int
    buckets: int

    _LENGTH = "num_hashes"

    def _set_hashing(self, num_hashes: int, buckets: int, seed: int | None) -> None:
        self._set(
            num_hashes=checks.integer("num_hashes", num_hashes, 1, MAX_SKETCH_LENGTH),
            buckets=checks.integer("buckets", buckets, 2, 256),
            seed=checked_seed(seed),
        )

    @cached_property
    def _codec(self) -> Codec:
        return SymbolCodec(self.num_hashes, self.buckets)

    def _hasher(self, seed: int) -> Hasher:
        return MinHasher(seed, self.num_hashes, self.buckets)

    def _estimator(self, noisy_queries: bool = True) -> LinearEstimator:
        return CollisionEstimator(SymbolCodec(self.num_hashes, self.buckets))

    def _expected_error(self, set_size: int, noisy_queries: bool = True) -> float:
        return float(self._estimator(noisy_queries).stderr_at(TYPICAL_SIMILARITY))


class MinHash(MinHashScheme):
    """MinHash with no noise. It is **not private**: use it to see what privacy costs.

    Args:
        num_hashes: K, the length of a sketch.
        buckets: B, the range of each hash, from 2 to 256.
        seed: the public hash seed; by default drawn at random.
    """

    mechanism = "minhash"
    _PARAMETERS = ("num_hashes", "buckets", "seed")

    def __init__(self, *, num_hashes: int, buckets: int = 2, seed: int | None = None) -> None:
        self._set_hashing(num_hashes, buckets, seed)

    @property
    def guarantee(self) -> Guarantee:
        return NO_GUARANTEE

    @property
    def _smallest_set(self) -> int:
        return 1

    def _perturb(self, symbols: NDArray[np.uint8], source: NoiseSource) -> NDArray[Any]:
        return symbols

    def _log_likelihood(self, symbols: NDArray[np.uint8], seen: NDArray[Any]) -> Floats:
        return np.where(symbols == seen, 0.0, -np.inf)
