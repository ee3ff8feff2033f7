"""Reports: JSON Lines, one sketch a line, as devices send them. docs/formats.md specifies them.

Lines come from strangers, and may hold raw items by mistake. No message quotes more than an id.
"""

import io
from collections.abc import Iterator
from itertools import islice
from json.encoder import encode_basestring_ascii
from typing import BinaryIO

import numpy as np

from privann.schemes.scheme import Scheme
from privann.schemes.sketches import Sketches
from privann.sets.ids import Ids
from privann.storage.base64_rows import encode_rows
from privann.storage.contents import Contents
from privann.storage.report_parser import ReportParser, Taken
from privann.support.errors import BadValueError, plural, warn
from privann.support.files import PathLike, marked_encoding, reading, replacing
from privann.support.limits import MAX_REPORT_BYTES
from privann.support.progress import progress

_BATCH_BYTES = 1 << 20


def write_reports(path: PathLike, contents: Contents) -> None:
    middle = f', "scheme": "{contents.scheme.fingerprint}", "sketch": "'
    end = '"}\n' if contents.private else '", "private": false}\n'
    ids = iter(contents.ids.to_numpy().tolist())
    with replacing(path) as file, progress("Saving", len(contents.ids)) as advance:
        for block in contents.blocks:
            users = map(_json_id, islice(ids, len(block)))
            pairs = zip(users, encode_rows(block), strict=True)
            lines = [f'{{"id": {user}{middle}{sketch}{end}' for user, sketch in pairs]
            file.write("".join(lines).encode())
            advance(len(block))


def _json_id(user: int | str) -> str:
    if isinstance(user, str):
        return encode_basestring_ascii(user)
    # Text is the same id, and no JSON parser rounds it.
    return f'"{user}"' if abs(user) > 1 << 53 else str(user)


def read_reports(
    path: PathLike, scheme: Scheme, skip_bad: bool, taken: Taken | None = None
) -> Sketches:
    """Read a file of reports. ``taken`` tells which ids earlier files have used."""
    parts = [Sketches(scheme, Ids.of([]), np.empty((0, scheme.sketch_bytes), np.uint8))]
    parser = ReportParser(scheme, taken)
    skipped: list[str] = []
    with reading(path) as file, progress("Reading reports", None) as advance:
        lines = _lines(file, path)
        while batch := list(islice(lines, min(4096, _BATCH_BYTES // scheme.sketch_bytes))):
            ids, packed, private, faults = parser.parse(batch)
            parts.append(Sketches(scheme, ids, packed, scheme.private and not private.all()))
            skipped += [f"{path}, line {line}: {fault}" for line, fault in sorted(faults.items())]
            if skipped and not skip_bad:
                raise BadValueError(
                    f"{skipped[0]}. Correct the line, or pass skip_bad_reports=True "
                    f"(--skip-bad-reports) to leave out such lines"
                )
            advance(len(batch))
    if skipped:
        count = plural(len(skipped), "bad report")
        warn("\n".join([f"skipped {count}:", *skipped]), UserWarning)
    return Sketches.concatenate(parts)


def _lines(file: BinaryIO, path: PathLike) -> Iterator[tuple[int, str | None]]:
    """Each line that is not blank, with its number; None for one that is over the limit."""
    encoding = marked_encoding(file.peek(4)) or "utf-8"  # type: ignore[attr-defined]
    number = 0
    with io.TextIOWrapper(file, encoding, errors="surrogateescape") as text:
        try:
            while line := text.readline(MAX_REPORT_BYTES + 1):
                number += 1
                if len(line) > MAX_REPORT_BYTES:
                    yield number, None
                    while line and not line.endswith("\n"):
                        line = text.readline(MAX_REPORT_BYTES)
                elif line := line.strip(" \t\n\ufeff"):  # joined files keep their marks
                    yield number, line
        except UnicodeError:
            raise BadValueError(f"{path} is not valid {encoding}; save it as UTF-8") from None
