import csv
import itertools
import math
import warnings
from pathlib import Path

import numpy as np
import pytest
from dp_accounting.pld import privacy_loss_distribution as pld

from privann import MinHash, NoisyMinHash, PrivacyWarning, PrivannError, RRBloom, RRMinHash
from privann.privacy.accounting import position_change_probability
from privann.privacy.discrete_laplace import DiscreteLaplace
from privann.privacy.guarantee import rounded_up

# Computed independently, for continuous Laplace noise. A δ of 0 stands for one below 1e-12.
with Path(__file__).with_name("calibration.csv").open() as table:
    ROWS = [{name: float(cell) for name, cell in row.items()} for row in csv.DictReader(table)]


def setting(row):
    whole = ("num_hashes", "buckets", "protected_items", "min_size")
    return {**{n: int(row[n]) for n in whole}, "epsilon": row["epsilon"], "delta": row["delta"]}


@pytest.mark.parametrize("row", ROWS)
def test_exact_calibration_matches_the_table_from_the_private_side(row):
    rr, noisy = RRMinHash(**setting(row)), NoisyMinHash(**setting(row))
    expected = row["rr_exact_position_epsilon"]
    assert 0.995 * expected <= rr.position_epsilon <= expected + 0.5e-5
    assert row["noisy_exact_scale"] - 0.5e-4 <= noisy.noise_scale <= 1.01 * row["noisy_exact_scale"]
    assert rr.guarantee.advantage == pytest.approx(row["rr_exact_advantage"], abs=2e-4)
    assert rr.guarantee.worst_case_epsilon == rr.num_hashes * rr.position_epsilon
    for scheme in (rr, noisy):
        assert 0.98 * row["delta"] < scheme.guarantee.delta <= row["delta"]


@pytest.mark.parametrize("row", ROWS)
@pytest.mark.parametrize(
    ("kind", "attribute", "column"),
    [(RRMinHash, "position_epsilon", "position_epsilon"), (NoisyMinHash, "noise_scale", "scale")],
)
def test_paper_calibration_matches_the_table_and_warns_when_short(row, kind, attribute, column):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        scheme = kind(**setting(row), calibration="paper")
    true_delta = row[f"{kind.mechanism}_paper_true_delta"]
    level = row[f"{kind.mechanism}_paper_{column}"]
    assert getattr(scheme, attribute) == pytest.approx(level, abs=0.6e-5)
    assert scheme.guarantee.delta == pytest.approx(true_delta, rel=1e-3, abs=1e-12)
    assert [w.category for w in caught] == [PrivacyWarning] * (true_delta > row["delta"])


def random_setting(seed):
    rng = np.random.default_rng(seed)
    return {
        "epsilon": rng.uniform(0.5, 8),
        "delta": 10 ** rng.uniform(-8, -3),
        "min_size": int(10 ** rng.uniform(0.5, 3)),
        "num_hashes": int(rng.integers(1, 200)),
        "buckets": int(rng.choice([2, 3, 4, 6])),
        "protected_items": int(rng.integers(1, 5)),
    }


def change_probability(s):
    items = s["protected_items"]
    return (1 - 1 / s["buckets"]) * min(1, items / (s["min_size"] + math.ceil(items / 2)))


def assert_agrees(scheme, single):
    """The oracle rounds losses up, so its ε at our δ lies a little above ours."""
    oracle = single.self_compose(scheme.num_hashes, tail_mass_truncation=1e-15)
    promise = scheme.guarantee
    assert oracle.get_delta_for_epsilon(promise.epsilon + 2e-3) <= promise.delta * 1.001 + 1e-13
    assert oracle.get_delta_for_epsilon(promise.epsilon - 2e-3) >= promise.delta
    assert oracle.get_delta_for_epsilon(0) == pytest.approx(promise.advantage, abs=1e-3)


@pytest.mark.parametrize("seed", range(12))
def test_dp_accounting_agrees_on_randomized_response(seed):
    s = random_setting(seed)
    scheme, q = RRMinHash(**s), change_probability(s)
    other = 1 / (math.exp(scheme.position_epsilon) + s["buckets"] - 1)
    keep = 1 - (s["buckets"] - 1) * other

    def outputs(true):
        chances = {out: q * (keep if out == true else other) for out in range(s["buckets"])}
        return {out: math.log(p) for out, p in {**chances, "same": 1 - q}.items()}

    single = pld.from_two_probability_mass_functions(
        outputs(0), outputs(1), value_discretization_interval=scheme.position_epsilon / 2e4
    )
    assert_agrees(scheme, single)


@pytest.mark.parametrize("seed", range(20, 26))
def test_dp_accounting_agrees_on_laplace_noise(seed):
    s = random_setting(seed)
    scheme, q, b = NoisyMinHash(**s), change_probability(s), s["buckets"]
    mixture, weight = pld.identity(value_discretization_interval=1e-3), 1 - q
    for gap in range(1, b):
        chance = q * 2 * (b - gap) / (b * (b - 1))
        part = pld.from_laplace_mechanism(
            scheme.noise_scale, sensitivity=gap, value_discretization_interval=1e-3
        )
        mixture = mixture.compute_mixture(part, weight / (weight + chance))
        weight += chance
    assert_agrees(scheme, mixture)


