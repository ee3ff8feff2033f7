"""The rows that are worth scoring in full, in an index too large to score them all."""

import dataclasses

import numpy as np

from privann.schemes.estimator import Vectors
from privann.schemes.rr_bloom import OverlapEstimator
from privann.search.engines import exact_top
from privann.search.posterior.tastes import Beliefs
from privann.search.ranking import Rows, Scoring

SCORE_ALL_UP_TO = 4096
DEPTH = 256

_WIDTHS = (1.0, 2.5)


def shortlist(
    scoring: Scoring, queries: Vectors, beliefs: Beliefs, k: int, engine: str, flip: float
) -> Rows:
    """At least k different rows for each query. A row may be there more than once."""
    allowed = (
        np.arange(len(scoring.store))
        if scoring.allowed is None
        else np.flatnonzero(scoring.allowed)
    )
    depth = max(DEPTH, k)
    if len(allowed) <= max(SCORE_ALL_UP_TO, 3 * depth):
        return np.broadcast_to(allowed, (len(queries), len(allowed)))
    posterior = beliefs.posterior
    ranks = np.argsort(-posterior, axis=1, kind="stable").argsort(axis=1)
    counts = posterior.sum(axis=1, keepdims=True)
    num_bits = scoring.store.codec.length
    clean = dataclasses.replace(scoring, estimator=OverlapEstimator(num_bits, 0.0, flip))
    lists = [exact_top(scoring, queries, depth, engine)[0]]
    for width in _WIDTHS:
        guess = np.packbits((ranks < width * counts)[:, :], axis=1, bitorder="little")
        lists.append(exact_top(clean, guess, depth, engine)[0])
    return np.hstack(lists)
