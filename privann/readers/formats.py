"""Telling a file's format by its content, and handing it to the reader for that."""

import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from io import BufferedReader
from itertools import chain
from typing import BinaryIO, cast

from privann.readers.ann_benchmarks import read_ann_benchmarks
from privann.readers.decoding import byte_blocks, text_blocks
from privann.readers.delimited import read_delimited
from privann.readers.json_lines import read_json_lines
from privann.readers.npz import read_npz
from privann.readers.options import Notes, Options, check_expansion
from privann.sets.batch import Sets
from privann.support.errors import BadValueError, PrivannError, located
from privann.support.files import PathLike, reading
from privann.support.progress import progress

_GZIP, _ZIP, _HDF5 = b"\x1f\x8b", b"PK\x03\x04", b"\x89HDF\r\n\x1a\n"
_PARQUET = re.compile(rb"PAR1[\x00-\x08\x0e-\x1f]")  # a text may begin with these letters too
_UNPACK, _CONVERT = "unpack it first", "save the table as CSV or Parquet"
_NOT_READ = {
    rb"BZh[1-9]1AY": f"it is compressed with bzip2; {_UNPACK}",
    rb"\xfd7zXZ": f"it is compressed with xz; {_UNPACK}",
    rb"\x28\xb5\x2f\xfd": f"it is compressed with Zstandard; {_UNPACK}",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar(\x00|  \x00)": f"it is an archive; {_UNPACK}",
    rb"\x1f\x8b|PK\x03\x04|\x89HDF|" + _PARQUET.pattern: f"only text may be gzipped; {_UNPACK}",
    rb"\xd0\xcf\x11\xe0": "it is an old or encrypted Office file; save it as plain xlsx or CSV",
    rb"\x93NUMPY": "it is a dense NumPy array; save a sparse one with scipy.sparse.save_npz",
    rb"\x80[\x02-\x05]": f"it is a pickle, which could run any code; {_CONVERT}",
    rb"ARROW1\x00": f"it is an Arrow or Feather file; {_CONVERT}",
    rb"SQLite format 3": f"it is an SQLite database; {_CONVERT}",
    rb"%PDF-": f"it is a PDF file; {_CONVERT}",
}
_GIVE_SETS = "give the file of users and their items"
_NOT_SETS = {
    rb'\s*\{[^\[]*"privann-scheme"': f"it is a scheme; {_GIVE_SETS}",
    rb'\s*\{(?=[^\n]*"scheme" *:)(?=[^\n]*"sketch" *:)(?![^\n]*"items" *:)': (
        f"it holds sketches, from which no sets can be recovered; {_GIVE_SETS}"
    ),
    rb'\s*(\{ *\n|\[\s*[\[{]|\[ *\n|\[ *("|\x27|-?[0-9]+ *,)[^\n]*\],? *\n)': (
        'it is JSON, but not JSON Lines; write {"id": …, "items": […]} on one line for each user'
    ),
    rb"(?i)\s*<(\?xml|!doctype|html)": f"it is XML or a web page; {_CONVERT}",
    rb"%%MatrixMarket": "it is a Matrix Market file; save it with scipy.sparse.save_npz",
    rb"version https://git-lfs": "it is a Git LFS pointer; fetch the file with git lfs pull",
}
# zipfile passes on the errors of its decompressors, and of seeking to a damaged offset.
_ZIP_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)


def read_file(path: PathLike, options: Options, notes: Notes) -> Sets:
    with reading(path) as file:
        head, size = cast(BufferedReader, file).peek(8), os.fstat(file.fileno()).st_size
        with located(path):
            if not head.startswith((_ZIP, _HDF5)) and not _PARQUET.match(head):
                return _read_text(file, size, head.startswith(_GZIP), options, notes)
            if not file.seekable():
                raise BadValueError("only text can be read from a pipe; save it as a file first")
            if head.startswith(_ZIP):
                return _read_zip(file, size, options, notes)
            if not head.startswith(_HDF5):
                from privann.readers.parquet import read_parquet

                notes.facts["format"] = "Parquet"
                return read_parquet(file, size, options, notes)
    train, test = read_ann_benchmarks(path)
    with located(path):
        options.allow_only("an ann-benchmarks file")
    notes.facts["format"] = "ann-benchmarks HDF5"
    notes.facts["part"] = f"train (test has {len(test):,} more sets)"
    return train


def _first_checked(blocks: Iterator[bytes], refusals: dict[bytes, str]) -> bytes:
    head = next(blocks, b"")
    for pattern, message in refusals.items():
        if re.match(pattern, head[: 1 << 16], re.DOTALL):
            raise BadValueError(message)
    return head


def _read_text(file: BinaryIO, size: int, gzipped: bool, options: Options, notes: Notes) -> Sets:
    notes.facts["format"] = "text"  # to keep the first place in the description
    with progress("Reading", size or None) as advance:
        raw = byte_blocks(file, gzipped, advance)
        blocks = text_blocks(chain([_first_checked(raw, _NOT_READ)], raw), options.encoding, notes)
        # With a separator, the caller has said that it is a table, however it begins.
        head = _first_checked(blocks, {} if options.separator else _NOT_SETS)
        is_json = re.match(rb"""\s*((```|#|//).*\n\s*){0,9}\{\s*["'}]""", head)
        name = "JSON Lines" if is_json else "delimited text"
        notes.facts["format"] = f"{name}, gzipped" if gzipped else name
        read = read_json_lines if is_json else read_delimited
        return read(chain([head], blocks), options, notes)


def _read_zip(file: BinaryIO, size: int, options: Options, notes: Notes) -> Sets:
    try:
        with zipfile.ZipFile(file) as archive:
            names, members = archive.namelist(), archive.infolist()
            is_matrix = any(name.endswith(".npy") for name in names)
            if not is_matrix and not any(re.fullmatch(r"xl/workbook.*\.xml", n) for n in names):
                raise BadValueError(f"it is a zip archive, but not xlsx or npz; {_UNPACK}")
            # zipfile stops a stored or deflated member at its declared size, but not the others.
            if any(
                m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members
            ):
                raise zipfile.BadZipFile
            unpacked = sum(member.file_size for member in members)
            check_expansion(unpacked, size, "if you trust it, save it without compression")
            if is_matrix:
                notes.facts["format"] = "SciPy sparse matrix"
                return read_npz(archive, size, options, notes)
    except PrivannError:
        raise
    except _ZIP_DAMAGE:
        raise BadValueError("the zip archive is damaged or cut short; get a fresh copy") from None
    from privann.readers.workbook import read_workbook

    notes.facts["format"] = "xlsx"
    return read_workbook(file, size, options, notes)
