"""Floors on quality. benchmarks/posterior.py and benchmarks/recall.py measure it in full."""

import numpy as np
import pytest

from benchmarks import datasets
from benchmarks.posterior import groups_of_many_sizes
from privann import RRBloom
from privann.evaluation import GroundTruth, benchmark, small_groups


def qualities(sets, scheme, queries=150, least=0.0, **options):
    """Those of the estimate and of the posterior, for each kind of query."""
    truth = GroundTruth(sets, min_similarity=least, max_queries=queries)
    results = benchmark(truth, scheme, rank=("estimate", "posterior"), runs=1, seed=0, **options)
    return [(a.quality, b.quality) for a, b in zip(results[::2], results[1::2], strict=True)]


@pytest.mark.parametrize("epsilon", [1, 2, 4, 8])
@pytest.mark.parametrize("sizes", ["equal", "varied"])
def test_it_does_not_lose_on_small_groups(sizes, epsilon):
    sets = small_groups(216, 30) if sizes == "equal" else groups_of_many_sizes(216)
    scheme = RRBloom(epsilon=epsilon, num_bits=512)
    for plain, posterior in qualities(sets, scheme, 216, query_by=("sketch", "set")):
        # Both measures count all ten results. R@10 counts one, and is too noisy for a single run.
        assert posterior.recall.mean > plain.recall.mean - 0.015
        assert posterior.approx.mean > plain.approx.mean - 0.015


def test_it_wins_clearly_where_users_share_components(crowd):
    [(plain, posterior)] = qualities(crowd[0], RRBloom(epsilon=2, num_bits=256))
    assert posterior.approx.mean > plain.approx.mean + 0.1


def test_scores_are_near_the_truth_and_intervals_mostly_hold_it(index, crowd):
    truth = GroundTruth(crowd[0], min_similarity=0)
    found = list(index.search_ids(truth.query_rows, rank="posterior"))
    ids, scores, stderr = (
        np.array([getattr(a, n) for a in found]) for n in ("ids", "scores", "stderr")
    )
    errors = scores - truth.similarities(ids)
    assert abs(errors.mean()) < 0.05
    assert 0.75 < (np.abs(errors) < 1.96 * stderr).mean() < 0.99


@pytest.mark.usefixtures("data_dir")
def test_lastfm_at_epsilon_2():
    scheme = RRBloom(epsilon=2, num_bits=512)
    [(plain, posterior)] = qualities(datasets.lastfm(), scheme, 400, least=0.1)
    assert plain.r10.mean < 0.2
    assert posterior.r10.mean > 0.3
