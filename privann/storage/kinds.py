"""Telling this package's files from others by their first bytes."""

import re
from enum import StrEnum

from privann.schemes import base
from privann.support.files import PathLike, marked_encoding, reading

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SCHEME = re.compile(rf'\s*\{{.*"format"\s*:\s*"{base.FORMAT}"', re.DOTALL)
_REPORT = re.compile(r'^\s*\{(?=.*"scheme"\s*:)(?=.*"sketch"\s*:)', re.MULTILINE)


class Kind(StrEnum):
    SCHEME = "a scheme"
    SKETCHES = "sketches or an index"
    REPORTS = "reports"
    OTHER = "item sets"


def kind_of(path: PathLike) -> Kind:
    with reading(path) as file:
        head = file.read(4096)
    if head.startswith(_HDF5_SIGNATURE):
        from privann.support.hdf5 import open_hdf5

        with open_hdf5(path) as (hdf5, _):
            return Kind.SKETCHES if "digest" in hdf5.attrs else Kind.OTHER
    text = head.decode(marked_encoding(head) or "utf-8", "replace")
    if _SCHEME.match(text):
        return Kind.SCHEME
    return Kind.REPORTS if _REPORT.search(text) else Kind.OTHER
