"""The kernels against the model as docs/posterior.md states it, and the parts that are learned."""

import numpy as np
import pytest
from scipy.special import softmax

from privann import RRBloom, RRMinHash
from privann.evaluation import listeners, small_groups
from privann.schemes.scheme import hash_queries
from privann.search.posterior.copula import Copula
from privann.search.posterior.mixtures import Ensemble
from privann.search.posterior.sizes import fit_densities


def chances(arrays, bits, flip):
    """π for one sketch, with each bit really left out in turn."""
    density = arrays["fills"][bits.sum()] if flip else bits.mean()
    scale, profiles = density / (1 - density), arrays["profiles"].astype(float)

    def set_and_seen(scale):
        true = scale * profiles / (1 + scale * profiles)
        one = flip + (1 - 2 * flip) * true
        return true, np.where(bits, one, 1 - one)

    true, seen = set_and_seen(scale)
    on_ladder = set_and_seen(1.5 ** np.rint(np.log(scale) / np.log(1.5)))[1]
    whole = np.log(arrays["taste_weights"]) + np.log(on_ladder).sum(axis=2)
    whole[whole < whole.max(axis=1, keepdims=True) - 4.5] = -np.inf
    shares = softmax(whole[:, :, None] - np.log(seen), axis=1)
    return np.clip((shares * true).sum(axis=1).mean(axis=0), 1e-6, 1 - 1e-4)


def joint_posterior(arrays, x_bits, x_flip, y_bits, y_flip):
    """P(true bits are a, b | both sketches) as 2 × 2 × bits, and each side's expected count."""
    sides, counts = [], []
    for bits, flip in ((x_bits, x_flip), (y_bits, y_flip)):
        chance = chances(arrays, bits, flip)
        prior, seen = np.array([1 - chance, chance]), np.where([1 - bits, bits], 1 - flip, flip)
        sides.append((prior, seen))
        counts.append((prior[1] * seen[1] / (prior * seen).sum(axis=0)).sum())
    (x, x_seen), (y, y_seen) = sides
    both = np.minimum(x[1], y[1])
    coupled = np.array([[1 - x[1] - y[1] + both, y[1] - both], [x[1] - both, both]])
    strengths = arrays["kin_strengths"].astype(float)[:, None, None, None]
    joint = (strengths * coupled + (1 - strengths) * x[:, None] * y) * x_seen[:, None] * y_seen
    evidence = joint.sum(axis=(1, 2), keepdims=True)
    shares = softmax(np.log(arrays["kin_weights"]) + np.log(evidence).sum(axis=(1, 2, 3)))
    return np.tensordot(shares, joint / evidence, 1), counts


@pytest.mark.parametrize("own_set", [False, True])
def test_bloom_scores_follow_from_the_stored_arrays(index, crowd, own_set):
    sets, sketches = crowd
    arrays, flip, bits = (
        index._rows._prior.prior.to_arrays(),
        index.scheme.flip_probability,
        sketches.to_numpy(),
    )
    assert min(arrays["taste_weights"].shape) > 1
    if own_set:
        found = index.search_sets(sets[:1], k=400, rank="posterior")[0]
        query = hash_queries(index.scheme, sets[:1], 1).to_numpy()[0], 0.0
    else:
        found, query = index.search_ids([0], k=400, rank="posterior")[0], (bits[0], flip)
    for place in (0, 1, 5, 50, 398):
        joint, (x, y) = joint_posterior(arrays, *query, bits[found.ids[place]], flip)
        union = x + y - min(joint[1, 1].sum(), x, y)
        x, y, union = -200 * np.log(1 - np.array([x, y, union]) / 200)
        assert found.scores[place] == pytest.approx((x + y - union) / union, abs=1e-4)


def test_minhash_scores_follow_from_the_stored_arrays(sketched, fitted):
    # Longer than one run of the pair kernel, and no whole number of words.
    scheme = RRMinHash(epsilon=20, min_size=100, num_hashes=1100, seed=1)
    sketches = sketched(scheme, listeners(30, 100))
    index, bits = fitted(sketches), sketches.to_numpy()
    flip = 1 / (1 + np.exp(scheme.position_epsilon))
    found = index.search_ids([0], k=29, rank="posterior")[0]
    for user, score in zip(found.ids[::7], found.scores[::7], strict=True):
        joint, _ = joint_posterior(
            index._rows._prior.prior.to_arrays(), bits[0], flip, bits[user], flip
        )
        assert score == pytest.approx(2 * np.trace(joint).mean() - 1, abs=1e-4)


def test_sketches_reveal_the_sizes_that_sets_have():
    random, flip = np.random.default_rng(0), 0.12

    def errors(counts):
        ones = random.binomial(counts, 1 - flip) + random.binomial(512 - counts, flip)
        plain = (ones - 512 * flip) / (1 - 2 * flip)
        return [
            (guess - counts).std() for guess in (512 * fit_densities(ones, 512, flip)[ones], plain)
        ]

    for counts in (np.full(2000, 20), np.repeat([20, 150], 1000)):
        learned, plain = errors(counts)
        assert learned < plain / 4
    learned, plain = errors(random.integers(5, 300, 2000))
    assert learned < 1.05 * plain


def test_no_components_are_found_among_strangers(sketched, fitted):
    sketches = sketched(
        RRBloom(epsilon=3, num_bits=128, seed=1), small_groups(200, 20, group_size=1)
    )
    assert fitted(sketches)._rows._prior.prior.to_arrays()["taste_weights"].shape == (1, 1)


@pytest.mark.parametrize("group_size", [1, 5, 20])
def test_the_share_of_dependent_pairs_is_learned(sketched, group_size):
    scheme = RRBloom(epsilon=3, num_bits=512, seed=1)
    sketches = sketched(scheme, small_groups(200, 30, group_size=group_size))
    densities, ones = np.full(513, 30 / 512, np.float32), np.ones((1, 1, 512), np.float32)
    flat = Ensemble(densities, ones, ones[:, :, 0].copy())
    copula = Copula.fit(flat, sketches.packed, scheme.flip_probability, 10**6)
    # The true strength, about 0.5, lies between two of the model's, so the match is rough.
    assert copula.weights[1:].sum() == pytest.approx((group_size - 1) / 199, rel=0.4, abs=1e-3)
