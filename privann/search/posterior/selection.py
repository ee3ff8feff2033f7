"""Choosing the number of tastes and their shrinkage by the likelihood of held-out noisy bits."""

from functools import cache

import numpy as np

from privann.schemes.estimator import Floats, Vectors
from privann.search.posterior.mixtures import Sample, Setting
from privann.search.posterior.tastes import MAX_PROFILE_VALUES, Singles, Tastes
from privann.support.threads import spans

_MAX_MIXTURES = 16
_TRIAL_BITS = 1 << 23
_USERS_PER_TASTE = 8
_TASTES = (4, 8, 16, 32, 64, 128)
_SHRINKAGES = (2.5, 5.0, 10.0, 20.0, 40.0)
_FIRST_SHRINKAGE = 10.0
_POPULARITY_ALONE = Setting(1, 0.0)


def fit_tastes(vectors: Vectors, fills: Singles, flip: float) -> tuple[Tastes, Tastes, Vectors]:
    """The tastes; others with the same setting that did not see some of the users; and those users.

    The vectors must be in an order that has nothing to do with their content.
    """
    tried = vectors[: _TRIAL_BITS // (len(fills) - 1)]
    held_out, rest = np.split(tried, [len(tried) // 5])
    trial, everyone = Sample(rest, fills, flip), Sample(vectors, fills, flip)
    setting = _best_setting(trial, held_out)
    mixtures = _mixtures(setting.tastes, trial.num_bits)
    return everyone.fit(setting, mixtures), trial.fit(setting, mixtures), held_out


def _mixtures(tastes: int, num_bits: int) -> int:
    """How many mixtures there is room for. A query's cost grows with profiles × bits."""
    room = min(512 if num_bits <= 512 else 256, MAX_PROFILE_VALUES // num_bits)
    return min(room // tastes, _MAX_MIXTURES) if tastes > 1 else 1


def _best_setting(trial: Sample, held_out: Vectors) -> Setting:
    @cache
    def merits(setting: Setting) -> Floats:
        # A third of the mixtures is quicker, and still shows what averaging gains for few tastes.
        model = trial.fit(setting, -(-_mixtures(setting.tastes, trial.num_bits) // 3))
        return _log_scores(model, held_out, trial.flip)

    def beats(setting: Setting, other: Setting, errors: float) -> bool:
        gains = merits(setting) - merits(other)
        return bool(gains.mean() > errors * gains.std() / len(gains) ** 0.5)

    counts = [
        count
        for count in _TASTES
        if count * _USERS_PER_TASTE <= len(trial.vectors) and _mixtures(count, trial.num_bits)
    ]
    if not counts:
        return _POPULARITY_ALONE
    chosen = Setting(counts[0], _FIRST_SHRINKAGE)
    for _ in range(2):
        for count in counts:
            # More tastes leave room for fewer mixtures, so they must win by more than luck would.
            if count > chosen.tastes and beats(more := chosen._replace(tastes=count), chosen, 1):
                chosen = more
        shrunk = (chosen._replace(shrinkage=each) for each in _SHRINKAGES)
        chosen = max(shrunk, key=lambda setting: merits(setting).sum())
    # Tastes that are not there blur the ranking.
    return chosen if beats(chosen, _POPULARITY_ALONE, 2) else _POPULARITY_ALONE


def _log_scores(model: Tastes, vectors: Vectors, flip: float) -> Floats:
    """For each sketch, the log-likelihood of each of its bits given the others, summed."""
    scores, num_bits = np.empty(len(vectors)), len(model.fills) - 1
    for some in spans(len(vectors), (1 << 20) // num_bits):
        one = flip + (1 - 2 * flip) * model.beliefs(vectors[some], flip).chances[:, :num_bits]
        bits = np.unpackbits(vectors[some], 1, num_bits, bitorder="little")
        scores[some] = np.log(np.where(bits, one, 1 - one)).sum(axis=1, dtype=np.float64)
    return scores
