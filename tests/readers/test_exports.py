"""Files as other programs write them: each gives its true sets, or a refusal that names it."""

import json

import pytest

from privann import PrivannError

SETS = {7: [11, 12, 13], 8: [12, 14], 9: [11]}
LINES = {"layout": "lines"}
BASKETS = {"layout": "baskets"}


def pairs(header, sets=SETS, mark=","):
    return header + "".join(f"{user}{mark}{item}\n" for user in sets for item in sets[user])


def joined(write):
    return "member\thistory\n" + "".join(f"{user}\t{write(SETS[user])}\n" for user in SETS)


@pytest.mark.parametrize("header", ["author,paper", "actor,movie", "authorid,paperid", "n1,n2"])
def test_tables_of_links_are_read_with_a_warning(read, same, header):
    sets = read(pairs(f"{header}\n"))
    same(sets, SETS)
    assert "is a guess" in sets.id_warning


@pytest.mark.parametrize("header", ["author_id,paper_id", "source,target", "doc_id,term"])
def test_names_of_keys_and_edges_are_a_header_above_words(read, same, header):
    sets = {"ann": ["kale", "rye"], "bo": ["figs"]}
    same(read(pairs(f"{header}\n", sets)), sets)


@pytest.mark.parametrize("header", ["Set,Card", "Device,Book"])
def test_labels_that_look_like_codes_are_a_guess(read, header):
    assert "is a guess" in read(f"{header}\nM21,a\nM21,b\nM20,c\n").id_warning


@pytest.mark.parametrize(
    ("mark", "separator"),
    [(" / ", "/"), ("+", "+"), ("::", "::"), ("、", "、"), ("\x02", "ctrl-b")],
)
def test_rare_marks_in_lists_are_found(read, same, mark, separator):
    content = joined(lambda items: mark.join(map(str, items)))
    with pytest.raises(PrivannError) as refusal:
        read(content)
    assert f'item_separator="{separator}"' in str(refusal.value)
    same(read(content, item_separator=separator), SETS)


@pytest.mark.parametrize(
    "form", ["WrappedArray({})", "List({})", "ARRAY[{}]", "array([{}], dtype=int32)"]
)
def test_the_word_before_a_list_is_no_part_of_an_item(read, same, form):
    same(read(joined(lambda items: form.format(str(items)[1:-1])), item_separator=","), SETS)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        (pairs("", mark="\x01"), {}, SETS),
        (pairs("", mark="\x01"), {"separator": "ctrl-a"}, SETS),
        (
            "1 http://a.org?x=1;y=2\n1 b.org?x=1;y=3\n",
            {},
            {1: ["http://a.org?x=1;y=2", "b.org?x=1;y=3"]},
        ),
        ("guest,kale\nann,kale,rye\n", LINES, {"guest": ["kale"], "ann": ["kale", "rye"]}),
        ("0,1,2\n5,6,7.0\n8,9,\n", BASKETS, [[5, 6, 7], [8, 9]]),
        ("7: 1, 2\n8: 2\n", LINES | {"separator": ":", "item_separator": ","}, {7: [1, 2], 8: [2]}),
        ("user,a,b\n1,Checked,Unchecked\n2,nein,ja\n", {"layout": "matrix"}, {1: ["a"], 2: ["b"]}),
        ("user,a,b\n1,1,-1\n2,-1,1\n", {"layout": "matrix", "min_value": 1}, {1: ["a"], 2: ["b"]}),
        (
            "user,item\n7,\"array(['a',\n    'b'],\n dtype=object)\"\n",
            {"item_separator": ","},
            {7: ["a", "b"]},
        ),
        ("user,item\n1,a/b\n2,c/d/e\n3,f/g\n", {}, {1: ["a/b"], 2: ["c/d/e"], 3: ["f/g"]}),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_the_right_sets(read, same, content, options, expected):
    same(read(content, **options), expected)


REVIEWS = [{"id": n, "user_id": 7, "movie_id": n + 10, "tags": ["Secret"]} for n in range(3)]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("items\nSecret,b\nSecret,c\n", {}, "names only items.*--layout baskets"),
        ("Author,Title\n1,Secret\n1,b\n2,b\n", {}, "nothing shows"),
        (
            "Track URI,Track Name,Artist Name(s),Added By\nt:1,Secret,A B,u\nt:2,b,A C,u\n",
            {},
            r"\(--user\)",
        ),
        ("id1,id2\nann,Secret\nann,b\n", {}, "may be a header"),
        ("who,a,b\nann,Secret,c\nbo,c\n", LINES, "may be a header"),
        ("a, b\tSecret, The\nc, d\te\nf, g\n", BASKETS, "by comma or by tab"),
        ("2024-01-01,Secret,b\n2024-01-02,c\n", BASKETS, "holds dates.*--item-column 1"),
        ("7: Secret, b\n8: c, d\n", LINES, "an id and a colon.*--separator :"),
        ("__label__1 Secret b\n__label__2 c\n", BASKETS, "fastText"),
        ("1 |f Secret b\n-1 |f c\n", {}, "Vowpal Wabbit"),
        ("1,3:1,7:1\n0,2:1\n", BASKETS, "LIBSVM"),
        ("user,a,b,c,d\n1,on,off,on,off\n2,off,off,on,on\n", LINES, "a column for each item"),
        ("user,a,b\n1,1,-1\n2,-1,1\n", {"layout": "matrix"}, "every user would have every item"),
        ("user,item\n7,Secret:4|b:1\n", {"item_separator": "|"}, "weights after a colon"),
        ("user;item\n7;{'Secret': 4, 'b': 1}\n", {"item_separator": ","}, "keys with values"),
        (
            "user;item\n7;[('Secret', 4), ('b', 1)]\n",
            {"item_separator": ","},
            "lists within a list",
        ),
        ('{"7": "Secret|b", "8": "c"}', {"item_separator": "|"}, "object of single values"),
        (json.dumps(REVIEWS), {}, "not clear which column holds the item"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_other_shapes_are_refused_by_name(read, content, options, message):
    with pytest.raises(PrivannError, match=message) as refusal:
        read(content, **options)
    assert "Secret" not in str(refusal.value)
