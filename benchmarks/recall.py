"""Recall and exposure on real data: the headline table, the choice of length, RRBloom's bias.

    PRIVANN_DATA=data python -m benchmarks.recall [PART ...]

It prints Markdown tables and writes plots. The exit status is 1 if a recall is below its floor.
"""

import argparse
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.sparse import csr_array

from benchmarks import datasets
from benchmarks.reporting import Checks, advantage_text, print_table, run_parts, save_plot, short
from benchmarks.synthetic import overlap_for
from privann import NoisyMinHash, RRBloom, RRMinHash
from privann.evaluation import BenchmarkResult, GroundTruth, Quality, benchmark
from privann.evaluation.plots import recall_figure
from privann.evaluation.report import baselines_of, exposure_baseline, length_of, margin
from privann.evaluation.trials import sketched
from privann.schemes.scheme import with_seed
from privann.search.request import RANKS
from privann.sets.convert import as_sets

# The least R@10 that a release must reach, by mechanism, ε, kind of query and rank.
FLOORS = {
    ("bloom", 4, "sketch", "estimate"): {"Last.FM": 0.85, "MovieLens-small": 0.96},
    ("bloom", 2, "set", "estimate"): {"Last.FM": 0.40, "MovieLens-small": 0.80},
    ("bloom", 2, "sketch", "posterior"): {"Last.FM": 0.30, "MovieLens-small": 0.68},
    ("bloom", 2, "shortlist", "posterior"): {"Last.FM": 0.55, "MovieLens-small": 0.85},
    ("rr", 8, "set", "estimate"): {"Last.FM": 0.17, "MovieLens-small": 0.19},
}
WAYS = {"sketch": "By id", "shortlist": "Re-ranked", "set": "Own set"}
SETTING = ("Mechanism", "ε", "Length", "Advantage", "Exposure")
LEAST_SHARE_OF_BEST = 0.9
BIAS_PAIRS, BIAS_SEEDS = 250, 40


class Case(NamedTuple):
    name: str
    truth: GroundTruth
    min_size: int
    num_bits: int

    @property
    def set_size(self) -> int:
        return int(np.median(self.truth.sets.sizes))


@cache
def cases() -> list[Case]:
    return [
        Case(name, GroundTruth(datasets.at_least(sets, least), max_queries=None), least, num_bits)
        for name, sets, least, num_bits in (
            ("Last.FM", datasets.lastfm(), 20, 512),
            ("MovieLens-small", datasets.movielens_small(), 50, 2048),
        )
        if sets is not None
    ]


def swept_lengths(set_size: int) -> list[int]:
    """From about one position for each item to about a hundred, a factor of √2 apart."""
    shortest = 2 ** int(np.log2(set_size))
    return [8 * round(shortest * 2 ** (step / 2) / 8) for step in range(15)]


