"""Score everything, sort, cut: what a search must equal."""

import numpy as np

from privann.schemes.scheme import mechanism_of
from tests import reference


def all_scores(queries, stored, noisy=True):
    """A queries × stored matrix, through ``scheme.estimate`` wherever the queries are sketches."""
    scheme = stored.scheme
    each, every = np.divmod(np.arange(len(queries) * len(stored)), max(len(stored), 1))
    if noisy:
        scores = scheme.estimate(queries[each], stored[every])
    else:
        vectors = (
            mechanism_of(scheme).codec.to_vectors(s.packed) for s in (queries[each], stored[every])
        )
        scores = mechanism_of(scheme).estimator(noisy_queries=False).score(*vectors)
    return scores.reshape(len(queries), len(stored))


def expected(
    queries, stored, k, *, noisy=True, own=False, min_score=None, allow=None, exclude=None
):
    answers = []
    for query, scores in zip(queries.ids, all_scores(queries, stored, noisy), strict=True):
        barred = {*map(str, exclude or ()), *([str(query)] if own else [])}
        candidates = {
            user: score
            for user, score in zip(map(str, stored.ids), scores.tolist(), strict=True)
            if user not in barred
            and (allow is None or user in map(str, allow))
            and (min_score is None or score >= min_score)
        }
        answers.append(reference.ranked(candidates)[:k])
    return answers


def pairs(found):
    return [list(zip(map(str, one.ids), one.scores.tolist(), strict=True)) for one in found]
