"""The mixtures in priors of version 1, which are still served but never fitted."""

from dataclasses import dataclass, field

import numpy as np

from privann.schemes.estimator import Vectors
from privann.search.posterior.channels import unpacked
from privann.search.posterior.sizes import Singles, by_level, scales_for


@dataclass(frozen=True, eq=False)
class ProfileMarginals:
    """In a component, bit b is set at odds of the user's scale times its profile at b."""

    densities: Singles  # by popcount
    profiles: Singles  # mixtures × components × bits
    weights: Singles  # mixtures × components
    _tables: dict[tuple[float, float], tuple[Singles, Singles]] = field(default_factory=dict)

    @property
    def popular_chances(self) -> Singles:
        """These priors hold no popularity, so all bits count as equally likely."""
        return np.full(self.profiles.shape[2], np.median(self.densities), np.float32)

    def chances(self, bits: Vectors, flip: float) -> Singles:
        from privann.search.posterior.version_1_kernel import mean_chances

        words = bits.view(np.uint64)
        seen = unpacked(bits, self.profiles.shape[2])
        scales = scales_for(self.densities, bits, noisy=flip > 0)
        found = np.zeros(seen.shape, np.float32)
        for level, users in by_level(scales, 1.0):
            gains, blank = self._table(level, flip)
            mean_chances(
                words, seen, users, scales, np.float32(flip), self.profiles, gains, blank, found
            )
        return found

    def _table(self, level: float, flip: float) -> tuple[Singles, Singles]:
        """What each 1 adds to a log-likelihood (bits × components), and that of all zeros."""
        if (level, flip) not in self._tables:
            odds = level * self.profiles.reshape(self.weights.size, -1)
            one = (flip + (1 - flip) * odds) / (1 + odds)
            zero = (1 - flip + flip * odds) / (1 + odds)
            blank = np.log(zero).sum(axis=1) + np.log(self.weights.ravel())
            self._tables[level, flip] = np.ascontiguousarray(np.log(one / zero).T), blank
        return self._tables[level, flip]
