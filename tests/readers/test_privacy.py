"""Reading lets no item become an id, and one changed row changes few items."""

import json
import random
import warnings

import pytest

import privann
from privann import PrivacyWarning, PrivannError
from privann.cli import main
from tests.readers.shapes import as_parquet, as_text, as_xlsx

SCHEME = privann.RRMinHash(epsilon=4, min_size=1, num_hashes=4)
EXPORTS = [
    [["Name", "Artist", "Plays"], ["Intro", "X", 3], ["Intro", "Y", 9], ["Outro", "Y", 5]],
    [["Artist", "Album", "Track"], ["X", "a", "t"], ["X", "a", "u"], ["Y", "b", "v"]],
    [["Genre", "Film", "Stars"], ["noir", "a", 1], ["noir", "b", 2], ["epic", "a", 3]],
    [["Cellar", "Wine", "Bottles"], ["north", "a", 1], ["north", "b", 2], ["south", "c", 3]],
    [["Bin", "Product", "Qty"], [17, "a", 1], [17, "b", 2], [18, "c", 3]],
    [["id", "Song", "Plays"], [17, "a", 1], [18, "b", 2], [25, "c", 3]],
    [["Book Id", "Title", "Rating"], [17, "a", 1], [18, "b", 2], [25, "c", 3]],
    [["Laps", "Host", "Title"], [20, "X", "a"], [20, "Y", "b"], [10, "X", "c"]],
    [["When", "Film", "Stars"], ["2020-01-01", "a", 1], ["2020-01-01", "b", 2]],
]
FORMS = {
    "text": lambda rows: as_text(rows, ","),
    "xlsx": as_xlsx,
    "parquet": as_parquet,
    "json": lambda rows: json.dumps([dict(zip(rows[0], row, strict=True)) for row in rows[1:]]),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("rows", EXPORTS, ids=lambda rows: rows[0][0])
def test_no_column_of_one_persons_export_is_taken_for_ids(read, same, rows, form):
    content, column = FORMS[form](rows), rows[0][1]
    for options in ({}, {"item_column": column}, {"top": 2}):
        with pytest.raises(PrivannError, match=r"user= \(--user\).*user_column="):
            read(content, **options)
    same(read(content, user="ann", item_column=column), {"ann": [row[1] for row in rows[1:]]})


@pytest.mark.parametrize(
    "content",
    [
        "a,b,c,d\nkale,figs,rye,\nkale,oats\nfigs,leek,kale,miso\n",
        "first,second,third\nkale,figs,rye\nkale,oats,\nfigs,leek,kale\n",
        "1,2,3\n1,5\n1,7,8,9\n2,5,7\n",
    ],
)
def test_ragged_rows_under_a_header_are_no_pairs(read, content):
    with pytest.raises(PrivannError, match=r"must not become ids.*--user\).*--user-column"):
        read(content, header=True)


@pytest.mark.parametrize(
    ("content", "confirmation"),
    [
        ("1,5\n1,6\n2,5\n", {"user_column": 0}),
        ("source,target\n1,5\n1,6\n2,5\n", {"user_column": "source"}),
        ("name,item\nann,5\nann,6\nbo,5\n", {"user_column": "name"}),
        ('{"ann": [5, 6], "bo": [5]}', {"layout": "lines"}),
    ],
)
def test_sketching_warns_of_guessed_ids_until_they_are_confirmed(read, content, confirmation):
    with pytest.warns(PrivacyWarning, match=f"is a guess.*{next(iter(confirmation))}="):
        SCHEME.sketch(read(content)[1:])
    with warnings.catch_warnings(action="error"):
        SCHEME.sketch(read(content, **confirmation))
        SCHEME.sketch(read("user,item\n1,5\n"))
        SCHEME.sketch(read('{"id": 1, "items": [5]}'))


def test_the_command_warns_of_guessed_ids(saved, tmp_path, capsys):
    SCHEME.save(tmp_path / "scheme.json")
    paths = tmp_path / "scheme.json", saved("1,5\n1,6\n2,5\n"), "-o", tmp_path / "part.jsonl"
    with warnings.catch_warnings(action="always"), pytest.raises(SystemExit):
        main(["sketch", *map(str, paths)])
    assert "Warning: the id column, column 0, is a guess" in capsys.readouterr().err


def test_row_numbers_of_sorted_baskets_are_warned_of(read):
    baskets = [f"{first} 90 {first + 100} 7\n" for first in range(5, 35)]
    with pytest.warns(PrivacyWarning, match="sorted by their items"):
        SCHEME.sketch(read("".join(baskets), layout="baskets"))
    random.Random(0).shuffle(baskets)
    assert read("".join(baskets), layout="baskets").id_warning is None


@pytest.mark.filterwarnings("ignore:.*rows skipped")
@pytest.mark.parametrize("content", ['1,2\n3,"4\n5,6\n', "[1, 2]\n[3\n[5, 6]\n"])
def test_a_bad_basket_moves_no_other_id(read, same, content):
    same(read(content, layout="baskets", skip_bad_rows=True), {0: [1, 2], 2: [5, 6]})


def test_one_changed_row_changes_at_most_two_items_of_a_top_cut(read):
    draw = random.Random(0)

    def row():
        return f"u,{draw.randrange(7)},{draw.randrange(3)}\n"  # with repeats and ties

    def cut(rows):
        return set(read("user,item,plays\n" + "".join(rows), top=3, min_value=1).item_keys.tolist())

    changes = set()
    for _ in range(20):
        rows = [row() for _ in range(8)]
        before = cut(rows)
        for at in range(len(rows)):
            for instead in ([], [row()], [row(), rows[at]]):
                changes.add(len(before ^ cut([*rows[:at], *instead, *rows[at + 1 :]])))
    assert changes == {0, 1, 2}
