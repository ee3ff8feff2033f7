from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from privann.cluster.keeper import placed


def test_shards_are_spread_by_size_and_threads():
    assert placed([10, 10, 30, 10], [None] * 4, {"a": 1, "b": 1}) == ["b", "b", "a", "b"]
    assert Counter(placed([5] * 8, [None] * 8, {"a": 3, "b": 1})) == {"a": 6, "b": 2}


def test_only_the_shards_of_a_lost_worker_move():
    assert placed([5] * 4, ["b", "x", "a", "x"], {"a": 1, "b": 1}) == ["b", "a", "a", "b"]


def test_new_workers_take_their_share_but_a_few_bytes_move_nothing():
    assert Counter(placed([5] * 6, ["a"] * 6, dict.fromkeys("abc", 1))) == dict.fromkeys("abc", 2)
    assert placed([101, 100, 99], ["a", "a", "b"], {"a": 1, "b": 1}) == ["a", "a", "b"]


@given(
    st.lists(st.tuples(st.integers(0, 1000), st.sampled_from([None, *"abcd"])), min_size=1),
    st.dictionaries(st.sampled_from("abcd"), st.integers(1, 8), min_size=1),
)
def test_a_placement_is_even_and_final(shards, threads):
    sizes, homes = zip(*shards, strict=True)
    after = placed(sizes, homes, threads)
    assert placed(sizes, after, threads) == after
    for worker, count in threads.items():
        load = sum(size for size, home in zip(sizes, after, strict=True) if home == worker)
        assert load / count <= sum(sizes) / sum(threads.values()) + 1.5 * max(sizes)
