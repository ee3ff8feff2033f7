"""The dependence between two users' true bits that the mixtures leave unexplained.

Groups too small or too many for a mixture to hold leave their trace only in pairs. So a pair has a
*strength* ρ: at each bit, with chance ρ, one random number decides both users' bits. That is the
Fréchet copula ρ·M + (1 − ρ)·Π (Nelsen, An Introduction to Copulas, 2006).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from privann.schemes.estimator import Floats, Vectors
from privann.search.posterior.mixtures import Beliefs, Ensemble, Singles

_STRENGTHS = np.array([0, 0.3, 0.65], np.float32)
_WEAK_STRENGTH = 0.15
# A pair's likelihood takes the bits as independent, so it counts an uncertain shared component
# as dependence once more. At full weight that costs more recall than dependence gains.
_TRUST_BESIDE_COMPONENTS = 0.1
_MAX_USERS = 512
_MAX_PAIR_BITS = 1 << 28
_EM_STEPS = 50


@dataclass(frozen=True, eq=False)
class Copula:
    """The share of all pairs that has each strength."""

    strengths: Singles
    weights: Singles

    @classmethod
    def fit(cls, ensemble: Ensemble, vectors: Vectors, flip: float, population: int) -> Self:
        """By maximum likelihood over pairs of users whom the ensemble has not learned from.

        Profiles echo the noise of their own users, which would pass for dependence.
        """
        from privann.search.posterior import kernels

        vectors = vectors[: min(_MAX_USERS, int((_MAX_PAIR_BITS / 4 / vectors.shape[1]) ** 0.5))]
        beliefs = ensemble.beliefs(vectors, flip).values
        left, right = map(np.ascontiguousarray, np.triu_indices(len(vectors), 1))
        logs = kernels.compare(beliefs, beliefs, left, right, _STRENGTHS, False)[0]
        likelihoods = _normalised(logs)
        weights = np.where(_STRENGTHS > 0, 1e-3, 1)
        for _ in range(_EM_STEPS if len(left) else 0):
            weights = weights * ((1 / (likelihoods @ weights)) @ likelihoods) / len(left)
        if ensemble.weights.size > 1:
            weights[1:] *= _TRUST_BESIDE_COMPONENTS
        # A sample of a large index holds hardly any dependent pair, so everyone is granted a few.
        weights = np.maximum(weights, 1 / (len(_STRENGTHS) * population))
        return cls(_STRENGTHS, (weights / weights.sum()).astype(np.float32))

    def in_common(
        self,
        left: Beliefs,
        right: Beliefs,
        left_rows: NDArray[np.intp],
        right_rows: NDArray[np.intp],
        counts_zeros: bool,
    ) -> tuple[Floats, Floats]:
        """For each pair, the posterior mean and variance of the number of true bits in common."""
        from privann.search.posterior import kernels

        logs, means, variances = kernels.compare(
            left.values, right.values, left_rows, right_rows, self.strengths, counts_zeros
        )
        shares = _normalised(logs + np.log(self.weights))
        mean = (shares * means).sum(axis=1)
        variance = (shares * (variances + (means - mean[:, None]) ** 2)).sum(axis=1)
        # Dependence too weak to be among the strengths still moves the truth away from the mean.
        slope = (means[:, 1] - means[:, 0]) / self.strengths[1]
        return mean, variance + (_WEAK_STRENGTH * slope) ** 2


def _normalised(logs: Floats) -> Floats:
    shares = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -100))
    return shares / shares.sum(axis=1, keepdims=True)
