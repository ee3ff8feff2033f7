"""The service without HTTP: a store on disk, and an index in memory that follows it."""

import io
from collections.abc import Iterable
from concurrent.futures import Future
from contextlib import ExitStack
from typing import Self

import numpy as np

from privann.schemes.scheme import Scheme, mechanism_of, require_same, require_scheme
from privann.schemes.sketches import Sketches, require_sketches
from privann.search.index import Index, rows_of
from privann.search.rows import require_room
from privann.service import folder
from privann.service.committer import Committer
from privann.service.database import Database
from privann.service.pages import Reports
from privann.service.table import Stored, Table, same_ids
from privann.service.tokens import DEFAULT_LIFETIME, Signer
from privann.service.upkeep import Upkeep
from privann.sets.ids import Ids, UserId
from privann.storage.contents import Contents
from privann.storage.hdf5_file import write_hdf5_to
from privann.support.files import PathLike, as_path


class Service:
    """A folder of reports, and an index of them. Threads may use it at once.

    A change returns once it is on disk and searchable. Close the service, or use ``with``, to let
    another open the folder.

    Args:
        scheme: the scheme of all reports.
        data: the folder. It is created, with a key for tokens, if it is new.
        prior: keep a prior fitted in the background, if the scheme has a posterior ranking.

    Attributes:
        index: for searches. Change it only through ``add`` and ``remove``; save ``export``.

    Raises:
        PrivannError: if the folder is in use, is damaged, or holds reports of another scheme.

    Example:
        >>> import privann
        >>> from privann.service import Service
        >>> scheme = privann.RRBloom(epsilon=4, num_bits=128)
        >>> with Service(scheme, "data", prior=False) as service:
        ...     service.add(scheme.sketch({"ann": [1, 2], "bob": [2, 3]})).added
        ...     service.remove(["bob", "cyd"])
        2
        1
        >>> with Service(scheme, "data", prior=False) as service:
        ...     list(service.index)
        ['ann']
    """

    def __init__(self, scheme: Scheme, data: PathLike, *, prior: bool = True) -> None:
        self.scheme = require_scheme(scheme)
        self.index = Index(scheme)
        self.upkeep = Upkeep(self.index, prior and mechanism_of(scheme).posterior is not None)
        self._unsettled: list[Ids] = []  # for whom the index may differ from the disk
        path = as_path(data)
        with ExitStack() as stack:
            stack.enter_context(folder.claimed(path))
            self._database = Database(path / folder.STORE, scheme)
            stack.callback(self._database.close)
            self._table = Table(self._database, scheme.sketch_bytes)
            self.signer = Signer.load_or_create(path)
            self._fill_index()
            stack.callback(self.upkeep.close)
            if self.upkeep.fits_prior:
                self.upkeep.start()
            self._committer = Committer(self._database, self._settle)
            stack.callback(self._committer.close)
            self._opened = stack.pop_all()

    def close(self) -> None:
        """Finish the changes under way, and let go of the folder."""
        self._opened.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def token(
        self, id: UserId | None = None, *, admin: bool = False, expires_in: int = DEFAULT_LIFETIME
    ) -> str:
        """Sign a token.

        Args:
            id: the user whom it is for.
            admin: instead of an id; such a token acts for everyone.
            expires_in: the seconds for which it is valid.

        Raises:
            PrivannError: unless exactly one of ``id`` and ``admin`` is given.
        """
        return self.signer.issue(id, admin, expires_in)

    def add(self, sketches: Sketches, replace: bool = False) -> Stored:
        """Store all of the sketches, or none. One that is stored already is no error.

        Args:
            sketches: made with the service's scheme.
            replace: take the new sketch of a user who has another.

        Returns:
            The counts ``added``, ``replaced`` and ``unchanged``, and whether all are ``private``.

        Raises:
            PrivannError: if the scheme differs, a user has another sketch, or the disk is full.
        """
        require_same(self.scheme, require_sketches(sketches).scheme, "the sketches")
        return self.start_adding(Reports.of(sketches), replace).result()

    def remove(self, ids: Iterable[UserId]) -> int:
        """Erase users from the index, and from the bytes of the folder.

        Args:
            ids: those that are not stored are ignored.

        Returns:
            How many were erased.

        Raises:
            PrivannError: if the disk cannot be written.
        """
        return self.start_removing(Ids.of(ids)).result()

    def export(self) -> bytes:
        """Every report, as the bytes of an index file that is sorted by id. No file is written."""
        batches = self._committer.submit(lambda: list(self._table.scan())).result()
        reports = Reports.concatenate(batches)
        file = io.BytesIO()
        write_hdf5_to(file, self._contents(reports[reports.ids.order()]))
        return file.getvalue()

    def start_adding(self, reports: Reports, replace: bool) -> Future[Stored]:
        """``add`` for the routes, which must not wait."""
        require_room(self.scheme, len(self.index) + len(reports))

        def work() -> Stored:
            stored, written = self._table.put(reports, replace)
            self._unsettled.append(written)
            return stored

        return self._committer.submit(work)

    def start_removing(self, ids: Ids) -> Future[int]:
        """``remove`` for the routes, which must not wait."""

        def work() -> int:
            self._unsettled.append(ids)
            return self._table.erase(ids)

        return self._committer.submit(work)

    def _contents(self, reports: Reports) -> Contents:
        codec = mechanism_of(self.scheme).codec
        blocks = (reports.packed[rows] for rows in codec.blocks(len(reports)))
        insecure = self.scheme.private and not reports.private.all()
        return Contents(self.scheme, reports.ids, blocks, insecure)

    def _fill_index(self) -> None:
        rows = rows_of(self.index)
        with self._database.transaction():
            rows.reserve(self._database.users)
            for batch in self._table.scan():
                rows.add(self._contents(batch))

    def _settle(self) -> None:
        """Make the index agree with the disk, on every id that was touched since it last did.

        Reading them back is right even after a commit that failed, and may or may not have counted.
        """
        touched, rows = Ids.concatenate(self._unsettled), rows_of(self.index)
        if len(touched):
            with self._database.transaction():
                positions, held = self._table.find(touched.keys)
            absent = np.ones(len(touched), bool)
            absent[positions[same_ids(touched[positions], held.ids)]] = False
            gone = touched[absent][rows.holds(touched[absent])] if absent.any() else touched[:0]
            held = held.once_each()
            replaced: list[Ids] = []
            if len(gone):
                rows.remove(gone)
            if len(held):
                rows.add(self._contents(held), on_present=replaced.append)
            self.upkeep.note(arrived=len(held), left=bool(len(gone) or replaced))
        self._unsettled.clear()
