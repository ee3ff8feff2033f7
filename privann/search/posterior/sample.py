"""The users that a prior learns from, chosen by their ids alone."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from privann.schemes.estimator import Vectors
from privann.schemes.scheme import Scheme, mechanism_of
from privann.search.store import Store
from privann.sets.ids import tie_order

_MAX_POSITIONS = 1 << 25
_MAX_USERS = 1 << 15


@dataclass(frozen=True, eq=False)
class Sample:
    """A copy of the sketches whose ids have the smallest hashes, in the order of those hashes.

    Attributes:
        keys: the users' 64-bit keys.
        vectors: their sketches, as an index holds them.
        population: how many users they were chosen from.
    """

    keys: NDArray[np.int64]
    vectors: Vectors
    population: int

    @classmethod
    def of(cls, store: Store) -> Self:
        return cls._chosen(store.scheme, store.table.ids.keys, store.vectors, len(store))

    @classmethod
    def merged(cls, scheme: Scheme, parts: Sequence["Sample"]) -> Self:
        """From the samples of disjoint shards, the very sample that one index of them all gives."""
        keys = np.concatenate([part.keys for part in parts])
        vectors = np.concatenate([part.vectors for part in parts])
        return cls._chosen(scheme, keys, vectors, sum(part.population for part in parts))

    @property
    def rough_population(self) -> int:
        """The four leading bits of the population, which are all that a prior learns of it."""
        dropped = max(self.population.bit_length() - 4, 0)
        return self.population >> dropped << dropped

    def digest(self) -> NDArray[np.float32]:
        """A hash of all that a prior learns from, as eight numbers of 16 bits."""
        hashed = hashlib.sha256(self.rough_population.to_bytes(8, "little"))
        hashed.update(self.vectors.tobytes())
        return np.frombuffer(hashed.digest()[:16], "<u2").astype(np.float32)

    @classmethod
    def _chosen(
        cls, scheme: Scheme, keys: NDArray[np.int64], vectors: Vectors, population: int
    ) -> Self:
        size = min(_MAX_USERS, _MAX_POSITIONS // mechanism_of(scheme).length)
        order = tie_order(keys)
        rows = np.argpartition(order, size)[:size] if size < len(keys) else np.arange(len(keys))
        rows = rows[np.argsort(order[rows])]
        return cls(keys[rows], vectors[rows], population)
