"""An index whose sketches stay on the workers of a Dask cluster."""

import dataclasses
from collections.abc import Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Self, Unpack

import numpy as np

from privann.cluster import shard
from privann.cluster.keeper import Keeper
from privann.cluster.merging import merged
from privann.cluster.repeats import require_no_repeats
from privann.schemes.codecs import Packed
from privann.schemes.scheme import Scheme, hash_queries, mechanism_of, require_same, require_scheme
from privann.schemes.scheme_file import parse_scheme
from privann.schemes.sketches import Sketches
from privann.search.gathering import path_list
from privann.search.index import checked_queries
from privann.search.neighbors import Neighbors
from privann.search.request import Request, SearchOptions
from privann.search.results import Results, Strangers
from privann.search.store import unknown_ids
from privann.sets.ids import Ids, UserId
from privann.sets.types import SetsLike
from privann.storage.files import is_reports
from privann.support.errors import BadValueError, located, plural
from privann.support.files import PathLike, as_path
from privann.support.progress import progress
from privann.support.threads import spans, thread_count

if TYPE_CHECKING:
    from distributed import Client

_MAX_BATCH = 4096  # queries in one task; a batch is done again if a worker dies
_BATCH_BYTES = 1 << 22
_BATCH_RESULTS = 1 << 21  # from all shards together
_THRESHOLD_BATCH = 256  # with k=None, nothing tells how many results will come


