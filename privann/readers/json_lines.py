"""JSON Lines: an object with "id" and "items" on each line."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from privann.readers.collect import Collector
from privann.readers.columns import named
from privann.readers.options import Notes, Options, option
from privann.sets.batch import Sets
from privann.sets.typed import object_tokens
from privann.support.errors import BadValueError, quoted
from privann.support.strict_json import parse_json


def read_json_lines(blocks: Iterator[bytes], options: Options, notes: Notes) -> Sets:
    allowed = ["user_column", "item_column", "encoding", "skip_bad_rows"]
    options.allow_only("JSON Lines", *allowed, *(["layout"] if options.layout == "lines" else []))
    notes.facts["layout"] = "lines"
    id_key = "id" if options.user_column is None else str(options.user_column)
    items_key = "items" if options.item_column is None else str(options.item_column)
    collector = Collector(options, notes)
    line = 0
    for block in blocks:
        rows: list[tuple[int, Any, list[Any]]] = []
        for text in block.decode().split("\n")[:-1]:
            line += 1
            if not (text := text.strip(" \t\ufeff")):
                continue
            try:
                rows.append((line, *_user(parse_json(text), id_key, items_key)))
            except BadValueError as error:
                if not options.skip_bad_rows:
                    _add(rows, collector)  # so that a fault on an earlier line is named first
                collector.reject(line, str(error))
        _add(rows, collector)
    return collector.finish()


def _user(record: Any, id_key: str, items_key: str) -> tuple[Any, list[Any]]:
    if not isinstance(record, dict):
        raise BadValueError(f"it is not an object with {quoted(id_key)} and {quoted(items_key)}")
    user, items = _field(record, id_key, "user_column"), _field(record, items_key, "item_column")
    if not isinstance(items, list):
        raise BadValueError(f"{quoted(items_key)} is not a list")
    return user, items


def _field(record: dict[str, Any], key: str, keyword: str) -> Any:
    if key in record:
        return record[key]
    keys = list(record)
    if len(found := named(keys, key)) != 1:  # the other keys are not listed: they may be items
        raise BadValueError(f"there is no key {quoted(key)} (name another with {option(keyword)})")
    return record[keys[found[0]]]


def _add(rows: list[tuple[int, Any, list[Any]]], collector: Collector) -> None:
    if rows:
        lines, ids, lists = zip(*rows, strict=True)
        items = object_tokens([item for items in lists for item in items], "item")
        sizes = np.fromiter(map(len, lists), np.int64)
        collector.add_lists(np.array(lines), object_tokens(ids, "id"), items, sizes)
