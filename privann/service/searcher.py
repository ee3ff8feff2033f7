"""Searches for the routes. They run off the event loop, since they take the index's lock."""

import asyncio
import dataclasses
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from privann.schemes.scheme import mechanism_of
from privann.search.index import rows_of
from privann.search.request import Rank, Request
from privann.service.core import Service
from privann.service.errors import NotReadyError
from privann.sets.ids import Ids
from privann.support.errors import BadValueError, UnknownIdError
from privann.support.strict_json import valid_in_json
from privann.support.threads import thread_count

Result = TypeVar("Result")

_PRIOR_SECONDS = 30


class Searcher:
    def __init__(self, service: Service) -> None:
        self._index = service.index
        self._upkeep = service.upkeep
        self._upkeep.start()
        # A write waits for the searches under way, so no more run at once than there are cores.
        self._threads = ThreadPoolExecutor(thread_count(None), "privann-search")

    async def holds(self, user: int | str) -> bool:
        return await self._run(lambda: user in self._index)

    async def neighbors(self, user: int | str, k: int, rank: Rank) -> list[dict[str, object]]:
        """The objects of ``query --format json``, with e-values."""
        if rank == "posterior" and not self._index.has_prior:
            await self._first_prior(user)
        engine = self._upkeep.engine(rank)

        def search() -> list[dict[str, object]]:
            found = self._index.search_ids([user], k, rank=rank, engine=engine)
            columns = found.columns(e_values=True)
            rows = zip(*(column.tolist() for column in columns.values()), strict=True)
            return [dict(zip(columns, map(valid_in_json, row), strict=True)) for row in rows]

        return await self._run(search)

    async def shortlist(self, user: int | str, size: int) -> str:
        request = Request.for_shortlists(size, self._index.has_prior, None)
        request = dataclasses.replace(request, engine=self._upkeep.engine(request.rank))
        rows = rows_of(self._index)
        return await self._run(lambda: rows.shortlists(Ids.of([user]), request)[0].to_json())

    async def _run(self, work: Callable[[], Result]) -> Result:
        return await asyncio.wrap_future(self._threads.submit(work))

    async def _first_prior(self, user: int | str) -> None:
        if mechanism_of(self._index.scheme).posterior is None:
            raise BadValueError("this scheme has no posterior ranking; ask for rank=estimate")
        if not self._upkeep.fits_prior:
            raise BadValueError("this service was started with --no-prior; ask for rank=estimate")
        if not await self.holds(user):  # an empty index would never get a prior
            raise UnknownIdError("the id is not in the index")
        deadline = time.monotonic() + _PRIOR_SECONDS
        while not self._index.has_prior:
            if time.monotonic() >= deadline:
                raise NotReadyError("the first prior is still being fitted; try again shortly")
            await asyncio.sleep(0.05)
