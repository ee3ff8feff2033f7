"""Group commit: the changes that wait together share one transaction, and so one round of syncs."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

from privann.service.database import Database
from privann.service.errors import ConflictError
from privann.support.errors import StateError

Result = TypeVar("Result")

_MAX_GROUP = 256


class _Job(NamedTuple):
    work: Callable[[], Any]
    future: Future[Any]


class Committer:
    """The one thread that uses the database.

    Args:
        database: where the transactions run.
        settle: called after each transaction, whether or not it was committed, and before any of
            its jobs is answered.
    """

    def __init__(self, database: Database, settle: Callable[[], None]) -> None:
        self._database = database
        self._settle = settle
        self._waiting: SimpleQueue[_Job | None] = SimpleQueue()
        self._closing = threading.Lock()
        self._closed = False
        self._thread = threading.Thread(target=self._run, name="privann-commit", daemon=True)
        self._thread.start()

    def submit(self, work: Callable[[], Result]) -> Future[Result]:
        """Run ``work`` in a transaction. The future is done once that is on disk.

        ``work`` may raise ConflictError before it writes; the others of its group then go on.
        """
        job = _Job(work, Future())
        with self._closing:
            if self._closed:
                raise StateError("this service is closed; open its folder again")
            self._waiting.put(job)
        return job.future

    def close(self) -> None:
        """Finish the jobs that wait."""
        with self._closing:
            self._closed = True
            self._waiting.put(None)
        self._thread.join()

    def _run(self) -> None:
        while True:
            group = [self._waiting.get()]
            while len(group) < _MAX_GROUP and not self._waiting.empty():
                group.append(self._waiting.get())
            if jobs := [job for job in group if job and job.future.set_running_or_notify_cancel()]:
                self._commit(jobs)
            if group[-1] is None:
                return

    def _commit(self, jobs: list[_Job]) -> None:
        try:
            try:
                with self._database.transaction():
                    outcomes = [_outcome_of(job) for job in jobs]
            finally:
                self._settle()
        except Exception as error:  # noqa: BLE001 - raised again from the future
            if len(jobs) == 1:
                jobs[0].future.set_exception(error)
            else:  # a batch that the disk has no room for should not take an erasure down with it
                for job in jobs:
                    self._commit([job])
            return
        for job, outcome in zip(jobs, outcomes, strict=True):
            if isinstance(outcome, ConflictError):
                job.future.set_exception(outcome)
            else:
                job.future.set_result(outcome)


def _outcome_of(job: _Job) -> Any:
    try:
        return job.work()
    except ConflictError as refusal:
        return refusal
