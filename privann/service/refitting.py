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

_log = logging.getLogger("privann.service")


class Refitter:
    """Fits at the start, once a hundredth of the users are new, and after any sketch has left."""

    def __init__(self, index: Index) -> None:
        self._index = index
        self._arrived = 0
        self._due = threading.Event()
        self._stopped = threading.Event()
        self._due.set()
        threading.Thread(target=self._run, name="privann-prior", daemon=True).start()

    def note(self, arrived: int, left: bool) -> None:
        """Called by the one thread that changes the index."""
        self._arrived += arrived
        if left or self._arrived >= _STALE_SHARE * len(self._index):
            self._arrived = 0
            self._due.set()

    def close(self) -> None:
        """A fit that is under way is left to end alone: it touches no file."""
        self._stopped.set()
        self._due.set()

    def _run(self) -> None:
        while self._due.wait() and not self._stopped.is_set():
            self._due.clear()
            if len(self._index):
                began = time.monotonic()
                self._try_to_fit()
                rest = _REST_FOR_WORK * (time.monotonic() - began)
                self._stopped.wait(max(_LEAST_REST_SECONDS, rest))

    def _try_to_fit(self) -> None:
        # This thread may be dropped at exit, which would be unsafe inside compiled code. The
        # interpreter does wait for an executor's.
        try:
            with ThreadPoolExecutor(1, "privann-fit") as thread:
                thread.submit(self._fit).result()
        except Exception:  # noqa: BLE001 - logged, since nobody waits for this thread
            if len(self._index) and threading.main_thread().is_alive():
                _log.exception("the prior could not be fitted, and will be tried again")
                self._due.set()

    def _fit(self) -> None:
        if not self._index.has_prior:
            rehearse(self._index, "faiss", posterior=True)
        self._index.fit_prior()
