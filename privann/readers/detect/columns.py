"""Which columns hold the user, the item and the value."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import pyarrow as pa

from privann.readers.description import Description
from privann.readers.detect.words import is_actor, is_detail, is_item_address, is_person, meaning
from privann.readers.names import is_position, named
from privann.readers.options import Options, option
from privann.support.errors import BadValueError, quoted

NAME_THE_USER = (
    f"if the file is one person's, give their id with {option('user')}, and otherwise name the "
    f"column of ids with {option('user_column')}"
)


@dataclass(frozen=True)
class Columns:
    """A table's columns. ``names`` are shown only if ``certain`` not to be a row of data."""

    names: tuple[str, ...]
    certain: bool
    cells: Callable[[int], pa.Array]  # a column of the sample, as text
    margin: int = 0  # columns on the left that are empty, or an index
    joined: tuple[int, ...] = ()  # columns that hold lists, whatever they are called

    @cached_property
    def meanings(self) -> list[str | None]:
        return ["items" if i in self.joined else meaning(name) for i, name in enumerate(self.names)]

    def label(self, position: int) -> str:
        name = self.names[position] if position < len(self.names) else ""
        return quoted(name) if name and self.certain else f"column {position}"

    def listing(self) -> str:
        if not self.certain:
            return f"the columns are numbered from 0 to {len(self.names) - 1}"
        shown = ", ".join(map(self.label, range(min(len(self.names), 12))))
        return f"the columns are {shown}{', …' if len(self.names) > 12 else ''}"

    def find(self, keyword: str, column: str | int) -> int:
        """The position of the column that the option ``keyword`` asks for."""
        found = named(self.names, column) if isinstance(column, str) else []
        if not found and is_position(column) and int(column) < len(self.names):
            return int(column)
        if len(found) != 1:
            listing = self.listing()
            if not self.certain and not is_position(column):
                listing = f"no row at the top has that name; {listing}"
            raise BadValueError(
                f"there is {'more than one' if found else 'no'} column {quoted(column)} "
                f"({listing}); give {option(keyword)} a name, or a position from 0"
            )
        return found[0]

    def given(self, options: Options, role: str) -> int | None:
        column = getattr(options, role)
        return None if column is None else self.find(role, column)

    def having(self, meanings: Sequence[str | None], among: Sequence[int]) -> list[int]:
        return [position for position in among if self.meanings[position] in meanings]

    def choose(self, options: Options, item: int | None = None) -> dict[str, int]:
        """The user, the item and the value, as far as they are needed, by their options' names."""
        roles = ["item_column"] if options.user is not None else ["user_column", "item_column"]
        if options.uses_values:
            roles.append("value_column")
        chosen = {role: at for role in roles if (at := self.given(options, role)) is not None}
        if item is not None:
            chosen["item_column"] = item
        if len(set(chosen.values())) < len(chosen):
            raise BadValueError(
                f"{' and '.join(map(option, chosen))} must be different columns ({self.listing()})"
            )
        for role in roles:
            if role not in chosen:
                free = [i for i in range(self.margin, len(self.names)) if i not in chosen.values()]
                chosen[role] = self._only(role, free, chosen, options)
        return chosen

    def _only(self, role: str, free: list[int], chosen: dict[str, int], options: Options) -> int:
        if role == "user_column":
            found = self._users(free)
        elif role == "value_column":
            found = self._values(free, options)
        elif options.user is not None:
            found = self._own_items(free)
        else:
            found = self.having(("item", "items"), free) or self.having((None, "id", "user"), free)
            if chosen["user_column"] + 1 in found:
                found = [chosen["user_column"] + 1]
        if len(found) == 1:
            return found[0]
        word = role.removesuffix("_column")
        user = chosen.get("user_column")
        names_user = (
            user is None or options.user_column is not None or self.meanings[user] == "user"
        )
        if word == "user" or (word == "item" and not names_user):
            raise BadValueError(
                f"it is not clear which column holds the user ({self.listing()}); {NAME_THE_USER}"
            )
        if not free:
            needs = f"{option('min_value')} and {option('top')} need" if word == "value" else ""
            raise BadValueError(
                f"there is no column for the {word} ({self.listing()}); {needs or 'pairs need'} one"
            )
        raise BadValueError(
            f"it is not clear which column holds the {word} ({self.listing()}); "
            f"name it with {option(role)}"
        )

    def _users(self, free: list[int]) -> list[int]:
        items = self.having(("item", "items"), free)
        before = [i for i in self.having(("id", None), free) if items and i < items[0]]
        found = self.having(("user",), free) or before or self.having(("id",), free)
        found = found or self.having((None,), free)[:1]
        # The first column, if the item follows: the order that pairs have by default.
        if len(found) > 1 and found[0] == free[0] and free[1] in items:
            return found[:1]
        actors = [i for i in self.having((None,), free) if is_actor(self.names[i])]
        if len(found) == 1 and not self.meanings[found[0]] and is_detail(self.names[found[0]]):
            return actors or found
        return [i for i in found if not is_item_address(self.names[i])]

    def _own_items(self, free: list[int]) -> list[int]:
        """In one person's file, the only column that can be the items."""
        for person in (i for i in free if is_person(self.names[i])):
            if len(self.cells(person).unique()) > 1:
                raise BadValueError(
                    f"{self.label(person)} holds several users; leave out {option('user')}, or to "
                    f"join them into one set, name the items with {option('item_column')}"
                )
        return self.having(("item", "items", "id", None), free) if len(free) > 1 else free

    def _values(self, free: list[int], options: Options) -> list[int]:
        rest = [i for i in free if self.meanings[i] != "index"]
        found = self.having(("value",), free)
        if options.user is not None:
            return found or rest
        found = found or rest[:1]
        if rest and (rest[0] in found or self.meanings[rest[0]] is None):
            return found[:1] if rest[0] in found else [rest[0], *found]
        return found

    def noted(
        self, description: Description, options: Options, role: str, position: int, evidence: str
    ) -> Description:
        """The description with a column in a role, such as "item_column"."""
        subject = role.replace("_", " ")
        if getattr(options, role) is None:
            description = description.guessing(subject, self.label(position), evidence)
        else:
            description = description.stating(subject, self.label(position))
        changes: dict = {role: position}
        return replace(description, **changes)
