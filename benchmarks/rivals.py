"""Three other ε-locally private sketches for Jaccard search, each at its best length.

    PRIVANN_DATA=data python -m benchmarks.rivals

They are simulations in NumPy, with ideal random hashes and a generator that is not secure, written
from the descriptions in their abstracts. The estimators are ours. Neighbours differ by one added or
removed item, and every set size is covered, as for RRBloom. An advantage is the best attacker's,
for the worst pair of neighbours and a random seed.
"""

import argparse
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from benchmarks.recall import cases, swept_lengths
from benchmarks.reporting import Checks, advantage_text, print_table, run_parts, short
from privann import RRBloom
from privann.evaluation import GroundTruth, Quality, benchmark
from privann.evaluation.measures import answer_depth, measured, quality_of_runs
from privann.evaluation.report import with_margin

EPSILONS = (2, 4)
Random = np.random.Generator


@dataclass(frozen=True)
class Rival(ABC):
    epsilon: float
    length: int

    @property
    @abstractmethod
    def advantage(self) -> float: ...

    @abstractmethod
    def hashed(self, users: csr_array, random: Random) -> np.ndarray:
        """The sketches before noise, for a users × items matrix of ones."""

    @abstractmethod
    def perturbed(self, hashed: np.ndarray, random: Random) -> np.ndarray: ...

    @abstractmethod
    def scores(self, queries: np.ndarray, stored: np.ndarray) -> np.ndarray:
        """Higher for more similar sets."""

    def _bin_sums(self, users: csr_array, weights: np.ndarray, random: Random) -> np.ndarray:
        """Each item adds its weight to one random position."""
        items = np.arange(users.shape[1])
        bins = random.integers(self.length, size=len(items))
        return (users @ csr_array((weights, (items, bins)), (len(items), self.length))).toarray()


@dataclass(frozen=True)
class OnePermutation(Rival):
    """DP-OPH-rand (Li and Li, arXiv 2306.07674).

    Items are split into K bins. A bin reports a B-valued hash of its first item through randomised
    response with the whole ε, and an empty bin reports a uniform symbol.

    Privacy: an item lies in one bin. Whatever that bin holds, each symbol has a probability between
    r = 1 / (e^ε + B − 1) and p = e^ε·r, as the uniform 1/B has too. So no ratio exceeds e^ε.
    """

    buckets: int = 2

    @property
    def keep(self) -> float:
        return 1 / (1 + (self.buckets - 1) * math.exp(-self.epsilon))

    @property
    def advantage(self) -> float:
        # Filling an empty bin gives p − 1/B. So does a new first item, on average over the seed.
        return self.keep - 1 / self.buckets

    def hashed(self, users: csr_array, random: Random) -> np.ndarray:
        count, (rows, items) = users.shape[1], users.nonzero()
        bins, places = random.integers(self.length, size=count), random.permutation(count)
        first = np.full((users.shape[0], self.length), count)
        np.minimum.at(first, (rows, bins[items]), places[items])
        return np.append(random.integers(self.buckets, size=count), -1)[first]

    def perturbed(self, hashed: np.ndarray, random: Random) -> np.ndarray:
        signal = (self.buckets * self.keep - 1) / (self.buckets - 1)
        truthful = (hashed >= 0) & (random.random(hashed.shape) < signal)
        return np.where(truthful, hashed, random.integers(self.buckets, size=hashed.shape))

    def scores(self, queries: np.ndarray, stored: np.ndarray) -> np.ndarray:
        """The number of bins that agree."""
        return sum(_dots(queries == symbol, stored == symbol) for symbol in range(self.buckets))


@dataclass(frozen=True)
class SparseProjection(Rival):
    """A sparse random projection with Laplace noise.

    It follows Kenthapadi, Korolova, Mironov and Mishra (arXiv 1204.2606), with Laplace noise for
    their Gaussian, as in arXiv 2203.11561. Each item adds ±1 to one of K coordinates: spreading it
    over s of them would take √s times the noise.

    Privacy: an item moves the projection by 1 in the L1 norm, and the noise has the scale 1/ε.
    """

    cosine: bool = False  # steadier than Jaccard where the noise swamps the sizes

    @property
    def advantage(self) -> float:
        return -math.expm1(-self.epsilon / 2)

    def hashed(self, users: csr_array, random: Random) -> np.ndarray:
        return self._bin_sums(users, random.choice([-1, 1], users.shape[1]), random)

    def perturbed(self, hashed: np.ndarray, random: Random) -> np.ndarray:
        return hashed + random.laplace(0, 1 / self.epsilon, hashed.shape)

    def scores(self, queries: np.ndarray, stored: np.ndarray) -> np.ndarray:
        """An inner product estimates the intersection, and a squared norm the size plus noise."""
        shared, x, y = _dots(queries, stored), (queries**2).sum(1)[:, None], (stored**2).sum(1)
        if self.cosine:
            return shared / np.sqrt(x * y)
        union = x + y - shared - 4 * self.length / self.epsilon**2
        return shared / np.maximum(union, 1)


