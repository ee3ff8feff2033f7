"""The clients that the command line uses: of a running scheduler, or of a cluster of its own."""

import asyncio
import logging
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from privann.cluster.connection import require_dask
from privann.support import checks
from privann.support.errors import BadValueError, StateError, quoted

_LOOPBACK = "127.0.0.1"
_MAX_WORKERS = 256
_CONNECT_SECONDS = 10
# Ctrl-C reaches the workers too, and each would print a traceback. This process ends them.
_IGNORE_INTERRUPTS = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"


@contextmanager
def local_client(workers: int) -> Iterator[Any]:
    """Single-threaded worker processes on this machine, which end with the block."""
    checks.integer("workers", workers, 1, _MAX_WORKERS)
    distributed = require_dask()
    import dask

    settings = {
        # Dask starts its HTTP servers even without a dashboard, the scheduler's on every
        # interface unless told otherwise. Here they are on loopback, with nothing to serve.
        "distributed.scheduler.http.routes": [],
        "distributed.worker.http.routes": [],
        # By default a worker is given up if its restart takes 15 s, as it may on a busy machine.
        "distributed.deploy.lost-worker-timeout": "5 minutes",
    }
    with (
        _quiet(),
        tempfile.TemporaryDirectory(prefix="privann-") as scratch,
        dask.config.set({**settings, "temporary-directory": scratch}),
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host=_LOOPBACK,
            dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            security=True,  # keys for this run: whoever may connect can run code as this user
            memory_limit=None,  # equal shares of the memory would not suit unequal shards
            silence_logs=logging.CRITICAL,
            env={"PYTHONWARNINGS": "ignore"},  # those that matter are raised in this process
            preload=[_IGNORE_INTERRUPTS],
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextmanager
def remote_client(address: str) -> Iterator[Any]:
    """A client of a running scheduler. Keys for TLS come from Dask's configuration."""
    distributed = require_dask()
    remedy = "give the address that `dask scheduler` prints, such as tcp://10.0.0.1:8786"
    if not address.strip():  # Dask would start a cluster of its own
        raise BadValueError(f"the scheduler's address is empty; {remedy}")
    with _quiet():
        try:
            asyncio.run(_knock(address))
            client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise StateError(
                f"cannot connect to a scheduler at {quoted(address)} ({quoted(error, 200)}); "
                f"check that it runs, and {remedy}"
            ) from None
        with client:
            yield client


async def _knock(address: str) -> None:
    """A Client that fails on a malformed address or on TLS hangs when it is collected."""
    distributed = require_dask()
    keys = distributed.Security().get_connection_args("client")
    await (await distributed.comm.connect(address, _CONNECT_SECONDS, **keys)).close()


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs tracebacks for failures that we recover from, or report in one message."""
    before = logging.root.manager.disable
    logging.disable()
    try:
        yield
    finally:
        logging.disable(before)
