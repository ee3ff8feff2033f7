"""Finding the encoding of text.

These few rules refuse what they cannot tell. A statistical detector reads more code pages, but it
misreads half of all files silently: see benchmarks/code_pages.py.
"""

import codecs
from collections.abc import Iterable
from dataclasses import replace

from privann.readers.description import Decoding, Description
from privann.readers.options import option
from privann.readers.sources.source import Source
from privann.support.errors import BadValueError, printable
from privann.support.files import marked_encoding


def with_encoding(
    description: Description, source: Source, given: str | None, whole: bool
) -> Description:
    head = source.sample.content.sample or b""
    if marked := (marked_encoding(head) or "").removesuffix("-sig"):
        if given and not codecs.lookup(given).name.startswith(marked):
            raise BadValueError(
                f"its byte-order mark says {marked}, not {printable(given)}; "
                f"leave out {option('encoding')}"
            )
        description = description.stating("encoding", marked, "it has a byte-order mark")
        return replace(description, decoding=Decoding(marked))
    if given:
        return replace(description.stating("encoding", printable(given)), decoding=Decoding(given))
    if wide := _wide_encoding(head):
        description = description.guessing("encoding", wide, "every other byte is zero")
        return replace(description, decoding=Decoding(wide))
    is_utf8: bool | None
    if whole:
        signs = source.visit(lambda part: _is_utf8(part.content, final=True))
        is_utf8 = next((sign for sign in signs if sign is not None), True)
    else:
        is_utf8 = _is_utf8([head], final=False)
    if is_utf8 is False:
        description = description.guessing("encoding", "cp1252", "it is Western, and not UTF-8")
        return replace(description, decoding=Decoding("cp1252", presumed=True))
    description = description.stating("encoding", "utf-8", "it is valid UTF-8")
    return replace(description, decoding=Decoding("utf-8", presumed=is_utf8 is None))


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 without a byte-order mark, known by the zero bytes of its ASCII characters."""
    even, odd = head[0:4096:2], head[1:4096:2]
    for high, low, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 4 and low.count(0) <= high.count(0) / 8:
            return name
    return None


def _is_utf8(blocks: Iterable[bytes], final: bool) -> bool | None:
    """What the first block that is not ASCII says; None if there is none."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        if any(not decoder.decode(block).isascii() for block in blocks):
            return True
        decoder.decode(b"", final)
    except UnicodeDecodeError:
        return False
    return None
