"""Any sequence of changes, saves and searches agrees with a dictionary and brute force."""

import tempfile
import warnings
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from privann import Index, PrivacyWarning, PrivannError, Sketches
from tests.helpers import one_of_each, random_sets, seeded_sketch
from tests.search.brute_force import expected, pairs

IDS = st.sampled_from([*range(9), "3", "007", "a\0b", "é", 2**64])
SEEDS = st.integers(0, 999)


class IndexMachine(RuleBasedStateMachine):
    @initialize(scheme=st.sampled_from(one_of_each()))
    def start(self, scheme):
        self.scheme, self.index, self.model = scheme, Index(scheme), {}

    def stored(self):
        return Sketches.concatenate([self.scheme.sketch([]), *self.model.values()])

    @rule(ids=st.lists(IDS, max_size=5, unique_by=str), replace=st.booleans(), seed=SEEDS)
    def add(self, ids, replace, seed):
        sketches = seeded_sketch(self.scheme, random_sets(len(ids), seed), ids, seed=seed)
        repeats = any(str(user) in self.model for user in ids)
        if repeats and not replace:
            with pytest.raises(PrivannError):
                self.index.add(sketches)
            return
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            self.index.add(sketches, replace)
        assert [w.category for w in caught] == [PrivacyWarning] * repeats
        self.model |= {str(user): sketches[row] for row, user in enumerate(ids)}

    @rule(ids=st.lists(IDS, max_size=2, unique_by=str))
    def remove(self, ids):
        if any(str(user) not in self.model for user in ids):
            with pytest.raises(KeyError):
                self.index.remove(ids)
            return
        self.index.remove(ids)
        for user in ids:
            del self.model[str(user)]

    @rule()
    def save_and_load(self):
        with tempfile.TemporaryDirectory() as folder:
            self.index.save(Path(folder, "index.h5"))
            self.index = Index.load(Path(folder, "index.h5"))

    @rule(k=st.integers(1, 14), engine=st.sampled_from(["faiss", "numba"]), seed=SEEDS)
    def search(self, k, engine, seed):
        queries, stored = seeded_sketch(self.scheme, random_sets(2, seed), seed=seed), self.stored()
        assert pairs(self.index.search(queries, k, engine=engine)) == expected(queries, stored, k)
        found = self.index.search_ids(self.model, k, engine=engine)
        assert pairs(found) == expected(stored, stored, k, own=True)

    @invariant()
    def holds_the_same_users(self):
        assert self.index.ids.tolist() == self.stored().ids.tolist()
        assert all(user in self.index for user in self.model)


TestIndexMachine = IndexMachine.TestCase
TestIndexMachine.settings = settings(max_examples=80, stateful_step_count=30)
