"""Keeping the prior close to the reports, and compiling the engines, beside the requests.

A search that compiled its kernels would hold the index's lock, and so every write, for seconds.
So FAISS answers until the helper has compiled them into their cache, and this process has loaded
them from there. All engines answer alike.
"""

import logging
import threading
from concurrent.futures import ThreadPoolExecutor

from privann.search.index import Index, rows_of
from privann.search.request import EngineName, Rank
from privann.service import rehearsal
from privann.service.helper import Helper
from privann.storage.contents import Arrays

_STALE_SHARE = 0.01
_LEAST_REST_SECONDS = 1.0
_MOST_REST_SECONDS = 300.0
_REST_FOR_WORK = 9  # so fitting takes a tenth of the time
_REST_AFTER_FAILURE = 60.0

_log = logging.getLogger("privann.service")


class Upkeep:
    """Fits at the start, once a hundredth of the users are new, and after any sketch has left.

    It rests between fits, unless the index has doubled: a prior of the first few users is poor.
    """

    def __init__(self, index: Index, fits_prior: bool) -> None:
        self.fits_prior = fits_prior
        self._index = index
        self._helper = Helper()
        self._engines: dict[Rank, EngineName] = {}  # the best that is ready, for each ranking
        self._arrived = 0
        self._fitted_users = 0
        self._closed = False
        self._due = threading.Event()
        self._urgent = threading.Event()
        self._thread = threading.Thread(target=self._run, name="privann-upkeep", daemon=True)

    def start(self) -> None:
        if self._thread.ident is None:
            self._due.set()
            self._thread.start()

    def engine(self, rank: Rank) -> EngineName:
        return self._engines.get(rank, "faiss")

    def note(self, arrived: int, left: bool) -> None:
        """Called by the one thread that changes the index."""
        self._arrived += arrived
        if left or self._arrived >= _STALE_SHARE * len(self._index):
            self._arrived = 0
            self._due.set()
        if len(self._index) >= 2 * max(self._fitted_users, 1):
            self._urgent.set()

    def close(self) -> None:
        self._closed = True
        self._due.set()
        self._urgent.set()
        self._helper.close()

    def _run(self) -> None:
        while self._due.wait() and not self._closed:
            self._due.clear()
            self._fitted_users = len(self._index)
            self._urgent.clear()
            if self._fitted_users and not self._closed:
                self._urgent.wait(self._try_to_catch_up())

    def _try_to_catch_up(self) -> float:
        """Returns the seconds to rest."""
        try:
            work = self._catch_up()
        except Exception as error:  # noqa: BLE001 - logged, since nobody waits for this thread
            if self._closed or not len(self._index) or not threading.main_thread().is_alive():
                return 0
            _log.error("fitting the prior or compiling failed, and will be tried again: %s", error)
            self._due.set()
            return _REST_AFTER_FAILURE
        return min(max(_LEAST_REST_SECONDS, _REST_FOR_WORK * work), _MOST_REST_SECONDS)

    def _catch_up(self) -> float:
        """Returns the seconds spent on fitting."""
        large = len(self._index) >= rehearsal.LEAST_ROWS_TO_COMPILE
        if large:
            self._make_ready("estimate", "auto", {})
        if not self.fits_prior:
            self._helper.stop()
            return 0
        rows = rows_of(self._index)
        prior, seconds = self._helper.call(rehearsal.fit, rows.scheme, rows.prior_sample())
        self._make_ready("posterior", "auto" if large else "faiss", prior)
        rows.adopt_prior(prior)
        return seconds

    def _make_ready(self, rank: Rank, engine: EngineName, prior: Arrays) -> None:
        if self._engines.get(rank) in (engine, "auto"):
            return
        sketches = rehearsal.first_sketches(self._index)
        self._helper.call(rehearsal.rehearse, sketches, engine, prior)
        # The interpreter may drop this thread at exit, which is unsafe inside compiled code. It
        # does wait for an executor's.
        with ThreadPoolExecutor(1, "privann-loading") as thread:
            thread.submit(rehearsal.rehearse, sketches, engine, prior).result()
        self._engines[rank] = engine
