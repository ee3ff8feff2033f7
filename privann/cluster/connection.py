"""Waiting for Dask without hanging, and its failures as refusals."""

import asyncio
import concurrent.futures
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from privann.support.errors import (
    BadTypeError,
    MissingPackageError,
    PrivannError,
    StateError,
    quoted,
)

_POLL_SECONDS = 0.25


class LostWork(Exception):
    """A worker died or tasks were cancelled, so they must be submitted again."""


def require_dask() -> Any:
    """The module ``distributed``."""
    try:
        import distributed
    except ImportError:
        raise MissingPackageError(
            "a cluster needs Dask, which comes with the extra `cluster`; "
            'run `pip install ".[cluster]"` in a clone of privann'
        ) from None
    return distributed


class Connection:
    """A client, for tasks that are tied to their workers.

    Dask lets such a task wait for ever if its worker dies or pauses, so every wait is watched.
    """

    def __init__(self, client: Any) -> None:
        if not isinstance(client, require_dask().Client):
            raise BadTypeError(
                f"expected a distributed.Client, not {type(client).__name__}; "
                f"connect with Client(address) or Client(cluster)"
            )
        if client.asynchronous:
            raise BadTypeError("the client is asynchronous; pass an ordinary Client")
        self.client = client

    @property
    def allowed_failures(self) -> int:
        import dask

        return int(dask.config.get("distributed.scheduler.allowed-failures"))

    @property
    def patience(self) -> float:
        """How long a worker may take to appear or to resume, in seconds."""
        import dask.utils

        return dask.utils.parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Turn the loss of the scheduler into a refusal, whichever way Dask reports it."""
        try:
            self._require_running()
            yield
        except PrivannError:
            raise
        except Exception as error:
            self._require_running()
            if isinstance(error, OSError):
                raise _disconnected() from error
            raise

    def workers(self) -> dict[str, int]:
        """The number of threads of each worker, once there is a worker."""
        deadline = time.monotonic() + self.patience
        while not (threads := self.client.nthreads()):
            if time.monotonic() > deadline:
                raise StateError(
                    f"the cluster has had no workers for {self.patience:g} s; "
                    f"start some with `dask worker {self.client.scheduler.address}`"
                )
            time.sleep(_POLL_SECONDS)
        return threads

    def results(self, futures: list[Any], workers: Collection[str]) -> list[Any]:
        """The results of tasks that need ``workers``. Raises LostWork if one of these goes."""
        # Waiting first and gathering afterwards would hang if a worker died between the two.
        gathering = asyncio.run_coroutine_threadsafe(
            self._gathered(futures), self.client.loop.asyncio_loop
        )
        try:
            last_running = time.monotonic()
            while not concurrent.futures.wait([gathering], _POLL_SECONDS).done:
                self._require_running()
                if not (paused := self._paused(workers)):
                    last_running = time.monotonic()
                elif time.monotonic() - last_running > self.patience:
                    raise StateError(
                        f"the worker {min(paused)} has been paused for {self.patience:g} s, as "
                        f"Dask does when memory is short; raise its --memory-limit, or add workers"
                    )
            return gathering.result()
        except BaseException:
            self.cancel(futures)
            raise

    def cancel(self, futures: list[Any]) -> None:
        if futures and self.client.status == "running":
            self.client.cancel(futures)

    async def _gathered(self, futures: list[Any]) -> list[Any]:
        try:
            return await self.client.gather(futures, asynchronous=True)
        except (require_dask().KilledWorker, concurrent.futures.CancelledError):
            raise LostWork from None
        except Exception as error:
            raise StateError(
                f"a task failed on the cluster with {type(error).__name__} ({quoted(error, 200)}); "
                f"check that the scheduler and all workers have this version of privann"
            ) from error

    def _paused(self, workers: Collection[str]) -> set[str]:
        idle = set(workers) - self.client.sync(self.client.scheduler.ncores_running).keys()
        if idle and idle - self.client.nthreads().keys():
            raise LostWork
        return idle

    def _require_running(self) -> None:
        if self.client.status != "running":
            raise _disconnected()


def _disconnected() -> StateError:
    return StateError("the client is closed or has lost its scheduler; connect and open again")