class ShardedIndex:
    """Sketch files that the workers of a Dask cluster load and keep, searched as one index.

    Answers are exactly those of ``Index.from_files(paths, scheme)``. A search takes the options of
    ``Index.search``, except ``rank="posterior"``; ``threads`` is for each shard, by default 1.

    Args:
        client: a ``distributed.Client``. It stays the caller's to close.
        paths: sketch files, indices or reports, which every worker can read under the same name.
            All must have one scheme, and no id may be in two.
        scheme: needed for reports, unless an HDF5 file comes before them.
    """

    def __init__(
        self, client: "Client", paths: Iterable[PathLike], scheme: Scheme | None = None
    ) -> None:
        # Workers have working directories of their own.
        files = [as_path(path).absolute() for path in path_list(paths)]
        self._keeper = Keeper(client, files)
        if not files:
            raise BadValueError("no files were given; name at least one")
        try:
            self._scheme, self._summaries = _opened(self._keeper, scheme)
            require_no_repeats(self._keeper, self._summaries)
        except BaseException:
            self.close()
            raise

    @property
    def scheme(self) -> Scheme:
        return self._scheme

    @property
    def private(self) -> bool:
        """False if the scheme adds no noise, or any shard has sketches with repeatable noise."""
        return all(summary.private for summary in self._summaries)

    def __len__(self) -> int:
        return sum(summary.count for summary in self._summaries)

    def __repr__(self) -> str:
        shards = plural(len(self._summaries), "shard")
        marker = "" if self.private else ", not private"
        return f"<ShardedIndex: {len(self):,} users in {shards}{marker}, {self.scheme!r}>"

    def close(self) -> None:
        """Free the shards on the workers. So does dropping the index, or closing the client."""
        self._keeper.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def search(
        self, sketches: Sketches, k: int | None = 10, **options: Unpack[SearchOptions]
    ) -> Neighbors:
        """The k most similar users for each sketch."""
        queries = checked_queries(self.scheme, sketches)
        return self._search(queries.id_column, queries.packed, shard_request(k, options))

    def search_sets(
        self, sets: SetsLike, k: int | None = 10, **options: Unpack[SearchOptions]
    ) -> Neighbors:
        """As ``search``, for raw sets. They are hashed here; the hashes travel with no noise."""
        request = shard_request(k, options)
        hashes = hash_queries(self.scheme, sets, thread_count(options.get("threads")))
        return self._search(hashes.id_column, hashes.packed, request, noisy=False)

    def search_ids(
        self, ids: Iterable[UserId], k: int | None = 10, **options: Unpack[SearchOptions]
    ) -> Neighbors:
        """As ``search``, for indexed users. Each is left out of their own answer."""
        asking, request = Ids.of(ids), shard_request(k, options)
        return self._search(asking, self._sketches_of(asking), request, indexed=True)

    def _search_everyone(
        self, k: int | None, **options: Unpack[SearchOptions]
    ) -> Iterator[Neighbors]:
        request = shard_request(k, options)
        with progress("Searching", len(self)) as advance:
            for number, summary in enumerate(self._summaries):
                for rows in spans(summary.count, self._batch_size(request)):
                    ((ids, packed),) = self._keeper.ask(partial(shard.users_in, rows), [number])
                    yield self._search(ids, packed, request, indexed=True)
                    advance(len(ids))

    def _search(
        self, ids: Ids, packed: Packed, request: Request, noisy: bool = True, indexed: bool = False
    ) -> Neighbors:
        self._keeper.require_open()
        # One of a shard's best may be the user who asks, and e-values count the users of all.
        deeper = request.k + 1 if indexed and request.k is not None else request.k
        for_shards = dataclasses.replace(request, k=deeper, max_e_value=None)
        batches = []
        searched = np.zeros(len(ids), np.int64)
        with progress("Searching", len(ids)) as advance:
            for some in spans(len(ids), self._batch_size(for_shards)):
                found = self._keeper.ask(partial(shard.neighbors, packed[some], noisy, for_shards))
                own = ids[some] if indexed else None
                batches.append(merged([results for results, _ in found], request.k, own))
                searched[some] = sum(users for _, users in found)
                advance(some.stop - some.start)
        if indexed:
            searched -= request.admits(ids)
        mechanism = mechanism_of(self.scheme)
        estimator = mechanism.estimator(noisy)
        summaries = estimator.query_summaries(mechanism.codec.to_vectors(packed))
        integers = all(summary.all_integers for summary in self._summaries)
        neighbors = Neighbors(
            ids,
            Results.joined(batches),
            Strangers(estimator, summaries, searched),
            integer_ids=integers,
            integer_queries=integers if indexed else None,
        )
        return neighbors.up_to_e_value(request.max_e_value)

    def _sketches_of(self, ids: Ids) -> Packed:
        packed = np.empty((len(ids), self.scheme.sketch_bytes), np.uint8)
        missing = np.ones(len(ids), bool)
        for some in spans(len(ids), _MAX_BATCH):
            for places, sketches in self._keeper.ask(partial(shard.sketches_of, ids[some])):
                packed[some][places], missing[some][places] = sketches, False
        if missing.any():
            raise unknown_ids(ids[missing], len(self))
        return packed

    def _batch_size(self, request: Request) -> int:
        most = min(_MAX_BATCH, _BATCH_BYTES // self.scheme.sketch_bytes)
        if request.k is None:
            return min(most, _THRESHOLD_BATCH)
        results = sum(min(request.k, summary.count) for summary in self._summaries)
        return min(most, _BATCH_RESULTS // max(results, 1))


def search_everyone(
    index: ShardedIndex, k: int | None, **options: Unpack[SearchOptions]
) -> Iterator[Neighbors]:
    """``search_ids`` for all users in the order of the files, a batch at a time."""
    return index._search_everyone(k, **options)


def shard_request(k: int | None, options: SearchOptions) -> Request:
    """The checked request. A task takes one of its worker's threads, and by default no more."""
    request = Request.checked(k, options)
    if request.rank != "estimate":
        raise BadValueError(
            f'rank="{request.rank}" needs a prior over all users, which shards do not have; '
            f'use rank="estimate", or one Index'
        )
    return request if options.get("threads") else dataclasses.replace(request, threads=1)


def _opened(keeper: Keeper, scheme: Scheme | None) -> tuple[Scheme, list[shard.Summary]]:
    """Load every shard, and check that all have one scheme."""
    paths = [source.path for source in keeper.sources]
    reports = [number for number, path in enumerate(paths) if is_reports(path)]
    if scheme is not None:
        expected, what = require_scheme(scheme), "its sketches"
    else:
        expected, what = None, f"its sketches, compared with those of {paths[0]},"
        if reports:
            expected = _scheme_of(keeper.ask(shard.summary, [0])[0])
    for number in reports:
        keeper.amend(number, scheme=expected)
    summaries = keeper.ask(shard.summary)
    expected = expected or _scheme_of(summaries[0])
    for number, summary in enumerate(summaries):
        if summary.scheme_json != mechanism_of(expected).to_json():
            with located(paths[number]):
                require_same(expected, _scheme_of(summary), what)
        keeper.amend(number, digest=summary.digest)
    return expected, summaries


def _scheme_of(summary: shard.Summary) -> Scheme:
    # Parsed, not unpickled, so that the caller gets the warnings that the worker got.
    return parse_scheme(summary.scheme_json.encode())
