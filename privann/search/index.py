"""The curator's index."""

import dataclasses
import os
from bisect import bisect_right
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np
from numpy.typing import NDArray

from privann.schemes.base import Scheme, require_scheme
from privann.schemes.sketches import Sketches, require_sketches
from privann.search.answering import Answer, Queries, answer
from privann.search.lock import SharedLock
from privann.search.neighbors import Neighbors
from privann.search.request import Request, SearchOptions
from privann.search.store import Store, repeated_ids
from privann.sets.batch import offsets_of
from privann.sets.ids import Ids
from privann.storage.contents import Arrays, Contents
from privann.storage.files import is_reports, open_sketches, require_index_suffix
from privann.storage.hdf5_file import write_hdf5
from privann.support.errors import BadValueError, PrivannError, StateError, located, quoted, warn
from privann.support.files import PathLike

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

    from privann.search.posterior import Prior


class Index:
    """Sketches of one scheme, searchable by estimated Jaccard similarity.

    A search returns exactly what scoring every sketch and sorting would. Threads may search and
    change an index at once, and a call that fails changes nothing.
    """

    def __init__(self, scheme: Scheme) -> None:
        self._store = Store(require_scheme(scheme))
        self._lock = SharedLock()
        self._prior: Prior | None = None
        self._prior_knows_removed = False

    @classmethod
    def from_files(
        cls,
        paths: Iterable[PathLike],
        scheme: Scheme | None = None,
        *,
        skip_bad_reports: bool = False,
    ) -> Self:
        """Build an index from sketch files, reports and other indices.

        Args:
            paths: the files. All must have one scheme, and no id may be in two.
            scheme: needed for reports, unless an HDF5 file comes before them.
            skip_bad_reports: leave out bad lines and list them in a warning, instead of refusing.
        """
        index = None if scheme is None else cls(scheme)
        paths, ends = path_list(paths), list[int]()
        for path in paths:
            known = (index.scheme, index._store.taken) if index is not None else (None, None)
            with open_sketches(path, known[0], skip_bad_reports, known[1]) as contents:
                index = cls(contents.scheme) if index is None else index
                if not ends:
                    index._store.reserve(_expected_rows(paths, contents))
                index._store.add(contents)
            ends.append(len(index))
        if index is None:
            raise BadValueError("no files were given; name at least one, or use Index(scheme)")
        # One sort of all ids is several times faster than looking up each file's in turn.
        ids = index._store.table.ids
        if len(paths) > 1 and (row := ids.first_repeat()) is not None:
            with located(paths[bisect_right(ends, row)]):
                remedy = "an earlier file has it too, so leave it out of one of them"
                raise repeated_ids(ids[row : row + 1], remedy)
        return index

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Open a saved index, with its prior if it has one. A sketch file opens too."""
        if is_reports(path):
            raise BadValueError(
                f"{path} holds reports, not an index; build one with Index.from_files "
                f"(`privann build --scheme scheme.json`)"
            )
        with open_sketches(path, None, False) as contents:
            index = cls(contents.scheme)
            index._fill(contents)
        return index

    def save(self, path: PathLike) -> None:
        """Write the index as HDF5, replacing any file at ``path`` in one step."""
        require_index_suffix(path)
        with self._lock.reading():
            write_hdf5(path, self._store.contents(self._prior_arrays()))

    @property
    def scheme(self) -> Scheme:
        return self._store.scheme

    @property
    def ids(self) -> NDArray[Any]:
        """All ids, in the order in which they were added: integers if all are, else text."""
        with self._lock.reading():
            return self._store.table.ids.to_numpy(self._store.table.all_integers)

    @property
    def private(self) -> bool:
        """False if the scheme adds no noise, or a sketch with repeatable noise has ever entered."""
        return self.scheme.private and not self._store.insecure

    @property
    def has_prior(self) -> bool:
        """Whether ``rank="posterior"`` can be used."""
        return self._prior is not None

    def __len__(self) -> int:
        return len(self._store)

    def __contains__(self, user: object) -> bool:
        try:
            ids = Ids.of([user])
        except PrivannError:
            return False
        with self._lock.reading():
            return bool(self._store.table.rows_of(ids)[0] >= 0)

    def __iter__(self) -> Any:
        return iter(self.ids.tolist())

    def __repr__(self) -> str:
        return (
            f"<Index: {len(self):,} users{', not private' * (not self.private)}, {self.scheme!r}>"
        )

    def add(self, sketches: Sketches, replace: bool = False) -> None:
        """Add sketches. An id that is already here is an error, unless ``replace``."""
        self.scheme._require_same(require_sketches(sketches).scheme, "the sketches")

        def on_present(ids: Ids) -> None:
            if not replace:
                raise repeated_ids(ids, "pass replace=True (--replace) to use the new sketch")
            warn(
                f"replacing the sketch of {len(ids):,} user{'s' * (len(ids) > 1)} (first: "
                f"{quoted(ids.form(0))}): their privacy budget was spent twice, and whoever saw "
                f"both sketches can combine them"
            )

        contents = Contents.of(sketches)
        with self._lock.writing():
            self._store.add(contents, on_present)

    def remove(self, ids: Iterable[Any]) -> None:
        """Remove users. Nothing of them is in a file that is saved afterwards."""
        leaving = Ids.of(ids)
        with self._lock.writing():
            if len(leaving):
                rows = self._store.rows_of(leaving)
                self._prior_knows_removed = self._prior is not None
                self._store.remove(rows)

    def fit_prior(self) -> None:
        """Learn from the indexed sketches what ``rank="posterior"`` needs. Spends no privacy."""
        from privann.search.posterior import Prior

        with self._lock.reading():
            self._prior, self._prior_knows_removed = Prior.fit(self._store), False

    def search(
        self, sketches: Sketches, k: int | None = 10, **options: Unpack[SearchOptions]
    ) -> Neighbors:
        """The k most similar users for each sketch. ``SearchOptions`` lists the options."""
        return self._search(
            checked_queries(self.scheme, sketches), True, Request.checked(k, options)
        )

    def search_sets(
        self, sets: Any, k: int | None = 10, **options: Unpack[SearchOptions]
    ) -> Neighbors:
        """As ``search``, for raw sets of any size. They get no noise, and so no privacy."""
        request = Request.checked(k, options)
        return self._search(self.scheme._hash_queries(sets, request.threads), False, request)

    def search_ids(
        self, ids: Iterable[Any], k: int | None = 10, **options: Unpack[SearchOptions]
    ) -> Neighbors:
        """As ``search``, for indexed users. Each is left out of their own answer."""
        asking, request = Ids.of(ids), Request.checked(k, options)
        with self._lock.reading():
            found = self._answer_rows(self._store.rows_of(asking), request)
            return self._neighbors(asking, found, self._store.table.all_integers)

    def knn_graph(self, k: int | None = 10, **options: Unpack[SearchOptions]) -> "csr_matrix":
        """Every user's neighbours: scores in a CSR matrix whose rows and columns follow ``ids``."""
        from scipy.sparse import csr_matrix

        request = Request.checked(k, options)
        with self._lock.reading():
            size = len(self)
            found = self._answer_rows(np.arange(size), request)
        graph = csr_matrix((found.scores, found.rows, offsets_of(found.counts)), (size, size))
        graph.sort_indices()
        return graph

    def _search(self, sketches: Sketches, noisy: bool, request: Request) -> Neighbors:
        codec = self._store.codec
        queries = Queries(
            len(sketches), lambda some: codec.to_vectors(sketches.packed[some]), noisy
        )
        with self._lock.reading():
            return self._neighbors(sketches.id_column, self._answer(queries, request), None)

    def _answer_rows(self, rows: NDArray[np.intp], request: Request) -> Answer:
        queries = Queries(len(rows), lambda some: self._store.vectors[rows[some]], True, rows)
        return self._answer(queries, request)

    def _answer(self, queries: Queries, request: Request) -> Answer:
        prior = self._prior if request.rank == "posterior" else None
        if request.rank == "posterior" and prior is None:
            raise StateError(
                'rank="posterior" needs a prior; call index.fit_prior() (`privann build --prior`)'
            )
        return answer(self._store, prior, queries, request)

    def _neighbors(self, queries: Ids, found: Answer, integer_queries: bool | None) -> Neighbors:
        table = self._store.table
        offsets, ids = offsets_of(found.counts), table.ids[found.rows]
        return Neighbors(
            queries, offsets, ids, found.scores, found.stderr, table.all_integers, integer_queries
        )

    def _fill(self, contents: Contents) -> None:
        self._store.add(contents)
        if contents.prior:
            from privann.search.posterior import Prior

            self._prior = Prior.from_arrays(self.scheme, contents.prior)

    def _prior_arrays(self) -> Arrays:
        """The prior for a file. One that learned from a removed user is fitted again first."""
        if self._prior is not None and self._prior_knows_removed:
            self._prior = self._prior.fit(self._store) if len(self) else None
            self._prior_knows_removed = False
        return {} if self._prior is None else self._prior.to_arrays()

    def __getstate__(self) -> tuple[Sketches, Arrays]:
        with self._lock.reading():
            return self._store.contents({}).to_sketches(), self._prior_arrays()

    def __setstate__(self, state: tuple[Sketches, Arrays]) -> None:
        Index.__init__(self, state[0].scheme)
        self._fill(dataclasses.replace(Contents.of(state[0]), prior=state[1]))


def path_list(paths: Iterable[PathLike]) -> list[PathLike]:
    """The paths, also if one was given bare."""
    return [paths] if isinstance(paths, str | os.PathLike) else list(paths)


def checked_queries(scheme: Scheme, sketches: object) -> Sketches:
    queries = require_sketches(sketches, "for raw sets use search_sets, and for ids search_ids")
    scheme._require_same(queries.scheme, "the query sketches")
    return queries


def _expected_rows(paths: list[PathLike], first: Contents) -> int:
    """How many sketches the HDF5 files hold, if all are as dense as the first."""
    sizes = [os.path.getsize(p) if os.path.isfile(p) and not is_reports(p) else 0 for p in paths]
    return len(first.ids) * sum(sizes) // sizes[0] if sizes[0] else 0
