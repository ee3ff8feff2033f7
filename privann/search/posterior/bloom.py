"""The posterior for RRBloom: fitting its three parts, and scoring candidates with them."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from privann.schemes.estimator import Floats, Vectors, popcounts
from privann.schemes.rr_bloom import OverlapEstimator, items_behind, jaccard_of_sizes
from privann.search.posterior.kinship import Kinship
from privann.search.posterior.selection import fit_tastes
from privann.search.posterior.sizes import fit_fills
from privann.search.posterior.tastes import Beliefs, Tastes
from privann.search.ranking import Rows
from privann.support.threads import map_threads, spans

_LEAST_FLIP = 1e-6  # float32 cannot tell 1 − f from 1 much below this
_BLOCK_BITS = 1 << 16  # the beliefs about a block of rows stay in the L2 cache


def flip_of(estimator: OverlapEstimator) -> float:
    return max(estimator.stored_flip, _LEAST_FLIP)


@dataclass(frozen=True, eq=False)
class BloomModel:
    flip: float
    tastes: Tastes
    kinship: Kinship

    @classmethod
    def fit(cls, estimator: OverlapEstimator, sample: Vectors, population: int) -> Self:
        flip = flip_of(estimator)
        fills = fit_fills(popcounts(sample), estimator.num_bits, flip)
        tastes, trial, held_out = fit_tastes(sample, fills, flip)
        return cls(flip, tastes, Kinship.fit(trial, held_out, flip, population))

    @property
    def num_bits(self) -> int:
        return self.tastes.profiles.shape[2]

    def beliefs(self, vectors: Vectors, noisy: bool = True) -> Beliefs:
        return self.tastes.beliefs(vectors, self.flip if noisy else 0.0)

    def moments(self, queries: Beliefs, stored: Vectors, candidates: Rows, threads: int) -> Floats:
        """For each candidate (not −1), mean and variance of the true bits set in x, y and both."""
        flat = candidates.ravel()
        found = np.zeros((3, 2, len(flat)))
        found[0] = _counts(queries).repeat(candidates.shape[1], axis=1)
        # Pairs go by row, so that a row which many queries share is worked out once.
        pairs = np.argsort(flat, kind="stable")[np.count_nonzero(flat < 0) :]
        firsts = np.flatnonzero(np.diff(flat[pairs], prepend=-1))
        rows, bounds = flat[pairs[firsts]], np.append(firsts, len(pairs))

        def score(some: slice) -> None:
            edges = bounds[some.start : some.stop + 1]
            these = pairs[edges[0] : edges[-1]]
            local = np.arange(len(edges) - 1).repeat(np.diff(edges))
            beliefs = self.beliefs(stored[rows[some]])
            found[1][:, these] = _counts(beliefs)[:, local]
            asking = these // candidates.shape[1]
            found[2][:, these] = self.kinship.overlaps(queries, beliefs, asking, local)

        map_threads(score, spans(len(rows), _BLOCK_BITS // (8 * stored.shape[1])), threads)
        return found.reshape(3, 2, *candidates.shape)

    def scores(self, moments: Floats) -> Floats:
        x, y, union = self._sizes(moments)
        return jaccard_of_sizes(x, y, union, 1.0)

    def stderr(self, moments: Floats) -> Floats:
        """What the noise leaves open, by the delta method, and what collisions of items add."""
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


def _counts(beliefs: Beliefs) -> NDArray[np.float64]:
    """The mean and the variance of the number of true bits that each user has set."""
    posterior = beliefs.posterior
    mean = posterior.sum(axis=1)
    return np.array([np.maximum(mean, 0), mean - (posterior * posterior).sum(axis=1)], np.float64)
