"""A batch of sketches."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from privann.schemes.codecs import Packed
from privann.sets.ids import Ids, Selection
from privann.support.errors import BadTypeError

if TYPE_CHECKING:
    from privann.schemes.scheme import Scheme


@dataclass(frozen=True, eq=False, repr=False)
class Sketches:
    """Many users' sketches under one scheme, from ``scheme.sketch`` or ``load_sketches``.

    Example:
        >>> import privann
        >>> sketches = privann.RRBloom(epsilon=4, num_bits=128).sketch({"ann": [1], "bob": [2]})
        >>> len(sketches), sketches[1:].ids.tolist(), sketches.private
        (2, ['bob'], True)
    """

    scheme: "Scheme"
    id_column: Ids
    packed: Packed
    insecure: bool = False  # made with insecure_noise_seed

    @property
    def ids(self) -> NDArray[Any]:
        """The users' ids: integers if all of them are, else text."""
        return self.id_column.to_numpy()

    @property
    def private(self) -> bool:
        """False if the scheme adds no noise, or if the noise came from ``insecure_noise_seed``."""
        return self.scheme.private and not self.insecure

    def to_numpy(self) -> NDArray[Any]:
        """A new n × K array of symbols or bits (uint8), or of noisy values (float32)."""
        mechanism = self.scheme._mechanism  # noqa: SLF001 - mechanism_of would be an import circle
        return mechanism.codec.unpack(self.packed)

    def __len__(self) -> int:
        return len(self.id_column)

    def __getitem__(self, rows: Selection) -> "Sketches":
        """The batch at a slice, a position, a Boolean mask or an array of positions."""
        if isinstance(rows, str | tuple):
            raise BadTypeError("sketches are selected by position: a slice, a number or an array")
        chosen: slice | NDArray[Any]
        if isinstance(rows, slice):
            chosen = rows
        else:
            chosen = np.atleast_1d(rows) if np.size(rows) else slice(0)
        return Sketches(self.scheme, self.id_column[chosen], self.packed[chosen], self.insecure)

    def __repr__(self) -> str:
        marker = "" if self.private else ", not private"
        return f"<Sketches: {len(self):,} users{marker}, {self.scheme!r}>"

    @staticmethod
    def concatenate(parts: Sequence["Sketches"]) -> "Sketches":
        """Join batches of one scheme; there must be at least one."""
        return Sketches(
            parts[0].scheme,
            Ids.concatenate([part.id_column for part in parts]),
            np.concatenate([part.packed for part in parts]),
            any(part.insecure for part in parts),
        )


def require_sketches(value: object, remedy: str = "make them with scheme.sketch(sets)") -> Sketches:
    if not isinstance(value, Sketches):
        raise BadTypeError(f"expected Sketches, not {type(value).__name__}; {remedy}")
    return value
