"""The whole model: an ensemble of mixtures for each user, and a copula for each pair."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from privann.schemes.estimator import Floats, Vectors
from privann.search.posterior.copula import Copula
from privann.search.posterior.mixtures import Beliefs, Ensemble
from privann.search.posterior.similarities import Similarity
from privann.search.ranking import Rows
from privann.support.threads import map_threads, spans

_BLOCK_BITS = 1 << 16  # the beliefs about a block of rows stay in the L2 cache


@dataclass(frozen=True, eq=False)
class Model:
    similarity: Similarity
    ensemble: Ensemble
    copula: Copula

    @classmethod
    def fit(cls, similarity: Similarity, sample: Vectors, population: int) -> Self:
        from privann.search.posterior.selection import fit_ensemble  # opening a file needs no Numba

        flip = similarity.flip
        ensemble, trial, held_out = fit_ensemble(sample, similarity.densities(sample), flip)
        return cls(similarity, ensemble, Copula.fit(trial, held_out, flip, population))

    def beliefs(self, vectors: Vectors, noisy: bool = True) -> Beliefs:
        return self.ensemble.beliefs(vectors, self.similarity.flip if noisy else 0.0)

    def moments(self, queries: Beliefs, stored: Vectors, candidates: Rows, threads: int) -> Floats:
        """What ``Similarity`` takes, for each query and each of its candidates that is not −1."""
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
            found[2][:, these] = self.copula.in_common(
                queries, beliefs, asking, local, self.similarity.counts_zeros
            )

        map_threads(score, spans(len(rows), _BLOCK_BITS // (8 * stored.shape[1])), threads)
        if self.similarity.counts_zeros:
            found[2, 0] -= 8 * stored.shape[1] - self.similarity.num_bits  # padding always agrees
        return found.reshape(3, 2, *candidates.shape)


def _counts(beliefs: Beliefs) -> NDArray[np.float64]:
    """The mean and the variance of the number of true bits that each user has set."""
    posterior = beliefs.posterior
    mean = posterior.sum(axis=1)
    return np.array([np.maximum(mean, 0), mean - (posterior * posterior).sum(axis=1)], np.float64)
