"""The one order of results: by score, then by the hash of the id."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from privann.schemes.estimator import Estimator, Floats, PairCounts, Vectors
from privann.search.results import best_first
from privann.search.store import Store
from privann.support.threads import spans

Rows = NDArray[np.int64]

_BLOCK_BYTES = 1 << 20
_BYTES_PER_THREAD = 1 << 22  # less work than this is done before another thread has woken
_ALL_ALLOWED = np.empty(0, bool)


class Ranked(NamedTuple):
    """For each query of a batch, equally many results, best first."""

    rows: Rows
    scores: Floats
    pair_counts: PairCounts

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """The results of consecutive batches."""
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True)
class Scoring:
    """Exact scores of queries against the rows of a store. Engines only propose the rows."""

    store: Store
    estimator: Estimator
    allowed: NDArray[np.bool_] | None  # which rows may be returned; None for all
    threads: int

    @property
    def marks(self) -> NDArray[np.bool_]:
        """``allowed`` as kernels take it: empty if all rows are."""
        return _ALL_ALLOWED if self.allowed is None else self.allowed

    def threads_for(self, work: int) -> int:
        """How many threads are worth waking to read this many bytes."""
        return min(self.threads, 1 + work // _BYTES_PER_THREAD)

    def best(self, queries: Vectors, candidates: Rows, k: int) -> Ranked:
        """The best k of each query's candidates. A candidate of −1 is none."""
        pair_counts = self.pair_counts(queries, candidates)
        scores = self.estimator.score_from(queries[:, None], pair_counts)
        scores[candidates < 0] = -np.inf
        places = best_first(scores, self.store.table.keys[candidates])[:, :k]
        places += np.arange(0, candidates.size, candidates.shape[1])[:, None]
        return Ranked(
            candidates.take(places), scores.take(places), pair_counts.reshape(-1, 2).take(places, 0)
        )

    def pair_counts(self, queries: Vectors, rows: Rows) -> PairCounts:
        """Of each query and each of its rows, with few vectors copied at a time."""
        pairs = max(_BLOCK_BYTES // self.store.codec.vector_bytes, 1)
        if rows.size <= pairs:
            return self.estimator.pair_counts(
                queries[:, None], self.store.vectors.take(rows, axis=0)
            )
        pair_counts = np.empty((*rows.shape, 2), np.int64)
        for some in spans(len(rows), pairs // rows.shape[1]):
            for columns in spans(rows.shape[1], pairs):
                pair_counts[some, columns] = self.pair_counts(queries[some], rows[some, columns])
        return pair_counts
