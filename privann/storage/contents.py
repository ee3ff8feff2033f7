"""What a file of sketches holds, whatever its format."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from privann.schemes.codecs import Codec, Packed
from privann.schemes.scheme import Scheme, mechanism_of
from privann.schemes.sketches import Sketches
from privann.sets.ids import Ids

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
