"""Gathering blocks of rows, from any format, into ``Sets``."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from privann.readers.cells import NOT_TEXT
from privann.readers.options import Notes, Options, option
from privann.sets.batch import Sets, offsets_of
from privann.sets.ids import Ids
from privann.sets.pairs import Owners, drained, grouped
from privann.sets.tokens import Flaw, Tokens
from privann.support.errors import BadValueError, quoted

# Which rows of a block are bad, and the cause for any one of them.
Fault = tuple[NDArray[np.bool_], Callable[[int], str]]

_SKIP = f"correct it, or skip such rows with {option('skip_bad_rows', True)}"


def _flawed(flaws: NDArray[np.uint8], role: str) -> Fault:
    return flaws != Flaw.NONE, lambda row: Flaw(flaws[row]).cause(role)


def bad_values(values: NDArray[np.float64], cells: pa.Array) -> Fault:
    def cause(row: int) -> str:
        cell = cells[row].as_py()
        if cell in (None, ""):
            return "the value is empty"
        return f"the value {quoted(str(cell).lstrip(NOT_TEXT))} is not a number"

    return ~np.isfinite(values[0]), cause


class Collector:
    """Takes either pairs or lists. ``places`` are the rows' numbers in the file, for messages."""

    def __init__(self, options: Options, notes: Notes, remedy: str = _SKIP) -> None:
        self.options, self.notes, self.unit, self._remedy = options, notes, notes.unit, remedy
        self._owners = Owners()
        self._keys: list[NDArray[np.int64]] = []
        self._values: list[NDArray[np.float64]] = []
        self._sizes: list[NDArray[np.int64]] = []
        self._places: list[NDArray[np.int64]] = []
        self._skipped = 0
        self._first_skipped = (1 << 63, "")

    def reject(self, place: int, cause: str, count: int = 1) -> None:
        """Refuse the file for a bad row, or count ``count`` rows from it on as skipped."""
        message = f"{self.unit} {place}: {cause}"
        if not self.options.skip_bad_rows:
            raise BadValueError(f"{message}; {self._remedy}")
        self._skipped += count
        self._first_skipped = min(self._first_skipped, (place, message))

    def _good(self, places: NDArray[np.int64], faults: Sequence[Fault]) -> NDArray[np.bool_]:
        bad = np.logical_or.reduce([rows for rows, _ in faults])
        if bad.any():
            first = int(bad.argmax())
            cause = next(cause(first) for rows, cause in faults if rows[first])
            self.reject(int(places[first]), cause, int(bad.sum()))
        return ~bad

    def add_pairs(
        self,
        places: NDArray[np.int64],
        users: Tokens,
        items: Tokens,
        values: NDArray[np.float64] | None,
        faults: Sequence[Fault] = (),
    ) -> None:
        """One item a row. ``values`` holds a row of numbers for each way of reading them."""
        flaws = _flawed(users.flaws, "id"), _flawed(items.flaws, "item")
        good = self._good(places, [*faults, *flaws])
        self._owners.add(users.at(good))
        self._keys.append(items.keys()[good])
        if values is not None:
            self._values.append(values[:, good])

    def add_lists(
        self,
        places: NDArray[np.int64],
        users: Tokens,
        items: Tokens,
        sizes: NDArray[np.int64],
        faults: Sequence[Fault] = (),
    ) -> None:
        """One user a row, who has ``sizes[row]`` of the items."""
        item_flaws, row_flaws = items.flaws, np.zeros(len(sizes), np.uint8)
        flawed = np.flatnonzero(item_flaws)
        row_flaws[np.searchsorted(offsets_of(sizes), flawed, "right") - 1] = item_flaws[flawed]
        good = self._good(places, [*faults, _flawed(users.flaws, "id"), _flawed(row_flaws, "item")])
        self._owners.add(users.at(good))
        self._keys.append(items.keys()[np.repeat(good, sizes)])
        self._sizes.append(sizes[good])
        self._places.append(places[good])

    def finish(self, reading: int = 0) -> Sets:
        """The sets, with their users in order of first appearance."""
        if self._skipped:
            first = self._first_skipped[1]
            self.notes.facts["rows skipped"] = f"{self._skipped:,} (the first is {first})"
        ids, owners = self._owners.finish()
        keys = drained(self._keys, np.int64)
        if self._sizes:
            self._refuse_repeats(ids, owners)
            return Sets.from_keys(ids, offsets_of(np.concatenate(self._sizes)), keys)
        self._values = [block[reading] for block in self._values]
        values = drained(self._values, np.float64) if self.options.uses_values else None
        return select(ids, owners, keys, values, self.options)

    def _refuse_repeats(self, ids: Ids, owners: NDArray[np.int32]) -> None:
        if len(ids) < len(owners):
            row = int((owners != np.arange(len(owners))).argmax())
            places, first = np.concatenate(self._places), owners[row]
            raise BadValueError(
                f"{self.unit} {places[row]}: the id {quoted(ids.form(first))} is repeated from "
                f"{self.unit} {places[first]}; give each user one {self.unit} with all their items"
            )


def select(
    ids: Ids,
    owners: NDArray[np.int32],
    keys: NDArray[np.int64],
    values: NDArray[np.floating[Any]] | None,
    options: Options,
) -> Sets:
    """The sets of the pairs that ``min_value`` and ``top`` keep. Every id has one, if empty."""
    if values is not None:
        kept = np.arange(len(values))
        if options.min_value is not None:
            with np.errstate(over="ignore"):  # the bound is rounded as the values were
                kept = kept[values >= options.min_value]
        if options.top is not None:
            kept = kept[np.argsort(-values[kept], kind="stable")]
        owners, keys = owners[kept], keys[kept]
    sets = Sets.from_keys(ids, *grouped(owners, keys, len(ids)))
    return sets if options.top is None else _first_items(sets, options.top)


def _first_items(sets: Sets, most: int) -> Sets:
    sizes = np.minimum(sets.sizes, most)
    offsets = offsets_of(sizes)
    positions = np.repeat(sets.offsets[:-1] - offsets[:-1], sizes) + np.arange(offsets[-1])
    return Sets(sets.id_column, offsets, sets.item_keys[positions])
