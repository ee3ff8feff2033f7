"""Tables that are not one user and one item a row, each with its right result."""

import pytest

from privann import PrivannError

ANN = {"user": "ann"}
MATRIX = {"layout": "matrix"}
LINES = {"layout": "lines"}
BASKETS = {"layout": "baskets"}
LOANS = "Due,Name,Pages,Stars\n2021-05-01,Moss Hill,212,5\n2021-05-01,Dry Dock,98,2\n"


def cells(separator):
    return {"item_separator": separator}


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        (
            "Moss Hill\nDry Dock\nSalt, Sand\n",
            ANN,
            {"ann": ["Moss Hill", "Dry Dock", "Salt, Sand"]},
        ),
        ("Track Name\nMoss Hill\nDry Dock\n", ANN, {"ann": ["Moss Hill", "Dry Dock"]}),
        (
            "Moss, Hill\nDry, Dock\n",
            ANN | {"separator": "none"},
            {"ann": ["Moss, Hill", "Dry, Dock"]},
        ),
        ("Gelesen\nMoss Hill\n", ANN | {"item_column": "gelesen"}, {"ann": ["Moss Hill"]}),
        (LOANS, ANN | {"item_column": "Name"}, {"ann": ["Moss Hill", "Dry Dock"]}),
        (LOANS, ANN | {"item_column": "Name", "top": 1}, {"ann": ["Moss Hill"]}),
        ("1 2\n2 3 4\n", {"user": 7} | BASKETS, {7: [1, 2, 3, 4]}),
        ("a,b,c\n1,0,1\n", ANN | MATRIX, {"ann": ["a", "c"]}),
        ('["a", 2]', ANN, {"ann": ["a", 2]}),
        ('{"liked": ["a"], "seen": ["a", "b"]}', ANN, {"ann": ["a", "b"]}),
        (
            '[{"song": {"id": 4}}, {"song": {"id": 5}}]',
            ANN | {"item_column": "song.id"},
            {"ann": [4, 5]},
        ),
        ("user,item\n7,1|2\n8,\n7, 3 | 2.0|\n", cells("|"), {7: [1, 2, 3], 8: []}),
        ("user,item\n7,[ 1  2]\n8,['a b' 'c']\n", cells("space"), {7: [1, 2], 8: ["a b", "c"]}),
        ("user;item\n7;['a, b', \"c'd\", '\\xe9']\n", cells(","), {7: ["a, b", "c'd", "é"]}),
        (
            'user;item\n7;["\\ud83d\\ude00"]\n8;c("a", "b")\n',
            cells(","),
            {7: ["😀"], 8: ["a", "b"]},
        ),
        ("user;item\n7;(1,)\n8;set()\n9;[np.int64(3)]\n", cells(","), {7: [1], 8: [], 9: [3]}),
        ("user,item\n7,(9) Lives|Up (2009)\n", cells("|"), {7: ["(9) Lives", "Up (2009)"]}),
        ("user,item\n7,Jay-Z - Air\n", cells(" - "), {7: ["Jay-Z", "Air"]}),
        ("user,item\n7,1|2\n8,2|3\n", cells("none"), {7: ["1|2"], 8: ["2|3"]}),
        ("user,item,stars\n7,1|2,5\n7,3,1\n", cells("|") | {"min_value": 4}, {7: [1, 2]}),
        ("7\t1 2\n8\t2\n", LINES | cells("space"), {7: [1, 2], 8: [2]}),
        ("user,basket\n7,1|2\n7,3\n", cells("|"), {7: [1, 2, 3]}),
        ("cardholder,skus\n7,a|b\n8,c\n", cells("|"), {7: ["a", "b"], 8: ["c"]}),
        (",0,1,2\n0,97,87,30\n1,95,37,\n", LINES | {"header": True}, [[97, 87, 30], [95, 37]]),
        ("7,1|2\n8,2|3\n", cells("|"), {7: [1, 2], 8: [2, 3]}),
        ('{"user": 1, "item": "5|6"}\n{"user": 2, "item": 6}', cells("|"), {1: [5, 6], 2: [6]}),
        ("user,a,b,c\n1,TRUE,false,\n2,0,NA,0.0\n", MATRIX, {1: ["a"], 2: []}),
        ("user;a;b;c\n1;0,5;;2\n2;4,5;1;0\n", MATRIX | {"min_value": 1}, {1: ["c"], 2: ["a", "b"]}),
        ("user,a,b,c\n1,3,3,5\n", MATRIX | {"top": 2}, {1: ["c", "a"]}),
        (",user,11,12\n0,ann,1,0\n1,bo,0,1\n", MATRIX, {"ann": [11], "bo": [12]}),
        ('"a","b"\n"ann",1,0\n"bo",1,1\n', MATRIX, {"ann": ["a"], "bo": ["a", "b"]}),
        ("1,0,1\n0,1,1\n0,0,1\n", MATRIX, [[0, 2], [1, 2], [2]]),
        ("user,age,a,b\n1,33,1,0\n", MATRIX | {"item_column": "a"}, {1: ["a"]}),
        (
            "user,date,item1,item2\n7,2020-01-01,a,b\n8,2020-01-01,c,\n",
            {},
            {7: ["a", "b"], 8: ["c"]},
        ),
        (
            "user,item1,item2\n7,a,b\n8,c,d\n",
            {"user_column": "user"},
            {7: ["a", "b"], 8: ["c", "d"]},
        ),
        ("label,item1,item2\n1,a,b\n0,c,\n", BASKETS, [["a", "b"], ["c"]]),
        (",0,1,2\n0,a,b,c\n1,b,,\n", BASKETS, [["a", "b", "c"], ["b"]]),
        (
            ",0,1,2\n0,u1,b,c\n1,u2,b,\n2,u3,c,\n",
            LINES,
            {"u1": ["b", "c"], "u2": ["b"], "u3": ["c"]},
        ),
        ("@CONVERTED_FROM_TEXT\n@ITEM=1=a\n1 2\n2 3 4\n", BASKETS, [[1, 2], [2, 3, 4]]),
        ("1 5\n2 5 6\n3 5 6 7\n", LINES, {1: [5], 2: [5, 6], 3: [5, 6, 7]}),
        (
            "owner:token\tthing:token\n1\t2\n",
            {"user_column": "owner", "item_column": "thing"},
            {1: [2]},
        ),
        ("0,1\n0,1\n0,2\n", {"header": True}, {0: [1, 2]}),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_the_right_sets(read, same, content, options, expected):
    same(read(content, **options), expected)


