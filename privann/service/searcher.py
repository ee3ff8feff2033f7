"""Searches for the routes. They run off the event loop, since they take the index's lock."""

import asyncio
import dataclasses
import math
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from privann.schemes.scheme import mechanism_of
from privann.search.engines.interface import EngineName
from privann.search.index import rows_of
from privann.search.request import Rank, Request
from privann.service.core import Service
from privann.service.errors import NotReadyError
from privann.service.rehearsal import LEAST_ROWS_TO_COMPILE, rehearse
from privann.sets.ids import Ids
from privann.support.errors import BadValueError, UnknownIdError
from privann.support.threads import thread_count

Result = TypeVar("Result")

_PRIOR_SECONDS = 30
_LOADING_SECONDS = 3  # enough to load compiled kernels from their cache, but not to compile them


class Searcher:
    """For one event loop. FAISS answers until the faster engines are ready; all answer alike."""

    def __init__(self, service: Service) -> None:
        self._index = service.index
        self._fits_prior = service.fits_prior
        # A write waits for the searches under way, so no more run at once than there are cores.
        self._threads = ThreadPoolExecutor(thread_count(None), "privann-search")
        self._rehearsal: Future[None] | None = None
        self._loaded_by = 0.0

    async def holds(self, user: int | str) -> bool:
        return await self._run(lambda: user in self._index)

    async def neighbors(self, user: int | str, k: int, rank: Rank) -> list[dict[str, object]]:
        """The objects of ``query --format json``, with e-values."""
        if rank == "posterior" and not self._index.has_prior:
            await self._first_prior(user)
        engine = await self._engine()

        def search() -> list[dict[str, object]]:
            found = self._index.search_ids([user], k, rank=rank, engine=engine)
            columns = found.columns(e_values=True)
            rows = zip(*(column.tolist() for column in columns.values()), strict=True)
            return [dict(zip(columns, map(_valid_in_json, row), strict=True)) for row in rows]

        return await self._run(search)

    async def shortlist(self, user: int | str, size: int) -> str:
        request = Request.for_shortlists(size, self._index.has_prior, None)
        request = dataclasses.replace(request, engine=await self._engine())
        rows = rows_of(self._index)
        return await self._run(lambda: rows.shortlists(Ids.of([user]), request)[0].to_json())

    async def _run(self, work: Callable[[], Result]) -> Result:
        return await asyncio.wrap_future(self._threads.submit(work))

    async def _engine(self) -> EngineName:
        if len(self._index) < LEAST_ROWS_TO_COMPILE:
            return "faiss"
        if self._rehearsal is None:
            thread = ThreadPoolExecutor(1, "privann-compile")
            self._rehearsal = thread.submit(rehearse, self._index, "auto", self._fits_prior)
            thread.shutdown(wait=False)
            self._loaded_by = time.monotonic() + _LOADING_SECONDS
        return "auto" if await _reached(self._rehearsal.done, self._loaded_by) else "faiss"

    async def _first_prior(self, user: int | str) -> None:
        if mechanism_of(self._index.scheme).posterior is None:
            raise BadValueError("this scheme has no posterior ranking; ask for rank=estimate")
        if not self._fits_prior:
            raise BadValueError("this service was started with --no-prior; ask for rank=estimate")
        if not await self.holds(user):  # an empty index would never get a prior
            raise UnknownIdError("the id is not in the index")
        if not await _reached(lambda: self._index.has_prior, time.monotonic() + _PRIOR_SECONDS):
            raise NotReadyError("the first prior is still being fitted; try again shortly")


async def _reached(condition: Callable[[], bool], deadline: float) -> bool:
    while not condition() and time.monotonic() < deadline:
        await asyncio.sleep(0.02)
    return condition()


def _valid_in_json(value: object) -> object:
    return None if isinstance(value, float) and not math.isfinite(value) else value
