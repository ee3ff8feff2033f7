"""From a text file's bytes, gzipped or not, to blocks of whole UTF-8 lines that end in LF."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import BinaryIO

from privann.readers.options import Notes, check_expansion, option
from privann.support.errors import BadValueError, printable
from privann.support.files import marked_encoding
from privann.support.limits import MAX_LINE_BYTES
from privann.support.progress import Advance

BLOCK_BYTES = 1 << 22

# What other code pages look like in Windows-1252: whole words of accented letters, symbols inside
# words, and the letters that hold the places of the Mac's and DOS's umlauts.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f\xa0]{4}|(?<![A-Za-z])[À-ÿ]{3}(?![A-Za-z])|[ŠšŽžŸƒˆ˜‚†‡‰\ufffd]"
    r"|[A-Za-z][„“”•¡-¬¯-³µ¶¸-¿×÷][a-z]|[a-z][À-Þ][a-z]"
)
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|[\xe1-\xef][\x80-\xbf]{2}")


class _Counted:
    """A file that reports how much of it was read. Unlike ``tell``, this works on a pipe."""

    def __init__(self, file: BinaryIO, advance: Advance) -> None:
        self._file, self._advance, self.count = file, advance, 0

    def read(self, size: int = -1) -> bytes:
        data = self._file.read(size)
        self.count += len(data)
        self._advance(len(data))
        return data

    def seek(self, offset: int) -> int:
        return self._file.seek(offset)


def byte_blocks(file: BinaryIO, gzipped: bool, advance: Advance) -> Iterator[bytes]:
    counted = _Counted(file, advance)
    source = gzip.GzipFile(fileobj=counted, mode="rb") if gzipped else counted
    total = 0
    try:
        while block := source.read(BLOCK_BYTES):
            total += len(block)
            check_expansion(total, counted.count, "if you trust it, unpack it first")
            yield block
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise BadValueError("the gzip data is damaged or cut short; get a fresh copy") from None


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 without a byte-order mark, known by the zero bytes of its ASCII characters."""
    even, odd = head[0:4096:2], head[1:4096:2]
    for high, low, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 4 and low.count(0) <= high.count(0) / 8:
            return name
    return None


def text_blocks(blocks: Iterator[bytes], given: str | None, notes: Notes) -> Iterator[bytes]:
    """The text in UTF-8, whatever its encoding and its line ends."""
    head = next(blocks, b"")
    marked = marked_encoding(head)
    if marked and given and not codecs.lookup(given).name.startswith(marked.removesuffix("-sig")):
        raise BadValueError(
            f"its byte-order mark says {marked.removesuffix('-sig')}, not {printable(given)}; "
            f"leave out {option('encoding')}"
        )
    encoding = marked or given or wide_encoding(head)
    notes.facts["encoding"] = printable(encoding or "utf-8")
    if encoding and not (marked or given):
        notes.guess(f"encoding {encoding}")
    blocks = chain([head], blocks)
    if encoding:
        return _whole_lines(_transcoded(blocks, encoding))
    return _utf8_or_western(_whole_lines(blocks), notes)


def _undecodable(line: int, encoding: str) -> BadValueError:
    return BadValueError(
        f"line {line} is not {printable(encoding)} text; name the file's encoding with "
        f"{option('encoding')}, or save it as UTF-8"
    )


def _transcoded(blocks: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)()
    line = 1
    for block in chain(filter(None, blocks), [b""]):
        state = decoder.getstate()
        try:
            data = decoder.decode(block, final=not block).encode()
        except UnicodeError as error:
            if isinstance(error, UnicodeDecodeError):
                decoder.setstate((b"", state[1]))
                decoder.errors = "replace"
                with suppress(UnicodeError):  # "utf-16" also fails for want of a byte-order mark
                    line += decoder.decode(error.object[: error.start]).count("\n")
            raise _undecodable(line, encoding) from None
        line += data.count(b"\n")
        yield data


def _whole_lines(blocks: Iterator[bytes]) -> Iterator[bytes]:
    line, rest, after_return = 1, b"", False
    for block in filter(None, blocks):
        if after_return:
            block = block.removeprefix(b"\n")
        after_return = block.endswith(b"\r")
        if b"\r" in block:
            block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if (zero := block.find(0)) >= 0:
            line += block.count(b"\n", 0, zero)
            raise BadValueError(
                f"line {line} holds a zero byte, so the file is damaged or not text; if it is "
                f"text, name its encoding with {option('encoding')}"
            )
        end = block.rfind(b"\n") + 1
        if len(rest) + (block.find(b"\n") if end else len(block)) > MAX_LINE_BYTES:
            raise BadValueError(
                f"line {line} is longer than the limit of {MAX_LINE_BYTES:,} bytes; "
                f"write one pair a line"
            )
        if end:
            yield rest + block[:end]
            line, rest = line + block.count(b"\n"), b""
        rest += block[end:]
    if rest := rest.rstrip(b"\x1a"):  # DOS marks the end of a file with Ctrl-Z
        yield rest + b"\n"


def _utf8_or_western(blocks: Iterator[bytes], notes: Notes) -> Iterator[bytes]:
    """The first block that is not ASCII decides between UTF-8 and Windows-1252."""
    line, western = 1, None
    for block in blocks:
        if not block.isascii():
            fault = _utf8_fault(block)
            if western is None:
                western = fault is not None
            if western:
                block = _from_western(block, line)
                notes.facts["encoding"] = "cp1252"
                notes.guess("encoding cp1252 (Western Windows)")
            elif fault is not None:
                raise _undecodable(line + block.count(b"\n", 0, fault), "UTF-8")
        line += block.count(b"\n")
        yield block


def _utf8_fault(block: bytes) -> int | None:
    try:
        block.decode()
    except UnicodeDecodeError as error:
        return error.start
    return None


def _from_western(block: bytes, line: int) -> bytes:
    text = block.decode("cp1252", "replace")
    if doubt := _UTF8_LETTER.search(block):  # damaged UTF-8, or two files joined
        fault = _utf8_fault(block)
        if fault is None:
            raise _undecodable(line + block.count(b"\n", 0, doubt.start()), "Windows-1252")
        raise _undecodable(line + block.count(b"\n", 0, fault), "UTF-8")
    if foreign := _NOT_WESTERN.search(text):
        raise _undecodable(line + text.count("\n", 0, foreign.start()), "UTF-8 or Western European")
    return text.encode()
