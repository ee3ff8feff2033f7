"""From the text of reports to checked sketches. docs/formats.md specifies a report.

Reports come from strangers, and may hold raw items by mistake. No message quotes more than an id.
"""

import base64
import json
import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import compress
from operator import not_
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from privann.schemes.codecs import Packed
from privann.schemes.scheme import Scheme, mechanism_of
from privann.sets.ids import Ids, canonical_id
from privann.storage.base64_rows import decode_rows, encoded_length
from privann.support.errors import BadValueError, PrivannError, quoted
from privann.support.limits import MAX_REPORT_BYTES
from privann.support.strict_json import parse_json

FORMAT_VERSION = 1

_INDEXED = "an earlier file or the index has it; `privann add --replace` takes the newer sketch"
_FINGERPRINT = re.compile(r"[0-9a-f]{32}")

Taken = Callable[[Ids], NDArray[np.bool_]]
Lines = Sequence[tuple[int, str | None]]  # in order of number; None is a line over the limit


class Parsed(NamedTuple):
    """The good reports in their order, and what is wrong with each other one, by its line."""

    ids: Ids
    packed: Packed
    private: NDArray[np.bool_]  # false if the report says so, or the scheme adds no noise
    faults: dict[int, str]


class _Fields(NamedTuple):
    """Well-formed reports by column."""

    lines: NDArray[np.int64]
    ids: Ids
    packed: Packed
    private: NDArray[np.bool_]

    def at(self, rows: NDArray[Any]) -> "_Fields":
        return _Fields(self.lines[rows], self.ids[rows], self.packed[rows], self.private[rows])


class _Report(NamedTuple):
    line: int
    id: int | str
    sketch: bytes
    private: bool


def parse_reports(lines: Sequence[tuple[int, str]], scheme: Scheme) -> Parsed:
    """Check reports, each given as the number of its first line and its text.

    A report is bad if it is malformed, looks made up, or repeats the id of an earlier good one.
    """
    return ReportParser(scheme).parse(lines)


class ReportParser:
    """Parses the batches of one source, and remembers their ids from one to the next.

    ``taken`` tells which ids other sources have used.
    """

    def __init__(self, scheme: Scheme, taken: Taken | None = None) -> None:
        self._scheme = scheme
        self._taken = taken
        self._first_lines: dict[int, int] = {}

    def parse(self, lines: Lines) -> Parsed:
        faults: dict[int, str] = {}
        fields = _well_formed(lines, self._scheme, faults)
        mechanism = mechanism_of(self._scheme)
        findings = mechanism.codec.faults(fields.packed) | mechanism.implausible(fields.packed)
        good = np.ones(len(fields.lines), bool)
        for fault, found in findings.items():
            faults.update(dict.fromkeys(fields.lines[found & good].tolist(), f"the sketch {fault}"))
            good &= ~found
        fields = self._without_repeats(fields if good.all() else fields.at(good), faults)
        return Parsed(fields.ids, fields.packed, fields.private & self._scheme.private, faults)

    def _without_repeats(self, fields: _Fields, faults: dict[int, str]) -> _Fields:
        ids, lines = fields.ids, fields.lines
        new = ~self._taken(ids) if self._taken else np.ones(len(ids), bool)
        first_lines = np.full(len(ids), -1)
        remember = self._first_lines.setdefault
        first_lines[new] = list(map(remember, ids.keys[new].tolist(), lines[new].tolist()))
        good = first_lines == lines
        for row in np.flatnonzero(~good).tolist():
            where = f"first on line {first_lines[row]}" if new[row] else _INDEXED
            faults[int(lines[row])] = f"the id {quoted(ids.form(row))} is repeated ({where})"
        return fields if good.all() else fields.at(good)


