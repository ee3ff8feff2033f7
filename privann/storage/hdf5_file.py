"""The HDF5 format of sketches and indices. docs/formats.md specifies it.

Files use the object headers of HDF5 1.10, which carry checksums, and no variable-length data, which
does not. So the library notices damaged structure before it follows it, and our digest covers the
rest.
"""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from itertools import pairwise
from typing import Any, BinaryIO

import h5py
import numpy as np
from numpy.typing import NDArray

from privann.schemes.codecs import Packed
from privann.schemes.scheme import mechanism_of
from privann.schemes.scheme_file import parse_scheme
from privann.sets.ids import Ids
from privann.sets.text_order import utf8_of
from privann.storage.contents import Arrays, Contents
from privann.support.arrays import offsets_of
from privann.support.errors import BadValueError, StateError, quoted
from privann.support.files import PathLike, replacing
from privann.support.hdf5 import open_hdf5, plain_array
from privann.support.progress import progress
from privann.support.threads import one_ahead, spans

FORMAT = "privann-sketches"
FORMAT_VERSION = 1

_PRIOR = "prior."
_TYPES = {"scheme": "|u1", "sketches": "|u1", "ids": "<i8", "id_text": "|u1", "id_ends": "<i8"}
_MAX_DATASETS = 64
_BLOCK_IDS = 4096


class _Digest:
    """SHA-256 over the mark of privacy, then each dataset by name, with the sketches last."""

    def __init__(self, private: bool, arrays: Arrays, sketches_shape: tuple[int, ...]) -> None:
        self._hash = hashlib.sha256(f"private {int(private)}\n".encode())
        for name in sorted(arrays):
            self._announce(name, arrays[name].dtype.str, arrays[name].shape)
            self.update(arrays[name])
        self._announce("sketches", "|u1", sketches_shape)

    def _announce(self, name: str, dtype: str, shape: tuple[int, ...]) -> None:
        self._hash.update(f"{name} {dtype[1:]} {'x'.join(map(str, shape))}\n".encode())

    def update(self, array: NDArray[Any]) -> None:
        self._hash.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)

    def of_each(self, blocks: Iterable[Packed]) -> Iterator[Packed]:
        """The same blocks, which enter the digest as they pass."""
        for block in blocks:
            self.update(block)
            yield block

    def hex(self) -> str:
        return self._hash.hexdigest()


class _DeferredErrors:
    """A file that keeps its first error for later.

    HDF5 cannot close a file after a failed write, and may then crash the process at exit. So on a
    full disk it is left to believe that all went well.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.error: BaseException | None = None

    def __getattr__(self, name: str) -> Any:
        def call(*arguments: Any) -> Any:
            try:
                return 0 if self.error else getattr(self._file, name)(*arguments)
            except (OSError, KeyboardInterrupt) as error:
                self.error = error
                return 0

        return call


def write_hdf5(path: PathLike, contents: Contents) -> None:
    with replacing(path) as file:
        write_hdf5_to(file, contents)


def write_hdf5_to(raw: BinaryIO, contents: Contents) -> None:
    """Write into an empty file that is open for reading, writing and seeking."""
    scheme = contents.scheme
    arrays = {
        "scheme": np.frombuffer(mechanism_of(scheme).to_json().encode(), np.uint8),
        **_id_arrays(contents.ids),
        **{_PRIOR + name: np.asarray(array, "<f4") for name, array in contents.prior.items()},
    }
    private = contents.private
    shape = (len(contents.ids), scheme.sketch_bytes)
    digest = _Digest(private, arrays, shape)
    with progress("Saving", shape[0]) as advance:
        target = _DeferredErrors(raw)
        with h5py.File(target, "w", libver=("v110", "v110")) as file:
            for name, array in arrays.items():
                file.create_dataset(name, data=array, track_times=False)
            sketches = file.create_dataset("sketches", shape, "u1", track_times=False)
            start = 0
            with closing(one_ahead(digest.of_each(contents.blocks))) as blocks:
                for block in blocks:
                    if target.error:
                        break
                    sketches[start : start + len(block)] = block
                    start += len(block)
                    advance(len(block))
            file.attrs["format"] = np.bytes_(FORMAT)
            file.attrs["version"] = np.int64(FORMAT_VERSION)
            file.attrs["private"] = np.int64(private)
            file.attrs["digest"] = np.bytes_(digest.hex())
        if target.error:
            raise target.error
        if start != shape[0]:
            raise StateError(
                f"there are {start:,} sketches for {shape[0]:,} ids; nothing was saved"
            )


@contextmanager
def read_hdf5(path: PathLike) -> Iterator[Contents]:
    """The file's contents. The digest is checked as the last block is taken: use nothing before."""
    with open_hdf5(path) as (file, size):
        _check_format(file)
        private = _attribute(file, "private")
        stated = _attribute(file, "digest")
        datasets = _datasets(file, size)
        sketches = datasets.pop("sketches")
        arrays = {name: dataset[()] for name, dataset in datasets.items()}
        scheme = parse_scheme(arrays["scheme"].tobytes())
        ids = _ids_in(arrays)
        if sketches.shape != (len(ids), scheme.sketch_bytes) or private not in (0, 1):
            raise _damaged("its sketches do not fit its ids and its scheme")

        def blocks() -> Iterator[Packed]:
            digest = _Digest(bool(private), arrays, sketches.shape)
            with progress("Loading", len(ids)) as advance:
                for rows in mechanism_of(scheme).codec.blocks(len(ids)):
                    block = sketches[rows]
                    digest.update(block)
                    for fault, found in mechanism_of(scheme).codec.faults(block).items():
                        if found.any():
                            raise _damaged(f"sketch {rows.start + found.argmax()} {fault}")
                    yield block
                    advance(len(block))
            if digest.hex() != stated:
                raise _damaged("its content does not match its digest")

        prior = {name.removeprefix(_PRIOR): a for name, a in arrays.items() if name not in _TYPES}
        yield Contents(scheme, ids, blocks(), scheme.private and not private, prior)