def table(options: argparse.Namespace) -> Checks:
    checks = {}
    for case in cases():
        blooms = [RRBloom(epsilon=epsilon, num_bits=case.num_bits) for epsilon in (1, 2, 4)]
        blooms.append(RRBloom(epsilon=4, num_bits=case.num_bits // 4))
        minhashes = [
            RRMinHash(epsilon=epsilon, min_size=case.min_size, num_hashes=length)
            for epsilon, length in ((4, 20), (8, 20), (8, 1024))
        ]
        results = _measured(case, [*minhashes, *blooms], options, query_by=WAYS, rank=RANKS)

        rows: dict[tuple[str, ...], list[str]] = {}
        for result in results:
            setting = _setting(result)
            rows.setdefault(setting, []).append(_cell(result.quality))
            scheme, recall = result.scheme, result.quality.r10.mean
            key = (scheme.mechanism, scheme.epsilon, result.query_by, result.rank)
            if key in FLOORS and scheme in (minhashes[-1], *blooms[:3]):
                floor = FLOORS[key][case.name]
                claim = f"{case.name}, {', '.join(map(str, key))}"
                checks[f"{claim}: R@10 = {recall:.3f}, floor {floor:.2f}"] = recall >= floor
        columns = [name + rank for name in WAYS.values() for rank in ("", ", posterior")]
        for name, quality in baselines_of(case.truth).items():
            exposure = short(exposure_baseline(results)) if name == "chance" else ""
            rows[name, "", "", "", exposure] = [_cell(quality)] + [""] * (len(columns) - 1)
        print_table(
            f"R@10 (Approx) on {case.name} ({len(case.truth.sets):,} users, {len(case.truth):,} "
            f"queries, {options.runs} runs; the 95 % intervals of R@10 are at most "
            f"±{max(margin(result.quality.r10) for result in results):.3f})",
            [*SETTING, *columns],
            [[*setting, *cells] for setting, cells in rows.items()],
        )
    return checks


def trade(options: argparse.Namespace) -> Checks:
    """Recall against ε, advantage and exposure, each mechanism at the length that it chooses."""
    for case in cases()[:1]:
        schemes = [
            kind(epsilon=epsilon, min_size=case.min_size)
            for kind, epsilon in product((RRMinHash, NoisyMinHash), (2, 4, 8, 12, 16, 24, 32))
        ]
        schemes += [RRBloom(epsilon=e, set_size=case.set_size) for e in (0.5, 1, 1.5, 2, 3, 4, 6)]
        results = _measured(case, schemes, options)
        title = f"{case.name}: queries by id, each mechanism at the length that it chooses"
        figure = recall_figure(results, baselines_of(case.truth), title)
        save_plot(figure, options.output / "recall-trade.png")
        rows = [[*_setting(result), _cell(result.quality)] for result in results]
        print_table(title, [*SETTING, "R@10 (Approx)"], rows)
    return {}


def lengths(options: argparse.Namespace) -> Checks:
    """The length that RRBloom chooses from the median set size, against a sweep."""
    if not cases():
        return {}
    figure = Figure(figsize=(9.5, 6.4), layout="constrained")
    panels = figure.subplots(2, len(cases()), sharey=True, squeeze=False)
    rows, checks = [], {}
    for case, (by_length, by_exposure) in zip(cases(), panels.T, strict=True):
        for epsilon in (2, 4):
            schemes = [RRBloom(epsilon=epsilon, num_bits=n) for n in swept_lengths(case.set_size)]
            schemes.append(RRBloom(epsilon=epsilon, set_size=case.set_size))
            results = _measured(case, schemes, options)
            recalls = [result.quality.r10.mean for result in results]
            chosen, best = results[-1], results[int(np.argmax(recalls))]
            share = recalls[-1] / max(recalls)
            edge = advantage_text(chosen.scheme.guarantee.advantage)
            found = [f"{r.quality.r10.mean:.3f} at {length_of(r):,}" for r in (chosen, best)]
            exposure = short(chosen.exposure.mean)
            rows.append([case.name, case.set_size, epsilon, edge, exposure, *found, f"{share:.2f}"])
            claim = (
                f"{case.name}, ε = {epsilon}: the chosen length has {share:.0%} of the best R@10"
            )
            checks[claim] = share >= LEAST_SHARE_OF_BEST
            label = f"ε = {epsilon}, advantage {edge}"
            for axes, places in (
                (by_length, [length_of(result) for result in results]),
                (by_exposure, [result.exposure.mean for result in results]),
            ):
                (line,) = axes.plot(places[:-1], recalls[:-1], ".-", label=label)
                axes.plot(places[-1], recalls[-1], "*", markersize=14, color=line.get_color())
                axes.grid(True, alpha=0.25)
        by_length.set(title=case.name, xlabel="bits (the star is the chosen length)")
        by_length.set_xscale("log", base=2)
        by_length.xaxis.set_major_formatter("{x:,.0f}")
        by_exposure.set(xlabel="exposure (a measured lower bound)", ylim=(0, 1.04))
    for axes in panels[:, 0]:
        axes.set_ylabel("R@10")
    panels[0, 0].legend(frameon=False)
    save_plot(figure, options.output / "bloom-lengths.png")
    columns = ["Data", "Median size", "ε", "Advantage", "Exposure"]
    print_table(
        f"RRBloom's choice of length ({options.runs} runs)",
        [*columns, "Chosen: R@10 at bits", "Best", "Share"],
        rows,
    )
    return checks


def bias(options: argparse.Namespace) -> Checks:
    """The error of RRBloom's estimate on generated pairs, at the length that it chooses."""
    random = np.random.default_rng(options.seed)
    settings = list(product((1, 2, 4), (0.1, 0.5)))
    rows = []
    for size in (5, 20, 100, 500, 2000):
        errors = [
            estimate_errors(RRBloom(epsilon=epsilon, set_size=size), size, similarity, random)
            for epsilon, similarity in settings
        ]
        rows.append([f"{size:,}", *(f"{e.mean():+.3f} ({e.std():.2f})" for e in errors)])
    print_table(
        f"Bias (standard deviation) of RRBloom, {BIAS_PAIRS * BIAS_SEEDS:,} pairs a cell",
        ["Set size", *(f"ε = {epsilon}, J ≈ {similarity}" for epsilon, similarity in settings)],
        rows,
    )
    return {}


def estimate_errors(
    scheme: RRBloom, size: int, similarity: float, random: np.random.Generator
) -> np.ndarray:
    """Ĵ − J for pairs that have no item in common with any other pair."""
    shared, truth = overlap_for(size, similarity)
    starts = 2 * size * np.arange(BIAS_PAIRS)
    items = (np.r_[starts, starts + size - shared][:, None] + np.arange(size)).ravel()
    sets = as_sets(csr_array((np.ones(len(items)), items, size * np.arange(2 * BIAS_PAIRS + 1))))
    estimates = []
    for hash_seed, noise_seed in random.integers(1 << 53, size=(BIAS_SEEDS, 2)).tolist():
        fresh = with_seed(scheme, hash_seed)
        sketches = sketched(fresh, sets, noise_seed, 1)
        estimates.append(fresh.estimate(sketches[:BIAS_PAIRS], sketches[BIAS_PAIRS:]))
    return np.concatenate(estimates) - truth


def _measured(
    case: Case, schemes: Any, options: argparse.Namespace, **ways: Any
) -> list[BenchmarkResult]:
    return benchmark(
        case.truth, schemes, runs=options.runs, seed=options.seed, threads=options.threads, **ways
    )


def _setting(result: BenchmarkResult) -> tuple[str, ...]:
    promise = result.scheme.guarantee
    return (
        type(result.scheme).__name__,
        f"{promise.epsilon:g}",
        f"{length_of(result):,}",
        advantage_text(promise.advantage),
        short(result.exposure.mean),
    )


def _cell(quality: Quality) -> str:
    return f"{short(quality.r10.mean)} ({short(quality.approx.mean)})"


if __name__ == "__main__":
    run_parts(__doc__, {"table": table, "trade": trade, "lengths": lengths, "bias": bias}, runs=12)
