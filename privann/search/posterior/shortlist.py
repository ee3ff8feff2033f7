"""The rows that are worth scoring in full, in an index too large to score them all."""

import numpy as np

from privann.schemes.estimator import Vectors
from privann.search.engines.dispatch import exact_top, keeps_layout
from privann.search.engines.interface import EngineName
from privann.search.posterior.sizes import Singles
from privann.search.ranking import Rows, Scoring

SCORE_ALL_UP_TO = 4096

# Neither depth follows k until k passes it, so that the top 5 are the first five of the top 10.
BY_WEIGHT = 512
BY_ESTIMATE = 32


def width(available: int, k: int) -> int:
    """How many candidates each query has, if this many rows are allowed."""
    listed = max(BY_WEIGHT, k) + BY_ESTIMATE
    return available if available <= max(SCORE_ALL_UP_TO, 2 * listed) else listed


def available(scoring: Scoring) -> int:
    return len(scoring.store) if scoring.allowed is None else int(np.count_nonzero(scoring.allowed))


def candidates(
    scoring: Scoring,
    queries: Vectors,
    posterior: Singles,
    densities: Singles,
    k: int,
    engine: EngineName,
) -> Rows:
    """At least k different rows for each query. A place without one holds −1."""
    count = available(scoring)
    if width(count, k) == count:
        rows = np.arange(count) if scoring.allowed is None else np.flatnonzero(scoring.allowed)
        return np.broadcast_to(rows, (len(queries), count))
    from privann.search.posterior.weighted_scan import heaviest  # only this needs Numba

    by_estimate = exact_top(scoring, queries, BY_ESTIMATE, engine).rows
    keep_layout = keeps_layout(scoring.store, engine)
    by_weight = heaviest(scoring, posterior, densities, max(BY_WEIGHT, k), keep_layout)
    rows = np.sort(np.hstack([by_weight, by_estimate]))
    rows[:, 1:][rows[:, 1:] == rows[:, :-1]] = -1
    return rows
