"""One table, saved in the ways that people save it."""

import gzip
import os
import unicodedata

import pytest

from privann import read_sets

ROWS = [
    ("k9", "Motörhead", "5"),
    ("k9", "NA", "4.5"),
    ("k9", "Crosby, Stills & Nash", "2"),
    ("042", "702", "4"),
    ("042", "Motörhead", "3.5"),
    ("42", "NA", "1"),
]
HEADER = ("user", "item", "rating")
ALL = {"k9": ["Motörhead", "NA", "Crosby, Stills & Nash"], "042": [702, "Motörhead"], 42: ["NA"]}
LIKED = {"k9": ["Motörhead", "NA"], "042": [702], 42: []}


def table(rows=(HEADER, *ROWS), separator=",", end="\n"):
    mark = separator.strip() or separator[0]
    return "".join(separator.join(f'"{c}"' if mark in c else c for c in row) + end for row in rows)


CLEAN = table()
COMMAS = [HEADER, *((user, item, value.replace(".", ",")) for user, item, value in ROWS)]
NUMBERED = [(str(number), *row) for number, row in enumerate(ROWS, 1)]
SAVED = {
    "clean": CLEAN,
    "bom and crlf": table(end="\r\n").encode("utf-8-sig"),
    "carriage returns": table(end="\r"),
    "no last newline": CLEAN.rstrip(),
    "ctrl-z": CLEAN + "\x1a",
    "decomposed": unicodedata.normalize("NFD", CLEAN),
    "utf-16": table(separator="\t", end="\r\n").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "german excel": table(COMMAS, ";", "\r\n").encode("cp1252"),
    "german, no header": table(COMMAS[1:], ";"),
    "quoted decimal commas": table(COMMAS),
    "declared separator": "sep=!\n" + table(separator="!"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "gzip of utf-16": gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    "double colon": table(ROWS, "::"),
    "bars": table(separator="|"),
    "runs of spaces": table(separator="   "),
    "spaces, no header": table(ROWS, " "),
    "spaces round cells": table(separator=" , "),
    "no-break padding": CLEAN.replace("NA", "\xa0NA\u200b"),
    "all quoted": "".join('"' + '","'.join(row) + '"\n' for row in (HEADER, *ROWS)),
    "trailing separators": table(end=",,\n"),
    "empty first column": table([("", *row) for row in (HEADER, *ROWS)]),
    "no header": table(ROWS),
    "header case": table([(" User ID", "ARTIST_name ", "Stars"), *ROWS]),
    "unknown header": table([("wer", "was", "wie gut"), *ROWS]),
    "numbered header": table([("V1", "V2", "V3"), *ROWS]),
    "commented header": "# Plays\n# user item rating\n" + table(ROWS, " "),
    "other column order": table([row[::-1] for row in (HEADER, *ROWS)]),
    "time before value": table([("user", "item", "time", "rating")])
    + table([(user, item, "99", value) for user, item, value in ROWS]),
    "title": "Plays; March,,\n,,\n" + CLEAN,
    "title in words": "User ratings\n" + table(separator=" "),
    "title, no header": "Plays in March\n\n" + table(ROWS),
    "blank rows": CLEAN.replace("\n042", "\n\n , ,\n042"),
    "pandas index": table([("", *HEADER), *NUMBERED]),
    "pandas index, read back": table([("Unnamed: 0", *HEADER), *NUMBERED]),
    "pandas without names": table([("", "0", "1", "2"), *NUMBERED]),
    "database key": table([("id", *HEADER), *NUMBERED]),
    "R row names": table([HEADER, *NUMBERED]),
    "floats": CLEAN.replace("702", "702.0").replace("\n42,", "\n42.00,"),
    "savetxt": CLEAN.replace("702", "7.020000000000000000e+02"),
    "rows in any order": table([HEADER, *(ROWS[i] for i in (2, 4, 0, 5, 3, 1, 0))]),
    "files joined": table([HEADER, *ROWS[:2]]) + "\ufeff" + table([HEADER, *ROWS[2:]]),
    "markdown": table([("", *row, "") for row in (HEADER, ["---"] * 3, *ROWS)], " | "),
    "title of one word": "Plays\n" + table([("wer", "was", "wie gut"), *ROWS]),
    "code fence": f"```csv\n{CLEAN}```\n",
}


@pytest.mark.parametrize("name", SAVED)
def test_every_way_of_saving_gives_the_same_sets(read, same, name):
    same(read(SAVED[name]), ALL)
    same(read(SAVED[name], min_value=4), LIKED)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (CLEAN.encode("mac-roman"), {"encoding": "mac-roman"}),
        (CLEAN.encode("utf-8-sig"), {"encoding": "UTF8"}),
        (table(separator="→"), {"separator": "→"}),
        (table(separator="\t"), {"separator": "tab"}),
        ("made,by,hand\n" + CLEAN, {"skip_lines": 1}),
        (table([("a1", "b1", "7"), *ROWS]), {"header": True}),
        (table(NUMBERED), {"user_column": 1, "item_column": "2"}),
        (table([("", "Who", "What", "X"), *NUMBERED]), {"user_column": "who", "item_column": 2}),
    ],
)
def test_options_settle_what_cannot_be_guessed(read, same, content, options):
    same(read(content, **options), ALL)


@pytest.mark.parametrize("separator", [" ", ",", "\t", ";"])
def test_lines_and_baskets(read, same, separator):
    text = "7 1 2 2 3\n\n8\n5 x 1.0\n".replace(" ", separator)
    same(read(text, layout="lines"), {7: [1, 2, 3], 8: [], 5: ["x", 1]})
    same(read(text, layout="baskets"), {0: [7, 1, 2, 3], 1: [8], 2: [5, "x", 1]})


@pytest.mark.parametrize("header", ["id,items", "user,item1,item2,item3"])
def test_a_header_can_show_the_lines_layout(read, same, header):
    same(
        read(f"{header}\nann,tea,jam,\nbo,tea,,rye\n"),
        {"ann": ["tea", "jam"], "bo": ["tea", "rye"]},
    )


def test_ids_that_count_up_show_the_lines_layout(read, same):
    sets = {user: list(range(100, 102 + user % 3)) for user in range(30)}
    same(read("".join(f"{u} {' '.join(map(str, items))}\n" for u, items in sets.items())), sets)


def test_items_that_only_look_like_numbers_or_quotes_stay_text(read, same):
    items = ["007", "7", "7.5", "10.000", "1e5", "-0", '12" mix', '"Weird Al" Yankovic', "null"]
    same(read("".join(f"u1\t{item}\n" for item in items)), {"u1": items})


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs /dev/fd")
def test_a_pipe_is_read(same):
    source, sink = os.pipe()
    os.write(sink, SAVED["gzip"])
    os.close(sink)
    try:
        same(read_sets(f"/dev/fd/{source}"), ALL)
    finally:
        os.close(source)


def test_the_cuts_of_the_real_data_sets(data_dir):
    lastfm = read_sets(data_dir / "hetrec-lastfm-2k" / "user_artists.dat", top=20)
    assert (len(lastfm), (lastfm.sizes == 20).sum(), lastfm.sizes.max()) == (1892, 1860, 20)
    small = read_sets(data_dir / "ml-latest-small" / "ratings.csv", min_value=4)
    assert (len(small), (small.sizes >= 50).sum(), (small.sizes >= 100).sum()) == (610, 255, 141)
    rated = read_sets(data_dir / "hetrec-movielens-2k" / "all_rated_sets.txt", "lines")
    assert (len(rated), (rated.sizes >= 500).sum()) == (2113, 595)