def _well_formed(lines: Lines, scheme: Scheme, faults: dict[int, str]) -> _Fields:
    """Usual lines are read in bulk. Only ``_parse``, which takes all others, finds fault."""
    pattern = _usual_line(scheme.fingerprint, scheme.sketch_bytes)
    matches = [pattern.fullmatch(text or "") for _, text in lines]
    usual = [match for match in matches if match]
    if not usual:
        return _one_by_one(lines, scheme, faults)
    numbers = np.array([number for number, _ in compress(lines, matches)], np.int64)
    try:
        bulk = _Fields(
            numbers,
            Ids.of(json.loads(f"[{','.join([match[1] for match in usual])}]")),
            decode_rows([match[2] for match in usual], scheme.sketch_bytes),
            np.array([match[3] != "false" for match in usual], bool),
        )
    except ValueError:
        return _one_by_one(lines, scheme, faults)
    if len(usual) == len(lines):
        return bulk
    rest = _one_by_one(list(compress(lines, map(not_, matches))), scheme, faults)
    both = _Fields(
        np.concatenate([bulk.lines, rest.lines]),
        Ids.concatenate([bulk.ids, rest.ids]),
        np.concatenate([bulk.packed, rest.packed]),
        np.concatenate([bulk.private, rest.private]),
    )
    return both.at(np.argsort(both.lines))


@lru_cache(maxsize=16)
def _usual_line(fingerprint: str, sketch_bytes: int) -> re.Pattern[str]:
    """A report as privann and JavaScript write it. Its groups are the id, sketch and mark."""
    user = r'"(?:[^"\\]++|\\.)++"|-?[0-9]{1,18}'
    return re.compile(
        rf'\{{"id": ?({user}), ?"scheme": ?"{fingerprint}", ?'
        rf'"sketch": ?"(.{{{encoded_length(sketch_bytes)}}})"(?:, ?"private": ?(true|false))?\}}',
        re.DOTALL,
    )


def _one_by_one(lines: Lines, scheme: Scheme, faults: dict[int, str]) -> _Fields:
    reports = []
    for number, line in lines:
        try:
            reports.append(_parse(number, line, scheme))
        except PrivannError as error:
            faults[number] = str(error)
    joined = bytearray().join(report.sketch for report in reports)
    return _Fields(
        np.array([report.line for report in reports], np.int64),
        Ids.of([report.id for report in reports]),
        np.frombuffer(joined, np.uint8).reshape(len(reports), scheme.sketch_bytes),
        np.array([report.private for report in reports], bool),
    )


def _parse(number: int, line: str | None, scheme: Scheme) -> _Report:
    if line is None:
        raise BadValueError(f"the line is longer than the limit of {MAX_REPORT_BYTES:,} bytes")
    fields = parse_json(line)
    if not isinstance(fields, dict) or not fields.keys() >= {"id", "scheme", "sketch"}:
        raise BadValueError('not a report, which is an object with "id", "scheme" and "sketch"')
    if fields.get("version", FORMAT_VERSION) != FORMAT_VERSION:
        raise BadValueError(f"the report's version is not {FORMAT_VERSION}; upgrade privann")
    if fields["scheme"] != scheme.fingerprint:
        stated = fields["scheme"]
        named = (
            stated if isinstance(stated, str) and _FINGERPRINT.fullmatch(stated) else "malformed"
        )
        raise BadValueError(
            f"the report comes from another scheme (its fingerprint is {named}, "
            f"not {scheme.fingerprint})"
        )
    try:
        sketch = base64.b64decode(fields["sketch"], validate=True)
    except (ValueError, TypeError):
        raise BadValueError("the sketch is not valid base64") from None
    if len(sketch) != scheme.sketch_bytes:
        raise BadValueError(
            f"the sketch has the wrong length: {len(sketch):,} bytes, not {scheme.sketch_bytes:,}"
        )
    private = fields.get("private", True)
    if not isinstance(private, bool):
        raise BadValueError('"private" must be true or false')
    return _Report(number, canonical_id(fields["id"]), sketch, private)
