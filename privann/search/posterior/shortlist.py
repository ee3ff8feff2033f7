"""The rows that are worth scoring in full, in an index too large to score them all."""

import numpy as np
from numpy.typing import NDArray

from privann.schemes.estimator import Floats, Vectors
from privann.search.engines.dispatch import exact_top
from privann.search.engines.interface import EngineName
from privann.search.posterior.mixtures import Singles
from privann.search.ranking import Rows, Scoring, best_first
from privann.support.threads import map_threads, spans

SCORE_ALL_UP_TO = 4096

# Neither depth follows k until k passes it, so that the top 5 are the first five of the top 10.
BY_WEIGHT = 512
BY_ESTIMATE = 32

_WEIGHT_BITS = 4
_ROWS_PER_THREAD = 1 << 14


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
    fills: Singles,
    k: int,
    engine: EngineName,
) -> Rows:
    """At least k different rows for each query. A place without one holds −1."""
    count = available(scoring)
    if width(count, k) == count:
        rows = np.arange(count) if scoring.allowed is None else np.flatnonzero(scoring.allowed)
        return np.broadcast_to(rows, (len(queries), count))
    by_weight = _heaviest(scoring, posterior, fills, max(BY_WEIGHT, k))
    rows = np.sort(np.hstack([by_weight, exact_top(scoring, queries, BY_ESTIMATE, engine)[0]]))
    rows[:, 1:][rows[:, 1:] == rows[:, :-1]] = -1
    return rows


def _heaviest(scoring: Scoring, posterior: Singles, fills: Singles, depth: int) -> Rows:
    """The rows whose sketches best match the queries' posterior bits."""
    from privann.search.posterior.weighted_scan import scan_weighted

    codes, keys = scoring.store.vectors.view(np.uint64), scoring.store.table.ids.keys
    num_bits = len(fills) - 1
    weights = _whole_weights(posterior, num_bits)
    places = np.arange(_WEIGHT_BITS, dtype=np.uint8)[:, None]
    planes = np.packbits(weights[:, None] >> places & 1, axis=2, bitorder="little").view(np.uint64)
    means = (weights.sum(axis=1) / num_bits).astype(np.float32)
    own_fills = np.maximum(posterior.sum(axis=1) / num_bits, 0)

    def scan(some: slice) -> tuple[Rows, Floats]:
        allowed = np.empty(0, bool) if scoring.allowed is None else scoring.allowed[some]
        rows, merits = scan_weighted(
            codes[some], keys[some], allowed, planes, means, own_fills, fills, depth
        )
        return np.where(rows < 0, -1, rows + some.start), merits

    shares = spans(len(codes), max(-(-len(codes) // scoring.threads), _ROWS_PER_THREAD))
    rows, merits = map(np.hstack, zip(*map_threads(scan, shares, scoring.threads), strict=True))
    return np.take_along_axis(rows, best_first(merits, keys[rows])[:, :depth], axis=1)


def _whole_weights(posterior: Singles, num_bits: int) -> NDArray[np.uint8]:
    """Each query's chances stretched over 0 … 15. Merits are centred, so only differences count."""
    above = np.maximum(posterior - posterior[:, :num_bits].min(axis=1, keepdims=True), 0)
    span = np.maximum(above.max(axis=1, keepdims=True), 1e-9)
    return np.rint(above / span * (2**_WEIGHT_BITS - 1)).astype(np.uint8)
