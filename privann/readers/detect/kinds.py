"""Telling kinds of text by how they begin, and naming those that hold no sets."""

import re

from privann.readers.description import Format
from privann.readers.options import Options
from privann.support.errors import BadValueError

_UNPACK = "unpack it first"
_CONVERT = "save the table as CSV or Parquet"
_NOT_READ = {
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar(\x00|  \x00)": f"it is an archive; {_UNPACK}",
    rb"\x1f\x8b|PK\x03\x04|\x89HDF|\xfd7zXZ|\x28\xb5\x2f\xfd|BZh[1-9]1AY": (
        f"only text and Parquet may be packed, and only once; {_UNPACK}"
    ),
    rb"\x04\x22\x4d\x18|\xff\x06\x00\x00sNaPpY": f"it is packed with LZ4 or Snappy; {_UNPACK}",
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
    rb"(?i)\s*<(\?xml|!doctype|html)": f"it is XML or a web page; {_CONVERT}",
    rb"%%MatrixMarket": "it is a Matrix Market file; save it with scipy.sparse.save_npz",
    rb"version https://git-lfs": "it is a Git LFS pointer; fetch the file with git lfs pull",
    rb"(?i)(\s*%[^\n]*\n)*\s*@relation\s": f"it is an ARFF file; {_CONVERT}",
}
_OBJECT = re.compile(rb"""\s*((```|#|//).*\n\s*){0,9}\{\s*["'}]""")
_ARRAY = re.compile(rb"""\s*\[\s*([\[{"'\]]|-?[0-9.]+\s*[,\]])""")
_ANNOTATED_ARRAY = re.compile(rb'\s*((```|#|//).*\n\s*){1,9}\[\s*\{\s*"')
_ONE_LINE = re.compile(rb"(?m)^[ \t]*\{.*\}[ \t\r]*$")
_LIST_FIRST = re.compile(rb'\s*\{\s*"(?!items")([^"\\]|\\.)*"\s*:\s*\[')


def _refuse(head: bytes, refusals: dict[bytes, str]) -> None:
    for pattern, message in refusals.items():
        if re.match(pattern, head[: 1 << 16], re.DOTALL):
            raise BadValueError(message)


def refuse_other_binaries(head: bytes) -> None:
    _refuse(head, _NOT_READ)


def text_format(head: bytes, options: Options) -> Format:
    """The format of the UTF-8 text that begins with ``head``."""
    if not options.separator:  # with one, the caller has said that it is a table
        _refuse(head, _NOT_SETS)
    first, _, rest = head.lstrip().partition(b"\n")
    first = first.rstrip()
    if _OBJECT.match(head):
        if not first.startswith(b"{") or (first.endswith(b"}") and rest.strip()):
            return Format.JSON_LINES
        if rest.strip():  # a document on many lines, or a damaged first line
            is_lines = rest.startswith(b"{") and _ONE_LINE.match(rest)
            return Format.JSON_LINES if is_lines else Format.JSON_DOCUMENT
        is_long = len(first) > 1 << 20 or not first.endswith(b"}")
        is_long_object = is_long and _LIST_FIRST.match(first)
        if is_long_object and not options.names_columns and not re.search(rb"\}\s*\r", first):
            return Format.JSON_DOCUMENT
        return Format.JSON_LINES
    if _ANNOTATED_ARRAY.match(head):
        return Format.JSON_DOCUMENT  # to be refused as JSON, and not taken for a table
    if _ARRAY.match(head) and not options.separator:
        if not rest.strip() or first.count(b"[") > first.count(b"]"):
            return Format.JSON_DOCUMENT
        if first.endswith(b"]"):
            return Format.JSON_LINES
    return Format.TEXT
