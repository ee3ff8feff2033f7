"""The order of a file's rows has no noise, so it must tell nothing of the items."""

import json
import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array

from privann import (
    Index,
    NoisyMinHash,
    PrivacyWarning,
    RRBloom,
    Sets,
    Sketches,
    load_sketches,
    read_sets,
    save_sketches,
)
from privann.sets.ids import Ids
from tests.helpers import one_of_each, seeded_sketch

SCHEME = RRBloom(epsilon=0.1, num_bits=64, seed=1)
NOISELESS = RRBloom(epsilon=100, num_bits=256, seed=1)
NUMBERS = [-3, 0, 2, 10, 11, 100, 2**40, 2**62]
MIXED = [7, 12, "ann", "bob", "u2", "u10", "u11", "émile"]


def pairs_by_item(users, seed):
    random = np.random.default_rng(seed)
    pairs = [(user, item) for user in users for item in random.choice(500, 5, replace=False)]
    return pd.DataFrame(sorted(pairs, key=lambda pair: pair[1]), columns=["user", "item"])


def from_file(scheme, pairs):
    pairs.to_csv("pairs.csv", index=False)
    return scheme.sketch(read_sets("pairs.csv"))


def from_frame(scheme, pairs):
    return scheme.sketch(Sets.from_frame(pairs, "user", "item"))


def from_dict(scheme, pairs):
    return scheme.sketch({user: set(rows.item) for user, rows in pairs.groupby("user", sort=False)})


def from_series(scheme, pairs):
    return scheme.sketch(pairs.groupby("user", sort=False).item.agg(set))


def from_matrix(scheme, pairs):
    rows, users = pd.factorize(pairs.user.to_numpy())
    return scheme.sketch(csr_array((np.ones(len(pairs)), (rows, pairs.item))), users)


def as_hdf5(sketches):
    save_sketches(sketches, "out.h5")
    return "out.h5"


def as_reports(sketches):
    save_sketches(sketches, "out.jsonl")
    return "out.jsonl"


def as_index(sketches, size=100):
    index = Index(sketches.scheme)
    for start in range(0, len(sketches), size):
        index.add(sketches[start : start + size])
    index.save("out.h5")
    assert index.ids.tolist() == sketches.ids.tolist()
    return "out.h5"


def as_index_of_single_users(sketches):
    return as_index(sketches, size=1)


def as_pickled_and_joined(sketches):
    index = Index(sketches.scheme)
    index.add(Sketches.concatenate([sketches[:3], pickle.loads(pickle.dumps(sketches[3:]))]))
    pickle.loads(pickle.dumps(index)).save("out.h5")
    return "out.h5"


def written_ids(path, scheme=SCHEME):
    return [str(user) for user in load_sketches(path, scheme).ids]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("users", [NUMBERS, MIXED], ids=["numbers", "mixed"])
@pytest.mark.parametrize(
    "write", [as_hdf5, as_reports, as_index, as_index_of_single_users, as_pickled_and_joined]
)
@pytest.mark.parametrize("sketch", [from_file, from_frame, from_dict, from_series, from_matrix])
def test_other_items_in_another_order_give_the_same_ids_in_the_same_order(sketch, write, users):
    expected = [str(user) for user in users]
    for seed in (1, 2):
        pairs = pairs_by_item(users, seed)
        sketches = sketch(SCHEME, pairs)
        loaded = load_sketches(write(sketches), SCHEME)
        in_memory = [str(user) for user in sketches.ids]
        assert in_memory == [str(user) for user in pairs.user.unique()] != expected
        assert [str(user) for user in loaded.ids] == expected
        assert (loaded.packed == sketches.packed[[in_memory.index(u) for u in expected]]).all()


@pytest.mark.parametrize("write", [as_hdf5, as_reports, as_index])
def test_no_byte_of_a_file_tells_the_order_of_the_input(write):
    pairs = pairs_by_item(MIXED, 1)
    forwards = Path(write(from_frame(NOISELESS, pairs))).read_bytes()
    assert Path(write(from_frame(NOISELESS, pairs[::-1]))).read_bytes() == forwards


@pytest.mark.parametrize("scheme", one_of_each(), ids=repr)
def test_only_the_sketches_of_a_report_file_depend_on_the_sets(scheme):
    def without_sketches(seed):
        lines = Path(as_reports(from_dict(scheme, pairs_by_item(MIXED, seed)))).read_text()
        reports = map(json.loads, lines.splitlines())
        return [report | {"sketch": len(report["sketch"])} for report in reports]

    assert without_sketches(1) == without_sketches(2)


