"""The one order of results: by score, then by the hash of the id."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from privann.schemes.estimator import Estimator, Floats, Tallies, Vectors
from privann.search.results import best_first
from privann.search.store import Store
from privann.support.threads import spans

Rows = NDArray[np.int64]

_BLOCK_BYTES = 1 << 20


@dataclass(frozen=True)
class Scoring:
    """Exact scores of queries against the rows of a store. Engines only propose the rows."""

    store: Store
    estimator: Estimator
    allowed: NDArray[np.bool_] | None  # which rows may be returned; None for all
    threads: int

    def best(self, queries: Vectors, candidates: Rows, k: int) -> tuple[Rows, Floats]:
        """The best k of each query's candidates, and their scores. A candidate of −1 is none."""
        scores = self._in_blocks(self.estimator.score, queries, candidates)
        scores[candidates < 0] = -np.inf
        order = best_first(scores, self.store.table.ids.keys[candidates])[:, :k]
        each = np.arange(len(queries))[:, None]
        return candidates[each, order], scores[each, order]

    def stderr(self, queries: Vectors, rows: Rows, scores: Floats) -> Floats:
        return self._in_blocks(self.estimator.stderr, queries, rows, scores)

    def tallies(self, queries: Vectors, rows: Rows) -> Tallies:
        tallies = np.empty((*rows.shape, 2), np.int64)
        return self._in_blocks(self.estimator.tallies, queries, rows, out=tallies)

    def _in_blocks(
        self,
        measure: Callable[..., NDArray[Any]],
        queries: Vectors,
        rows: Rows,
        *more: Floats,
        out: NDArray[Any] | None = None,
    ) -> NDArray[Any]:
        vectors = self.store.vectors
        results = np.empty(rows.shape) if out is None else out
        pairs = _BLOCK_BYTES // self.store.codec.vector_bytes
        for some in spans(len(rows), pairs // rows.shape[1]):
            for columns in spans(rows.shape[1], pairs):
                stored = vectors.take(rows[some, columns], axis=0)
                extra = (array[some, columns] for array in more)
                results[some, columns] = measure(queries[some, None], stored, *extra)
        return results
