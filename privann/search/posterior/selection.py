"""Choosing the number of components and their shrinkage by the likelihood of held-out bits."""

from functools import cache

import numpy as np

from privann.schemes.estimator import Floats, Vectors
from privann.search.posterior.em import Setting, Trainer
from privann.search.posterior.mixtures import MAX_PROFILE_VALUES, Ensemble, Singles
from privann.support.threads import spans

_MAX_MIXTURES = 16
_TRIAL_BITS = 1 << 23
_USERS_PER_COMPONENT = 8
_COMPONENTS = (4, 8, 16, 32, 64, 128)
_SHRINKAGES = (2.5, 5.0, 10.0, 20.0, 40.0)
_FIRST_SHRINKAGE = 10.0
_POPULARITY_ALONE = Setting(1, 0.0)


def fit_ensemble(
    vectors: Vectors, densities: Singles, flip: float
) -> tuple[Ensemble, Ensemble, Vectors]:
    """The ensemble; one with the same setting that did not see some users; and those users.

    The vectors must be in an order that has nothing to do with their content.
    """
    tried = vectors[: _TRIAL_BITS // (len(densities) - 1)]
    held_out, rest = np.split(tried, [len(tried) // 5])
    trial, everyone = Trainer(rest, densities, flip), Trainer(vectors, densities, flip)
    setting = _best_setting(trial, held_out)
    mixtures = _mixtures(setting.components, trial.num_bits)
    return everyone.fit(setting, mixtures), trial.fit(setting, mixtures), held_out


def _mixtures(components: int, num_bits: int) -> int:
    """How many mixtures there is room for. A query's cost grows with profiles × bits."""
    room = min(512 if num_bits <= 512 else 256, MAX_PROFILE_VALUES // num_bits)
    return min(room // components, _MAX_MIXTURES) if components > 1 else 1


def _best_setting(trial: Trainer, held_out: Vectors) -> Setting:
    @cache
    def merits(setting: Setting) -> Floats:
        # A third of the mixtures is quicker, and still shows what averaging gains.
        model = trial.fit(setting, -(-_mixtures(setting.components, trial.num_bits) // 3))
        return _log_scores(model, held_out, trial.flip)

    def beats(setting: Setting, other: Setting, errors: float) -> bool:
        gains = merits(setting) - merits(other)
        return bool(gains.mean() > errors * gains.std() / len(gains) ** 0.5)

    counts = [
        count
        for count in _COMPONENTS
        if count * _USERS_PER_COMPONENT <= len(trial.vectors) and _mixtures(count, trial.num_bits)
    ]
    if not counts:
        return _POPULARITY_ALONE
    chosen = Setting(counts[0], _FIRST_SHRINKAGE)
    for _ in range(2):
        for count in counts:
            # More components leave room for fewer mixtures, so they must win by more than luck.
            if count > chosen.components and beats(
                more := chosen._replace(components=count), chosen, 1
            ):
                chosen = more
        shrunk = (chosen._replace(shrinkage=each) for each in _SHRINKAGES)
        chosen = max(shrunk, key=lambda setting: merits(setting).sum())
    # Components that are not there blur the ranking.
    return chosen if beats(chosen, _POPULARITY_ALONE, 2) else _POPULARITY_ALONE


def _log_scores(model: Ensemble, vectors: Vectors, flip: float) -> Floats:
    """For each sketch, the log-likelihood of each of its bits given the others, summed."""
    scores, num_bits = np.empty(len(vectors)), len(model.densities) - 1
    for some in spans(len(vectors), (1 << 20) // num_bits):
        one = flip + (1 - 2 * flip) * model.beliefs(vectors[some], flip).chances[:, :num_bits]
        bits = np.unpackbits(vectors[some], 1, num_bits, bitorder="little")
        scores[some] = np.log(np.where(bits, one, 1 - one)).sum(axis=1, dtype=np.float64)
    return scores