@pytest.mark.parametrize("epsilon", [0.0, 0.7, 2.5, 6.0])
def test_delta_equals_a_sum_over_every_output(epsilon):
    """The definition itself, on a grid so coarse that continuous noise would give another δ."""
    noise, q, outputs = DiscreteLaplace(1e-4, 3), 0.4, np.arange(-40, 2 * 8192 + 40)
    pairs = [(np.ones(1) * (1 - q), np.zeros(1))]
    for a, b in itertools.permutations(range(3), 2):
        here, there = (-noise.rate * np.abs(outputs - symbol * 8192) for symbol in (a, b))
        chances = np.exp(here) / np.exp(here).sum()
        pairs.append((q / 6 * chances[chances > 1e-18], (here - there)[chances > 1e-18]))
    chance, loss = map(np.concatenate, zip(*pairs, strict=True))
    scaled = epsilon * 5000
    excess = np.maximum(loss[:, None] + loss - scaled, 0)
    expected = (np.outer(chance, chance) * -np.expm1(-excess)).sum()
    assert noise.loss().with_probability(q).delta(scaled, 2) == pytest.approx(expected, rel=1e-6)


def test_tiny_deltas_keep_their_relative_precision():
    scheme = RRMinHash(epsilon=3, delta=1e-40, min_size=5, num_hashes=150)
    q, level = change_probability(vars(scheme)), scheme.position_epsilon
    keep, total = 1 / (1 + math.exp(-level)), np.ones(1)
    for _ in range(150):
        total = np.convolve(total, [q * (1 - keep), 1 - q, q * keep])
    excess = np.maximum(level * np.arange(-150, 151) - 3, 0)
    assert scheme.guarantee.delta == pytest.approx((total * -np.expm1(-excess)).sum(), rel=1e-5)
    assert 0.9e-40 < scheme.guarantee.delta <= 1e-40


@pytest.mark.parametrize(("size", "items"), [(1, 1), (1, 3), (2, 2), (3, 3), (4, 1), (2, 9)])
def test_the_change_probability_is_that_of_the_worst_neighbours(size, items):
    worst = max(
        (only_x + only_y) / (shared + only_x + only_y)
        for shared, only_x, only_y in itertools.product(range(12), repeat=3)
        if only_x + only_y <= items and shared + min(only_x, only_y) >= size
    )
    assert position_change_probability(4, items, size) == pytest.approx(0.75 * worst)


def test_bloom_is_pure_and_its_advantage_has_a_closed_form():
    promise = RRBloom(epsilon=4, num_bits=512).guarantee
    assert (promise.epsilon, promise.delta, promise.worst_case_epsilon) == (4, 0, 4)
    assert promise.advantage == pytest.approx(math.tanh(2))
    three = RRBloom(epsilon=3, num_bits=512, protected_items=3)
    f = 1 / (1 + math.e)
    assert f <= three.flip_probability < f + 1e-9
    majority_wrong = f**3 + 3 * f**2 * (1 - f)
    assert three.guarantee.advantage == pytest.approx(1 - 2 * majority_wrong)


def test_minhash_says_that_it_is_not_private():
    scheme = MinHash(num_hashes=8)
    assert not scheme.private
    assert (scheme.guarantee.epsilon, scheme.guarantee.advantage) == (math.inf, 1)
    assert "not private" in str(scheme.guarantee)


MAKERS = [
    lambda epsilon: RRMinHash(epsilon=epsilon, min_size=3, num_hashes=16),
    lambda epsilon: RRMinHash(epsilon=epsilon, min_size=3, num_hashes=16, buckets=256),
    lambda epsilon: RRMinHash(epsilon=epsilon, min_size=3, num_hashes=16, calibration="paper"),
    lambda epsilon: NoisyMinHash(epsilon=epsilon, min_size=3, num_hashes=16),
    lambda epsilon: NoisyMinHash(epsilon=epsilon, min_size=3, num_hashes=16, calibration="paper"),
    lambda epsilon: RRBloom(epsilon=epsilon, num_bits=16),
]


@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize("epsilon", [0, -1, math.nan, math.inf, "4", True, None, 10**400])
def test_an_impossible_epsilon_is_refused(make, epsilon):
    with pytest.raises(PrivannError, match="epsilon must be"):
        make(epsilon)


@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize("epsilon", [1e-300, 1e-7, 1000])
def test_an_extreme_epsilon_gives_a_right_result_or_a_refusal(make, epsilon):
    try:
        scheme = make(epsilon)
    except PrivannError as error:
        message = str(error)
    else:
        sketches = scheme.sketch([[1, 2, 3], [2, 3, 4]])
        assert np.isfinite(scheme.estimate(sketches[:1], sketches[1:])).all()
        assert 0 <= scheme.guarantee.delta <= 1e-4
        assert 0 < scheme.guarantee.advantage <= 1
        return
    assert epsilon < 1
    assert "raise epsilon" in message


def test_figures_for_people_are_rounded_up():
    assert [rounded_up(x) for x in (0.12301, 9.9801e-5, 4.0, 0.0)] == [
        "0.124",
        "9.99e-05",
        "4",
        "0",
    ]