@pytest.mark.parametrize(
    "items",
    [
        ["red moth", "tin lake", "red fern"],
        ["Matrix, The", "Thing, The", "Up"],
        ["Earth, Wind & Fire", "Air", "Blur"],
        ["Blink 182", "Sum 41", "U2"],
        ["0-306-40615-2", "978-0-306-40615-7", "12-3"],
        ["SW1A 1AA", "N1 9GU", "EC2V 7HH"],
        ["(51.52, -0.15)", "(48.85, 2.35)", "(40.71, -74.01)"],
        ["12:30", "09:15", "AC/DC"],
    ],
    ids=lambda items: items[0],
)
def test_items_with_marks_in_them_stay_whole(read, same, items):
    rows = "".join(f"u{n // 2}\t{item}\n" for n, item in enumerate(items))
    same(read(f"user\titem\n{rows}"), {"u0": items[:2], "u1": items[2:]})


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("2 Secret b\n1 c\n3 a b c\n", BASKETS, "column 0 counts the items.*--item-column 1"),
        ("2 Secret b\n2 c d\n2 a b\n", BASKETS, "column 0 counts the items"),
        ("a Secret 2\nb 1\na b c 3\nc 1\n", BASKETS, "the last cell of each row counts"),
        ("+1 4:0.5 9:1\n-1 qid:2 4:1 # c\n", LINES, "LIBSVM"),
        ("7,Secret:4,b:5\n8,b:1\n", LINES, "weights after a colon"),
        ("1 -1 2 3 -1 -2\n4 -1 -2\n", BASKETS, "SPMF's format for sequences"),
        ("1 2 #SUP: 3\n", BASKETS, "SPMF's format for patterns"),
        ("1 2 -1\n4 -1\n", BASKETS, "ended with a marker"),
        ("Secret,b,c\nb,NA,NA\n", BASKETS, "padded"),
        ("user,item\n1,Secret|b\n2,c\n3,d\n", {}, "list of items in one cell"),
        ('id,basket\n7,"[5, 1]"\n7,"[9, 3]"\n', {}, "list of items in one cell"),
        ("7 [1, 2]\n8 [2]\n", LINES, "brackets round each row's items"),
        ("user,item\n7,[1 2 ... 8 9]\n", cells("space"), "line 2: .* in place of some items"),
        ("user,item1,item2,total\n7,Secret,b,2\n", LINES, '"total" follows the items'),
        ("user,item1,item2\n7,Secret,b\n8,c,\n", BASKETS, "column 0 holds ids"),
        ("user,a,b\n1,1,0\n2,0,1\n3,1,Secret\n", MATRIX | {"item_column": 1}, "line 4: a cell is"),
        ("user,a,b\n1,1,0\n2,0,1\n3,1,1,1\n", MATRIX, "line 4: it has 4 cells"),
        (",user,11,12\n0,ann,1,0\n1,ann,0,1\n", MATRIX, 'line 3: the id "ann" is repeated'),
        ("user,a,b,Total\n1,1,1,2\n", MATRIX, "the last column holds totals"),
        ("user,item\nann,Secret\nbo,b\n", ANN, '"user" holds several users'),
        ("user,item\n1,2\n", ANN | {"user_column": 0}, "--user-column. does not apply"),
        ("user,item\n1,2\n", {"user": ""}, "an id is empty"),
        ("user,item\n1,2\n", MATRIX | cells("|"), "does not apply to the matrix layout"),
        ("user,item\n1,\n2,\n3,\n4,a\n", {}, "most rows are bad"),
        ('{"user": [1, 2], "item": ["Secret", "b"]}', {}, "name the columns of a table"),
        ('{"data": [{"user": 1, "item": "Secret"}]}', {}, "nested inside an object"),
        ('{"7": {"Secret": 5}}', {}, "object of objects"),
        ('[{"user": 1, "item": "Secret"}', {}, "not valid JSON"),
        ('{"user": 1, "a": 1, "b": 0}\n{"user": 2, "a": 0, "b": 1}', {}, "a column for each item"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_other_shapes_are_refused_by_name(read, content, options, message):
    with pytest.raises(PrivannError, match=message) as refusal:
        read(content, **options)
    assert "Secret" not in str(refusal.value)
