"""Saving and loading sketches, in the format that a file's suffix names."""

from collections.abc import Iterator
from contextlib import contextmanager

from privann.schemes.scheme import Scheme, require_same, require_scheme
from privann.schemes.sketches import Sketches, require_sketches
from privann.storage.contents import Contents
from privann.storage.kinds import Kind, text_kind_of
from privann.storage.report_parser import Taken
from privann.storage.reports import read_reports, write_reports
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


def save_sketches(sketches: Sketches, path: PathLike) -> None:
    """Write HDF5 (``.h5``) or reports (``.jsonl``), replacing any file at ``path`` in one step."""
    require_sketch_suffix(path)
    contents = Contents.of(require_sketches(sketches))
    if is_reports(path):
        write_reports(path, sketches)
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
