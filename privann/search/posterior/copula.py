"""The dependence between two users' true bits that the mixtures leave unexplained.

Groups too small or too many for a mixture to hold leave their trace only in pairs. So a pair has a
*strength* ρ: at each bit, with chance ρ, one random number decides both users' bits. That is the
Fréchet copula ρ·M + (1 − ρ)·Π (Nelsen, An Introduction to Copulas, 2006).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from privann.schemes.estimator import Floats
from privann.search.posterior.beliefs import Beliefs
from privann.search.posterior.sizes import Singles
from privann.support.threads import map_threads, spans

_STRENGTHS = np.array([0, 0.3, 0.65], np.float32)
# A pair's likelihood takes the bits as independent, so it counts an uncertain shared component
# as dependence once more. At full weight that costs more recall than the copula gains.
_TRUST_BESIDE_MIXTURES = 0.1
_NEIGHBOURS_GRANTED = 40  # to each user at each strength, for intervals
_PLAUSIBLE = 3.0  # a loss of log-likelihood that chance explains
_MAX_USERS = 512
_MAX_PAIR_BITS = 1 << 26
_BLOCK_PAIRS = 1 << 13
_EM_STEPS = 50


@dataclass(frozen=True, eq=False)
class Copula:
    """The prior over a pair's strength.

    Attributes:
        strengths: from 0 upward.
        weights: the share of all pairs that has each strength, as scores take it.
        wary_weights: the same as intervals take it, which allow for more dependent pairs.
    """

    strengths: Singles
    weights: Singles
    wary_weights: Singles

    @classmethod
    def fit(cls, held_out: Beliefs, population: int, threads: int, beside_mixtures: bool) -> Self:
        """By maximum likelihood over pairs of users whom the mixtures have not learned from."""
        from privann.search.posterior.kernels import compare

        values = held_out.values
        users = min(len(values), _MAX_USERS, int((2 * _MAX_PAIR_BITS / values.shape[2]) ** 0.5))
        left, right = map(np.ascontiguousarray, np.triu_indices(users, 1))
        logs = np.zeros((len(_STRENGTHS), len(left)))

        def weigh(some: slice) -> None:
            found = compare(values, values, left[some], right[some], _STRENGTHS[1:], False)
            logs[1:, some] = found[0]

        map_threads(weigh, spans(len(left), _BLOCK_PAIRS), threads)
        likelihoods = _normalised(logs)
        weights = np.where(_STRENGTHS > 0, 1e-3, 1)
        for _ in range(_EM_STEPS if len(left) else 0):
            of_pairs = np.einsum("s,sp->p", weights, likelihoods)
            weights = weights * np.einsum("sp,p->s", likelihoods, 1 / of_pairs) / len(left)
        wary = _wary(weights, likelihoods, population)
        if beside_mixtures:
            weights[1:] *= _TRUST_BESIDE_MIXTURES
        weights = np.maximum(weights, 1 / (len(_STRENGTHS) * population))
        return cls(_STRENGTHS, _shares(weights), _shares(wary))

    def common(self, evidence: Floats) -> Floats:
        """The expected number of true bits in common, from what ``kernels.compare`` gives."""
        logs, means, _ = evidence
        return (_normalised(logs + np.log(self.weights)[:, None]) * means).sum(axis=0)

    def variances(self, evidence: Floats, leeway: float) -> tuple[Floats, Floats]:
        """Of that number at a known strength, and what not knowing the strength adds.

        The latter is the expected squared distance from ``common`` under the wary weights, plus
        that which a strength that is off by ``leeway`` would make.
        """
        logs, means, variances = evidence
        shares = _normalised(logs + np.log(self.wary_weights)[:, None])
        within = np.maximum((shares * variances).sum(axis=0), 0)
        between = (shares * (means - self.common(evidence)) ** 2).sum(axis=0)
        slope = (means[1] - means[0]) / self.strengths[1]
        return within, between + (leeway * slope) ** 2


def _wary(weights: Floats, likelihoods: Floats, population: int) -> Floats:
    """Weights raised as far as the pairs that were looked at allow, up to some neighbours each.

    Noise hides dependent pairs, and a sample of a large index holds hardly any.
    """
    wary = np.maximum(weights, 1 / (len(weights) * population))
    fitted = np.einsum("s,sp->p", weights, likelihoods)
    for strength in range(1, len(weights)):
        change = (likelihoods[strength] - likelihoods[0]) / fitted
        more = min(_NEIGHBOURS_GRANTED / population, 1 / len(weights)) - weights[strength]
        while more > wary[strength] / 4:
            if np.log1p(np.maximum(more * change, -0.99)).sum() > -_PLAUSIBLE:
                wary[strength] += more
                break
            more /= 2
    return wary


def _shares(weights: Floats) -> Singles:
    return (weights / weights.sum()).astype(np.float32)


def _normalised(logs: Floats) -> Floats:
    shares = np.exp(np.maximum(logs - logs.max(axis=0), -100))
    return shares / shares.sum(axis=0)
