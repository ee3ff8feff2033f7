"""Gathering blocks of rows, from any format, into ``Sets``."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from privann.readers.description import Description
from privann.readers.options import option
from privann.sets.batch import Sets, offsets_of
from privann.sets.ids import Ids
from privann.sets.pairs import Owners, drained, grouped
from privann.sets.tokens import Flaw, Tokens
from privann.support.errors import BadValueError, quoted
from privann.support.threads import started


@dataclass(frozen=True)
class Reading:
    """The sets of a file, how it was read, and what was met on the way. No item is quoted."""

    sets: Sets
    description: Description
    remarks: tuple[str, ...] = ()
    skipped: str | None = None  # how many rows, and why the first


class Fault(NamedTuple):
    """Which rows of a block are bad, and the cause for any one of them."""

    rows: NDArray[np.bool_]
    cause: Callable[[int], str]


@dataclass(frozen=True)
class Items:
    """The items of a block. Row i has ``sizes[i]`` of them, or without ``sizes`` just one."""

    tokens: Tokens
    sizes: NDArray[np.int64] | None = None
    values: NDArray[np.float64] | None = None  # one for each item

    def spread(self, of_rows: NDArray[Any]) -> NDArray[Any]:
        """Something known for each row, for each item."""
        return of_rows if self.sizes is None else np.repeat(of_rows, self.sizes)

    def fault(self) -> Fault:
        flaws = self.tokens.flaws
        of_items = Fault(flaws != Flaw.NONE, lambda item: Flaw(flaws[item]).cause("item"))
        return of_items if self.sizes is None else of_their_rows(of_items, self.sizes)


def of_their_rows(fault: Fault, sizes: NDArray[np.int64]) -> Fault:
    """A fault of cells as one of the rows that have ``sizes`` of those cells."""
    cells = np.flatnonzero(fault.rows)
    owners = np.searchsorted(offsets_of(sizes), cells, "right") - 1
    rows = np.zeros(len(sizes), bool)
    rows[owners] = True
    return Fault(rows, lambda row: fault.cause(cells[np.searchsorted(owners, row)]))


class Collector:
    """Takes the blocks of all parts, and refuses or skips their bad rows."""

    def __init__(self, description: Description) -> None:
        self.description = description
        self._owners = Owners()
        self._keys: list[NDArray[np.int64]] = []
        self._values: list[NDArray[np.float64]] = []
        self._sizes: list[NDArray[np.int64]] = []
        self._places: list[NDArray[np.int64]] = []
        self._parts: list[tuple[int, str]] = []  # the good rows before each part, and its name
        self._rows = 0
        self._skipped = 0
        self._first_skipped = ""
        self._remarks: dict[str, None] = {}

    def begin(self, part: str) -> None:
        self._parts.append((self._rows - self._skipped, part))

    def remark(self, text: str) -> None:
        self._remarks[text] = None

    def add(
        self,
        places: NDArray[np.int64],
        users: Tokens | None,
        items: Items,
        faults: Sequence[Fault] = (),
    ) -> None:
        """A block whose rows have the numbers ``places`` in messages, and perhaps no ids."""
        if users is None:
            users = self._implied_users(len(places))
        flaws = users.flaws
        of_ids = Fault(flaws != Flaw.NONE, lambda row: Flaw(flaws[row]).cause("id"))
        good = self._good(places, [*faults, of_ids, items.fault()])
        kept = items.spread(good)
        self._rows += len(places)
        self._owners.add(users.at(good))
        self._keys.append(items.tokens.keys()[kept])
        if items.values is not None and self.description.uses_values:
            self._values.append(items.values[kept])
        if items.sizes is not None:
            self._sizes.append(items.sizes[good])
        if self.description.layout == "lines":
            self._places.append(places[good])

    def finish(self) -> Reading:
        """The sets, with their users in order of first appearance."""
        description = self.description
        with started(drained, self._keys, np.int64) as joining:
            ids, owners = self._owners.finish()
        keys = joining.result()
        if description.layout == "lines":
            self._refuse_repeats(ids, owners)
        values = drained(self._values, np.float64) if description.uses_values else None
        if self._sizes and len(ids) == len(owners) and values is None:
            sets = Sets.from_keys(ids, offsets_of(np.concatenate(self._sizes)), keys)
        else:
            if self._sizes:
                owners = np.repeat(owners, np.concatenate(self._sizes))
            sets = select(ids, owners, keys, values, description)
        skipped = f"{self._skipped:,} (the first is {self._first_skipped})"
        return Reading(sets, description, tuple(self._remarks), skipped if self._skipped else None)

    def _implied_users(self, count: int) -> Tokens:
        if self.description.user is not None:
            one = pa.array([str(self.description.user)], pa.large_string())
            return Tokens.of(one, "id").at(np.zeros(count, np.int64))
        # Bad rows are counted too, so that no id depends on what the rows above it hold.
        numbers = pa.array(np.arange(self._rows, self._rows + count))
        return Tokens.of(numbers.cast(pa.large_string()), "id")

    def _good(self, places: NDArray[np.int64], faults: Sequence[Fault]) -> NDArray[np.bool_]:
        bad = np.logical_or.reduce([fault.rows for fault in faults])
        if bad.any():
            row = int(bad.argmax())
            cause = next(fault.cause(row) for fault in faults if fault.rows[row])
            if not self.description.skip_bad_rows:
                remedy = f"correct it, or skip such rows with {option('skip_bad_rows', True)}"
                if bad.sum() > max(2, len(bad) / 2):
                    remedy = (
                        "most rows are bad, so check the layout and the columns before you resort "
                        "to the option that skips bad rows"
                    )
                raise BadValueError(f"{self.description.unit} {places[row]}: {cause}; {remedy}")
            if not self._skipped:
                self._first_skipped = f"{self._place(places[row], self._parts[-1][1])}: {cause}"
            self._skipped += int(bad.sum())
        return ~bad

    def _place(self, number: int, part: str) -> str:
        return f"{self.description.unit} {number}" + (f" of {part}" if part else "")

    def _refuse_repeats(self, ids: Ids, owners: NDArray[np.int32]) -> None:
        if len(ids) == len(owners):
            return
        places = np.concatenate(self._places)

        def place(row: int) -> str:
            part = bisect_right([start for start, _ in self._parts], row) - 1
            return self._place(places[row], self._parts[part][1])

        row = int((owners != np.arange(len(owners))).argmax())
        first = int(owners[row])
        raise BadValueError(
            f"{place(row)}: the id {quoted(ids.form(first))} is repeated from {place(first)}; "
            f"give each user one {self.description.unit} with all their items"
        )


def select(
    ids: Ids,
    owners: NDArray[np.int32],
    keys: NDArray[np.int64],
    values: NDArray[np.floating[Any]] | None,
    description: Description,
) -> Sets:
    """The sets of the pairs that ``min_value`` and ``top`` keep. Every id has one, if empty.

    A user's items are ranked by their best row alone: by its value, then by its place. One changed
    row thus lets at most one item into the first ``top`` and at most one out.
    """
    if values is not None:
        kept = np.arange(len(values))
        if description.min_value is not None:
            with np.errstate(over="ignore"):  # the bound is rounded as the values were
                kept = kept[values >= description.min_value]
        if description.top is not None:
            kept = kept[np.argsort(-values[kept], kind="stable")]
        owners = owners[kept]
        keys = keys[kept]
    sets = Sets.from_keys(ids, *grouped(owners, keys, len(ids)))
    return sets if description.top is None else _first_items(sets, description.top)


def _first_items(sets: Sets, most: int) -> Sets:
    sizes = np.minimum(sets.sizes, most)
    offsets = offsets_of(sizes)
    positions = np.repeat(sets.offsets[:-1] - offsets[:-1], sizes) + np.arange(offsets[-1])
    return Sets(sets.id_column, offsets, sets.item_keys[positions])
