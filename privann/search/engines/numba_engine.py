"""The exact top k by our own scan of the FAISS index's buffer."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import binding

from privann.schemes.estimator import Vectors
from privann.schemes.mechanism import Mechanism, Scan
from privann.search.engines import by_overlap, scan_kernels
from privann.search.ranking import Ranked, Rows, Scoring
from privann.support.threads import map_threads, spans

RowScan = Callable[[slice, Vectors, int], Rows]  # the best k of a run of rows, for each query


def _common(scoring: Scoring, rows: slice, queries: Vectors, k: int) -> tuple[Any, ...]:
    """The first arguments of every kernel."""
    store, cell = scoring.store, np.uint64 if scoring.store.codec.binary else np.float32
    return (
        store.vectors[rows].view(cell),
        store.table.keys[rows],
        scoring.marks[rows],
        queries.view(cell),
        k,
    )


def _by_hamming(scoring: Scoring) -> RowScan:
    return lambda *task: scan_kernels.scan_hamming(*_common(scoring, *task))


def _by_squared_gaps(scoring: Scoring) -> RowScan:
    return lambda *task: scan_kernels.scan_squared_gaps(*_common(scoring, *task))


_SCANS: dict[Scan | None, Callable[[Scoring], RowScan]] = {
    "hamming": _by_hamming,
    "squared_gaps": _by_squared_gaps,
}


def serves(mechanism: Mechanism) -> bool:
    return mechanism.scan in _SCANS or mechanism.scan == "overlap"


@cache
def suits_this_processor() -> bool:
    """Whether Numba compiles for a processor on which the scan beats FAISS."""
    features = numba.config.CPU_FEATURES
    if features is None:
        features = binding.get_host_cpu_features().flatten()
    return "+avx2" in features or binding.get_process_triple().startswith(("aarch64", "arm64"))


def top(scoring: Scoring, queries: Vectors, k: int) -> Ranked:
    """The best k rows for each query. At least k rows must be allowed."""
    if scoring.store.mechanism.scan == "overlap":
        return by_overlap.top(scoring, queries, k, keep_layout=False)
    scan = _SCANS[scoring.store.mechanism.scan](scoring)
    size = len(scoring.store)
    threads = scoring.threads_for(size * scoring.store.codec.vector_bytes * len(queries))

    if threads == 1:
        return scoring.best(queries, scan(slice(None), queries, k), k)

    # Every share of the rows fills heaps of its own, so with queries to spare it is they that are
    # shared out. Otherwise the rows are, and a single query still uses every core.
    if len(queries) < 128 * threads:

        def candidates(rows: slice) -> Rows:
            found = scan(rows, queries, k)
            found[found >= 0] += rows.start
            return found

        shares = spans(size, -(-size // threads))
        found = np.concatenate(map_threads(candidates, shares, threads), axis=1)
        return scoring.best(queries, found, k)

    def search(some: slice) -> Ranked:
        return scoring.best(queries[some], scan(slice(None), queries[some], k), k)

    shares = spans(len(queries), -(-len(queries) // threads))
    return Ranked.joined(map_threads(search, shares, threads))
