"""Many searches or one change at a time."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from weakref import WeakSet

from privann.support.errors import StateError


class SharedLock:
    """A readers-writer lock. Everyone enters through one turnstile, so neither side starves."""

    def __init__(self) -> None:
        self._writing = False
        self._torn = False
        self.reset()
        _LOCKS.add(self)

    def reset(self) -> None:
        """Start with no holder. A change that was under way has left the index torn."""
        self._turnstile = threading.Lock()
        self._idle = threading.Condition(threading.Lock())
        self._readers = 0
        self._torn |= self._writing

    def _require_whole(self) -> None:
        if self._torn:
            raise StateError(
                "this process was forked while another thread was changing the index, so its copy "
                "is incomplete; load the index again here"
            )

    @contextmanager
    def reading(self) -> Iterator[None]:
        self._require_whole()
        with self._turnstile, self._idle:
            self._readers += 1
        try:
            yield
        finally:
            with self._idle:
                self._readers -= 1
                self._idle.notify()

    @contextmanager
    def writing(self) -> Iterator[None]:
        self._require_whole()
        with self._turnstile:
            with self._idle:
                self._idle.wait_for(lambda: self._readers == 0)
            self._writing = True
            try:
                yield
            finally:
                self._writing = False


_LOCKS: WeakSet[SharedLock] = WeakSet()


def _after_fork() -> None:
    # The threads that held a lock do not exist in the child, and would never release it.
    for lock in _LOCKS:
        lock.reset()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
