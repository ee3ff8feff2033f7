"""RRBloom beside three other ε-locally private sketches, each at its best length.

    PRIVANN_DATA=data python -m benchmarks.rivals

benchmarks/rival_sketches.py has their definitions and privacy arguments.
"""

import argparse
import copy
from typing import Any

import numpy as np

from benchmarks.recall import cases, swept_lengths
from benchmarks.reporting import Checks, advantage_text, print_table, run_parts, short
from benchmarks.rival_sketches import FlippedParity, OnePermutation, Random, Rival, SparseProjection
from privann import RRBloom
from privann.evaluation import GroundTruth, Quality, benchmark
from privann.evaluation.attacks import GUESSES
from privann.evaluation.measures import answer_depth, measured, quality_of_runs
from privann.evaluation.report import with_margin

EPSILONS = (2, 4)

VARIANTS: dict[str, tuple[type[Rival], str, tuple[Any, ...]]] = {
    "DP-OPH-rand": (OnePermutation, "buckets", (2, 4, 8, 16, 32)),
    "Sparse projection, Laplace noise": (SparseProjection, "cosine", (False, True)),
    "Flipped parity sketch": (FlippedParity, "cosine", (False, True)),
}


def quality_of(rival: Rival, truth: GroundTruth, runs: int, random: Random) -> Quality:
    """As ``benchmark`` measures a scheme: indexed users ask with their own noisy sketch."""
    values, depth = [], min(answer_depth(truth) + 1, len(truth.sets))
    for _ in range(runs):
        sketches = rival.perturbed(rival.hashed(truth.incidence, random), random)
        order = random.permutation(len(sketches))  # so that ties fall at random
        losses = -rival.scores(sketches[truth.query_rows], sketches[order])
        best = np.argpartition(losses, depth - 1, axis=1)[:, :depth]
        ranks = np.lexsort((best, np.take_along_axis(losses, best, axis=1)))
        values.append(measured(truth, order[np.take_along_axis(best, ranks, axis=1)]))
    return quality_of_runs(values)


def exposure_of(rival: Rival, truth: GroundTruth, random: Random) -> float:
    """One run of the attack of ``evaluation.exposure``: Bayes' rule, on the item's position."""
    order = random.permutation(len(truth.sets))
    known, targets = (truth.incidence[half] for half in np.array_split(order, 2))
    shares = (known.sum(axis=0) + 0.1) / (known.shape[0] + 0.2)
    hashes = rival.hashes(len(shares), copy.deepcopy(random))
    seen = rival.perturbed(rival.hashed(targets, random), random)
    posteriors = np.empty(targets.shape)
    by_place = np.argsort(hashes.places)
    for position in np.unique(hashes.bins):
        items = by_place[hashes.bins[by_place] == position]
        if_held, in_all = _final_states(rival, shares[items], hashes.values[items])
        likelihoods = rival.likelihoods(seen[:, position, None])
        posteriors[:, items] = shares[items] * (likelihoods @ if_held) / (likelihoods @ in_all)
    guesses = np.argpartition(posteriors, -GUESSES, axis=1)[:, -GUESSES:]
    return float(targets[np.arange(len(guesses))[:, None], guesses].mean())


def _final_states(rival: Rival, shares: np.ndarray, values: np.ndarray) -> tuple[Any, Any]:
    """The distribution of a position's state, as columns: given each of its items, and in all."""
    stay = np.eye(len(rival.states))
    moves = [stay[np.searchsorted(rival.states, rival.after(value))] for value in values]
    steps = [share * move + (1 - share) * stay for share, move in zip(shares, moves, strict=True)]
    before = [1.0 * (rival.states == rival.empty)]
    for step in steps:
        before.append(before[-1] @ step)
    if_held, later = np.empty((len(stay), len(steps))), stay
    for item in reversed(range(len(steps))):
        if_held[:, item] = before[item] @ moves[item] @ later
        later = steps[item] @ later
    return if_held, before[-1][:, None]


def compare(options: argparse.Namespace) -> Checks:
    """Settings are chosen on some seeds and measured on others, so that luck is not reported."""
    random = np.random.default_rng(options.seed)
    attacker = np.random.default_rng(options.seed + 1)
    trial_runs = max(2, options.runs // 3)
    for case in cases():
        truth, lengths = case.truth, swept_lengths(case.set_size)
        rows = []
        for epsilon in EPSILONS:
            blooms = [RRBloom(epsilon=epsilon, num_bits=length) for length in lengths]
            trials = benchmark(
                truth,
                blooms,
                runs=trial_runs,
                seed=options.seed + 1,
                threads=options.threads,
                exposure=False,
            )
            bloom: Any = max(trials, key=lambda trial: trial.quality.r10.mean).scheme
            (result,) = benchmark(
                truth, bloom, runs=options.runs, seed=options.seed, threads=options.threads
            )
            figures = _figures(bloom.guarantee.advantage, result.exposure.mean, result.quality)
            rows.append([epsilon, "RRBloom", f"{bloom.num_bits:,}", *figures])
            for name, (kind, keyword, values) in VARIANTS.items():
                rivals = [
                    kind(epsilon, length, **{keyword: value})
                    for length in lengths[::2]
                    for value in values
                ]
                best = max(rivals, key=lambda r: quality_of(r, truth, trial_runs, random).r10.mean)
                quality = quality_of(best, truth, options.runs, random)
                exposure = np.mean([exposure_of(best, truth, attacker) for _ in range(trial_runs)])
                setting = f"{best.length:,}, {keyword}={getattr(best, keyword)}"
                rows.append([epsilon, name, setting, *_figures(best.advantage, exposure, quality)])
        print_table(
            f"Rivals on {case.name} (lengths {lengths[0]} to {lengths[-1]:,}, {options.runs} runs)",
            ["ε", "Sketch", "Best length", "Advantage", "Exposure", "R@10", "Approx"],
            rows,
        )
    return {}


def _figures(advantage: float, exposure: float, quality: Quality) -> list[str]:
    recall = with_margin(quality.r10)
    return [advantage_text(advantage), short(exposure), recall, short(quality.approx.mean)]


if __name__ == "__main__":
    run_parts(__doc__, {"compare": compare}, runs=12)
