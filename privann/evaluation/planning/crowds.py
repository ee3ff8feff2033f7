"""Recall among more users than were simulated.

The added users are taken to be like those simulated ones who are not among a query's true
neighbours. Their scores, and their true similarities, are each given a normal tail that is fitted
to the highest values. The second tail says how much nearer the nearest neighbour will be. The first
says how many added users will pass that neighbour's score, a count that is Poisson.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri, pdtr

from privann.evaluation.trials import Answers
from privann.evaluation.truth import GroundTruth
from privann.schemes.estimator import Floats

_TINY = 1e-12


class Tail(NamedTuple):
    """For each query, a normal distribution that fits the highest values."""

    mean: Floats
    deviation: Floats


def chances_of_staying(truth: GroundTruth, answers: Answers, depth: int, num_users: int) -> Floats:
    """For each query, the chance that its nearest neighbour is in the top ``depth`` of a crowd."""
    summary = truth.summary
    similarities = truth.similarities(answers.rows)
    nearest = similarities >= summary.best[:, None]
    place = nearest.argmax(axis=1)
    within = nearest.any(axis=1) & (place < depth)
    added = num_users - len(truth.sets)
    if added <= 0:
        return within.astype(np.float64)

    def distant(values: Floats) -> NDArray[np.bool_]:
        return (values <= summary.kth[:, None]) & (values < summary.best[:, None])

    scores = _fitted_tail(answers.scores, distant(similarities), truth.others)
    true = _fitted_tail(summary.highest, distant(summary.highest), truth.others)
    nearest_added = true.mean - true.deviation * ndtri(1 / (added + 1))
    # A posterior draws scores together, so they gain less than the similarity does.
    slope = np.minimum(scores.deviation / true.deviation, 1)
    score = answers.scores[np.arange(len(truth)), place]
    score = score + slope * np.maximum(nearest_added - summary.best, 0)
    passing = added * ndtr((scores.mean - score) / scores.deviation)
    return np.where(within, pdtr(np.maximum(depth - 1 - place, 0), passing), 0.0)


def _fitted_tail(values: Floats, used: NDArray[np.bool_], users: int) -> Tail:
    """A line through the normal probability plot of each row's used values, which are falling."""
    quantiles = -ndtri((np.maximum(used.cumsum(axis=1), 1) - 0.375) / (users + 0.25))  # Blom's

    def mean(terms: Floats) -> Floats:
        return np.where(used, terms, 0).sum(axis=1) / np.maximum(used.sum(axis=1), 1)

    spread = quantiles - mean(quantiles)[:, None]
    deviation = np.maximum(mean(spread * values) / np.maximum(mean(spread**2), _TINY), _TINY)
    return Tail(mean(values) - deviation * mean(quantiles), deviation)
