"""What every search returns."""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, SupportsIndex, overload

import numpy as np
from numpy.typing import NDArray

from privann.schemes.estimator import Floats
from privann.search.results import Results, Strangers
from privann.sets.batch import offsets_of
from privann.sets.ids import Ids
from privann.support.errors import MissingPackageError

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False)
class Found:
    """One query's neighbours, best first.

    Attributes:
        query: the query's id.
        ids: the neighbours' ids.
        scores: their estimated Jaccard similarity with the query, not clamped to 0 … 1.
        stderr: the standard error of each score.

    Example:
        >>> import privann
        >>> scheme = privann.RRBloom(epsilon=8, num_bits=1024)
        >>> index = privann.Index(scheme)
        >>> index.add(scheme.sketch({"ann": range(50), "bob": range(10, 60)}))
        >>> found = index.search_ids(["ann"])[0]
        >>> found.ids.tolist(), bool(found.e_values[0] < 1e-6)
        (['bob'], True)
    """

    query: int | str
    ids: NDArray[Any]
    scores: Floats
    stderr: Floats
    _e_values: Callable[[], Floats] = field(repr=False)

    @property
    def e_values(self) -> Floats:
        """For each result, how many of the users searched would look as similar by chance.

        That is their number, times the chance that someone who shares no item with the query looks
        at least this similar. Above 1, noise alone explains the result.
        """
        return self._e_values()

    def __len__(self) -> int:
        return len(self.ids)


@dataclass(frozen=True, eq=False, repr=False)
class Neighbors(Sequence[Found]):
    """The results of a batch: ``found[i]`` is the ``Found`` of query i. Never padded.

    Example:
        >>> import privann
        >>> scheme = privann.RRBloom(epsilon=8, num_bits=1024)
        >>> index = privann.Index(scheme)
        >>> index.add(scheme.sketch({"ann": range(50), "bob": range(10, 60)}))
        >>> [(each.query, each.ids.tolist()) for each in index.search_ids(["ann", "bob"])]
        [('ann', ['bob']), ('bob', ['ann'])]
    """

    queries: Ids
    results: Results
    strangers: Strangers
    integer_ids: bool  # whether all ids of the index are integers
    integer_queries: bool | None = None  # None: as the queries themselves say

    @cached_property
    def _offsets(self) -> NDArray[np.int64]:
        return offsets_of(self.results.counts)

    @cached_property
    def _query_values(self) -> NDArray[Any]:
        return self.queries.to_numpy(self.integer_queries)

    @cached_property
    def _id_values(self) -> NDArray[Any]:
        return self.results.ids.to_numpy(self.integer_ids)

    @cached_property
    def _e_values(self) -> Floats:
        return self.strangers.e_values(self.results)

    def _e_values_at(self, entries: slice) -> Floats:
        return self._e_values[entries]

    def __len__(self) -> int:
        return len(self.queries)

    @overload
    def __getitem__(self, position: SupportsIndex) -> Found: ...

    @overload
    def __getitem__(self, position: slice) -> list[Found]: ...

    def __getitem__(self, position: SupportsIndex | slice) -> Found | list[Found]:
        if isinstance(position, slice):
            return [self[i] for i in range(len(self))[position]]
        i = range(len(self))[operator.index(position)]
        entries = slice(self._offsets[i], self._offsets[i + 1])
        return Found(
            self._query_values.item(i),
            self._id_values[entries],
            self.results.scores[entries],
            self.results.stderr[entries],
            partial(self._e_values_at, entries),
        )

    def __repr__(self) -> str:
        return f"<Neighbors: {len(self):,} queries, {len(self.results.ids):,} results>"

    def up_to_e_value(self, most: float | None) -> "Neighbors":
        """The results whose e-value is at most ``most``; all of them for None."""
        if most is None:
            return self
        return dataclasses.replace(self, results=self.results.where(self._e_values <= most))

    def columns(self, e_values: bool = False) -> dict[str, NDArray[Any]]:
        """The columns of ``to_pandas``, as arrays."""
        asking = self.results.asking
        columns = {
            "query": self._query_values[asking],
            "rank": np.arange(len(asking)) - self._offsets[asking] + 1,
            "id": self._id_values,
            "score": self.results.scores,
            "stderr": self.results.stderr,
        }
        if e_values:
            columns["e_value"] = self._e_values
        return columns

    def to_pandas(self, *, e_values: bool = False) -> "pandas.DataFrame":
        """The results as a table, one a row.

        Args:
            e_values: add the column e_value.

        Returns:
            A DataFrame with the columns query, rank (from 1), id, score and stderr.

        Raises:
            PrivannError: if pandas is not installed.

        Example:
            >>> import privann
            >>> index = privann.Index(privann.RRBloom(epsilon=4, num_bits=128))
            >>> list(index.search_sets([[1, 2]]).to_pandas(e_values=True))
            ['query', 'rank', 'id', 'score', 'stderr', 'e_value']
        """
        try:
            import pandas
        except ImportError:
            raise MissingPackageError("to_pandas needs pandas; run `pip install pandas`") from None
        return pandas.DataFrame(self.columns(e_values))
