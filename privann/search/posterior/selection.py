"""Choosing the number of tastes and their shrinkage by how well held-out noisy bits are predicted."""

from functools import cache

import numpy as np

from privann.schemes.estimator import Vectors
from privann.search.posterior.mixtures import Sample, Setting
from privann.search.posterior.tastes import MAX_PROFILE_VALUES, Singles, Tastes
from privann.support.threads import spans

_MAX_PROFILES = 256  # over all mixtures; the cost of a query grows with it
_MAX_MIXTURES = 12
_TRIAL_MIXTURES = 3
_TRIAL_BITS = 1 << 23
_USERS_PER_TASTE = 8
_TASTES = (4, 8, 16, 32, 64, 128)
_SHRINKAGES = (1.25, 2.5, 5.0, 10.0, 20.0, 40.0, 80.0)
_POPULARITY_ALONE = Setting(1, 0.0)


def fit_tastes(vectors: Vectors, fills: Singles, flip: float) -> Tastes:
    """The vectors must be in an order that has nothing to do with their content."""
    num_bits = len(fills) - 1
    room = min(_MAX_PROFILES, MAX_PROFILE_VALUES // num_bits)
    setting = _best_setting(vectors[: _TRIAL_BITS // num_bits], fills, flip, room)
    mixtures = min(room // setting.tastes, _MAX_MIXTURES) if setting.tastes > 1 else 1
    return Sample(vectors, fills, flip).fit(setting, mixtures)


def _best_setting(vectors: Vectors, fills: Singles, flip: float, room: int) -> Setting:
    tastes = [count for count in _TASTES if count <= min(room, len(vectors) // _USERS_PER_TASTE)]
    if not tastes:
        return _POPULARITY_ALONE
    held_out, rest = np.split(vectors, [len(vectors) // 5])
    sample = Sample(rest, fills, flip)

    @cache
    def merits(setting: Setting) -> np.ndarray:
        model = sample.fit(setting, min(_TRIAL_MIXTURES, room // setting.tastes))
        return _log_scores(model, held_out, flip)

    def best(settings: list[Setting]) -> Setting:
        return max(settings, key=lambda setting: merits(setting).sum())

    chosen = best([Setting(count, 10.0) for count in tastes])
    chosen = best([Setting(chosen.tastes, each) for each in _SHRINKAGES])
    gains = merits(chosen) - merits(_POPULARITY_ALONE)
    # Tastes that are not there blur the ranking, so they must win by more than luck would.
    return chosen if gains.mean() > 2 * gains.std() / len(gains) ** 0.5 else _POPULARITY_ALONE


def _log_scores(model: Tastes, vectors: Vectors, flip: float) -> np.ndarray:
    """For each sketch, the log-likelihood of each of its bits given the others, summed."""
    scores, num_bits = np.empty(len(vectors)), len(model.fills) - 1
    for some in spans(len(vectors), (1 << 20) // num_bits):
        one = flip + (1 - 2 * flip) * model.beliefs(vectors[some], flip).chances[:, :num_bits]
        bits = np.unpackbits(vectors[some], 1, num_bits, bitorder="little")
        scores[some] = np.log(np.where(bits, one, 1 - one)).sum(axis=1, dtype=np.float64)
    return scores