def _damaged(cause: str) -> BadValueError:
    return BadValueError(f"the file is damaged or was edited: {cause}; get a fresh copy")


def _attribute(file: h5py.File, name: str) -> int | str | None:
    """A root attribute, if it is one integer or one short string of fixed length."""
    if name not in file.attrs:
        return None
    stored = file.attrs.get_id(name)
    if stored.shape != () or stored.dtype.kind not in "iuS" or stored.dtype.itemsize > 256:
        return None
    value = file.attrs[name]
    return value.decode("latin-1") if isinstance(value, bytes) else int(value)


def _check_format(file: h5py.File) -> None:
    version = _attribute(file, "version")
    if _attribute(file, "format") != FORMAT or not isinstance(version, int) or version < 1:
        raise BadValueError(
            "an HDF5 file, but not one of privann's sketches or indices; "
            "make one with `privann sketch` or `privann build`"
        )
    if version > FORMAT_VERSION:
        raise BadValueError(
            f"the file has format version {version}, newer than the {FORMAT_VERSION} that this "
            f"release reads; upgrade privann"
        )


def _datasets(file: h5py.File, size: int) -> dict[str, h5py.Dataset]:
    """Every dataset, checked but not read. Together they cannot be larger than the file."""
    if len(file) > _MAX_DATASETS:
        raise _damaged(f"it has more than {_MAX_DATASETS} datasets")
    names = {str(name) for name in file}
    expected = {"scheme", "sketches", *(["ids"] if "ids" in names else ["id_text", "id_ends"])}
    datasets = {}
    for name in sorted(names | expected):
        dataset = datasets[name] = plain_array(file, name, size + (1 << 20))
        size -= dataset.nbytes
        if name not in expected and not name.startswith(_PRIOR):
            raise _damaged(f"it has the unknown dataset {quoted(name)}")
        if dataset.chunks or dataset.dtype.str != _TYPES.get(name, "<f4"):
            raise _damaged(f"{quoted(name)} is chunked, compressed or of the wrong type")
        if name in _TYPES and dataset.ndim != (2 if name == "sketches" else 1):
            raise _damaged(f"{quoted(name)} has the wrong number of dimensions")
    return datasets


def _id_arrays(ids: Ids) -> Arrays:
    if ids.texts is None or not any(ids.texts):
        return {"ids": np.asarray(ids.keys, "<i8")}
    # A block at a time, since ids that were sorted lie all over the memory.
    parts = [
        utf8_of(ids[rows].to_numpy(integers=False).tolist()) for rows in spans(len(ids), _BLOCK_IDS)
    ]
    starts = offsets_of([len(text) for text, _ in parts])
    ends = [start + own for start, (_, own) in zip(starts, parts, strict=False)]
    return {
        "id_text": np.concatenate([text for text, _ in parts]),
        "id_ends": np.concatenate(ends, dtype="<i8"),
    }


def _ids_in(arrays: Arrays) -> Ids:
    remedy = "the file is damaged, so get a fresh copy"
    if "ids" in arrays:
        return Ids(arrays["ids"]).require_distinct(remedy)
    text = arrays["id_text"].tobytes()
    bounds = np.append(0, arrays["id_ends"])
    if (bounds[1:] <= bounds[:-1]).any() or bounds[-1] != len(text):
        raise _damaged("the bounds of its ids do not fit their text")
    try:
        texts = [text[start:stop].decode() for start, stop in pairwise(bounds.tolist())]
    except UnicodeDecodeError:
        raise _damaged("an id is not UTF-8") from None
    return Ids.of(texts).require_distinct(remedy)
