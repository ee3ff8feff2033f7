import pytest

from privann import PrivannError


def with_values(*values):
    return "user;item;rating\n" + "".join(f"u;{i};{value}\n" for i, value in enumerate(values))


def test_top_counts_distinct_items_and_breaks_ties_by_file_order(read, same):
    text = "user,item,plays\nu,a,1\nu,d,5\nv,a,0\nu,b,9\nu,b,8\nu,c,5\nu,a,2\n"
    same(read(text, top=2), {"u": ["b", "d"], "v": ["a"]})
    same(read(text, top=2, min_value=6), {"u": ["b"], "v": []})


@pytest.mark.parametrize(
    ("values", "options", "kept"),
    [
        (["1.234", "0.5", "2000"], {}, [2]),
        (["1.234", "0,5", "2000"], {}, [0, 2]),
        (["1,234", "0,5", "2000"], {}, [2]),
        (["1,234", "7", "1,000,000"], {}, [0, 2]),
        (["1.234,5", "999,9", "1 000"], {}, [0, 2]),
        (["1e3", "-2000", "+1000.0"], {}, [0, 2]),
        (["1.234", "7"], {"decimal": ","}, [0]),
        (["1.234", "7"], {"decimal": "."}, []),
    ],
)
def test_the_other_cells_show_the_decimal_mark(read, same, values, options, kept):
    same(read(with_values(*values), min_value=1000, **options), {"u": kept})


@pytest.mark.parametrize("value", ["1.234", "1,234"])
def test_a_mark_that_nothing_explains_is_refused(read, value):
    with pytest.raises(PrivannError, match=rf'line 3: .*"{value}".*--decimal'):
        read(with_values("7", value), top=1)


@pytest.mark.parametrize("value", ["four", "NaN", "inf", "1e999", "1_0", "4,5,6", "0x10", "."])
def test_a_bad_value_is_refused_only_where_values_are_used(read, same, value):
    with pytest.raises(PrivannError, match=f'line 3: the value "{value}" is not a number'):
        read(with_values("4", value), min_value=4)
    same(read(with_values("4", value)), {"u": [0, 1]})
