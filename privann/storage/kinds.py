"""Telling this package's files from others by their first bytes."""

import os
import re
from enum import StrEnum

from privann.schemes.mechanism import FORMAT
from privann.support.files import PathLike, as_path, marked_encoding, reading

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SCHEME = re.compile(rf'\s*\{{.*"format"\s*:\s*"{FORMAT}"', re.DOTALL)
_REPORT = re.compile(r'^\s*\{(?=.*"scheme"\s*:)(?=.*"sketch"\s*:)', re.MULTILINE)


class Kind(StrEnum):
    SCHEME = "a scheme"
    SKETCHES = "sketches or an index"
    REPORTS = "reports"
    OTHER = "item sets"


def kind_of(path: PathLike) -> Kind:
    if not _head(path).startswith(_HDF5_SIGNATURE):
        return text_kind_of(path)
    from privann.support.hdf5 import open_hdf5

    with open_hdf5(path) as (hdf5, _):
        return Kind.SKETCHES if "digest" in hdf5.attrs else Kind.OTHER


def text_kind_of(path: PathLike) -> Kind:
    """As ``kind_of``, without looking into HDF5."""
    head = _head(path)
    text = head.decode(marked_encoding(head) or "utf-8", "replace")
    if _SCHEME.match(text):
        return Kind.SCHEME
    is_reports = not head.startswith(_HDF5_SIGNATURE) and _REPORT.search(text)
    return Kind.REPORTS if is_reports else Kind.OTHER


def _head(path: PathLike) -> bytes:
    if not os.path.isfile(as_path(path)):
        return b""  # what is read from a pipe would be missing afterwards
    with reading(path) as file:
        return file.read(4096)
