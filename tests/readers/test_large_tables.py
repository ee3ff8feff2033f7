"""Large tables: blocks that are split ahead on another thread."""

import time
from contextlib import closing

import pytest

from privann import read_sets
from privann.support.threads import one_ahead


def test_blocks_and_an_error_come_in_their_order():
    def blocks():
        yield from range(3)
        raise ValueError("the fourth")

    ahead = one_ahead(blocks())
    assert [next(ahead) for _ in range(3)] == [0, 1, 2]
    with pytest.raises(ValueError, match="the fourth"):
        next(ahead)


def test_nothing_is_still_being_read_after_closing():
    def blocks():
        for number in range(5):
            time.sleep(0.05)
            made.append(number)
            yield number

    made = []
    with closing(one_ahead(blocks())) as ahead:
        next(ahead)
    assert made == [0, 1]


@pytest.mark.parametrize("times", [1, 2])
def test_a_long_table_by_user_and_its_row_of_totals(tmp_path, times):
    lines = [f"user-number-{n // 7},{n}" for n in range(70_000)]
    (tmp_path / "long.csv").write_text("\n".join(["user,item", *lines, *["Total,5"] * times, ""]))
    if times == 1:
        with pytest.raises(ValueError, match=r"line 70002: .*totals"):
            read_sets(tmp_path / "long.csv")
        return
    sets = read_sets(tmp_path / "long.csv")
    assert sets.ids.tolist() == [*(f"user-number-{n}" for n in range(10_000)), "Total"]
    assert sets.sizes.tolist() == [7] * 10_000 + [1]
    assert sets.item_keys.tolist() == [*range(70_000), 5]
