"""An index's rows behind their lock: the one way to them for the rest of the package."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from privann.schemes.codecs import Packed
from privann.schemes.scheme import Scheme
from privann.schemes.sketches import Sketches
from privann.search.answering import Answer, Queries, answer
from privann.search.lock import SharedLock
from privann.search.neighbors import Neighbors
from privann.search.prior_slot import PriorSlot
from privann.search.request import Request
from privann.search.reranking.making import shortlists_of
from privann.search.reranking.shortlist import Shortlist
from privann.search.results import Results, Strangers
from privann.search.store import Store
from privann.sets.ids import Ids
from privann.storage.contents import Arrays, Contents, SomeRows
from privann.storage.row_order import file_order

if TYPE_CHECKING:
    from privann.search.posterior import Sample


class LockedRows:
    """Every method takes the lock, and what it returns stays valid while the index changes.

    The lock is not reentrant, so call nothing else on the index inside ``contents``.
    """

    def __init__(self, scheme: Scheme) -> None:
        self.scheme = scheme
        self._store = Store(scheme)
        self._lock = SharedLock()
        self._prior = PriorSlot()

    def __len__(self) -> int:
        return len(self._store)

    @property
    def private(self) -> bool:
        return self.scheme.private and not self._store.insecure

    @property
    def has_prior(self) -> bool:
        return self._prior.prior is not None

    def ids(self) -> tuple[Ids, bool]:
        """All ids in the order of the rows, and whether all of them are integers."""
        with self._lock.reading():
            return self._store.table.ids, self._store.table.all_integers

    def holds(self, ids: Ids) -> NDArray[np.bool_]:
        with self._lock.reading():
            return self._store.table.rows_of(ids) >= 0

    def taken(self, ids: Ids) -> NDArray[np.bool_]:
        """As ``holds``, but another id with the same 64-bit key counts too."""
        with self._lock.reading():
            return self._store.taken(ids)

    def id_with_key(self, key: int) -> int | str | None:
        with self._lock.reading():
            table = self._store.table
            row = table.rows_by_key(Ids(np.array([key], np.int64)))[0]
            return None if row < 0 else table.ids.form(row)

    def sketches_of(self, ids: Ids) -> tuple[NDArray[np.intp], Packed]:
        """The positions in ``ids`` of the users who are here, and their sketches."""
        with self._lock.reading():
            rows = self._store.table.rows_of(ids)
            here = np.flatnonzero(rows >= 0)
            return here, self._store.codec.from_vectors(self._store.vectors[rows[here]])

    @contextmanager
    def contents(
        self, rows: SomeRows = slice(None), with_prior: bool = False
    ) -> Iterator[Contents]:
        """Some rows, to be read inside the block. Changes wait until it ends."""
        with self._lock.reading():
            prior = self._prior.to_arrays(self._store) if with_prior else {}
            yield self._store.contents(prior, rows)

    @contextmanager
    def contents_to_save(self, sort_ids: bool = False) -> Iterator[Contents]:
        """As ``contents``: all rows, in the order that a file may show, with the prior."""
        with self._lock.reading():
            rows = file_order(self._store.table.ids, self.private, sort_ids)
            yield self._store.contents(self._prior.to_arrays(self._store), rows)

    def reserve(self, rows: int) -> None:
        with self._lock.writing():
            self._store.reserve(rows)

    def add(self, contents: Contents, on_present: Callable[[Ids], None] | None = None) -> None:
        """Append new ids and overwrite those that are here, unless ``on_present`` raises.

        Without ``on_present`` no id is looked up, and the caller answers for their being new.
        """

        def replacing(ids: Ids) -> None:
            if on_present is not None:
                on_present(ids)
            self._prior.note_removal()

        with self._lock.writing():
            self._store.add(contents, None if on_present is None else replacing)

    def fill(self, contents: Contents) -> None:
        """Give an empty index all that a file holds, with its prior."""
        with self._lock.writing():
            self._store.add(contents)
            if contents.prior:
                self._prior.restore(self._store, contents.prior)

    def adopt_prior(self, arrays: Arrays) -> None:
        """Rank by a prior that was fitted elsewhere."""
        with self._lock.writing():
            self._prior.restore(self._store, arrays)

    def remove(self, ids: Ids) -> None:
        with self._lock.writing():
            if len(ids):
                rows = self._store.rows_of(ids)
                self._prior.note_removal()
                self._store.remove(rows)

    def fit_prior(self) -> None:
        """Searches and changes go on meanwhile: the lock is held only to copy and to install."""
        from privann.search.posterior import Prior, Sample

        with self._lock.reading():
            sample = Sample.of(self._store)
            sampled_at = self._prior.removals
        prior = Prior.fit(self.scheme, sample)
        with self._lock.writing():
            self._prior.install(prior, sampled_at)

    def prior_sample(self) -> "Sample":
        """What a prior would learn from. ``Sample.merged`` joins those of several shards."""
        from privann.search.posterior import Sample

        with self._lock.reading():
            return Sample.of(self._store)

    def search(self, sketches: Sketches, noisy: bool, request: Request) -> Neighbors:
        """For sketches of this scheme: with noise, or the bare hashes of queries by set."""
        codec = self._store.codec
        queries = Queries(
            len(sketches), lambda some: codec.to_vectors(sketches.packed[some]), noisy
        )
        with self._lock.reading():
            found = self._neighbors(sketches.id_column, queries, request)
        return found.up_to_e_value(request.max_e_value)

    def search_ids(self, ids: Ids, request: Request) -> Neighbors:
        with self._lock.reading():
            found = self._neighbors(ids, self._stored_queries(self._store.rows_of(ids)), request)
        return found.up_to_e_value(request.max_e_value)

    def shortlists(self, ids: Ids, request: Request) -> list[Shortlist]:
        store = self._store

        def sketches_of(candidates: Ids) -> Packed:
            return store.codec.from_vectors(store.vectors[store.rows_of(candidates)])

        with self._lock.reading():
            found = self._neighbors(ids, self._stored_queries(store.rows_of(ids)), request)
            prior = self._prior.required() if request.rank == "posterior" else None
            return shortlists_of(self.scheme, found, sketches_of, prior)

    def found_by(self, ids: Ids, request: Request) -> Ids:
        """The results of those of ``ids`` who are still here, end to end."""
        with self._lock.reading():
            rows = self._store.table.rows_of(ids)
            found = self._answer(self._stored_queries(rows[rows >= 0]), request)
            return self._store.table.ids[found.rows]

    def search_everyone(self, request: Request) -> tuple[Neighbors, NDArray[np.int64]]:
        """Every row's neighbours without the filter by e-value, and the row of each result."""
        with self._lock.reading():
            queries = self._stored_queries(np.arange(len(self)))
            found = self._answer(queries, request)
            return self._named(self._store.table.ids, queries, found), found.rows

    def _stored_queries(self, rows: NDArray[np.intp]) -> Queries:
        return Queries(len(rows), lambda some: self._store.vectors[rows[some]], True, rows)

    def _answer(self, queries: Queries, request: Request) -> Answer:
        prior = self._prior.required() if request.rank == "posterior" else None
        return answer(self._store, prior, queries, request)

    def _neighbors(self, asking: Ids, queries: Queries, request: Request) -> Neighbors:
        return self._named(asking, queries, self._answer(queries, request))

    def _named(self, asking: Ids, queries: Queries, found: Answer) -> Neighbors:
        table = self._store.table
        estimator = self._store.mechanism.estimator(queries.noisy)
        return Neighbors(
            asking,
            Results(
                found.counts, table.ids[found.rows], found.scores, found.stderr, found.pair_counts
            ),
            Strangers(estimator, found.query_summaries, found.searched),
            integer_ids=table.all_integers,
            integer_queries=None if queries.own_rows is None else table.all_integers,
        )
