"""What the index calls: fit, save, load and search."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from privann.schemes.estimator import Floats, Vectors
from privann.schemes.scheme import Scheme
from privann.search.engines.interface import EngineName
from privann.search.posterior import arrays, shortlist
from privann.search.posterior.beliefs import Beliefs
from privann.search.posterior.channels import LaplaceChannel
from privann.search.posterior.model import Model
from privann.search.posterior.sample import Sample
from privann.search.posterior.similarities import similarity_of
from privann.search.posterior.sizes import Singles
from privann.search.ranking import Rows, Scoring, best_first
from privann.storage.contents import Arrays
from privann.support.errors import StateError
from privann.support.threads import spans, thread_count

_BATCH_BITS = 1 << 18
_BATCH_PAIRS = 1 << 18


@dataclass(frozen=True, eq=False)
class Prior:
    """What the indexed sketches say about users in general.

    It refers to no row, so it stays usable while the index changes, and any number of threads may
    search with it.
    """

    model: Model
    origin: Singles | None = None  # the digest of the sample; version 1 has none

    @classmethod
    def fit(cls, scheme: Scheme, sample: Sample) -> Self:
        """Learn from a sample. Equal samples give equal priors."""
        similarity = similarity_of(scheme)
        if not sample.population:
            raise StateError("an empty index has nothing to learn a prior from; add sketches first")
        from privann.search.posterior.fitting import fit_model  # opening a file needs no Numba

        model = fit_model(similarity, sample.vectors, sample.rough_population, thread_count(None))
        return cls(model, sample.digest())

    @classmethod
    def from_arrays(cls, scheme: Scheme, stored: Arrays) -> Self:
        """The prior that a file holds. Refuses arrays that could not be searched with."""
        of_model = {name: array for name, array in stored.items() if name != "origin"}
        return cls(arrays.from_arrays(similarity_of(scheme), of_model), arrays.origin_of(stored))

    def to_arrays(self) -> Arrays:
        origin = {} if self.origin is None else {"origin": self.origin}
        return {**arrays.to_arrays(self.model), **origin}

    def refitted(self, scheme: Scheme, sample: Sample) -> Self:
        """The prior of this sample. That is this one, if the users who left were not in its own."""
        if self.origin is not None and np.array_equal(self.origin, sample.digest()):
            return self
        return self.fit(scheme, sample)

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
        store = scoring.store
        model = self.model if noisy else self.model.for_sets
        beliefs = model.beliefs(queries, noisy)
        rows = self._candidates(scoring, queries, beliefs, k, engine)
        pairs = model.pairs(beliefs, store.vectors, rows, scoring.threads)
        scores = np.where(rows < 0, -np.inf, model.scores(pairs).reshape(rows.shape))
        each = np.arange(len(queries))[:, None]
        best = best_first(scores, store.table.ids.keys[rows])[:, :k]
        chosen = pairs[(each * rows.shape[1] + best).ravel()]
        rows = rows[each, best]
        plain = model.without_mixtures
        again = chosen
        if plain is not model:
            again = plain.pairs(plain.beliefs(queries, noisy), store.vectors, rows, scoring.threads)
        return rows, scores[each, best], model.stderr(chosen, again).reshape(rows.shape)

    def _candidates(
        self, scoring: Scoring, queries: Vectors, beliefs: Beliefs, k: int, engine: EngineName
    ) -> Rows:
        channel = self.model.similarity.channel
        available = shortlist.available(scoring)
        width = shortlist.width(available, k)
        if isinstance(channel, LaplaceChannel) and width < available:
            from privann.search.posterior.clipped_scan import heaviest_clipped

            return heaviest_clipped(scoring, beliefs.posterior, channel.reach, width)
        densities = self.model.marginals.densities
        return shortlist.candidates(scoring, queries, beliefs.posterior, densities, k, engine)
