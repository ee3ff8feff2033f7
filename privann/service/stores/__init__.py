"""Where a service keeps its reports. Each store is a module here that provides ``ReportStore``.

A store only reads and writes. The rules for conflicts, merging and erasure are in ``changes.py``.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from privann.storage.contents import Reports

Keys = NDArray[np.int64]


class ReportStore(Protocol):
    """Reports by the 64-bit keys of their ids, for one thread. A failure is a ``StoreError``.

    Attributes:
        shared: whether other processes change it too, so that ``changes`` must be polled.
    """

    shared: bool

    def transaction(self) -> AbstractContextManager[None]:
        """Nobody else writes during the block. All of its changes are durable after it, or none."""

    def find(self, keys: Keys) -> Reports:
        """In a transaction: the reports that have one of these keys, once each, in any order."""

    def write(self, old: Reports, new: Reports) -> None:
        """In a transaction: drop stored reports, then add reports whose keys are free."""

    def probe(self) -> None:
        """In a transaction: change no report, but fail if a change would."""

    def changes(self) -> tuple[Keys, Reports] | None:
        """The distinct keys that may have changed since the last call, and their reports now.

        None means that any may have changed, so the caller must ``scan``.
        """

    def scan(self) -> Iterator[Reports]:
        """All reports of one moment, in batches, in an order that does not tell their arrival."""

    def __len__(self) -> int:
        """The number of reports when they were last read or written."""

    def close(self) -> None: ...
