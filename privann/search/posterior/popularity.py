"""The model's base: a user's true bit is set at odds of their scale times the bit's popularity."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from privann.schemes.estimator import Vectors
from privann.search.posterior.channels import unpacked
from privann.search.posterior.sizes import Singles, by_level, scales_for
from privann.support.threads import spans

ODDS_RANGE = (2.0**-20, 2.0**20)

_FEWEST_USERS = 8  # the popularity among fewer would be little else than their sketches
_STEPS = 15
_BLOCK_BITS = 1 << 20
_MOST_CHANCE = np.float32(1 - 1e-4)


class Baseline(NamedTuple):
    """What popularity alone expects at each bit, of users on one level of size.

    Attributes:
        one: the chance of seeing a 1.
        response: how fast that rises with the log-odds of the true bit.
    """

    one: Singles
    response: Singles

    @classmethod
    def at(cls, odds: Singles, flip: float) -> Self:
        chance = np.minimum(odds / (1 + odds), _MOST_CHANCE)
        signal = np.float32(1 - 2 * flip)
        return cls(np.float32(flip) + signal * chance, signal * chance * (1 - chance))

    @property
    def weight(self) -> Singles:
        """Times (seen − ``one``) it is the score; times ``response``, the Fisher information."""
        return self.response / (self.one * (1 - self.one))


@dataclass(frozen=True, eq=False)
class Popularity:
    """What sizes and popular bits alone lead one to expect.

    Attributes:
        densities: by popcount, the expected share of true bits that are set.
        typical: the median scale, through which the ladder of levels runs.
        odds: by bit.
    """

    densities: Singles
    typical: float
    odds: Singles

    @classmethod
    def fit(cls, bits: Vectors, densities: Singles, flip: float) -> Self:
        """By Fisher scoring, shrunk toward equal odds by as much as noise explains of them."""
        num_bits = len(densities) - 1
        scales = scales_for(densities, bits, noisy=True)
        typical = float(np.median(scales))
        odds = np.ones(num_bits, np.float32)
        tallies = [
            (level, len(rows), _column_sums(bits[rows], num_bits))
            for level, rows in by_level(scales, typical)
        ]

        def score_and_information(odds: Singles) -> tuple[Singles, Singles]:
            score, information = np.zeros((2, num_bits), np.float32)
            for level, users, ones in tallies:
                baseline = Baseline.at(level * odds, flip)
                score += baseline.weight * (ones - users * baseline.one)
                information += baseline.weight * baseline.response * users
            return score, information

        score, information = score_and_information(odds)
        noise = float(information.mean())
        excess = float(score.var()) - noise
        if len(bits) < _FEWEST_USERS or excess <= 0:
            return cls(densities, typical, odds)
        # The beta distribution whose log-odds have the variance that noise leaves unexplained.
        mean = typical / (1 + typical)
        shrinkage = max(noise**2 / excess / (mean * (1 - mean)), 1.0)
        for _ in range(_STEPS):
            score, information = score_and_information(odds)
            chance = typical * odds / (1 + typical * odds)
            precision = information + shrinkage * np.maximum(chance * (1 - chance), 1e-12)
            step = (score + shrinkage * (mean - chance)) / precision
            odds = np.clip(odds * np.clip(1 + step, 0.2, 5), *ODDS_RANGE)
        return cls(densities, typical, odds)

    def scales(self, bits: Vectors, flip: float) -> Singles:
        return scales_for(self.densities, bits, noisy=flip > 0)

    def levels(self, bits: Vectors, flip: float) -> list[tuple[float, NDArray[np.intp]]]:
        return by_level(self.scales(bits, flip), self.typical)

    def baseline(self, level: float, flip: float) -> Baseline:
        return Baseline.at(level * self.odds, flip)


def _column_sums(bits: Vectors, num_bits: int) -> Singles:
    ones = np.zeros(num_bits, np.float32)
    for some in spans(len(bits), min(_BLOCK_BITS // num_bits, 255)):
        ones += unpacked(bits[some], num_bits).sum(axis=0, dtype=np.uint8)
    return ones
