"""Keeping the index in memory equal to the store."""

import unicodedata

import numpy as np

from privann.search.index import Index, locked_rows
from privann.service.changes import among
from privann.service.stores import Keys, ReportStore
from privann.service.upkeep import Upkeep
from privann.sets.ids import Ids
from privann.storage.contents import Contents, Reports


class Mirror:
    """The index is changed only by what is read back from the store, never by what was asked.

    That is right for another replica's changes, and after a commit whose outcome is unknown.
    """

    def __init__(self, store: ReportStore, index: Index, upkeep: Upkeep) -> None:
        self._store = store
        self._rows = locked_rows(index)
        self._upkeep = upkeep
        self._whole = True  # false while changes were read but are not all applied

    def load(self) -> Ids:
        """Fill the empty index. Returns the ids that are not in today's normal form."""
        self._store.changes()  # only later ones are of interest
        self._rows.reserve(len(self._store))
        outdated = []
        for batch in self._store.scan():
            self._rows.add(self._contents(batch))
            texts = [] if batch.ids.texts is None else [text or "" for text in batch.ids.texts]
            if not unicodedata.is_normalized("NFC", "\n".join(texts)):
                normal = np.array([unicodedata.is_normalized("NFC", text) for text in texts])
                outdated.append(batch.ids[~normal])
        return Ids.concatenate(outdated)

    def catch_up(self) -> None:
        changes = self._store.changes()
        was_whole, self._whole = self._whole, False
        if changes is None or not was_whole:
            self._compare_all()
        elif len(changes[0]):
            self._apply(*changes)
        self._whole = True

    def _compare_all(self) -> None:
        stored = [np.empty(0, np.int64)]
        for batch in self._store.scan():
            self._apply(batch.ids.keys, batch)
            stored.append(batch.ids.keys)
        gone = np.setdiff1d(self._rows.ids()[0].keys, np.concatenate(stored), assume_unique=True)
        self._apply(gone, Reports.none(self._rows.scheme))

    def _apply(self, keys: Keys, stored: Reports) -> None:
        """Make these keys have the stored reports, or none."""
        indexed, arriving, left = self._rows.ids_with_keys(keys), stored, False
        if len(indexed):
            self._rows.remove(gone := indexed[~among(indexed, stored.ids)])
            here, held = self._rows.sketches_of(stored.ids)
            differs = (held != stored.packed[here]).any(axis=1)
            wanted = np.ones(len(stored), bool)
            wanted[here] = differs | (self._rows.private & ~stored.private[here])
            arriving, left = stored[wanted], bool(len(gone) or differs.any())
        if len(arriving):
            self._rows.add(self._contents(arriving), (lambda _: None) if len(indexed) else None)
        self._upkeep.note(len(arriving), left)

    def _contents(self, reports: Reports) -> Contents:
        return Contents.of(reports.to_sketches(self._rows.scheme))
