"""Keeping the prior close to the reports, on a thread of its own. It is never stored."""

import logging
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from privann.search.index import Index
from privann.service.rehearsal import rehearse

_STALE_SHARE = 0.01
_LEAST_REST_SECONDS = 1.0
_REST_FOR_WORK = 9  # so fitting takes a tenth of the time at most
_WORK_OF_A_FAILURE = 5.0

_log = logging.getLogger("privann.service")


class Refitter:
    """Fits at the start, once a hundredth of the users are new, and after any sketch has left.

    It rests between fits, unless the index has doubled: a prior of the first few users is poor.
    """

    def __init__(self, index: Index) -> None:
        self._index = index
        self._arrived = 0
        self._fitted_users = 0
        self._closed = False
        self._due = threading.Event()
        self._urgent = threading.Event()
        self._due.set()
        threading.Thread(target=self._run, name="privann-prior", daemon=True).start()

    def note(self, arrived: int, left: bool) -> None:
        """Called by the one thread that changes the index."""
        self._arrived += arrived
        if left or self._arrived >= _STALE_SHARE * len(self._index):
            self._arrived = 0
            self._due.set()
        if len(self._index) >= 2 * max(self._fitted_users, 1):
            self._urgent.set()

    def close(self) -> None:
        """A fit that is under way is left to end alone: it touches no file."""
        self._closed = True
        self._due.set()
        self._urgent.set()

    def _run(self) -> None:
        while self._due.wait() and not self._closed:
            self._due.clear()
            if len(self._index):
                self._urgent.wait(max(_LEAST_REST_SECONDS, _REST_FOR_WORK * self._try_to_fit()))

    def _try_to_fit(self) -> float:
        # This thread may be dropped at exit, which would be unsafe inside compiled code. The
        # interpreter does wait for an executor's.
        self._fitted_users = len(self._index)
        self._urgent.clear()
        try:
            with ThreadPoolExecutor(1, "privann-fit") as thread:
                return thread.submit(self._fit).result()
        except Exception:  # noqa: BLE001 - logged, since nobody waits for this thread
            if not len(self._index) or not threading.main_thread().is_alive():
                return 0  # the last user has just left, or the program is ending
            _log.exception("the prior could not be fitted, and will be tried again")
            self._due.set()
            return _WORK_OF_A_FAILURE

    def _fit(self) -> float:
        """Returns the seconds that it took, without compiling."""
        if not self._index.has_prior:
            rehearse(self._index, "faiss", posterior=True)
        began = time.monotonic()
        if not self._closed:
            self._index.fit_prior()
        return time.monotonic() - began
