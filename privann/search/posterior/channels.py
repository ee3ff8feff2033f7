"""The noise between a user's true bits and the vector that the index holds."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from privann.schemes.estimator import Vectors
from privann.schemes.mechanism import FlippedBits, NoisyBits
from privann.search.posterior.sizes import Singles

_LEAST_FLIP = 1e-6  # float32 cannot tell 1 − f from 1 much below this


@dataclass(frozen=True)
class Channel(ABC):
    """How a true bit becomes what is seen.

    Attributes:
        num_bits: the length of a sketch.
        flip: the chance that one of ``bits`` is not the true one.
    """

    num_bits: int
    flip: float

    @abstractmethod
    def bits(self, vectors: Vectors) -> Vectors:
        """The likelier bit at each position, packed into whole 64-bit words."""

    def evidence(self, vectors: Vectors, noisy: bool) -> Singles:
        """At each position, P(seen | 1) / (P(seen | 1) + P(seen | 0))."""
        flip = np.float32(self.flip if noisy else 0)
        seen = unpacked(self.bits(vectors), self.num_bits).astype(np.float32)
        seen *= 1 - 2 * flip
        seen += flip
        return seen


class FlipChannel(Channel):
    """Randomised response."""

    def bits(self, vectors: Vectors) -> Vectors:
        return np.ascontiguousarray(vectors)


@dataclass(frozen=True)
class LaplaceChannel(Channel):
    """Laplace noise on a 0 or a 1. Vectors count grid steps from ½, so the two lie at ±``reach``.

    Beyond them both likelihoods fall at the same rate, so the clipped value says all there is.
    """

    reach: float
    rate: float

    def bits(self, vectors: Vectors) -> Vectors:
        words = np.zeros((len(vectors), -(-self.num_bits // 64) * 8), np.uint8)
        words[:, : -(-self.num_bits // 8)] = np.packbits(vectors > 0, axis=1, bitorder="little")
        return words

    def evidence(self, vectors: Vectors, noisy: bool) -> Singles:
        if not noisy:
            return super().evidence(vectors, noisy)
        half_log_ratio = np.clip(vectors, -self.reach, self.reach) * np.float32(self.rate)
        return np.clip((1 + np.tanh(half_log_ratio)) / 2, _LEAST_FLIP, 1 - _LEAST_FLIP)


def channel_of(description: NoisyBits, num_bits: int) -> Channel:
    if isinstance(description, FlippedBits):
        return FlipChannel(num_bits, max(description.flip, _LEAST_FLIP))
    reach = 0.5 / description.step
    flip = math.exp(-description.rate * reach) / 2
    return LaplaceChannel(num_bits, max(flip, _LEAST_FLIP), reach, description.rate)


def unpacked(bits: Vectors, num_bits: int) -> Vectors:
    return np.unpackbits(bits, axis=1, count=num_bits, bitorder="little")
