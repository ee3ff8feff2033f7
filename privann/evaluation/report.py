"""Benchmark results as rows: complete ones for programs, and short ones for people."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from privann.evaluation.baselines import chance, same_answer
from privann.evaluation.benchmarking import BenchmarkResult
from privann.evaluation.measures import Measure, Quality
from privann.evaluation.truth import GroundTruth
from privann.privacy.guarantee import rounded_up
from privann.schemes.scheme import mechanism_of

Row = dict[str, Any]
Baselines = Mapping[str, Quality]


def baselines_of(truth: GroundTruth) -> Baselines:
    return {"chance": chance(truth), "same answer": same_answer(truth)}


def length_of(result: BenchmarkResult) -> int:
    return mechanism_of(result.scheme).length


def full_rows(
    truth: GroundTruth, results: Sequence[BenchmarkResult], baselines: Baselines
) -> list[Row]:
    """Every figure under its own key. What does not apply to a baseline is None."""
    shared = {"users": len(truth.sets), "queries": len(truth), "k": truth.k}
    rows = [{**_setting(result), **shared, **_figures(result.quality)} for result in results]
    for name, quality in baselines.items():
        rows.append({**dict.fromkeys(rows[0]), "mechanism": name, **shared, **_figures(quality)})
    return rows


def short_rows(
    truth: GroundTruth, results: Sequence[BenchmarkResult], baselines: Baselines
) -> list[Row]:
    """Rounded text, with the ways of asking and ranking only if they are not the usual ones."""
    titles = ("R@10", "R@50", "R@100", "Approx", f"recall@{truth.k}")

    def cells(quality: Quality, exact: bool) -> Row:
        texts = (f"{m.mean:.3f}" if exact else with_margin(m) for m in vars(quality).values())
        return dict(zip(titles, texts, strict=True))

    usual = {"query_by": "sketch", "rank": "estimate"}
    ways = [way for way in usual if any(getattr(result, way) != usual[way] for result in results)]
    rows = []
    for result in results:
        promise, private = result.scheme.guarantee, result.scheme.private
        rows.append(
            {
                "mechanism": result.scheme.mechanism,
                "ε": f"{promise.epsilon:g}" if private else "not private",
                "true δ": rounded_up(promise.delta, 2) if private else None,
                "length": length_of(result),
                "bytes": result.scheme.sketch_bytes,
                **{way.replace("_", " "): getattr(result, way) for way in ways},
                "advantage": rounded_up(promise.advantage),
                **cells(result.quality, False),
            }
        )
    for name, quality in baselines.items():
        rows.append({**dict.fromkeys(rows[0]), "mechanism": name, **cells(quality, True)})
    return rows


def margin(measure: Measure) -> float:
    """Half of the interval's width, before it was cut off at 0 or 1."""
    return max(measure.mean - measure.low, measure.high - measure.mean)


def with_margin(measure: Measure) -> str:
    if math.isnan(measure.low):
        return f"{measure.mean:.3f}"
    return f"{measure.mean:.3f} ±" + f"{margin(measure):.3f}".removeprefix("0")


def _setting(result: BenchmarkResult) -> Row:
    scheme, promise = result.scheme, result.scheme.guarantee
    return {
        "mechanism": scheme.mechanism,
        "private": scheme.private,
        "epsilon": promise.epsilon if scheme.private else None,
        "delta": promise.delta if scheme.private else None,
        "advantage": promise.advantage,
        "length": length_of(result),
        "bytes": scheme.sketch_bytes,
        "query_by": result.query_by,
        "rank": result.rank,
        "runs": result.runs,
    }


def _figures(quality: Quality) -> Row:
    return {
        name + suffix: None if math.isnan(value) else value
        for name, measure in vars(quality).items()
        for suffix, value in (("", measure.mean), ("_low", measure.low), ("_high", measure.high))
    }