def test_the_commands_write_files_and_shards_by_id(run):
    SCHEME.save("scheme.json")
    for seed in (1, 2):
        pairs_by_item(MIXED, seed).to_csv("pairs.csv", index=False)
        run("sketch scheme.json pairs.csv -o part.jsonl --force")
        run("build part.jsonl --scheme scheme.json -o index.h5 --shards 2 --force")
        shards = written_ids("index-1-of-2.h5") + written_ids("index-2-of-2.h5")
        assert written_ids("part.jsonl") == shards == [str(user) for user in MIXED]


def test_orders_that_are_public_already_are_kept():
    save_sketches(SCHEME.sketch({"y": [1], "z": [2]}), "first.h5")
    save_sketches(SCHEME.sketch([{n} for n in range(12)]), "second.jsonl")
    index = Index.from_files(["first.h5", "second.jsonl"])
    index.add(SCHEME.sketch({"c": [1], "b": [2], "a": [3]}))
    index.remove([0, "b"])
    with pytest.warns(PrivacyWarning, match="spent twice"):
        index.add(SCHEME.sketch({"y": [3]}), replace=True)
    index.save("index.h5")
    assert written_ids("index.h5") == ["y", "z", *map(str, range(1, 12)), "a", "c"]
    loaded = Index.load("index.h5")
    loaded.save("again.h5")
    assert (Index.load("again.h5").knn_graph(3) != loaded.knn_graph(3)).nnz == 0


@pytest.mark.parametrize("write", [as_hdf5, as_index])
def test_a_list_of_ids_states_the_order_and_one_that_is_not_by_id_warns(write):
    with pytest.warns(PrivacyWarning, match="sort_ids=True"):
        assert written_ids(write(SCHEME.sketch([{1}, {2}], ["b", "a"]))) == ["b", "a"]
    with warnings.catch_warnings(action="error"):
        write(SCHEME.sketch([{1}, {2}], ["a", "b"]))
        save_sketches(SCHEME.sketch([{1}, {2}], ["b", "a"]), "sorted.h5", sort_ids=True)
    assert written_ids("sorted.h5") == ["a", "b"]


def test_a_file_whose_order_leaks_can_be_cleaned(run):
    sketches = SCHEME.sketch([{n} for n in range(5)])
    save_sketches(sketches[[3, 0, 4, 1, 2]], "old.h5")
    assert written_ids("old.h5") == list("30412")
    Index.load("old.h5").save("index.h5", sort_ids=True)
    save_sketches(load_sketches("old.h5"), "reports.jsonl", sort_ids=True)
    run("build old.h5 -o shard.h5 --shards 2 --sort-ids")
    run("build old.h5 -o old.h5 --sort-ids --force")
    for paths in (["index.h5"], ["reports.jsonl"], ["old.h5"], sorted(Path().glob("shard-*"))):
        cleaned = Sketches.concatenate([load_sketches(path, SCHEME) for path in paths])
        assert cleaned.ids.tolist() == list(range(5))
        assert (cleaned.packed == sketches.packed).all()


TEXTS = st.text("a\x01\x0201-é😀", min_size=1) | st.sampled_from(["a\0", "a" + "1" * 256])


@settings(max_examples=200)
@given(st.lists(TEXTS), st.sampled_from(["", "u", "u" * 70]), st.lists(st.integers(-99, 99)))
def test_the_order_by_id_is_the_specified_one(texts, prefix, numbers):
    def specified(user):
        if isinstance(user, int):
            return 0, user
        stem, digits = re.fullmatch("(.*?)([0-9]*)", user).groups()
        return 1, stem, len(digits), digits

    ids = Ids.of([*(prefix + text for text in texts), *numbers])
    forms = [ids.form(row) for row in range(len(ids))]
    assert [forms[row] for row in ids.order()] == sorted(forms, key=specified)


def test_the_sign_of_a_zero_tells_nothing():
    scheme = NoisyMinHash(epsilon=4, min_size=1, num_hashes=1, seed=1)
    values = seeded_sketch(scheme, np.arange(2, 100_002)[:, None]).to_numpy()
    assert (values == 0).sum() > 20
    assert not np.signbit(values[values == 0]).any()
