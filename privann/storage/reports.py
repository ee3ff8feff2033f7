"""Reports: JSON Lines, one sketch a line, as devices send them. docs/formats.md specifies them.

Lines come from strangers, and may hold raw items by mistake. No message quotes more than an id.
"""

import io
import json
from collections.abc import Iterator
from typing import Any, BinaryIO

from privann.schemes.scheme import Scheme, Sketches
from privann.storage.contents import Contents
from privann.storage.report_parser import Taken, parse_text
from privann.storage.usual_reports import encode_rows
from privann.support.errors import BadValueError, plural, warn
from privann.support.files import PathLike, marked_encoding, reading, replacing
from privann.support.limits import MAX_REPORT_BYTES
from privann.support.progress import progress

_PIECE_BYTES = 1 << 19  # what is made of one piece stays in the L2 cache


def write_reports(path: PathLike, contents: Contents) -> None:
    middle = f', "scheme": "{contents.scheme.fingerprint}", "sketch": "'.encode()
    end = b'"}\n' if contents.private else b'", "private": false}\n'
    integers = contents.ids.all_integers()
    start = 0
    with replacing(path) as file, progress("Saving", len(contents.ids)) as advance:
        for block in contents.blocks:
            users = contents.ids[start : start + len(block)].to_numpy(integers).tolist()
            pieces = [b'{"id": ', b"", middle, b"", end] * len(block)
            pieces[1::5] = _json_ids(users, integers)
            pieces[3::5] = encode_rows(block)
            file.write(b"".join(pieces))
            start += len(block)
            advance(len(block))


def _json_ids(users: list[Any], integers: bool) -> list[bytes]:
    if integers:  # text is the same id, and no JSON parser rounds it
        users = [str(user) if abs(user) > 1 << 53 else user for user in users]
    return json.dumps(users, separators=("\n", ""))[1:-1].encode().split(b"\n")


def read_reports(
    path: PathLike, scheme: Scheme, skip_bad: bool, taken: Taken | None = None, merge: bool = False
) -> Sketches:
    """Read a file of reports. ``taken`` tells which ids earlier files have used."""
    with reading(path) as file:
        reports, faults = parse_text(_pieces(file, path), scheme, taken, not skip_bad, merge)
    skipped = [f"{path}, line {line}: {fault}" for line, fault in sorted(faults.items())]
    if skipped and not skip_bad:
        raise BadValueError(
            f"{skipped[0]}. Correct the line, or pass skip_bad_reports=True "
            f"(--skip-bad-reports) to leave out such lines"
        )
    if skipped:
        warn("\n".join([f"skipped {plural(len(skipped), 'bad report')}:", *skipped]), UserWarning)
    return reports.to_sketches(scheme)


def _pieces(file: BinaryIO, path: PathLike) -> Iterator[str]:
    """The text, cut between lines. Of a line over the limit, only enough is kept to show that."""
    encoding = marked_encoding(file.peek(4)) or "utf-8"  # type: ignore[attr-defined]
    with io.TextIOWrapper(file, encoding, errors="surrogateescape") as text:
        try:
            while piece := text.read(_PIECE_BYTES):
                rest = text.readline(MAX_REPORT_BYTES + 1)
                piece += rest
                if len(rest) > MAX_REPORT_BYTES and not rest.endswith("\n"):
                    piece += "\n"
                    while rest and not rest.endswith("\n"):
                        rest = text.readline(MAX_REPORT_BYTES)
                yield piece
        except UnicodeError:
            raise BadValueError(f"{path} is not valid {encoding}; save it as UTF-8") from None
