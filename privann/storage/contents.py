"""What a file of sketches holds, whatever its format."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from privann.schemes.codecs import Packed
from privann.schemes.scheme import Scheme, mechanism_of
from privann.schemes.sketches import Sketches
from privann.sets.ids import Ids

Arrays = Mapping[str, NDArray[Any]]


@dataclass(frozen=True)
class Contents:
    """The sketches come in blocks, to be taken once, so that they are never in memory twice."""

    scheme: Scheme
    ids: Ids
    blocks: Iterable[Packed]
    insecure: bool
    prior: Arrays = field(default_factory=dict)

    @classmethod
    def of(cls, sketches: Sketches) -> Self:
        blocks = (
            sketches.packed[rows]
            for rows in mechanism_of(sketches.scheme).codec.blocks(len(sketches))
        )
        return cls(
            sketches.scheme, sketches.id_column.require_distinct(), blocks, sketches.insecure
        )

    def to_sketches(self) -> Sketches:
        packed, start = np.empty((len(self.ids), self.scheme.sketch_bytes), np.uint8), 0
        for block in self.blocks:
            packed[start : start + len(block)] = block
            start += len(block)
        return Sketches(self.scheme, self.ids, packed, self.insecure)
