"""The exact top k by our own scan of the FAISS index's buffer."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import binding

from privann.schemes.estimator import Estimator, Floats, Vectors, popcounts
from privann.schemes.minhash import CollisionEstimator
from privann.schemes.noisy_minhash import SquaredGapEstimator
from privann.schemes.rr_bloom import OverlapEstimator
from privann.search import scan_kernels
from privann.search.ranking import Rows, Scoring
from privann.support.threads import map_threads, spans

_BYTES_PER_THREAD = 1 << 20  # less work than this is done before another thread has woken
_ALL_ALLOWED = np.empty(0, bool)


def _by_hamming(estimator: Any, codes: Any, keys: Any, allowed: Any, queries: Any, k: int) -> Rows:
    return scan_kernels.scan_hamming(
        codes.view(np.uint64), keys, allowed, queries.view(np.uint64), k
    )


def _by_overlap(estimator: Any, codes: Any, keys: Any, allowed: Any, queries: Any, k: int) -> Rows:
    return scan_kernels.scan_overlap(
        *(codes.view(np.uint64), keys, allowed, queries.view(np.uint64), k),
        estimator.counts(popcounts(queries), estimator.query_flip),
        estimator.counts(np.arange(estimator.num_bits + 1), estimator.stored_flip),
        estimator.line,
        estimator.floor,
    )


def _by_squared_gaps(estimator: Any, *arguments: Any) -> Rows:
    return scan_kernels.scan_squared_gaps(*arguments)


SCANS: dict[type[Estimator], Callable[..., Rows]] = {
    CollisionEstimator: _by_hamming,
    OverlapEstimator: _by_overlap,
    SquaredGapEstimator: _by_squared_gaps,
}


@cache
def has_wide_vectors() -> bool:
    """Whether Numba compiles for a processor on which the scan beats FAISS."""
    features = numba.config.CPU_FEATURES
    if features is None:
        features = binding.get_host_cpu_features().flatten()
    return "+avx2" in features or binding.get_process_triple().startswith(("aarch64", "arm64"))


def top(scoring: Scoring, queries: Vectors, k: int) -> tuple[Rows, Floats]:
    """The best k rows for each query, and their scores. At least k rows must be allowed."""
    vectors, keys = scoring.store.vectors, scoring.store.table.ids.keys
    scan = SCANS[type(scoring.estimator)]
    threads = min(scoring.threads, 1 + vectors.nbytes * len(queries) // _BYTES_PER_THREAD)

    def candidates(rows: slice, some: slice = slice(None)) -> Rows:
        allowed = _ALL_ALLOWED if scoring.allowed is None else scoring.allowed[rows]
        found = scan(scoring.estimator, vectors[rows], keys[rows], allowed, queries[some], k)
        return np.where(found < 0, -1, found + rows.start) if rows.start else found

    # Every share of the rows fills heaps of its own, so with queries to spare it is they that are
    # shared out. Otherwise the rows are, and a single query still uses every core.
    if len(queries) < 128 * threads:
        shares = spans(len(vectors), -(-len(vectors) // threads))
        return scoring.best(queries, np.hstack(map_threads(candidates, shares, threads)), k)

    def search(some: slice) -> tuple[Rows, Floats]:
        return scoring.best(queries[some], candidates(slice(0, None), some), k)

    shares = spans(len(queries), -(-len(queries) // threads))
    rows, scores = zip(*map_threads(search, shares, threads), strict=True)
    return np.concatenate(rows), np.concatenate(scores)
