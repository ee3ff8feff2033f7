"""The results of a batch in flat arrays, and the e-values that go with them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from privann.schemes.estimator import Estimator, Floats, PairCounts
from privann.sets.ids import Ids, tie_order


def best_first(scores: Floats, keys: NDArray[np.int64]) -> NDArray[np.intp]:
    """The one order of results, along the last axis: by score, then by the hash of the id."""
    return np.lexsort((tie_order(keys), -scores))


@dataclass(frozen=True, eq=False)
class Results:
    """Query i has the next ``counts[i]`` entries of the other fields."""

    counts: NDArray[np.int64]
    ids: Ids
    scores: Floats
    stderr: Floats
    pair_counts: PairCounts

    @property
    def asking(self) -> NDArray[np.intp]:
        """The number of each entry's query."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def taking(self, entries: NDArray[Any], counts: NDArray[np.int64]) -> "Results":
        """Some entries, by mask or position, of which each query now has ``counts``."""
        return Results(
            counts,
            self.ids[entries],
            self.scores[entries],
            self.stderr[entries],
            self.pair_counts[entries],
        )

    def where(self, kept: NDArray[np.bool_]) -> "Results":
        """The marked entries, in their order."""
        return self.taking(kept, np.bincount(self.asking[kept], minlength=len(self.counts)))

    @staticmethod
    def joined(parts: Sequence["Results"]) -> "Results":
        """Results end to end."""
        return Results(
            np.concatenate([np.empty(0, np.int64), *(part.counts for part in parts)]),
            Ids.concatenate([part.ids for part in parts]),
            np.concatenate([np.empty(0), *(part.scores for part in parts)]),
            np.concatenate([np.empty(0), *(part.stderr for part in parts)]),
            np.concatenate([np.empty((0, 2), np.int64), *(part.pair_counts for part in parts)]),
        )


@dataclass(frozen=True, eq=False)
class Strangers:
    """What users who share no item with a query would look like, and how many were searched.

    It holds nothing of the index, so e-values can be worked out later, and only if they are read.
    """

    estimator: Estimator
    query_summaries: NDArray[Any]
    searched: NDArray[np.int64]  # for each query

    def e_values(self, results: Results) -> Floats:
        if not len(results.scores):
            return np.empty(0)
        asking = results.asking
        chances = self.estimator.stranger_chances(self.query_summaries, asking, results.pair_counts)
        return self.searched[asking] * chances
