"""From a mean effect to a factor on the odds of a bit, calibrated on held-out users.

An average over mixtures that each lump some groups together is too flat, and shrinkage flattens it
further. The link undoes both, as binning and isotonic regression calibrate a classifier (Zadrozny
and Elkan, 2001 and 2002).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from privann.schemes.estimator import Floats, Vectors
from privann.search.posterior.sizes import Singles

_QUANTILES = (0.15, 0.45, 0.7, 0.85, 0.93, 0.97, 0.99, 0.997)  # the borders of the bins
_ODDS_BINS = 64
_STEPS = 12
_SPREAD = 0.5  # of a bin's log-factor around the best line, before the bin is looked at
_LEAST_GAP = 1e-3


@dataclass(frozen=True, eq=False)
class Link:
    """The factor is linear between the knots, and constant beyond them."""

    knots: Singles
    factors: Singles

    def apply(self, effects: Singles, scales: Singles, odds: Singles) -> Singles:
        """The chances of the true bits (users × bits), which take the place of the effects."""
        from privann.search.posterior.mixture_kernels import link_chances

        link_chances(effects, scales, odds, self.knots, self.factors)
        return effects


@dataclass(frozen=True)
class Calibration:
    """Held-out bits, counted in cells by their mean effect (rows) and their base odds (columns)."""

    effects: Floats
    odds: Floats
    counts: Floats
    ones: Floats
    flip: float

    @classmethod
    def of(cls, effects: Singles, odds: Singles, seen: Vectors, flip: float) -> Self:
        effects, odds = effects.ravel(), odds.ravel()
        rows = np.zeros(len(effects), np.uint8)
        for border in np.quantile(effects[:: len(effects) // 20_000 + 1], _QUANTILES):
            rows += effects > np.float32(border)
        logs = np.log(odds)
        logs -= logs.min()
        columns = (logs * ((_ODDS_BINS - 1) / max(logs.max(), 1e-3))).astype(np.intp)
        cells = columns * (len(_QUANTILES) + 1) + rows

        def summed(values: NDArray[np.generic] | None) -> Floats:
            sums = np.bincount(cells, values, _ODDS_BINS * (len(_QUANTILES) + 1))
            return sums.reshape(_ODDS_BINS, -1).T.astype(np.float64)

        counts = summed(None)
        used = counts.any(axis=1)
        return cls(
            effects=summed(effects).sum(axis=1)[used] / counts.sum(axis=1)[used],
            odds=(summed(odds) / np.maximum(counts, 1))[used] + 1e-12,
            counts=counts[used],
            ones=summed(seen.ravel())[used],
            flip=flip,
        )

    def link(self) -> Link:
        slope = 0.0
        for _ in range(_STEPS):
            score, information = self._score_and_information(np.arcsinh(slope * self.effects))
            change = self.effects / np.hypot(1, slope * self.effects)
            step = float((change @ score) / (change**2 @ information + 0.25))
            slope = max(slope + step, 0.0)
        logs = line = np.arcsinh(slope * self.effects)
        precision = 1 / (_SPREAD * np.abs(line).max() / 2 + 1e-6) ** 2
        for _ in range(_STEPS):
            score, information = self._score_and_information(logs)
            steps = (score + precision * (line - logs)) / (information + precision)
            logs = logs + np.clip(steps, -1, 1)
        factors = np.exp(np.maximum.accumulate(logs))
        knots = self.effects + _LEAST_GAP * np.arange(len(logs))
        return Link(knots.astype(np.float32), factors.astype(np.float32))

    def _score_and_information(self, log_factors: Floats) -> tuple[Floats, Floats]:
        odds = self.odds * np.exp(log_factors)[:, None]
        chance = np.clip(odds / (1 + odds), 1e-9, 1 - 1e-9)
        one = self.flip + (1 - 2 * self.flip) * chance
        response = (1 - 2 * self.flip) * chance * (1 - chance)
        weight = response / (one * (1 - one))
        score = weight * (self.ones - self.counts * one)
        return score.sum(axis=1), (weight * response * self.counts).sum(axis=1)
