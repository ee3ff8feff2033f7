"""The exact top k through FAISS.

FAISS orders by distance alone, cuts ties anywhere and computes L2 in float32. So its nearest rows
are only a first guess: their k-th score tells how far away a better or equal row could lie, and if
FAISS has not looked that far, a range search does.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import faiss
import numpy as np

from privann.schemes.estimator import Floats, Vectors
from privann.search.ranking import Rows, Scoring
from privann.support.threads import map_threads, spans

_MARGIN = 4
_REACH_CELLS = 1 << 18


@contextmanager
def _without_openmp() -> Iterator[None]:
    """Keep FAISS on the calling thread. Its OpenMP threads would hang in a forked child."""
    before = faiss.omp_get_max_threads()  # a setting of this thread alone
    faiss.omp_set_num_threads(1)
    try:
        yield
    finally:
        faiss.omp_set_num_threads(before)


def top(scoring: Scoring, queries: Vectors, k: int) -> tuple[Rows, Floats]:
    """The best k rows for each query, and their scores. At least k rows must be allowed."""
    index, options = scoring.store.faiss, dict[str, Any]()
    if scoring.allowed is not None:
        bitmap = np.packbits(scoring.allowed, bitorder="little")
        options["params"] = faiss.SearchParameters(sel=faiss.IDSelectorBitmap(bitmap))
    fetched = min(k + _MARGIN, index.ntotal)

    def search(share: slice) -> tuple[Rows, Floats]:
        some = queries[share]
        with _without_openmp():
            distances, nearest = index.search(some, fetched, **options)
            rows, scores = scoring.best(some, nearest, k)
            if fetched == index.ntotal:
                return rows, scores
            radii = _radii(scoring, some, scores[:, -1])
            for i in np.flatnonzero((nearest[:, -1] >= 0) & (distances[:, -1] < radii)):
                _, _, within = index.range_search(some[i : i + 1], radii[i].item(), **options)
                rows[i : i + 1], scores[i : i + 1] = scoring.best(some[i : i + 1], within[None], k)
        return rows, scores

    shares = spans(len(queries), -(-len(queries) // scoring.threads))
    rows, scores = zip(*map_threads(search, shares, scoring.threads), strict=True)
    return np.concatenate(rows), np.concatenate(scores)


def _radii(scoring: Scoring, queries: Vectors, scores: Floats) -> Any:
    """Distances that FAISS finds every row with at least these scores to be strictly below."""
    codec = scoring.store.codec
    blocks = spans(len(queries), _REACH_CELLS // codec.length)
    reach = np.concatenate([scoring.estimator.reach(queries[b], scores[b]) for b in blocks])
    if codec.binary:
        return np.floor(reach).astype(np.int64) + 1
    # A float32 sum of K terms errs by at most (K + 4)·2⁻²⁴·(|x| + |y|)², with a factor of two to
    # spare here; and a row within reach has |y| ≤ |x| + √reach.
    norms = np.linalg.norm(queries.astype(np.float64), axis=1)
    return reach + (codec.length + 4) * 2.0**-23 * (2 * norms + np.sqrt(reach)) ** 2
