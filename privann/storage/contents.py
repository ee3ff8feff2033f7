"""What a file of sketches holds, whatever its format, and the order of its rows.

That order has no noise, and so must tell nothing of the sets. In pairs that are sorted by item,
users first appear next to those who share an item with them. So a row is marked when it is sketched
(``Placed``), the mark follows it through slices and indices, and marked rows are sorted by id as
they are written. An order that came from a file is public already, and stays.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from privann.schemes.codecs import Codec, Packed
from privann.schemes.scheme import Scheme, Sketches, mechanism_of
from privann.sets.ids import Ids, Placed, colliding
from privann.support.errors import warn

Arrays = Mapping[str, NDArray[Any]]
SomeRows = slice | NDArray[np.intp]


def blocks_of(codec: Codec, matrix: NDArray[Any], rows: SomeRows) -> Iterator[NDArray[Any]]:
    """``matrix[rows]`` a block at a time, so that the rows are never all in memory twice."""
    if isinstance(rows, slice):
        return (matrix[rows][block] for block in codec.blocks(len(matrix[rows])))
    whole = np.ascontiguousarray(matrix)  # else take would copy it for each block
    return (whole.take(rows[block], axis=0) for block in codec.blocks(len(rows)))


@dataclass(frozen=True)
class Contents:
    """The sketches come in blocks, to be taken once, so that they are never in memory twice."""

    scheme: Scheme
    ids: Ids
    blocks: Iterable[Packed]
    insecure: bool
    prior: Arrays = field(default_factory=dict)

    @classmethod
    def of(cls, sketches: Sketches, rows: SomeRows = slice(None)) -> Self:
        blocks = blocks_of(mechanism_of(sketches.scheme).codec, sketches.packed, rows)
        ids = sketches.id_column[rows].require_distinct()
        return cls(sketches.scheme, ids, blocks, sketches.insecure)

    @property
    def private(self) -> bool:
        return self.scheme.private and not self.insecure

    def to_sketches(self) -> Sketches:
        packed = np.empty((len(self.ids), self.scheme.sketch_bytes), np.uint8)
        start = 0
        for block in self.blocks:
            packed[start : start + len(block)] = block
            start += len(block)
        return Sketches(self.scheme, self.ids, packed, self.insecure)


@dataclass(frozen=True, eq=False)
class Reports:
    """A batch of reports by column. Unlike in ``Sketches``, each has its own mark of privacy."""

    ids: Ids
    packed: Packed
    private: NDArray[np.bool_]  # false if the report says so, or the scheme adds no noise

    @classmethod
    def of(cls, sketches: Sketches) -> Self:
        return cls(sketches.id_column, sketches.packed, np.full(len(sketches), sketches.private))

    @classmethod
    def none(cls, scheme: Scheme) -> Self:
        packed = np.empty((0, scheme.sketch_bytes), np.uint8)
        return cls(Ids(np.empty(0, np.int64)), packed, np.empty(0, bool))

    @staticmethod
    def concatenate(parts: Sequence["Reports"]) -> "Reports":
        if len(parts) == 1:
            return parts[0]
        return Reports(
            Ids.concatenate([part.ids for part in parts]),
            np.concatenate([part.packed for part in parts]),
            np.concatenate([part.private for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, rows: slice | NDArray[Any]) -> "Reports":
        return Reports(self.ids[rows], self.packed[rows], self.private[rows])

    def to_sketches(self, scheme: Scheme) -> Sketches:
        insecure = scheme.private and not self.private.all()
        return Sketches(scheme, self.ids, self.packed, insecure)

    def merged(self) -> "Reports":
        """One report for each id, in the place of its first, with the OR of its sketches."""
        _, first, groups = np.unique(self.ids.keys, return_index=True, return_inverse=True)
        if len(first) == len(self):
            return self
        texts = self.ids.text_column()
        for row in np.flatnonzero(texts != texts[first[groups]])[:1]:
            raise colliding(self.ids.form(first[groups[row]]), self.ids.form(row))
        order = np.argsort(groups)
        starts = np.searchsorted(groups[order], np.arange(len(first)))
        packed = np.bitwise_or.reduceat(self.packed[order], starts)
        private = np.logical_and.reduceat(self.private[order], starts)
        return Reports(self.ids[first], packed, private)[np.argsort(first)]


def file_order(ids: Ids, private: bool, sort_ids: bool = False) -> SomeRows:
    """All rows, in the order in which to write them.

    Rows that the input placed share out their places by id. They do so across batches, since one
    input may have been added to an index in many parts.
    """
    if sort_ids:
        return ids.order()
    if ids.placed is None:
        return slice(None)
    if private and not _ascending(ids[ids.placed == Placed.BY_CALLER].order()):
        warn(
            "the rows are written in the order of the list that was given as ids=, which gets no "
            "noise; if the items had any part in that order, save with sort_ids=True"
        )
    places = np.flatnonzero(ids.placed == Placed.BY_INPUT)
    rows = np.arange(len(ids))
    rows[places] = places[ids[places].order()]
    return slice(None) if _ascending(rows) else rows


def _ascending(rows: NDArray[np.intp]) -> bool:
    return bool((rows[1:] > rows[:-1]).all())
