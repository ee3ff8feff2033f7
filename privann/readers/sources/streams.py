"""Going through a file more than once, even a pipe, without doing the work for a sample twice."""

import io
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import chain, islice
from typing import BinaryIO, Generic, TypeVar

from privann.support.progress import Advance

Block = TypeVar("Block")


class Blocks(Generic[Block]):
    """Blocks that can be iterated many times. The first pass goes on from the ``sample``."""

    def __init__(self, start: Callable[[], Iterator[Block]]) -> None:
        self._start = start
        self._begun: Iterator[Block] | None = None

    @cached_property
    def sample(self) -> Block | None:
        """The first block, if there is one."""
        rest = self._start()
        first = next(rest, None)
        self._begun = rest if first is None else chain([first], rest)
        return first

    def sampled(self) -> Iterator[Block]:
        """As iterating, but a later pass that begins before this one goes on shares its work."""
        if self.sample is not None:
            yield self.sample
            yield from islice(self, 1, None)

    def __iter__(self) -> Iterator[Block]:
        begun = self._begun
        self._begun = None
        return self._start() if begun is None else begun


class Store:
    """A file's bytes by position. A pipe's are kept in memory: raw items go to no disk."""

    def __init__(self, file: BinaryIO, advance: Advance) -> None:
        self._file = file
        self._advance = advance
        self._kept = None if file.seekable() else bytearray()
        self._reached = 0

    def read(self, start: int, size: int) -> bytes:
        if self._kept is None:
            self._file.seek(start)
            data = self._file.read(size)
        else:
            self._kept += self._file.read(max(start + size - len(self._kept), 0))
            data = bytes(self._kept[start : start + size])
        if start + len(data) > self._reached:
            self._advance(start + len(data) - self._reached)
            self._reached = start + len(data)
        return data


class Cursor(io.BytesIO):
    """One pass over a ``Store``, as the file that a decompressor expects."""

    def __init__(self, store: Store) -> None:
        super().__init__()
        self._store = store
        self._position = 0

    def read(self, size: int | None = -1, /) -> bytes:
        if size is None or size < 0:
            raise io.UnsupportedOperation("only blocks can be read")
        data = self._store.read(self._position, size)
        self._position += len(data)
        return data

    def tell(self) -> int:
        return self._position
