import math
import shlex

import pytest

import privann
from privann import PrivacyWarning, PrivannError, RRBloom, load_scheme
from privann.cli import main
from privann.evaluation import GroundTruth, benchmark, listeners
from privann.schemes.scheme import with_seed
from tests.helpers import overlapping_pairs, seeded_sketch


def by_mechanism(**arguments):
    return {option.scheme.mechanism: option for option in privann.plan(**arguments)}


def test_the_expected_error_is_the_measured_one():
    x, y = overlapping_pairs(4000, 55, 10)  # a similarity of 0.1
    options = by_mechanism(epsilon=6, set_size=55)
    assert list(options) == ["rr", "noisy", "bloom"]
    for option in options.values():
        scheme = with_seed(option.scheme, 1)
        scores = scheme.estimate(seeded_sketch(scheme, x, seed=1), seeded_sketch(scheme, y, seed=2))
        assert scores.std() == pytest.approx(option.error, rel=0.1)


def test_the_command_creates_the_planned_scheme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for option in privann.plan(
        epsilon=2.5, set_size=30, min_size=10, delta=1e-6, protected_items=2
    ):
        with pytest.raises(SystemExit, match="0"):
            main([*shlex.split(option.command)[1:], "--force"])
        assert with_seed(load_scheme("scheme.json"), 1) == with_seed(option.scheme, 1)


def test_each_mechanism_gets_about_the_largest_budget_within_an_advantage():
    options = by_mechanism(max_advantage=0.1, set_size=20)
    assert all(0.09 < option.scheme.guarantee.advantage <= 0.1 for option in options.values())
    assert options["bloom"].scheme.epsilon == pytest.approx(2 * math.atanh(0.1), abs=2e-3)
    capped = by_mechanism(max_advantage=0.9, epsilon=1.5, set_size=20)
    assert {option.scheme.epsilon for option in capped.values()} == {1.5}


def test_it_says_when_a_setting_is_near_chance_with_and_without_a_sample():
    with pytest.warns(PrivacyWarning, match="public or test data"):
        measured = by_mechanism(epsilon=2.5, sample=listeners(600, 20), seed=1)
    for options in (measured, by_mechanism(epsilon=2.5, set_size=20)):
        assert [option.near_chance for option in options.values()] == [True, True, False]
    assert measured["bloom"].recall > 10 * measured["bloom"].chance


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"set_size": 20}, "give a budget"),
        ({"epsilon": 4}, "set_size"),
        ({"epsilon": 4, "set_size": 20, "sample": [[1]]}, "either"),
        ({"max_advantage": 1.5, "set_size": 20}, "max_advantage must be"),
        ({"max_advantage": 1e-9, "set_size": 20}, "raise max_advantage"),
        ({"epsilon": 4, "set_size": 20, "min_size": 30}, "above the typical size"),
    ],
)
def test_an_incomplete_or_impossible_request_is_refused(arguments, message):
    with pytest.raises(PrivannError, match=message):
        privann.plan(**arguments)


@pytest.mark.parametrize("epsilon", [2, 4])
def test_the_chosen_length_is_near_the_best_on_last_fm(data_dir, epsilon):
    sets = privann.read_sets(data_dir / "hetrec-lastfm-2k" / "user_artists.dat", top=20)
    sweep = [RRBloom(epsilon=epsilon, num_bits=bits) for bits in (64, 128, 256, 512, 1024)]
    schemes = [RRBloom(epsilon=epsilon, set_size=20), *sweep]
    chosen, *others = benchmark(GroundTruth(sets[sets.sizes == 20]), schemes, runs=4, seed=1)
    assert chosen.quality.r10.mean >= 0.9 * max(other.quality.r10.mean for other in others)
