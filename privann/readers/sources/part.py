"""One open file, seen as bytes, text, rows or JSON."""

import io
import os
import re
import zipfile
from collections.abc import Callable, Hashable, Iterator
from functools import cached_property
from itertools import chain, islice
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any, BinaryIO, Generic, TypeVar

from privann.readers.description import Decoding, Description, Format
from privann.readers.sources import json_values, packing, text
from privann.readers.sources.json_values import Entries
from privann.readers.sources.parquet import ParquetTable
from privann.readers.sources.rows import Rows, split_blocks
from privann.support.errors import BadValueError, quoted
from privann.support.progress import Advance

if TYPE_CHECKING:
    from privann.readers.sources.workbook import Workbook

Block = TypeVar("Block")
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_PARQUET = re.compile(rb"PAR1[\x00-\x08\x0e-\x1f]")  # a text may begin with these letters too
_ASIDE = re.compile(r"(?i)[._]|~\$|(readme|licen[cs]e|copying|notice)\b|(thumbs\.db|desktop\.ini)$")


class Blocks(Generic[Block]):
    """Blocks that can be iterated many times. The first pass goes on from the ``sample``."""

    def __init__(self, start: Callable[[], Iterator[Block]]) -> None:
        self._start = start
        self._begun: Iterator[Block] | None = None

    @cached_property
    def sample(self) -> Block | None:
        """The first block, if there is one."""
        rest = self._start()
        first = next(rest, None)
        self._begun = rest if first is None else chain([first], rest)
        return first

    def sampled(self) -> Iterator[Block]:
        """As iterating, but a later pass that begins before this one goes on shares its work."""
        if self.sample is not None:
            yield self.sample
            yield from islice(self, 1, None)

    def __iter__(self) -> Iterator[Block]:
        begun = self._begun
        self._begun = None
        return self._start() if begun is None else begun


class Store:
    """A file's bytes by position. A pipe's are kept in memory: raw items go to no disk."""

    def __init__(self, file: BinaryIO, advance: Advance) -> None:
        self._file = file
        self._advance = advance
        self._kept = None if file.seekable() else bytearray()
        self._reached = 0

    def read(self, start: int, size: int) -> bytes:
        if self._kept is None:
            self._file.seek(start)
            data = self._file.read(size)
        else:
            self._kept += self._file.read(max(start + size - len(self._kept), 0))
            data = bytes(self._kept[start : start + size])
        if start + len(data) > self._reached:
            self._advance(start + len(data) - self._reached)
            self._reached = start + len(data)
        return data


class Cursor(io.BytesIO):
    """One pass over a ``Store``, as the file that a decompressor expects."""

    def __init__(self, store: Store) -> None:
        super().__init__()
        self._store = store
        self._position = 0

    def read(self, size: int | None = -1, /) -> bytes:
        if size is None or size < 0:
            raise io.UnsupportedOperation("only blocks can be read")
        data = self._store.read(self._position, size)
        self._position += len(data)
        return data

    def tell(self) -> int:
        return self._position


def is_aside(name: str) -> bool:
    """Whether a name in a folder or an archive is of something that lies beside the data."""
    return bool(_ASIDE.match(name))


