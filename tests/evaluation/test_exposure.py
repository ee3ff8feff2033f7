"""Exposure, against Bayes' rule by enumeration and against attacks whose outcome is known."""

import dataclasses
import itertools

import numpy as np
import pytest

import privann
from privann import MinHash, NoisyMinHash, PrivannError, RRBloom, RRMinHash
from privann.evaluation import attacks, exposing, exposure, listeners
from privann.privacy.source import NoiseSource
from privann.schemes.rr_bloom import RRBloomMechanism
from privann.schemes.scheme import mechanism_of, with_seed, wrapped
from privann.sets.convert import as_sets


@pytest.fixture(scope="module")
def sets():
    return listeners(400, 20)


def odds_by_enumeration(mechanism, shares, seen, by_position):
    """Each item's posterior odds, summed over every set that the items can form."""
    held = np.array(list(itertools.product([False, True], repeat=len(shares))))
    every_set = as_sets([np.flatnonzero(row).tolist() for row in held])
    symbols = mechanism.hasher()(every_set, slice(0, len(held)))
    likelihoods = np.exp(mechanism.log_likelihood(symbols, np.tile(seen, (len(held), 1))))
    if not by_position:
        likelihoods = likelihoods.prod(axis=1, keepdims=True)
    weighted = np.where(held, shares, 1 - shares).prod(axis=1)[:, None] * likelihoods
    prior = shares / (1 - shares)
    return prior * ((held.T @ weighted) / (~held.T @ weighted) / prior[:, None]).prod(axis=1)


@pytest.mark.parametrize(
    "scheme",
    [
        RRBloom(epsilon=1.5, num_bits=5, seed=1),
        RRMinHash(epsilon=8, min_size=3, num_hashes=4, seed=1),
        RRMinHash(epsilon=8, min_size=3, num_hashes=4, buckets=5, seed=2),
        NoisyMinHash(epsilon=8, min_size=3, num_hashes=4, buckets=3, seed=3),
    ],
    ids=repr,
)
def test_the_guesses_are_those_of_bayes_rule(scheme, monkeypatch):
    monkeypatch.setattr(attacks, "GUESSES", 4)
    mechanism, random = mechanism_of(scheme), np.random.default_rng(0)
    shares = np.linspace(0.62, 0.42, 12)
    users = as_sets([np.flatnonzero(random.random(12) < shares).tolist() for _ in range(20)])
    seen = mechanism.perturb(mechanism.hasher()(users, slice(0, 20)), NoiseSource.insecure(0, 0))
    catalogue = attacks.Catalogue(np.arange(12), shares, unlisted=0)
    guesses = attacks.attack_on(mechanism, users)(catalogue, seen)
    assert len({frozenset(row) for row in guesses.tolist()}) > 3
    for row, values in zip(guesses, seen, strict=True):
        odds = odds_by_enumeration(mechanism, shares, values, scheme.mechanism != "bloom")
        assert np.sort(odds[row]) == pytest.approx(np.sort(odds)[-4:], rel=0.01)


@pytest.mark.parametrize(
    "scheme",
    [RRBloom(epsilon=20, num_bits=65536, seed=0), MinHash(num_hashes=64, buckets=256, seed=0)],
)
def test_a_sketch_without_noise_or_collisions_gives_all_away(sets, scheme):
    assert exposure(sets[:60], scheme, seed=0).precision > 0.98


@pytest.mark.parametrize(
    "scheme",
    [RRBloom(epsilon=0.001, num_bits=64), RRMinHash(epsilon=0.01, min_size=20, num_hashes=8)],
)
def test_noise_alone_gives_the_baseline(sets, scheme):
    found = exposure(sets, with_seed(scheme, 0), seed=0)
    assert found.precision == pytest.approx(found.baseline, abs=0.01)


def test_the_baseline_is_the_share_of_the_ten_most_popular_items():
    sets = [[*range(4), *range(10 * user, 10 * user + 8)] for user in range(1, 41)]
    assert exposure(sets, RRBloom(epsilon=1, num_bits=8), seed=0).baseline == 0.4


@pytest.mark.parametrize("scheme", [RRBloom(epsilon=3, num_bits=128), MinHash(num_hashes=40)])
def test_leaving_rare_items_out_of_the_guesses_costs_little(sets, scheme):
    def precision(effort):
        random = np.random.default_rng(0)
        split = exposing.Split(sets, random, effort)
        return split.exposure(mechanism_of(with_seed(scheme, 0)), random).precision

    assert precision(exposing.Effort(items=400)) == pytest.approx(
        precision(exposing.FULL), abs=0.02
    )


class TwoBitsAnItem(RRBloomMechanism):
    def hasher(self):
        first = super().hasher()
        second = dataclasses.replace(self, seed=self.seed + 1)
        return lambda sets, rows: first(sets, rows) | RRBloomMechanism.hasher(second)(sets, rows)


class Parities(RRBloomMechanism):
    def hasher(self):
        def parities(sets, rows):
            each = np.split(sets.item_keys, sets.offsets[1:-1])[rows]
            counts = [np.bincount(keys % self.num_bits, minlength=self.num_bits) for keys in each]
            return (np.array(counts) % 2).astype(np.uint8)

        return parities


@pytest.mark.parametrize("kind", [TwoBitsAnItem, Parities])
def test_other_hashing_gets_no_figure(sets, kind):
    scheme = wrapped(RRBloom, kind(epsilon=4, num_bits=64, seed=0))
    with pytest.raises(PrivannError, match="no attack is known"):
        exposure(sets, scheme)


def test_sets_that_cannot_be_sketched_are_left_out(sets):
    scheme = RRMinHash(epsilon=4, min_size=3, num_hashes=8)
    with pytest.warns(UserWarning, match="leaves out 1 of 3"):
        assert exposure([[1, 2, 3], [1], [1, 2, 3]], scheme).precision == 1
    with pytest.raises(PrivannError, match="at least 2 sets of 3 items"):
        exposure([[1, 2, 3], [1]], scheme)


@pytest.mark.parametrize(
    ("scheme", "expected"),
    [
        (RRMinHash(epsilon=8, min_size=20, num_hashes=20), 0.19),
        (RRBloom(epsilon=2, num_bits=512), 0.36),
        (RRBloom(epsilon=4, num_bits=128), 0.38),
        (RRBloom(epsilon=8, num_bits=5824), 0.87),
    ],
)
def test_last_fm(data_dir, scheme, expected):
    sets = privann.read_sets(data_dir / "hetrec-lastfm-2k/user_artists.dat", top=20)
    runs = [exposure(sets[sets.sizes == 20], with_seed(scheme, n), seed=n) for n in range(4)]
    assert np.mean([run.precision for run in runs]) == pytest.approx(expected, abs=0.03)
    assert np.mean([run.baseline for run in runs]) == pytest.approx(0.16, abs=0.01)