@dataclass(frozen=True)
class FlippedParity(Rival):
    """One level of the linear sketch of Pagh and Stausholm (arXiv 2001.11932).

    Each of K bits is the parity of the items that hash to it, flipped with f = 1 / (1 + e^ε).

    Privacy: an item changes one bit, and (1 − f) / f = e^ε.
    """

    cosine: bool = False

    @property
    def advantage(self) -> float:
        return math.tanh(self.epsilon / 2)  # 1 − 2f

    def hashed(self, users: csr_array, random: Random) -> np.ndarray:
        return self._bin_sums(users, np.ones(users.shape[1], int), random) % 2

    def perturbed(self, hashed: np.ndarray, random: Random) -> np.ndarray:
        return hashed ^ (random.random(hashed.shape) < (1 - self.advantage) / 2)

    def scores(self, queries: np.ndarray, stored: np.ndarray) -> np.ndarray:
        """The XOR of two sketches is a sketch of the symmetric difference, flipped twice."""
        ones_x, ones_y = queries.sum(1)[:, None], stored.sum(1)
        x, y = self._items(ones_x, 1), self._items(ones_y, 1)
        apart = self._items(ones_x + ones_y - 2 * _dots(queries, stored), 2)
        if self.cosine:
            return (x + y - apart) / 2 / np.sqrt(np.maximum(x, 1) * np.maximum(y, 1))
        return (x + y - apart) / np.maximum(x + y + apart, 2)

    def _items(self, ones: np.ndarray, flips: int) -> np.ndarray:
        """n, from E[1 − 2·ones/K] = (1 − 2f)^flips · (1 − 2/K)^n."""
        balance = np.maximum(1 - 2 * ones / self.length, 1 / self.length) / self.advantage**flips
        return np.log(balance) / math.log1p(-2 / self.length)


def _dots(queries: np.ndarray, stored: np.ndarray) -> np.ndarray:
    return queries.astype(np.float32) @ stored.astype(np.float32).T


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


def compare(options: argparse.Namespace) -> Checks:
    """Settings are chosen on some seeds and measured on others, so that luck is not reported."""
    random, trial_runs = np.random.default_rng(options.seed), max(2, options.runs // 3)
    for case in cases():
        rows, lengths = [], swept_lengths(case.set_size)
        for epsilon in EPSILONS:
            blooms = [RRBloom(epsilon=epsilon, num_bits=length) for length in lengths]
            common = {"truth": case.truth, "threads": options.threads}
            trials = benchmark(**common, schemes=blooms, runs=trial_runs, seed=options.seed + 1)
            bloom: Any = max(trials, key=lambda trial: trial.quality.r10.mean).scheme
            (result,) = benchmark(**common, schemes=bloom, runs=options.runs, seed=options.seed)
            found = [("RRBloom", f"{bloom.num_bits:,}", bloom.guarantee.advantage, result.quality)]
            for name, (kind, keyword, values) in VARIANTS.items():
                best = max(
                    (
                        kind(epsilon, k, **{keyword: value})
                        for k in lengths[::2]
                        for value in values
                    ),
                    key=lambda rival: quality_of(rival, case.truth, trial_runs, random).r10.mean,
                )
                setting = f"{best.length:,}, {keyword}={getattr(best, keyword)}"
                quality = quality_of(best, case.truth, options.runs, random)
                found.append((name, setting, best.advantage, quality))
            rows += [
                [
                    epsilon,
                    name,
                    setting,
                    advantage_text(edge),
                    with_margin(q.r10),
                    short(q.approx.mean),
                ]
                for name, setting, edge, q in found
            ]
        print_table(
            f"Rivals on {case.name} (lengths {lengths[0]} to {lengths[-1]:,}, {options.runs} runs)",
            ["ε", "Sketch", "Best length", "Advantage", "R@10", "Approx"],
            rows,
        )
    return {}


if __name__ == "__main__":
    run_parts(__doc__, {"compare": compare}, runs=12)
