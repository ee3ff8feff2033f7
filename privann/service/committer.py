"""The one thread that uses the store: it commits changes in groups, and follows other replicas."""

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple, TypeVar

from privann.service.errors import DiskFullError, StoreError
from privann.service.stores import ReportStore
from privann.support.errors import BadValueError, StateError, UnknownIdError

Result = TypeVar("Result")

_MAX_GROUP = 256
_POLL_SECONDS = 0.1

_log = logging.getLogger("privann.service")


class _Job(NamedTuple):
    work: Callable[[], Any]
    writes: bool
    future: Future[Any]


class Committer:
    """Changes that wait together share one transaction, and so one round of syncs.

    Args:
        store: where the transactions run.
        catch_up: brings the index up to date with the store. It is called after each transaction,
            committed or not, before any job is answered, and all the time if the store is shared.

    Attributes:
        caught_up_at: the index has every change that was committed before this monotonic time.
        written_at: when the last transaction was committed; −∞ if it failed.
    """

    def __init__(self, store: ReportStore, catch_up: Callable[[], None]) -> None:
        self.caught_up_at = time.monotonic()
        self.written_at = -float("inf")
        self._store = store
        self._catch_up = catch_up
        self._lost = False
        self._waiting: SimpleQueue[_Job | None] = SimpleQueue()
        self._closing = threading.Lock()
        self._closed = False
        self._thread = threading.Thread(target=self._run, name="privann-commit", daemon=True)
        self._thread.start()

    def write(self, work: Callable[[], Result]) -> Future[Result]:
        """Run ``work`` in a transaction. The future is done once that is durable and searchable.

        ``work`` may refuse its input before it writes; the others of its group then go on.
        """
        return self._submit(_Job(work, True, Future()))

    def read(self, work: Callable[[], Result]) -> Future[Result]:
        """Run ``work`` once the index has all that was committed before this call."""
        return self._submit(_Job(work, False, Future()))

    def close(self) -> None:
        """Finish the jobs that wait."""
        with self._closing:
            self._closed = True
            self._waiting.put(None)
        self._thread.join()

    def _submit(self, job: _Job) -> Future[Any]:
        with self._closing:
            if self._closed:
                raise StateError("this service is closed; open it again")
            self._waiting.put(job)
        return job.future

    def _run(self) -> None:
        while True:
            try:
                group = [self._waiting.get(timeout=_POLL_SECONDS if self._store.shared else None)]
            except Empty:
                self._follow()
                continue
            while len(group) < _MAX_GROUP and not self._waiting.empty():
                group.append(self._waiting.get())
            jobs = [job for job in group if job and job.future.set_running_or_notify_cancel()]
            if writes := [job for job in jobs if job.writes]:
                self._commit(writes)
            if reads := [job for job in jobs if not job.writes]:
                failure = self._follow()
                for job in reads:
                    _answer(job, failure or _outcome_of(job, Exception))
            if group[-1] is None:
                return

    def _commit(self, jobs: list[_Job]) -> None:
        outcomes: list[Any]
        try:
            with self._store.transaction():
                outcomes = [_outcome_of(job, BadValueError, UnknownIdError) for job in jobs]
        except Exception as error:  # noqa: BLE001 - raised again from the future
            self.written_at = -float("inf")
            one_may_be_the_cause = type(error) is DiskFullError or type(error) is not StoreError
            if len(jobs) > 1 and one_may_be_the_cause:
                for job in jobs:  # a batch without room should not take an erasure down with it
                    self._commit([job])
                return
            self._follow()  # a commit that failed may have counted all the same
            outcomes = [error] * len(jobs)
        else:
            self.written_at = time.monotonic()
            if failure := self._follow():
                outcomes = [failure] * len(jobs)
        for job, outcome in zip(jobs, outcomes, strict=True):
            _answer(job, outcome)

    def _follow(self) -> Exception | None:
        """Catch up, and return the failure if there is one. An outage is logged once."""
        began = time.monotonic()
        try:
            self._catch_up()
        except Exception as error:  # noqa: BLE001 - returned
            self.written_at = -float("inf")
            if self._store.shared and not self._lost:
                self._lost = True
                _log.error("%s", error)
            return error
        if self._lost:
            _log.warning("the database answers again")
        self.caught_up_at, self._lost = began, False
        return None


def _outcome_of(job: _Job, *refusals: type[Exception]) -> Any:
    try:
        return job.work()
    except refusals as refusal:
        return refusal


def _answer(job: _Job, outcome: Any) -> None:
    if isinstance(outcome, Exception):
        job.future.set_exception(outcome)
    else:
        job.future.set_result(outcome)
