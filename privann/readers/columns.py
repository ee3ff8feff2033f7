"""What the names in a header mean, and which columns hold the user, the item and the value."""

import re
import unicodedata
from collections.abc import Sequence

from privann.readers.options import COLUMN_OPTIONS, Notes, Options, option
from privann.support.errors import BadValueError, quoted

_WORDS = {
    "user": "user uid usr customer cust client member person listener reader visitor reviewer "
    "viewer player account subscriber buyer shopper student patient device profile session basket "
    "cart order transaction invoice playlist set benutzer nutzer kunde kunden utilisateur usuario "
    "cliente utente gebruiker",
    "item": "item iid movie film artist product prod track song album book isbn asin sku article "
    "game video page url tag business venue place anime stock stockcode content element token "
    "artikel produkt produit producto articulo prodotto",
    "value": "rating weight value score count play playcount listen listencount star quantity qty "
    "amount frequency freq bookrating bewertung wert anzahl valeur valor",
    "time": "timestamp time date datetime ts createdat datum",
    "index": "index idx row rowid unnamed level",
    "id": "id name",
}
_MEANINGS = {word: meaning for meaning, words in _WORDS.items() for word in words.split()}
_SUFFIX = re.compile(r"(id|idx|index|name|no|nr|number|code|key|title|hash)$")


def folded(name: str) -> str:
    """A name without its case, spaces and punctuation: "User ID" is user_id."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", name[:200]).casefold())


def meaning(name: str) -> str | None:
    """A key of ``_WORDS``, "items" for a name such as "movies", or None."""
    word = re.sub(r"^(unnamed|level)\d+$", r"\1", folded(name))
    for stem in (word, word.removesuffix("s"), word.removesuffix("list")):
        for form in (stem, _SUFFIX.sub("", stem), stem.removeprefix("id")):
            if found := _MEANINGS.get(form):
                return "items" if found == "item" and stem != word else found
    return None


def numbered_meaning(name: str) -> str | None:
    """The meaning of one name in a series, such as item1 or "Item 2"."""
    return meaning(folded(name).rstrip("0123456789"))


def named(names: Sequence[str], wanted: str) -> list[int]:
    """The positions of the columns of this name, or failing that of one spelt much like it."""
    exact = [i for i, name in enumerate(names) if name == wanted]
    return exact or [i for i, name in enumerate(names) if folded(name) == folded(wanted) != ""]


def is_position(column: str | int) -> bool:
    return isinstance(column, int) or bool(re.fullmatch("[0-9]{1,9}", column))


class Columns:
    """A table's columns. ``names`` are shown only if ``certain`` not to be a row of data."""

    def __init__(self, names: Sequence[str], width: int, certain: bool = True) -> None:
        self.names = [*names, *[""] * (width - len(names))]
        self._certain = certain and any(names)
        self._meanings = [meaning(name) for name in self.names]

    def label(self, position: int) -> str:
        name = self.names[position]
        return quoted(name) if name and self._certain else f"column {position}"

    def listing(self) -> str:
        if not self._certain:
            return f"the columns are numbered from 0 to {len(self.names) - 1}"
        shown = ", ".join(map(self.label, range(min(len(self.names), 12))))
        return f"the columns are {shown}{', …' if len(self.names) > 12 else ''}"

    def find(self, keyword: str, column: str | int) -> int:
        """The position of the column that the option ``keyword`` asks for."""
        found = named(self.names, column) if isinstance(column, str) else []
        if not found and is_position(column) and int(column) < len(self.names):
            return int(column)
        if len(found) != 1:
            raise BadValueError(
                f"there is {'more than one' if found else 'no'} column {quoted(column)} "
                f"({self.listing()}); give {option(keyword)} a name, or a position from 0"
            )
        return found[0]

    def has_item_outside(self, positions: list[int]) -> bool:
        """Whether the names show an item in some other column, and none in these."""
        items = {i for i, found in enumerate(self._meanings) if found in ("item", "items")}
        return bool(items) and items.isdisjoint(positions)

    def choose(
        self, options: Options, notes: Notes, first: int = 0, item: int | None = None
    ) -> list[int]:
        """The user, the item and, if needed, the value. None is guessed to lie before ``first``."""
        roles = COLUMN_OPTIONS[: 3 if options.uses_values else 2]
        chosen = {r: self.find(r, getattr(options, r)) for r in roles if r in options.given}
        if item is not None:
            chosen["item_column"] = item
        if len(set(chosen.values())) < len(chosen):
            raise BadValueError(
                f"{' and '.join(map(option, chosen))} must be different columns ({self.listing()})"
            )
        for role in roles:
            if role not in chosen:
                free = [i for i in range(first, len(self.names)) if i not in chosen.values()]
                chosen[role] = self._guess(role, free, chosen.get("user_column", -1))
        parts = {r: f"{r.removesuffix('_column')} = {self.label(chosen[r])}" for r in roles}
        notes.facts["columns"] = ", ".join(parts.values())
        if guessed := [part for role, part in parts.items() if role not in options.given]:
            notes.guess(", ".join(guessed))
        return [chosen[role] for role in roles]

    def _guess(self, role: str, free: list[int], user: int) -> int:
        def those(*meanings: str | None) -> list[int]:
            return [i for i in free if self._meanings[i] in meanings]

        if role == "user_column":
            items = those("item", "items")
            before = [i for i in those("id", None) if items and i < items[0]]
            found = those("user") or before or those("id") or those(None)[:1]
            # The first column, if the item follows: the order that pairs have by default.
            if len(found) > 1 and found[0] == free[0] and free[1] in items:
                found = found[:1]
        elif role == "item_column":
            found = those("item", "items") or those(None, "id", "user")
            if user + 1 in found:
                found = [user + 1]
        else:
            rest = [i for i in free if self._meanings[i] != "index"]
            found = those("value") or rest[:1]
            if rest and (rest[0] in found or self._meanings[rest[0]] is None):
                found = found[:1] if rest[0] in found else [rest[0], *found]
        if len(found) == 1:
            return found[0]
        word = role.removesuffix("_column")
        if not free:
            needs = f"{option('min_value')} and {option('top')} need" if word == "value" else ""
            raise BadValueError(
                f"there is no column for the {word} ({self.listing()}); {needs or 'pairs need'} one"
            )
        raise BadValueError(
            f"it is not clear which column holds the {word} ({self.listing()}); "
            f"name it with {option(role)}"
        )
