"""What every search returns."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from privann.schemes.estimator import Floats
from privann.sets.ids import Ids
from privann.support.errors import MissingPackageError


@dataclass(frozen=True, eq=False)
class Found:
    """One query's neighbours, best first: their ids, scores and the scores' standard errors."""

    query: int | str
    ids: NDArray[Any]
    scores: Floats
    stderr: Floats

    def __len__(self) -> int:
        return len(self.ids)


@dataclass(frozen=True, eq=False, repr=False)
class Neighbors(Sequence[Found]):
    """The results of a batch: ``found[i].ids``, ``.scores`` and ``.stderr``. Never padded."""

    _queries: Ids
    offsets: NDArray[np.int64]
    id_column: Ids
    _scores: Floats
    _stderr: Floats
    _integer_ids: bool  # whether all ids of the index are integers
    _integer_queries: bool | None = None  # None: as the queries themselves say

    @cached_property
    def _values(self) -> tuple[NDArray[Any], NDArray[Any]]:
        return self._queries.to_numpy(self._integer_queries), self.id_column.to_numpy(
            self._integer_ids
        )

    def __len__(self) -> int:
        return len(self._queries)

    def __getitem__(self, position: Any) -> Any:
        if isinstance(position, slice):
            return [self[i] for i in range(len(self))[position]]
        i = range(len(self))[operator.index(position)]
        (queries, ids), some = self._values, slice(self.offsets[i], self.offsets[i + 1])
        return Found(queries.item(i), ids[some], self._scores[some], self._stderr[some])

    def __repr__(self) -> str:
        return f"<Neighbors: {len(self):,} queries, {len(self.id_column):,} results>"

    def _columns(self) -> dict[str, NDArray[Any]]:
        (queries, ids), counts = self._values, np.diff(self.offsets)
        return {
            "query": np.repeat(queries, counts),
            "rank": np.arange(len(ids)) - np.repeat(self.offsets[:-1], counts) + 1,
            "id": ids,
            "score": self._scores,
            "stderr": self._stderr,
        }

    def to_pandas(self) -> Any:
        """A DataFrame with the columns query, rank (from 1), id, score and stderr."""
        try:
            import pandas
        except ImportError:
            raise MissingPackageError("to_pandas needs pandas; run `pip install pandas`") from None
        return pandas.DataFrame(self._columns())
