"""The rows of an index: vectors in a flat FAISS index, and their ids."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import faiss
import numpy as np
from numpy.typing import NDArray

from privann.schemes.estimator import Vectors, popcounts
from privann.schemes.scheme import Scheme, mechanism_of
from privann.search.engines.sliced.layout import Layout
from privann.search.id_table import IdTable
from privann.sets.ids import Ids, colliding
from privann.storage.contents import Arrays, Contents, SomeRows, blocks_of
from privann.support.errors import BadValueError, UnknownIdError, quoted

if TYPE_CHECKING:
    from privann.search.engines.sliced.segments import Segment


class Store:
    """Row i of the FAISS index belongs to id i of the table. The caller does the locking."""

    def __init__(self, scheme: Scheme) -> None:
        self.scheme = scheme
        self.mechanism = mechanism_of(scheme)
        self.codec = self.mechanism.codec
        self.searches = 0
        self.queries = 0
        self.table = IdTable()
        self.insecure = False
        self._reserved = 0
        self._layout = Layout()
        self._popcounts = np.empty(0, np.int32)  # of the first rows
        if self.codec.binary:
            self.faiss = faiss.IndexBinaryFlat(8 * self.codec.vector_bytes)
            self._bytes = self.faiss.xb
        else:
            self.faiss = faiss.IndexFlatL2(self.codec.length)
            self._bytes = self.faiss.codes

    def __len__(self) -> int:
        return len(self.table)

    @property
    def vectors(self) -> Vectors:
        """FAISS's own buffer, not a copy. It is valid only until the next change."""
        size = self._bytes.size()
        buffer = faiss.rev_swig_ptr(self._bytes.data(), size) if size else np.empty(0, np.uint8)
        rows = buffer.reshape(-1, self.codec.vector_bytes)
        return rows if self.codec.binary else rows.view(np.float32)

    def popcounts(self) -> NDArray[np.int32]:
        """Of every row of a binary index. Rows are counted when first asked for."""
        counts = self._popcounts
        if len(counts) < len(self):
            new = self.vectors[len(counts) :]
            parts = [popcounts(new[rows]) for rows in self.codec.blocks(len(new))]
            counts = self._popcounts = np.concatenate([counts, *parts], dtype=np.int32)
        return counts

    def segments(self, build: "Callable[[NDArray[Any]], Segment]") -> "list[Segment]":
        """Every row by column. ``build`` is called for those that no segment holds yet."""
        self._popcounts = np.empty(0, np.int32)  # the FAISS engine's, and the layout needs the room
        return self._layout.segments(len(self), build)

    def count_search(self, queries: int) -> None:
        """Note the demand on this index. It steers only speed, so threads may lose a count."""
        self.searches += 1
        self.queries += queries

    def require_rows(self, ids: Ids) -> NDArray[np.intp]:
        """The rows of ids that must all be here."""
        rows = self.table.rows_of(ids)
        if len(missing := np.flatnonzero(rows < 0)):
            raise unknown_ids(ids[missing], len(self))
        return rows

    def taken(self, ids: Ids) -> NDArray[np.bool_]:
        return self.table.rows_by_key(ids) >= 0

    def contents(self, prior: Arrays, some: SomeRows = slice(None)) -> Contents:
        """Users by their places in the order in which they were added."""
        rows = self.table.order()[some]
        blocks = map(self.codec.from_vectors, blocks_of(self.codec, self.vectors, rows))
        return Contents(self.scheme, self.table.ids[rows], blocks, self.insecure, prior)

    def add(self, new: Contents, on_present: Callable[[Ids], None] | None = None) -> None:
        """Append new ids and overwrite those that are here, unless ``on_present`` raises.

        Without ``on_present`` no id is looked up, and the caller answers for their being new.
        """
        ids, count, was_insecure = new.ids, len(self), self.insecure
        present = self.taken(ids) if on_present else np.zeros(len(ids), bool)
        rows = (
            self._rows_to_replace(ids[present], on_present)
            if on_present and present.any()
            else None
        )
        replacements: list[Any] = []
        try:
            if len(ids) > count:
                self.reserve(count + len(ids))
            start = 0
            for block in new.blocks:
                vectors, old = self.codec.to_vectors(block), present[start : start + len(block)]
                if rows is not None:
                    replacements.append(vectors[old])
                    vectors = vectors[~old]
                self.faiss.add(vectors)
                start += len(block)
            overwriting = np.concatenate(replacements) if replacements else None
            self.insecure |= new.insecure and len(ids) > 0
            self.table.append(ids if rows is None else ids[~present])
        except BaseException:
            self._truncate(len(self))
            if len(self) == count:
                self.insecure = was_insecure
            raise
        if rows is not None:
            self._popcounts = self._popcounts[: rows.min()]
            with self._changing_layout() as layout:
                try:
                    layout.replace(self.vectors, self.table.keys, rows)
                finally:
                    self.vectors[rows] = overwriting

    def reserve(self, rows: int) -> None:
        """Make room at once. Growing by steps copies the vectors, and holds two buffers."""
        if rows > max(len(self), self._reserved):
            try:
                self._bytes.resize(rows * self.codec.vector_bytes)
            except MemoryError:
                if width := self.codec.excessive_width():
                    raise BadValueError(f"{rows:,} users do not fit in memory: {width}") from None
                raise
            self._truncate(len(self))
            self._reserved = rows

    def remove(self, rows: NDArray[np.intp]) -> None:
        """Overwrite rows with the last ones, in time that does not depend on the index's size."""
        rows, vectors = np.unique(rows), self.vectors
        count = len(self) - len(rows)
        gaps, stays = rows[rows < count], np.ones(len(rows), bool)
        stays[rows[len(gaps) :] - count] = False
        last = count + np.flatnonzero(stays)
        moved, remove_ids = vectors[last], self.table.removal(rows, gaps, last)
        counted, self._popcounts = self._popcounts, self._popcounts[: rows[0]]

        def apply() -> None:
            vectors[gaps], vectors[count:] = moved, 0
            self._truncate(count)
            remove_ids()

        with self._changing_layout() as layout:
            try:
                layout.remove(vectors, self.table.keys, rows, gaps, last)
                apply()
            except BaseException:  # such as Ctrl-C: ids and vectors must not be left apart
                apply()
                raise
        if len(counted) == len(vectors):
            counted[gaps] = counted[last]
            self._popcounts = counted[:count]

    @contextmanager
    def _changing_layout(self) -> Iterator[Layout]:
        """A change that is cut short leaves no layout, rather than a wrong one."""
        layout, self._layout = self._layout, Layout()
        yield layout
        self._layout = layout

    def _rows_to_replace(self, ids: Ids, on_present: Callable[[Ids], None]) -> NDArray[np.intp]:
        rows = self.table.rows_of(ids)
        if (rows < 0).any():
            other = int(rows.argmin())
            raise colliding(
                ids.form(other), self.table.ids.form(self.table.rows_by_key(ids)[other])
            )
        on_present(ids)
        return rows

    def _truncate(self, count: int) -> None:
        self._bytes.resize(count * self.codec.vector_bytes)
        self.faiss.ntotal = count


def _and_others(ids: Ids) -> str:
    more = f" (and {len(ids) - 1:,} more)" if len(ids) > 1 else ""
    return f"the id {quoted(ids.form(0))}{more}"


def unknown_ids(ids: Ids, size: int) -> UnknownIdError:
    return UnknownIdError(
        f"{_and_others(ids)} is not in this index of {size:,} users; check its spelling, and "
        f"whether its set was skipped as too small or still waits in a ledger"
    )


def repeated_ids(ids: Ids, remedy: str) -> BadValueError:
    return BadValueError(f"{_and_others(ids)} is already in the index; {remedy}")
