"""MinHash with range B: the paper's baseline, and the hashing that its two mechanisms share."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from privann.privacy.guarantee import NO_GUARANTEE, Guarantee
from privann.privacy.source import NoiseSource
from privann.schemes.codecs import Codec, SymbolCodec
from privann.schemes.collisions import CollisionEstimator
from privann.schemes.estimator import Floats, LinearEstimator
from privann.schemes.hashing import MinHasher
from privann.schemes.keywords import Buckets, NumHashes, Seed, checked_seed
from privann.schemes.lengths import TYPICAL_SIMILARITY
from privann.schemes.mechanism import Hasher, Mechanism, Scan, Symbols
from privann.schemes.scheme import Scheme
from privann.support import checks
from privann.support.errors import warn
from privann.support.limits import MAX_SKETCH_LENGTH


@dataclass(frozen=True, kw_only=True)
class MinHashing(Mechanism):
    """A mechanism whose sketch starts as K MinHash symbols below B."""

    num_hashes: int
    buckets: int

    length_keyword = "num_hashes"
    scan: ClassVar[Scan | None] = "hamming"

    @cached_property
    def codec(self) -> Codec:
        return SymbolCodec(self.num_hashes, self.buckets)

    def hasher(self) -> Hasher:
        return MinHasher(self.seed, self.num_hashes, self.buckets)

    def estimator(self, noisy_queries: bool = True) -> LinearEstimator:
        return CollisionEstimator(SymbolCodec(self.num_hashes, self.buckets))

    def expected_error(self, set_size: int, noisy_queries: bool = True) -> float:
        return float(self.estimator(noisy_queries).stderr_at(TYPICAL_SIMILARITY))


def checked_hashing(given: dict[str, Any]) -> dict[str, int]:
    """The fields of ``MinHashing`` among a caller's or a file's values."""
    return {
        "num_hashes": checks.integer("num_hashes", given["num_hashes"], 1, MAX_SKETCH_LENGTH),
        "buckets": checks.integer("buckets", given["buckets"], 2, 256),
        "seed": checked_seed(given["seed"]),
    }


def warn_if_wide(mechanism: Mechanism) -> None:
    """Tell the curator of a shape that no index of any size can hold, before users sketch."""
    if width := mechanism.codec.excessive_width():
        warn(width, UserWarning)


@dataclass(frozen=True, kw_only=True)
class BareMinHash(MinHashing):
    """The symbols as they are. It claims no privacy."""

    name = "minhash"
    parameters = ("num_hashes", "buckets", "seed")

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> Self:
        return cls(**checked_hashing(stored))

    def guarantee_for(self, items: int) -> Guarantee:
        return NO_GUARANTEE

    @property
    def smallest_set(self) -> int:
        return 1

    def perturb(self, symbols: Symbols, source: NoiseSource) -> NDArray[Any]:
        return symbols

    def log_likelihood(self, symbols: Symbols, seen: NDArray[Any]) -> Floats:
        return np.where(symbols == seen, 0.0, -np.inf)


class MinHash(Scheme):
    """MinHash with no noise. It is **not private**: use it to see what privacy costs.

    Args:
        num_hashes: K, the length of a sketch.
        buckets: B, the range of each hash, from 2 to 256.
        seed: the public hash seed; by default drawn at random.

    Raises:
        PrivannError: if a value is out of range.

    Example:
        >>> import privann
        >>> print(privann.MinHash(num_hashes=64).guarantee)
        not private: no noise is added
    """

    mechanism = BareMinHash.name
    num_hashes: int
    buckets: int

    def __init__(self, *, num_hashes: NumHashes, buckets: Buckets = 2, seed: Seed = None) -> None:
        given = {"num_hashes": num_hashes, "buckets": buckets, "seed": seed}
        super().__init__(BareMinHash.restore(given))
        warn_if_wide(self._mechanism)
