"""Stored reports, and the bytes of a page of them. docs/service.md specifies the format."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import xxhash
from numpy.typing import NDArray

from privann.schemes.codecs import Packed
from privann.schemes.sketches import Sketches
from privann.sets.ids import Ids

HEADER = struct.Struct("<QII")  # the body's checksum, its length, and its number of reports
FIXED_BYTES = 9  # of each report, beside its sketch and the text of its id: a key and the flags

_TEXT_ID = 1
_NOT_PRIVATE = 2
_END_OF_TEXT = "\udcff"  # stands for the byte 0xFF, which UTF-8 never uses


@dataclass(frozen=True, eq=False)
class Reports:
    """Sketches with their ids. Unlike in ``Sketches``, each has its own mark of privacy."""

    ids: Ids
    packed: Packed
    private: NDArray[np.bool_]

    @classmethod
    def of(cls, sketches: Sketches) -> Self:
        private = np.full(len(sketches), sketches.private)
        return cls(sketches.id_column.require_distinct(), sketches.packed, private)

    @classmethod
    def concatenate(cls, parts: Sequence["Reports"]) -> Self:
        return cls(
            Ids.concatenate([part.ids for part in parts]),
            np.concatenate([part.packed for part in parts]),
            np.concatenate([part.private for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, rows: slice | NDArray[np.intp] | NDArray[np.bool_]) -> "Reports":
        return Reports(self.ids[rows], self.packed[rows], self.private[rows])

    def once_each(self) -> "Reports":
        """Without the repeats that come of looking an id up twice."""
        return self[np.unique(self.ids.keys, return_index=True)[1]]

    def stored_bytes(self) -> int:
        """The room that these take in pages."""
        return len(self) * (FIXED_BYTES + self.packed.shape[1]) + len(_text_of(self.ids))


def encode_page(reports: Reports) -> bytes:
    """Header and body. Reports go by key, so the bytes do not tell in which order they came."""
    reports = reports[np.argsort(reports.ids.keys)]
    flags = np.where(reports.private, 0, _NOT_PRIVATE).astype(np.uint8)
    if reports.ids.texts is not None:
        flags[reports.ids.texts.astype(bool)] |= _TEXT_ID
    columns = (reports.ids.keys.astype("<i8"), flags, reports.packed)
    body = b"".join(column.tobytes() for column in columns) + _text_of(reports.ids)
    return HEADER.pack(checksum(body, len(reports)), len(body), len(reports)) + body


def checksum(body: bytes, count: int) -> int:
    return xxhash.xxh3_64_intdigest(body, seed=count)


def decode_pages(pages: Sequence[tuple[bytes, int]], sketch_bytes: int) -> Reports:
    """The reports of some pages, each given as its body and its number of reports."""
    keys, flags, sketches, text = [], [], [], []
    for content, count in pages:
        body, text_start = memoryview(content), (FIXED_BYTES + sketch_bytes) * count
        keys.append(body[: 8 * count])
        flags.append(body[8 * count : FIXED_BYTES * count])
        sketches.append(body[FIXED_BYTES * count : text_start])
        text.append(body[text_start:])
    marks = np.frombuffer(b"".join(flags), np.uint8)
    texts = None
    if all_text := b"".join(text).decode(errors="surrogateescape"):
        texts = np.full(len(marks), None)
        texts[marks & _TEXT_ID != 0] = np.array(all_text.split(_END_OF_TEXT)[:-1], object)
    return Reports(
        Ids(np.frombuffer(b"".join(keys), "<i8"), texts),
        np.frombuffer(b"".join(sketches), np.uint8).reshape(len(marks), sketch_bytes),
        private=marks & _NOT_PRIVATE == 0,
    )


def _text_of(ids: Ids) -> bytes:
    if ids.texts is None:
        return b""
    return _END_OF_TEXT.join([*filter(None, ids.texts), ""]).encode(errors="surrogateescape")
