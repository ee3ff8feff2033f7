"""Recall of schemes on given sets, through the real sketching code and the real index."""

import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from privann.evaluation.measures import Quality, answer_depth, measured, quality_of_runs
from privann.evaluation.truth import GroundTruth, require_truth
from privann.schemes.estimator import Floats
from privann.schemes.scheme import Scheme, mechanism_of, require_scheme, with_seed
from privann.schemes.sketches import Sketches
from privann.search.index import Index
from privann.search.request import SearchOptions
from privann.sets.batch import Sets
from privann.sets.ids import Ids
from privann.support import checks
from privann.support.errors import BadValueError, PrivacyWarning, StateError
from privann.support.progress import listening, progress
from privann.support.threads import thread_count

QUERY_KINDS = ("sketch", "set")
RANKS = ("estimate", "posterior")


@dataclass(frozen=True)
class BenchmarkResult:
    """How well one scheme did. Read it beside ``scheme.guarantee`` and ``scheme.sketch_bytes``.

    Attributes:
        scheme: as it was given; every run used another hash seed.
        query_by: "sketch" or "set".
        rank: "estimate" or "posterior".
        runs: how many runs the intervals rest on.
        quality: the measures.
    """

    scheme: Scheme
    query_by: str
    rank: str
    runs: int
    quality: Quality


def benchmark(
    truth: GroundTruth,
    schemes: Scheme | Iterable[Scheme],
    *,
    query_by: str | Iterable[str] = "sketch",
    rank: str | Iterable[str] = "estimate",
    runs: int = 6,
    seed: int | None = None,
    threads: int | None = None,
) -> list[BenchmarkResult]:
    """Sketch, index and search ``truth.sets``, and compare the answers with the truth.

    The results depend on the raw sets and are not private. There is one for each scheme, kind of
    query and rank, in that order.

    Args:
        truth: the users and the queries.
        schemes: the settings to measure. Every run draws a fresh hash seed and fresh noise.
        query_by: "sketch" asks with the user's noisy sketch (``search_ids``, or ``search`` for
            held-out queries), "set" with their raw set (``search_sets``). Both may be given.
        rank: "estimate", "posterior" or both. A scheme with no posterior goes by its estimate.
        runs: the number of seeds.
        seed: makes the benchmark repeatable.
        threads: by default, one for each core.
    """
    require_truth(truth)
    chosen = [require_scheme(s) for s in (schemes if np.iterable(schemes) else [schemes])]
    kinds = _choices("query_by", query_by, QUERY_KINDS)
    ranks = _ranks_for(chosen, _choices("rank", rank, RANKS))
    runs, threads = checks.integer("runs", runs, 1), thread_count(threads)
    entropy = np.random.SeedSequence(None if seed is None else checks.integer("seed", seed, 0))
    for scheme in chosen:
        _require_large_enough(truth, scheme)

    # All schemes get the same seeds, so a result does not depend on what else is measured.
    seeds, results = entropy.spawn(runs), []
    with progress("Benchmarking", len(chosen) * runs) as advance, listening():
        for scheme, of_scheme in zip(chosen, ranks, strict=True):
            ways, values = list(product(kinds, of_scheme)), []
            for run in seeds:
                values.append(_run(truth, scheme, ways, np.random.default_rng(run), threads))
                advance(1)
            for way, of_runs in zip(ways, zip(*values, strict=True), strict=True):
                results.append(BenchmarkResult(scheme, *way, runs, quality_of_runs(of_runs)))
    return results


def _run(
    truth: GroundTruth,
    scheme: Scheme,
    ways: list[tuple[str, str]],
    random: np.random.Generator,
    threads: int,
) -> list[Floats]:
    hash_seed, noise_seed, query_noise_seed, first_id = random.integers(1 << 53, size=4).tolist()
    scheme = with_seed(scheme, hash_seed)
    # Ids decide ties. Fresh ones keep the luck of one order from being in every run.
    ids = first_id + np.arange(len(truth.sets))
    index = Index(scheme)
    users = Sets(Ids(ids), truth.sets.offsets, truth.sets.item_keys)
    index.add(_sketched(scheme, users, noise_seed, threads))
    if any(rank == "posterior" for _, rank in ways):
        index.fit_prior()

    def answers(query_by: str, rank: Any) -> NDArray[np.int64]:
        depth, options = answer_depth(truth), SearchOptions(rank=rank, threads=threads)
        if query_by == "set":
            found = index.search_sets(truth.queries, depth + (not truth.held_out), **options)
        elif truth.held_out:
            sketches = _sketched(scheme, truth.queries, query_noise_seed, threads)
            found = index.search(sketches, depth, **options)
        else:
            found = index.search_ids(ids[truth.query_rows], depth, **options)
        return found.results.ids.keys.reshape(len(truth), -1) - first_id

    return [measured(truth, answers(*way)) for way in ways]


def _sketched(scheme: Scheme, sets: Sets, noise_seed: int, threads: int) -> Sketches:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PrivacyWarning)  # these sketches never leave the benchmark
        return scheme.sketch(sets, insecure_noise_seed=noise_seed, threads=threads)


def _choices(name: str, given: str | Iterable[str], options: tuple[str, ...]) -> list[str]:
    values = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    return list(dict.fromkeys(checks.choice(name, value, options) for value in values or [""]))


def _ranks_for(schemes: list[Scheme], ranks: list[str]) -> list[list[str]]:
    if "posterior" not in ranks:
        return [ranks] * len(schemes)
    refusals = [_refusal_of_prior(scheme) for scheme in schemes]
    if refusals and all(refusals):
        raise BadValueError(str(refusals[0]))
    return [["estimate"] if refusal else ranks for refusal in refusals]


def _refusal_of_prior(scheme: Scheme) -> BadValueError | None:
    """The index knows which schemes take a prior, and says so before it asks for sketches."""
    try:
        with suppress(StateError):
            Index(scheme).fit_prior()
    except BadValueError as refusal:
        return refusal
    return None


def _require_large_enough(truth: GroundTruth, scheme: Scheme) -> None:
    least = mechanism_of(scheme).smallest_set
    for role, sets in (("users", truth.sets), ("queries", truth.queries)):
        if small := np.count_nonzero(sets.sizes < least):
            raise BadValueError(
                f"{small:,} of the {role} have fewer than the {least:,} item{'s' * (least > 1)} "
                f"that {type(scheme).__name__} needs here; build the ground truth from "
                f"sets[sets.sizes >= {least}]"
            )
