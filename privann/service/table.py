"""A hash table of reports in the database's pages, grown a page at a time.

This is linear hashing (Litwin 1980). The page of a report follows from its id and the number of
pages, and that number from how much is stored. So a change touches one page, a start reads
thousands of pages instead of millions of rows, and the file does not show the order of arrival.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from privann.service.database import Database
from privann.service.errors import ConflictError
from privann.service.pages import Reports, decode_pages, encode_page
from privann.sets.ids import Ids
from privann.sets.keys import mix64
from privann.support.errors import plural, quoted

Keys = NDArray[np.int64]

# A page that is next to be split holds up to twice the mean, and should still have room.
_MEAN_FILL = 0.4
_BATCH_BYTES = 1 << 21


class Stored(NamedTuple):
    """How many reports were new, took another's place, or were there already."""

    added: int
    replaced: int
    unchanged: int
    private: bool  # False if one of them is stored as not private


class Table:
    """Every call belongs inside a transaction of the database."""

    def __init__(self, database: Database, sketch_bytes: int) -> None:
        self._database = database
        self._sketch_bytes = sketch_bytes

    def scan(self) -> Iterator[Reports]:
        """All reports, in batches that fit the processor's cache."""
        database, seen = self._database, 0
        step = max(1, _BATCH_BYTES // database.capacity)
        for start in range(0, database.pages, step):
            batch = self._read(range(start, min(start + step, database.pages)))
            seen += len(batch)
            yield batch
        if seen != database.users:
            raise database.damaged(f"it holds {plural(seen, 'report')}, not {database.users:,}")

    def find(self, keys: Keys) -> tuple[NDArray[np.intp], Reports]:
        """The positions of the keys that are stored, and their reports in the same order."""
        numbers = set(self._pages_of(keys, self._database.pages).tolist())
        stored = self._read(numbers)
        order = stored.ids.keys.argsort()
        ascending = stored.ids.keys[order]
        places = ascending.searchsorted(keys)
        (positions,) = (ascending.searchsorted(keys, side="right") > places).nonzero()
        return positions, stored[order[places[positions]]]

    def put(self, reports: Reports, replace: bool) -> tuple[Stored, Ids]:
        """Store reports with distinct ids. Returns what became of them, and the ids written.

        Raises:
            ConflictError: before anything is written.
        """
        positions, held = self.find(reports.ids.keys)
        if not len(held):
            self._insert(reports)
            return Stored(len(reports), 0, 0, bool(reports.private.all())), reports.ids
        again = reports[positions]
        differs = (again.packed != held.packed).any(axis=1)
        _require_no_conflict(again, held, differs, replace)
        # The same sketch can lose its mark of privacy, but never regain it.
        outdated = differs | (held.private & ~again.private)
        wanted = np.ones(len(reports), bool)
        wanted[positions[~outdated]] = False
        self._drop(held[outdated])
        self._insert(reports[wanted])
        stored = Stored(
            added=len(reports) - len(held),
            replaced=int(differs.sum()),
            unchanged=int((~differs).sum()),
            private=bool(reports.private.all() and held.private[~differs].all()),
        )
        return stored, reports.ids[wanted]

    def erase(self, ids: Ids) -> int:
        """Remove those of the ids that are stored, and return their number."""
        positions, held = self.find(ids.keys)
        leaving = held[same_ids(ids[positions], held.ids)].once_each()
        self._drop(leaving)
        return len(leaving)

    def _drop(self, reports: Reports) -> None:
        for number, some in self._by_page(reports.ids.keys):
            page = self._read([number])
            staying = page[~np.isin(page.ids.keys, reports.ids.keys[some])]
            self._database.write(number, encode_page(staying))
        self._database.users -= len(reports)
        self._database.used_bytes -= reports.stored_bytes()

    def _insert(self, reports: Reports) -> None:
        database = self._database
        database.users += len(reports)
        database.used_bytes += reports.stored_bytes()
        while database.used_bytes > _MEAN_FILL * database.capacity * database.pages:
            self._split()
        while waiting := self._insert_where_they_fit(reports):
            reports = Reports.concatenate(waiting)
            crowded = self._pages_of(reports.ids.keys[:1], database.pages)[0]
            while self._split() != crowded:
                pass

    def _insert_where_they_fit(self, reports: Reports) -> list[Reports]:
        """Returns the reports of each page that would overflow."""
        waiting = []
        for number, some in self._by_page(reports.ids.keys):
            page = encode_page(Reports.concatenate([self._read([number]), reports[some]]))
            if len(page) <= self._database.capacity:
                self._database.write(number, page)
            else:
                waiting.append(reports[some])
        return waiting

    def _split(self) -> int:
        """Add a page, which takes half the reports of the page whose turn it is. Returns that."""
        added = self._database.pages
        source = added - (1 << (added.bit_length() - 1))
        reports = self._read([source])
        moving = self._pages_of(reports.ids.keys, added + 1) == added
        self._database.write(source, encode_page(reports[~moving]))
        self._database.append(encode_page(reports[moving]))
        return source

    def _pages_of(self, keys: Keys, pages: int) -> NDArray[np.int64]:
        hashes = mix64((keys ^ self._database.salt).view(np.uint64)).view(np.int64)
        half = 1 << (pages.bit_length() - 1)
        numbers = hashes & (2 * half - 1)
        return np.where(numbers < pages, numbers, numbers - half)

    def _by_page(self, keys: Keys) -> Iterator[tuple[int, NDArray[np.intp]]]:
        """Each page that the keys belong in, with the positions of its keys."""
        if not len(keys):
            return
        numbers = self._pages_of(keys, self._database.pages)
        if len(keys) == 1:  # as in most requests
            yield int(numbers[0]), np.zeros(1, np.intp)
            return
        order = np.argsort(numbers)
        ascending = numbers[order]
        ends = (np.flatnonzero(ascending[1:] != ascending[:-1]) + 1).tolist()
        for start, stop in zip([0, *ends], [*ends, len(keys)], strict=True):
            yield int(ascending[start]), order[start:stop]

    def _read(self, numbers: Iterable[int]) -> Reports:
        return decode_pages([self._database.read(n) for n in numbers], self._sketch_bytes)


def same_ids(first: Ids, second: Ids) -> NDArray[np.bool_]:
    """For ids whose keys are equal row by row, whether they are one id."""
    return first.text_column() == second.text_column()


def _require_no_conflict(
    new: Reports, held: Reports, differs: NDArray[np.bool_], replace: bool
) -> None:
    if not (same := same_ids(new.ids, held.ids)).all():
        user = quoted(new.ids.form(int(same.argmin())))  # the other id is not the caller's to see
        raise ConflictError(f"the id {user} has the same 64-bit hash as another user's; rename it")
    if differs.any() and not replace:
        user, others = quoted(new.ids.form(int(differs.argmax()))), int(differs.sum()) - 1
        more = f" and {plural(others, 'other')}" if others else ""
        raise ConflictError(
            f"another sketch is stored under the id {user}{more}, so nothing was changed; send "
            f"that one again, or pass replace=true (--replace) to keep the new one instead: both "
            f"count against the user's privacy budget"
        )
