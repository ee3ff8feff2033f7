"""Saving and loading sketches, in the format that a file's suffix names."""

from collections.abc import Iterator
from contextlib import contextmanager

from privann.schemes.scheme import Scheme, require_same, require_scheme
from privann.schemes.sketches import Sketches, require_sketches
from privann.storage.contents import Contents
from privann.storage.kinds import Kind, text_kind_of
from privann.storage.report_parser import Taken
from privann.storage.reports import read_reports, write_reports
from privann.storage.row_order import file_order
from privann.support.errors import BadValueError
from privann.support.files import PathLike, as_path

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

    Example:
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

    Example:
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
    path: PathLike, scheme: Scheme | None, skip_bad_reports: bool, taken: Taken | None = None
) -> Iterator[Contents]:
    """The contents of a file of either format, checked against ``scheme`` if there is one."""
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
    yield Contents.of(read_reports(path, scheme, skip_bad_reports, taken))