class Part:
    """An open file. Each view of it is kept, so that reading goes on where detecting stopped."""

    def __init__(self, path: Path, file: BinaryIO, advance: Advance) -> None:
        self.path = path
        self.size = os.fstat(file.fileno()).st_size
        self._file = file
        self._advance = advance
        self._store = Store(file, advance)
        self._start = self._store.read(0, 16)
        self._views: dict[Hashable, Blocks[Any]] = {}
        self.content = Blocks(self._unpacked)

    @cached_property
    def binary_format(self) -> Format | None:
        """The format, unless it is one of text."""
        if self._start.startswith(_HDF5):
            self._seekable()
            return Format.HDF5
        if self._start.startswith(_ZIP):
            names = self.archive.namelist()
            if any(name.endswith(".npy") for name in names):
                return Format.NPZ
            if any(re.fullmatch(r"xl/workbook.*\.xml", name) for name in names):
                return Format.XLSX
            if "content.xml" in names or "[Content_Types].xml" in names:
                raise BadValueError("it is an office file, but not xlsx; save it as xlsx or CSV")
        start = (self.content.sample or b"") if self.compression else self._start
        return Format.PARQUET if _PARQUET.match(start) else None

    @property
    def compression(self) -> str | None:
        return "zip" if self._start.startswith(_ZIP) else packing.compression_of(self._start)

    @cached_property
    def archive(self) -> zipfile.ZipFile:
        return packing.checked_archive(self._seekable(), self.size)

    @cached_property
    def workbook(self) -> "Workbook":
        from privann.readers.sources.workbook import Workbook

        return Workbook(self._file, self.size)

    @cached_property
    def parquet(self) -> ParquetTable:
        file = io.BytesIO(b"".join(self.content)) if self.compression else self._seekable()
        return ParquetTable(file, self.size, None if self.compression else self._advance)

    def text(self, decoding: Decoding) -> Blocks[bytes]:
        return self._view(("text", decoding), lambda: text.decoded(iter(self.content), decoding))

    def lines(self, decoding: Decoding, skip: int) -> Blocks[bytes]:
        def start() -> Iterator[bytes]:
            lines = text.whole_lines(iter(self.text(decoding)), "write one pair a line")
            return text.after_lines(lines, skip)

        return self._view(("lines", decoding, skip), start)

    def rows(self, description: Description) -> Blocks[Rows]:
        """The rows of delimited text or of a worksheet, below the lines to skip."""
        decoding, separator = description.decoding, description.separator
        skip = description.skip_lines

        def start() -> Iterator[Rows]:
            if decoding and separator:
                blocks = split_blocks(iter(self.lines(decoding, skip)), separator, skip + 1)
            else:
                title = description.sheet or ""
                sheet = self._view(("sheet", title), lambda: self.workbook.rows(title))
                blocks = (rows[rows.lines > skip] for rows in sheet.sampled())
            return filter(len, blocks)

        return self._view(("rows", decoding, separator, description.sheet, skip), start)

    def entries(self, description: Description) -> Blocks[Entries]:
        """The values on the lines of JSON Lines, or the members of a JSON document."""
        decoding = description.decoding or Decoding()
        is_lines = description.format is Format.JSON_LINES
        parse = json_values.of_lines if is_lines else json_values.of_document
        return self._view((parse, decoding), lambda: parse(iter(self.text(decoding))))

    def _view(self, key: Hashable, start: Callable[[], Iterator[Block]]) -> Blocks[Block]:
        return self._views.setdefault(key, Blocks(start))

    def _seekable(self) -> BinaryIO:
        if not self._file.seekable():
            raise BadValueError("only text can be read from a pipe; save it as a file first")
        return self._file

    def _unpacked(self) -> Iterator[bytes]:
        if self.compression == "zip":
            return self._only_member()
        if self.compression:
            return packing.unpacked(Cursor(self._store), self.compression)
        return packing.blocks_of(Cursor(self._store))

    def _only_member(self) -> Iterator[bytes]:
        members = [
            member
            for member in self.archive.infolist()
            if not member.is_dir() and not is_aside(PurePosixPath(member.filename).name)
        ]
        if len(members) != 1:
            shown = ", ".join(quoted(member.filename) for member in members[:5])
            raise BadValueError(
                f"the zip archive holds {len(members):,} files [{shown}], not one table; unpack "
                f"it, and give one file or a folder of parts"
            )
        with packing.damage_refused("zip archive"), self.archive.open(members[0]) as member:
            for block in packing.blocks_of(member):
                self._advance(len(block) * self.size // members[0].file_size)
                yield block
