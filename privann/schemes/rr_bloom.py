"""RRBloom: randomised response on each bit of a Bloom filter with one hash.

This is BLIP (Alaggan, Gambs and Kermarrec, 2012). An item touches one bit, so the guarantee is pure
and holds for every seed and every set size.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from privann.privacy.guarantee import Guarantee
from privann.privacy.randomized_response import RandomizedResponse
from privann.privacy.source import NoiseSource
from privann.schemes.base import MAX_EPSILON, Hasher, Scheme, checked_seed
from privann.schemes.codecs import SymbolCodec
from privann.schemes.estimator import Estimator, Floats, Vectors, popcounts
from privann.schemes.hashing import BloomHasher
from privann.schemes.lengths import TYPICAL_SIMILARITY, best_length, ladder
from privann.support import checks
from privann.support.errors import BadValueError
from privann.support.limits import MAX_SKETCH_LENGTH

# The three functions below serve NumPy arrays here, and scalars in the compiled scan.


def items_behind(count: Any, num_bits: int) -> Any:
    """−m·ln(1 − c/m): about how many items set c of m bits. Half a bit always counts as clear."""
    return -num_bits * np.log(np.maximum(1 - count / num_bits, 0.5 / num_bits))


def union_count(x: Any, y: Any, hamming: Any, line: tuple[float, float]) -> Any:
    """An unbiased count of the bits set in x or y, from their counts and the noisy distance."""
    return (x + y + (hamming - line[0]) * line[1]) / 2


def jaccard_of_sizes(x: Any, y: Any, union: Any, floor: float) -> Any:
    """Inclusion and exclusion, guarded so that it never rises with ``union``.

    Noise can make the union look tiny or negative, so the divisor is at least ``floor``. Rounding
    to 2⁻³² makes scores that are equal on paper equal in every engine.
    """
    ratio = np.maximum((x + y - union) / np.maximum(union, floor), -1.0)
    return np.rint(ratio * 2.0**32) / 2.0**32


@dataclass(frozen=True)
class OverlapEstimator(Estimator):
    """Ĵ from the set bits of x, of y and of their union. Each side has its flip probability f."""

    num_bits: int
    query_flip: float
    stored_flip: float

    def counts(self, ones: Any, flip: float) -> Any:
        """Σu, where u = (bit − f) / (1 − 2f) is unbiased for the true bit."""
        return (ones - self.num_bits * flip) / (1 - 2 * flip)

    @property
    def line(self) -> tuple[float, float]:
        """The distance that noise alone gives, and the true distance behind each bit beyond it."""
        signal = (1 - 2 * self.query_flip) * (1 - 2 * self.stored_flip)
        return self.num_bits * (1 - signal) / 2, 1 / signal

    @property
    def floor(self) -> float:
        """The smallest union that can be told from an empty one: two standard errors of a count."""
        return max(1.0, 2 * math.sqrt(self.num_bits * _bit_variance(self.stored_flip)))

    def score(self, queries: Vectors, stored: Vectors) -> Floats:
        return jaccard_of_sizes(*self._sizes(*_tallies(queries, stored)), self.floor)

    def stderr(self, queries: Vectors, stored: Vectors, scores: Floats) -> Floats:
        x, y, union = self._sizes(*_tallies(queries, stored))
        x, y = np.maximum(x, 0), np.maximum(y, 0)
        possible = np.clip(union, np.maximum(x, y), x + y)
        # A union that came out smaller than it can be has magnified the score, and its error too.
        magnified = np.maximum(possible / np.maximum(union, self.floor), 1)
        return self.stderr_at(x, y, possible) * magnified

    def stderr_at(self, x: Any, y: Any, union: Any) -> Any:
        """The standard error for sets and a union of these true sizes, by the delta method."""
        m = self.num_bits
        divisor = np.maximum(union, self.floor)
        weight = 1 + (x + y - union) / divisor
        clear_x, clear_y = np.exp(-x / m), np.exp(-y / m)
        joint = weight * np.exp(union / m)
        noise_x, noise_y = _bit_variance(self.query_flip), _bit_variance(self.stored_flip)
        of_noise = m * (
            noise_x * (1 / clear_x**2 - 2 * joint * clear_y / clear_x + joint**2 * clear_y)
            + noise_y * (1 / clear_y**2 - 2 * joint * clear_x / clear_y + joint**2 * clear_x)
            + noise_x * noise_y * joint**2
        )

        def collisions(shared: Any) -> Any:
            """The covariance of two size estimates whose sets share this many items."""
            return m * np.expm1(shared / m) - shared

        of_hashing = (1 - 2 * weight) * (collisions(x) + collisions(y))
        of_hashing += 2 * collisions(x + y - union) + weight**2 * collisions(union)
        return np.sqrt(np.maximum(of_noise + of_hashing, 0)) / divisor

    def reach(self, queries: Vectors, scores: Floats) -> Floats:
        # For each popcount, bisect for the last distance that reaches the score.
        ones_x, ones_y = popcounts(queries)[:, None], np.arange(self.num_bits + 1)
        last = np.full((len(queries), len(ones_y)), -1)
        for bit in reversed(range((self.num_bits + 1).bit_length())):
            trial = jaccard_of_sizes(*self._sizes(ones_x, ones_y, last + (1 << bit)), self.floor)
            last += (trial >= scores[:, None]) << bit
        return last + 0.5

    def _sizes(self, ones_x: Any, ones_y: Any, hamming: Any) -> tuple[Any, Any, Any]:
        x, y = self.counts(ones_x, self.query_flip), self.counts(ones_y, self.stored_flip)
        union, m = union_count(x, y, hamming, self.line), self.num_bits
        return items_behind(x, m), items_behind(y, m), items_behind(union, m)


def _tallies(queries: Vectors, stored: Vectors) -> tuple[Any, Any, Any]:
    return popcounts(queries), popcounts(stored), popcounts(queries ^ stored)


def _bit_variance(flip: float) -> float:
    """The variance of u."""
    return flip * (1 - flip) / (1 - 2 * flip) ** 2


class RRBloom(Scheme):
    """A Bloom filter whose bits are each flipped with probability 1 / (1 + e^(ε/α)).

    Purely ε-locally private, for sets of any size. It spends the whole ε on every item, so at equal
    ε an attacker does far better than against ``RRMinHash``: compare ``guarantee.advantage``.

    Args:
        epsilon: the budget ε for one sketch.
        num_bits: m. Leave it out and give ``set_size`` to get the one with the least error.
        protected_items: α, the number of added or removed items that the guarantee covers.
        seed: the public hash seed; by default drawn at random.
        set_size: the typical size of a set, used only to choose ``num_bits``.
    """

    epsilon: float
    num_bits: int
    protected_items: int

    mechanism = "bloom"
    _PARAMETERS = ("epsilon", "num_bits", "protected_items", "seed")
    _LENGTH = "num_bits"

    def __init__(
        self,
        *,
        epsilon: float,
        num_bits: int | None = None,
        protected_items: int = 1,
        seed: int | None = None,
        set_size: int | None = None,
    ) -> None:
        self._set(
            epsilon=checks.real("epsilon", epsilon, 0, MAX_EPSILON),
            protected_items=checks.integer("protected_items", protected_items, 1, 10**12),
            seed=checked_seed(seed),
        )
        if (num_bits is None) == (set_size is None):
            raise BadValueError(
                "give either num_bits (--num-bits), or a typical set_size (--set-size) to choose "
                "it by, and not both"
            )
        if set_size is not None:
            size = checks.integer("set_size", set_size, 1, 10**6)
            shortest = min(max(size // 2, 64), MAX_SKETCH_LENGTH)
            lengths = ladder(shortest, MAX_SKETCH_LENGTH, multiple=64)
            num_bits = best_length(lambda length: self._error_at(length, size, True), lengths)
        self._set(num_bits=checks.integer("num_bits", num_bits, 1, MAX_SKETCH_LENGTH))
        self._set(_noise=self._noise)  # refuses a budget that is too small

    @cached_property
    def _noise(self) -> RandomizedResponse:
        per_bit = self.epsilon / self.protected_items
        if Fraction(per_bit) * self.protected_items > Fraction(self.epsilon):
            per_bit = math.nextafter(per_bit, 0)
        return RandomizedResponse(per_bit)

    @property
    def flip_probability(self) -> float:
        """f, as drawn."""
        return self._noise.other

    @cached_property
    def guarantee(self) -> Guarantee:
        advantage = self._noise.loss().delta(0.0, min(self.protected_items, self.num_bits))
        return Guarantee(self.epsilon, 0.0, advantage, self.epsilon)

    @cached_property
    def _codec(self) -> SymbolCodec:
        return SymbolCodec(self.num_bits, 2)

    @property
    def _smallest_set(self) -> int:
        return 0

    def _hasher(self, seed: int) -> Hasher:
        return BloomHasher(seed, self.num_bits)

    def _perturb(self, symbols: NDArray[np.uint8], source: NoiseSource) -> NDArray[Any]:
        return self._noise.apply(symbols, source)

    def _log_likelihood(self, symbols: NDArray[np.uint8], seen: NDArray[Any]) -> Floats:
        return self._noise.log_likelihood(symbols, seen)

    def _estimator(self, noisy_queries: bool = True) -> OverlapEstimator:
        flip = self.flip_probability
        return OverlapEstimator(self.num_bits, flip * noisy_queries, flip)

    def _expected_error(self, set_size: int, noisy_queries: bool = True) -> float:
        return self._error_at(self.num_bits, set_size, noisy_queries)

    def _error_at(self, num_bits: int, set_size: int, noisy_queries: bool) -> float:
        flip = self.flip_probability
        estimator = OverlapEstimator(num_bits, flip * noisy_queries, flip)
        size = min(set_size, 20 * num_bits)  # long saturated, and short of overflowing
        union = 2 * size / (1 + TYPICAL_SIMILARITY)
        # The floor shrinks the scores along with their error, so it is taken out again here.
        return float(estimator.stderr_at(size, size, union) * max(union, estimator.floor) / union)
