"""Saving and loading sketches, in the format that a file's suffix names."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum

from privann.schemes.mechanism import FORMAT
from privann.schemes.scheme import Scheme, Sketches, require_same, require_scheme, require_sketches
from privann.storage.contents import Contents, file_order
from privann.storage.report_parser import Taken
from privann.storage.reports import read_reports, write_reports
from privann.support.errors import BadValueError
from privann.support.files import PathLike, as_path, marked_encoding, reading

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SCHEME = re.compile(rf'\s*\{{.*"format"\s*:\s*"{FORMAT}"', re.DOTALL)
_REPORT = re.compile(r'^\s*\{(?=.*"scheme"\s*:)(?=.*"sketch"\s*:)', re.MULTILINE)

# hdf5_file is imported where it is needed: a device that writes reports does without h5py.


def is_reports(path: PathLike) -> bool:
    return as_path(path).suffix.lower() in (".jsonl", ".ndjson")


def require_sketch_suffix(path: PathLike) -> None:
    if not is_reports(path) and as_path(path).suffix.lower() not in (".h5", ".hdf5"):
        raise BadValueError(f"cannot tell the format of {path}; end its name in .h5 or .jsonl")


def require_index_suffix(path: PathLike) -> None:
    if is_reports(path):
        raise BadValueError(f"an index is an HDF5 file, but {path} names reports; end it in .h5")


def save_sketches(sketches: Sketches, path: PathLike, *, sort_ids: bool = False) -> None:
    """Write sketches to a file, for the curator.

    The order of rows gets no noise, and the order in which sets came may depend on their items.
    So new sketches are written in order of id, unless their order was stated by a list as
    ``ids=``. Sketches that were loaded from a file keep their order.

    Args:
        sketches: what to write. Their order in memory does not change.
        path: HDF5 (``.h5``) or reports (``.jsonl``). A file that is there is replaced in one step.
        sort_ids: write all rows in order of id, wherever they came from.

    Raises:
        PrivannError: if an id is repeated, or the file cannot be written. Nothing is changed then.

    Examples:
        >>> import privann
        >>> scheme = privann.RRBloom(epsilon=4, num_bits=128)
        >>> privann.save_sketches(scheme.sketch({"bob": [1, 2], "ann": [3]}), "part.h5")
        >>> privann.load_sketches("part.h5").ids.tolist()
        ['ann', 'bob']
    """
    require_sketch_suffix(path)
    rows = file_order(require_sketches(sketches).id_column, sketches.private, sort_ids)
    contents = Contents.of(sketches, rows)
    if is_reports(path):
        write_reports(path, contents)
    else:
        from privann.storage.hdf5_file import write_hdf5

        write_hdf5(path, contents)


def load_sketches(
    path: PathLike, scheme: Scheme | None = None, *, skip_bad_reports: bool = False
) -> Sketches:
    """Read the sketches of a sketch file or an index.

    Args:
        path: HDF5, or reports if it ends in ``.jsonl``.
        scheme: the scheme that the sketches must have. Reports need it, as they only name theirs.
        skip_bad_reports: leave out bad lines and list them in a warning, instead of refusing.

    Returns:
        The sketches, in the file's order.

    Raises:
        PrivannError: if the file is missing or damaged, has another scheme, or has a report that
            is malformed, repeats an id or looks made up.

    Examples:
        >>> import privann
        >>> scheme = privann.RRBloom(epsilon=4, num_bits=128)
        >>> privann.save_sketches(scheme.sketch({"ann": [1, 2]}), "ann.jsonl")
        >>> len(privann.load_sketches("ann.jsonl", scheme))
        1
    """
    with open_sketches(path, scheme, skip_bad_reports) as contents:
        return contents.to_sketches()


@contextmanager
def open_sketches(
    path: PathLike,
    scheme: Scheme | None,
    skip_bad_reports: bool,
    taken: Taken | None = None,
    merge: bool = False,
) -> Iterator[Contents]:
    """The contents of a file of either format, checked against ``scheme`` if there is one.

    With ``merge``, the reports that have one id are ORed into one.
    """
    if scheme is not None:
        require_scheme(scheme)
    if not is_reports(path):
        from privann.storage.hdf5_file import read_hdf5

        if (kind := text_kind_of(path)) in (Kind.REPORTS, Kind.SCHEME):
            remedy = "end its name in .jsonl" if kind is Kind.REPORTS else "name a file of sketches"
            raise BadValueError(f"{path} holds {kind}, and is not HDF5; {remedy}")
        with read_hdf5(path) as contents:
            if scheme is not None:
                require_same(scheme, contents.scheme, "its sketches")
            yield contents
        return
    if scheme is None:
        raise BadValueError(
            f"{path} holds reports, which name their scheme but do not contain it; "
            f"pass scheme= (--scheme scheme.json)"
        )
    yield Contents.of(read_reports(path, scheme, skip_bad_reports, taken, merge))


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
