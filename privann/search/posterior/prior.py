"""What the index calls: fit, save, load and search."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from privann.schemes.estimator import Floats, Vectors
from privann.schemes.scheme import Scheme
from privann.search.engines.interface import EngineName
from privann.search.posterior import arrays, shortlist
from privann.search.posterior.mixtures import Singles
from privann.search.posterior.model import Model
from privann.search.posterior.sample import Sample
from privann.search.posterior.similarities import similarity_of
from privann.search.ranking import Rows, Scoring, best_first
from privann.storage.contents import Arrays
from privann.support.errors import StateError
from privann.support.threads import spans

_BATCH_BITS = 1 << 18
_BATCH_PAIRS = 1 << 18


@dataclass(frozen=True, eq=False)
class Prior:
    """What the indexed sketches say about users in general.

    It holds nothing for single rows, so it stays usable while the index changes, and any number of
    threads may search with it.
    """

    model: Model

    @classmethod
    def fit(cls, scheme: Scheme, sample: Sample) -> Self:
        """Learn from a sample. Equal samples give equal priors."""
        similarity = similarity_of(scheme)
        if not sample.population:
            raise StateError("an empty index has nothing to learn a prior from; add sketches first")
        return cls(Model.fit(similarity, sample.vectors, sample.population))

    @classmethod
    def from_arrays(cls, scheme: Scheme, stored: Arrays) -> Self:
        """The prior that a file holds. Refuses arrays that could not be searched with."""
        return cls(arrays.from_arrays(similarity_of(scheme), stored))

    def to_arrays(self) -> Arrays:
        return arrays.to_arrays(self.model)

    def posterior_bits(self, vectors: Vectors, noisy: bool = True) -> Singles:
        """For each sketch and position, the chance that the true bit, or symbol, is 1."""
        return self.model.beliefs(vectors, noisy).posterior[:, : self.model.similarity.num_bits]

    def top(
        self, scoring: Scoring, queries: Vectors, k: int, noisy: bool, engine: EngineName
    ) -> tuple[Rows, Floats, Floats]:
        """The best k rows for each query, their scores and their standard errors."""
        width = shortlist.width(shortlist.available(scoring), k)
        size = min(_BATCH_BITS // scoring.store.codec.length, _BATCH_PAIRS // width)
        parts = [
            self._top(scoring, queries[some], k, noisy, engine)
            for some in spans(len(queries), size)
        ]
        rows, scores, stderr = map(np.concatenate, zip(*parts, strict=True))
        return rows, scores, stderr

    def _top(
        self, scoring: Scoring, queries: Vectors, k: int, noisy: bool, engine: EngineName
    ) -> tuple[Rows, Floats, Floats]:
        store, model = scoring.store, self.model
        beliefs = model.beliefs(queries, noisy)
        densities = model.ensemble.densities
        rows = shortlist.candidates(scoring, queries, beliefs.posterior, densities, k, engine)
        moments = model.moments(beliefs, store.vectors, rows, scoring.threads)
        scores = np.where(rows < 0, -np.inf, model.similarity.scores(moments))
        each = np.arange(len(queries))[:, None]
        best = best_first(scores, store.table.ids.keys[rows])[:, :k]
        stderr = model.similarity.stderr(moments[:, :, each, best])
        return rows[each, best], scores[each, best], stderr
