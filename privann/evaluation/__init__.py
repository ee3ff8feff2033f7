"""Measuring what privacy costs, and checking what it promises.

Each name is imported on first use, so an audit loads no FAISS and a benchmark no Matplotlib.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from privann.evaluation.auditing import AuditResult, audit
    from privann.evaluation.baselines import chance, same_answer
    from privann.evaluation.benchmarking import BenchmarkResult, benchmark
    from privann.evaluation.generated import listeners, small_groups
    from privann.evaluation.measures import Quality
    from privann.evaluation.planner import plan
    from privann.evaluation.truth import GroundTruth

_HOMES = {
    "AuditResult": "auditing",
    "BenchmarkResult": "benchmarking",
    "GroundTruth": "truth",
    "Quality": "measures",
    "audit": "auditing",
    "benchmark": "benchmarking",
    "chance": "baselines",
    "listeners": "generated",
    "plan": "planner",
    "same_answer": "baselines",
    "small_groups": "generated",
}

__all__ = [
    "AuditResult",
    "BenchmarkResult",
    "GroundTruth",
    "Quality",
    "audit",
    "benchmark",
    "chance",
    "listeners",
    "plan",
    "same_answer",
    "small_groups",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'privann.evaluation' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"privann.evaluation.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)
