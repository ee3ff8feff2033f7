"""Describing a table that has a column of items, in any format."""

import re
from dataclasses import replace

from privann.readers.description import Description
from privann.readers.detect.columns import Columns
from privann.readers.detect.ids import with_user_column
from privann.readers.detect.joined import list_mark, refuse_lists
from privann.readers.detect.markers import refuse_joined_weights
from privann.readers.detect.sample import DATE, all_match, repeats
from privann.readers.detect.words import is_person
from privann.readers.options import Options, option
from privann.sets.tokens import matching
from privann.support.errors import BadValueError


def with_pairs(description: Description, columns: Columns, options: Options) -> Description:
    # A column called "basket" may hold the basket's number, or its items.
    groups = columns.having(("user",), range(columns.margin + 1, len(columns.names)))
    groups = [i for i in groups if not is_person(columns.names[i])]
    columns = replace(columns, joined=tuple(i for i in groups if _is_joined(columns, i, options)))
    chosen = columns.choose(options)
    user, item = chosen.get("user_column"), chosen["item_column"]
    items = columns.cells(item)
    if options.item_separator is None:
        said_pairs = options.layout == "pairs" and description.is_table_of_cells
        alone = user is not None and not said_pairs and not repeats(columns.cells(user))
        refuse_lists(items, alone, columns.meanings[item] == "items" and not said_pairs)
    elif options.splits_cells and (options.layout is None or options.item_column is None):
        refuse_joined_weights(items, description.item_separator)
    if user is not None:
        description = with_user_column(description, columns, options, user, item)
    is_named = options.item_column is not None or columns.meanings[item] == "item"
    if not is_named and len(items) and all_match(items, DATE):
        raise BadValueError(
            f"{columns.label(item)} holds dates, so it is not clear which is the item; name it "
            f"with {option('item_column')}"
        )
    for role in ("item_column", "value_column"):
        if role in chosen:
            evidence = "its name says so" if columns.meanings[chosen[role]] else "by its place"
            description = columns.noted(description, options, role, chosen[role], evidence)
    return description


def _is_joined(columns: Columns, position: int, options: Options) -> bool:
    cells = columns.cells(position)
    if options.splits_cells:
        mark = re.escape(options.item_separator or "")
        return bool(matching(cells, rf"{mark}|^[\[({{]").any())
    return list_mark(cells, one_row_each=False, is_plural=True) is not None


def with_typed_columns(
    description: Description,
    columns: Columns,
    lists: list[int],
    options: Options,
    user: int | None = None,
) -> Description:
    """For Parquet and JSON, in which the columns at ``lists`` hold real lists.

    Beside lists, the ids are in column ``user`` unless an option says otherwise.
    """
    description = replace(description, names=columns.names, names_are_certain=columns.certain)
    others = [i for i in range(len(columns.names)) if i not in lists]
    items = ("item", "items")
    if (given := columns.given(options, "item_column")) is not None:
        lists = [given] if given in lists else []
    elif len(others) > 1 and columns.having(items, others) and not columns.having(items, lists):
        lists = []  # such as the genres of each rated film
    if options.user is not None or len(columns.names) == 1:
        layout = options.layout or ("baskets" if lists else "pairs")
    else:
        layout = options.layout or ("lines" if lists else "pairs")
    if (layout == "pairs") == bool(lists):
        raise BadValueError(
            f"the items are {'lists' if lists else 'not lists'}, so the layout is not {layout}; "
            f"leave out {option('layout')}"
        )
    evidence = f"the items are {'lists' if lists else 'not lists'}"
    description = replace(description.stating("layout", layout, evidence), layout=layout)
    if not lists:
        return with_pairs(description, columns, options)
    options.refuse(
        "a column of lists", "value_column", "min_value", "top", "decimal", "item_separator"
    )
    lists = columns.having(items, lists) or lists
    if len(lists) > 1:
        raise BadValueError(f"several columns hold lists; name one with {option('item_column')}")
    if layout == "lines":
        if user is None or options.user_column is not None:
            user = columns.choose(options, item=lists[0])["user_column"]
        is_named = given is not None or columns.names[lists[0]] == "items"
        if not is_named and len(others) > 1 and repeats(columns.cells(user)):
            raise BadValueError(  # reviews, say, each with a list of its votes
                f"ids are repeated, so the lists in {columns.label(lists[0])} may not be the items "
                f"({columns.listing()}); name the items with {option('item_column')}"
            )
        description = with_user_column(description, columns, options, user, lists[0])
    return columns.noted(description, options, "item_column", lists[0], "it holds lists")
