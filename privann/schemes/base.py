"""What all schemes do alike."""

import copy
import hashlib
import json
import math
import secrets
import struct
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from privann.privacy.guarantee import Guarantee
from privann.privacy.source import NoiseSource
from privann.schemes.codecs import Codec, Packed
from privann.schemes.estimator import Estimator, Floats
from privann.schemes.hashing import HASH_VERSION
from privann.schemes.sketches import Sketches, require_sketches
from privann.sets.batch import Sets
from privann.sets.convert import as_sets, item_blocks
from privann.support import checks
from privann.support.errors import BadTypeError, BadValueError, ImmutableError, quoted, warn
from privann.support.files import PathLike, replacing
from privann.support.progress import progress
from privann.support.threads import map_threads, thread_count

FORMAT = "privann-scheme"
FORMAT_VERSION = 1
MAX_EPSILON = 1e4

Hasher = Callable[[Sets, slice], NDArray[np.uint8]]

_BLOCK_ITEMS = 1 << 18
_BLOCK_SYMBOLS = 1 << 17  # with four bytes of noise each, a block stays in the L2 cache


class Scheme(ABC):
    """A mechanism, its parameters and a public hash seed. Immutable.

    Members with a leading underscore are the hooks that a mechanism fills in and that the rest of
    the package calls; docs/architecture.md describes them.
    """

    mechanism: ClassVar[str]  # its name in files and on the command line
    seed: int

    _PARAMETERS: ClassVar[tuple[str, ...]]  # the keywords that a scheme file holds
    _LENGTH: ClassVar[str]  # which of them is the length of a sketch
    _CALIBRATED: ClassVar[tuple[str, ...]] = ()  # what the file holds beside them

    @property
    @abstractmethod
    def guarantee(self) -> Guarantee:
        """The privacy of one sketch."""

    @property
    @abstractmethod
    def _codec(self) -> Codec: ...

    @property
    @abstractmethod
    def _smallest_set(self) -> int: ...

    @abstractmethod
    def _hasher(self, seed: int) -> Hasher:
        """The function from sets to their n × K symbols, before noise."""

    @abstractmethod
    def _perturb(self, symbols: NDArray[np.uint8], source: NoiseSource) -> NDArray[Any]: ...

    @abstractmethod
    def _log_likelihood(self, symbols: NDArray[np.uint8], seen: NDArray[Any]) -> Floats:
        """ln P(seen | symbols) at each position, for the audit."""

    @abstractmethod
    def _estimator(self, noisy_queries: bool = True) -> Estimator: ...

    @abstractmethod
    def _expected_error(self, set_size: int, noisy_queries: bool = True) -> float:
        """The standard error of the estimate for two sets of this size that overlap a little."""

    @classmethod
    def _restore(cls, parameters: dict[str, Any], calibrated: dict[str, Any]) -> Self:
        """The scheme that a file describes."""
        return cls(**parameters)

    @property
    def private(self) -> bool:
        """Whether the scheme adds noise at all."""
        return math.isfinite(self.guarantee.epsilon)

    @property
    def sketch_bytes(self) -> int:
        """The size of one user's sketch in a file, without the id."""
        return self._codec.packed_bytes

    @cached_property
    def fingerprint(self) -> str:
        """32 hexadecimal digits that cover everything in the scheme's file."""
        lines = (f"{name}={_spelled(value)}\n" for name, value in sorted(self._fields().items()))
        return hashlib.sha256("".join(lines).encode()).hexdigest()[:32]

    def save(self, path: PathLike) -> None:
        """Write the scheme as JSON, replacing any file at ``path`` in one step."""
        with replacing(path) as file:
            file.write(self._to_json().encode())

    def sketch(
        self,
        sets: Any,
        ids: Iterable[Any] | None = None,
        small_sets: str = "error",
        *,
        insecure_noise_seed: int | None = None,
        threads: int | None = None,
    ) -> Sketches:
        """Turn item sets into sketches. Every call spends each user's budget again.

        Args:
            sets: a mapping from id to items, an iterable of item collections, a SciPy sparse matrix
                whose column numbers are the items, or ``Sets``.
            ids: for an iterable or a matrix; by default 0, 1, …
            small_sets: "error" refuses a set below ``min_size``; "skip" leaves it out and warns.
            insecure_noise_seed: makes the noise repeatable, and the sketches not private.
            threads: by default, one for each core.
        """
        checks.choice("small_sets", small_sets, ("error", "skip"))
        seed, threads = insecure_noise_seed, thread_count(threads)
        if seed is not None:
            seed = checks.integer("insecure_noise_seed", seed, 0, (1 << 64) - 1)
        batch = self._large_enough(as_sets(sets, ids, threads), small_sets)
        if seed is not None:
            warn("insecure_noise_seed makes the noise repeatable: these sketches are not private")

        def add_noise(symbols: NDArray[np.uint8], block: int) -> NDArray[Any]:
            source = NoiseSource() if seed is None else NoiseSource.insecure(seed, block)
            return self._perturb(symbols, source)

        return Sketches(
            self, batch.id_column, self._encode(batch, threads, add_noise), seed is not None
        )

    def estimate(self, a: Sketches, b: Sketches) -> Floats:
        """The estimated Jaccard similarity of each row of ``a`` with that of ``b``, not clamped.

        The estimate assumes independent noise, so a sketch against itself scores too high.
        """
        for sketches in (a, b):
            self._require_same(require_sketches(sketches).scheme, "the sketches")
        if len(a) != len(b):
            raise BadValueError(
                f"estimate pairs rows, but a has {len(a):,} and b has {len(b):,}; "
                f"slice them to one length, or use an Index"
            )
        codec, scores = self._codec, np.empty(len(a))
        for rows in codec.blocks(len(a)):
            vectors = (codec.to_vectors(side.packed[rows]) for side in (a, b))
            scores[rows] = self._estimator().score(*vectors)
        return scores

    def _encode(
        self,
        sets: Sets,
        threads: int,
        add_noise: Callable[[NDArray[np.uint8], int], NDArray[Any]] | None = None,
    ) -> Packed:
        """Hash, perturb and pack, a block at a time."""
        codec, hasher = self._codec, self._hasher(self.seed)
        packed = np.empty((len(sets), codec.packed_bytes), np.uint8)
        blocks = item_blocks(sets.offsets, _BLOCK_ITEMS, _BLOCK_SYMBOLS // codec.length)
        with progress("Sketching", len(sets)) as advance:

            def encode(rows: slice) -> None:
                symbols = hasher(sets, rows)
                packed[rows] = codec.pack(add_noise(symbols, rows.start) if add_noise else symbols)
                advance(len(symbols))

            map_threads(encode, blocks, threads)
        return packed

    def _hash_queries(self, sets: Any, threads: int) -> Sketches:
        """Sketches with no noise, for ``search_sets``. They never reach the caller or a file."""
        batch = as_sets(sets, None, threads)
        if self._smallest_set and not batch.sizes.all():
            empty = quoted(batch.id_column.form(int(batch.sizes.argmin())))
            raise BadValueError(
                f"query {empty} is an empty set, which has no MinHash; leave it out"
            )
        return Sketches(self, batch.id_column, self._encode(batch, threads), True)

    def _large_enough(self, sets: Sets, small_sets: str) -> Sets:
        least = self._smallest_set
        small = np.flatnonzero(sets.sizes < least)
        if not len(small):
            return sets
        if small_sets == "skip":
            warn(
                f"skipped {len(small):,} of {len(sets):,} sets for having fewer than {least:,} "
                f"item{'s' * (least > 1)}; a user's absence reveals that their set is small"
            )
            return sets[sets.sizes >= least]
        verb, lower = ("protects", " or lower min_size") if self.private else ("takes", "")
        others = f" ({len(small):,} sets are too small)" if len(small) > 1 else ""
        user = quoted(sets.id_column.form(small[0]))
        raise BadValueError(
            f"user {user} has {sets.sizes[small[0]]:,} items, but this "
            f"scheme {verb} only sets of {least:,} or more{others}; "
            f'pass small_sets="skip" (--small-sets skip){lower}'
        )

    def _require_same(self, other: "Scheme", what: str) -> None:
        """Refuse ``what`` if it was made with another scheme, and name the difference."""
        if other is self or other.fingerprint == self.fingerprint:
            return
        ours, theirs = self._fields(), other._fields()
        names = ["mechanism"] if self.mechanism != other.mechanism else list(ours)
        changes = [f"{n} is {theirs[n]}, not {ours[n]}" for n in names if ours[n] != theirs[n]]
        raise BadValueError(
            f"{what} come from another scheme ({'; '.join(changes)}) and cannot be compared; "
            f"use one scheme file for all sketches"
        )

    def _fields(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            "hash_version": HASH_VERSION,
            "mechanism": self.mechanism,
            "private": self.private,
            **{name: getattr(self, name) for name in self._PARAMETERS + self._CALIBRATED},
        }

    def _to_json(self) -> str:
        return json.dumps({**self._fields(), "fingerprint": self.fingerprint}, indent=2) + "\n"

    def _with_seed(self, seed: int) -> Self:
        """The same mechanism and noise under other hashes."""
        twin = copy.copy(self)
        twin._set(seed=checked_seed(seed))
        vars(twin).pop("fingerprint", None)
        return twin

    def _set(self, **values: Any) -> None:
        """Assign attributes during construction."""
        vars(self).update(values)

    def __setattr__(self, name: str, value: object) -> None:
        raise ImmutableError(f"a scheme is immutable; make a new one to change {name}")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scheme) and other.fingerprint == self.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={getattr(self, name)!r}" for name in self._PARAMETERS)
        return f"{type(self).__name__}({arguments})"


def _spelled(value: object) -> str:
    """A field as the fingerprint covers it. Floats go by their bits: languages print them apart."""
    if isinstance(value, float):
        return struct.pack(">d", value).hex()
    return str(value).lower() if isinstance(value, bool) else str(value)


def checked_seed(seed: int | None) -> int:
    # A drawn seed has 53 bits, so that a JSON parser that knows only doubles keeps it whole.
    return secrets.randbits(53) if seed is None else checks.integer("seed", seed, 0, (1 << 64) - 1)


def require_scheme(value: object) -> Scheme:
    if not isinstance(value, Scheme):
        raise BadTypeError(
            f"expected a scheme, not {type(value).__name__}; to read one, use load_scheme(path)"
        )
    return value
