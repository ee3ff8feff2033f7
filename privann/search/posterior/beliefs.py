"""What each user's true bits probably are, taken one user at a time."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from privann.schemes.estimator import Floats, Vectors
from privann.search.posterior.link import Link
from privann.search.posterior.mixtures import Mixtures, aligned_zeros
from privann.search.posterior.popularity import Popularity
from privann.search.posterior.sizes import Singles


@dataclass(frozen=True, eq=False)
class Marginals:
    """Popularity, and the mixtures with their link if they were found to add to it."""

    popularity: Popularity
    structure: tuple[Mixtures, Link] | None = None

    @property
    def densities(self) -> Singles:
        return self.popularity.densities

    @property
    def popular_chances(self) -> Singles:
        """Those of a user of typical size, of whom nothing else is known."""
        return self.popularity.baseline(self.popularity.typical, 0.0).one

    def chances(self, bits: Vectors, flip: float) -> Singles:
        """π: the chance that each true bit is set, going by all but what was seen of that bit."""
        scales = self.popularity.scales(bits, flip)
        # A raw set's bits are known. Its π only says how telling it is to share one.
        if self.structure is None or not flip:
            odds = scales[:, None] * self.popularity.odds
            return odds / (1 + odds)
        mixtures, link = self.structure
        effects = mixtures.mean_effects(self.popularity, bits, flip)
        return link.apply(effects, scales, self.popularity.odds)


@dataclass(frozen=True, eq=False)
class Beliefs:
    """What some sketches say of their users' true bits.

    Attributes:
        values: users × 2 × bits: π, and the slope in π of the log-likelihood of what was seen.
            Both are 0 for the bits that pad a word.
        counts: 2 × users: the posterior mean and variance of the number of true bits that are set.
    """

    values: Singles
    counts: Floats

    @classmethod
    def of(cls, chances: Singles, evidence: Singles) -> Self:
        from privann.search.posterior.kernels import believe

        users, num_bits = chances.shape
        beliefs = cls(aligned_zeros(users, 2, -(-num_bits // 64) * 64), np.zeros((2, users)))
        believe(chances, evidence, beliefs.values, beliefs.counts)
        return beliefs

    @property
    def posterior(self) -> Singles:
        """The chance that the true bit is set, going by the whole sketch."""
        chances, slopes = self.values[:, 0], self.values[:, 1]
        return chances * (1 + (1 - chances) * slopes)
