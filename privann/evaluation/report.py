"""Benchmark results as rows: complete ones for programs, and short ones for people."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean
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
    rows = [
        {**_setting(result), **shared, **_figures(result.quality), **_exposure(result)}
        for result in results
    ]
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
                "exposure": None if result.exposure is None else f"{result.exposure.mean:.3f}",
                **cells(result.quality, exact=False),
            }
        )
    for name, quality in baselines.items():
        rows.append({**dict.fromkeys(rows[0]), "mechanism": name, **cells(quality, exact=True)})
        if name == "chance" and (baseline := exposure_baseline(results)) is not None:
            rows[-1]["exposure"] = f"{baseline:.3f}"
    return rows


def exposure_baseline(results: Sequence[BenchmarkResult]) -> float | None:
    """What popularity alone exposes, as a mean over the results that measured it."""
    found = [r.exposure_baseline for r in results if r.exposure_baseline is not None]
    return fmean(found) if found else None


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
    row: Row = {}
    for name, measure in vars(quality).items():
        row |= _with_bounds(name, measure)
    return row


def _exposure(result: BenchmarkResult) -> Row:
    row = _with_bounds("exposure", result.exposure or Measure(math.nan, math.nan, math.nan))
    return {**row, "exposure_baseline": result.exposure_baseline}


def _with_bounds(name: str, measure: Measure) -> Row:
    values = {name: measure.mean, f"{name}_low": measure.low, f"{name}_high": measure.high}
    return {key: None if math.isnan(value) else value for key, value in values.items()}
