"""Blocks are split on one thread while the one before is read on another."""

import time
from contextlib import closing

import pytest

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
