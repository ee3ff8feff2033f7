"""Choosing a mechanism and a length for a budget."""

import inspect
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from privann.privacy.accounting import last_that_holds
from privann.schemes.keywords import MAX_EPSILON, keywords_of
from privann.schemes.registry import private_schemes
from privann.schemes.scheme import Scheme, mechanism_of
from privann.sets.batch import Sets
from privann.sets.convert import as_sets
from privann.support import checks
from privann.support.errors import BadValueError, warn
from privann.support.limits import MAX_SKETCH_LENGTH
from privann.support.progress import listening, progress

if TYPE_CHECKING:
    from privann.evaluation.truth import GroundTruth

_LOWEST_EPSILON, _HIGHEST_EPSILON = 0.01, 20.0  # the search for an advantage stays within these
_SMALL_SHARE = 0.05  # of a sample may fall below the min_size that is chosen for it
# Near neighbours in real data have a similarity of about this. An error as large hides them.
_HOPELESS_ERROR = 0.3
_HOPELESS_GAIN = 0.05
_RUNS = 6


@dataclass(frozen=True)
class Recommendation:
    """One mechanism at its best length. ``scheme.guarantee`` has δ and the advantage.

    Attributes:
        scheme: ready to use; ``scheme.sketch_bytes`` is its size for each user.
        error: the expected standard error of an estimated similarity.
        recall: with a sample, the share of users whose nearest neighbour is in their top 10.
        chance: with a sample, that share for ten users drawn at random.
    """

    scheme: Scheme
    error: float
    recall: float | None = None
    chance: float | None = None

    @property
    def near_chance(self) -> bool:
        """Whether searching will do little better than guessing."""
        if self.recall is None or self.chance is None:
            return self.error > _HOPELESS_ERROR
        return self.recall - self.chance < _HOPELESS_GAIN * (1 - self.chance)

    @property
    def command(self) -> str:
        """The command line that creates such a scheme."""
        keywords = inspect.signature(type(self.scheme)).parameters
        flags = [
            f"--{name.replace('_', '-')} {str(value).removesuffix('.0')}"
            for name in mechanism_of(self.scheme).parameters
            if name != "seed" and (value := getattr(self.scheme, name)) != keywords[name].default
        ]
        return f"privann init scheme.json --mechanism {self.scheme.mechanism} {' '.join(flags)}"


def plan(
    *,
    epsilon: float | None = None,
    max_advantage: float | None = None,
    set_size: int | None = None,
    sample: Any = None,
    min_size: int | None = None,
    delta: float = 1e-4,
    protected_items: int = 1,
    seed: int | None = None,
) -> list[Recommendation]:
    """For each private mechanism, the best length and what to expect of it.

    Args:
        epsilon: the budget. With ``max_advantage``, the most that may be spent.
        max_advantage: the highest acceptable advantage of an attacker, between 0 and 1. Each
            mechanism gets the largest ε that stays within it.
        set_size: the typical number of items in a set.
        sample: instead of ``set_size``, public or test sets, or the path of a file of them. Recall
            is then measured, among as many users as the sample has.
        min_size: the smallest set to protect. By default ``set_size``, or a size that 95 % of the
            sample reach.
        delta, protected_items: as for a scheme.
        seed: makes the measurement repeatable.
    """
    if epsilon is None and max_advantage is None:
        raise BadValueError("give a budget: epsilon (--epsilon) or max_advantage (--max-advantage)")
    if (set_size is None) == (sample is None):
        raise BadValueError("give either a typical set_size (--set-size) or a sample (--sample)")
    most = _HIGHEST_EPSILON if epsilon is None else checks.real("epsilon", epsilon, 0, MAX_EPSILON)
    if max_advantage is not None:
        max_advantage = checks.real("max_advantage", max_advantage, 0, 1)
    if min_size is not None:
        min_size = checks.integer("min_size", min_size, 1)

    truth = None
    if sample is None:
        size = checks.integer("set_size", set_size, 1)
    else:
        from privann.evaluation.truth import GroundTruth

        sets, min_size = _usable(sample, min_size)
        truth, size = GroundTruth(sets, max_queries=1000), int(np.median(sets.sizes))
    if min_size is not None and min_size > size:
        raise BadValueError(f"min_size {min_size:,} is above the typical size {size:,}; lower it")
    offered = {
        **{"set_size": size, "min_size": min_size or size},
        **{"delta": delta, "protected_items": protected_items},
    }
    kinds = private_schemes()
    found = []
    with progress("Planning", len(kinds)) as advance, listening():
        for kind in kinds:
            taken: dict[str, Any] = {
                name: value for name, value in offered.items() if name in keywords_of(kind)
            }
            make: Callable[..., Scheme] = partial(kind, **taken)
            scheme = (
                make(epsilon=most) if max_advantage is None else _within(make, most, max_advantage)
            )
            if truth is None:
                found.append(Recommendation(scheme, mechanism_of(scheme).expected_error(size)))
            else:
                found.append(_measured(scheme, size, truth, max_advantage or 1, seed))
            advance(1)
    return found


def _usable(sample: Any, min_size: int | None) -> tuple[Sets, int]:
    """The sample's sets that every mechanism can protect, and their least size."""
    warn(
        "a sample must be public or test data: the plan is computed from its raw sets, and is not "
        "private"
    )
    if isinstance(sample, str | os.PathLike):
        from privann.readers import read_sets

        sample = read_sets(sample)
    sets = as_sets(sample)
    if not sets.sizes.any():
        raise BadValueError("the sample has no items; check how it is read with `privann info`")
    least = min_size or int(np.quantile(sets.sizes[sets.sizes > 0], _SMALL_SHARE, method="lower"))
    if small := np.count_nonzero(sets.sizes < least):
        message = f"the plan leaves out {small:,} of {len(sets):,} sets, which are below {least:,}"
        warn(f"{message} items; min_size (--min-size) moves that bound", UserWarning)
    return sets[sets.sizes >= least], least


def _within(make: Callable[..., Scheme], most: float, max_advantage: float) -> Scheme:
    """The scheme with about the largest ε up to ``most`` whose advantage is acceptable."""

    def largest(scheme_at: Callable[[float], Scheme], start: float, digits: int) -> Scheme:
        epsilon = last_that_holds(
            lambda e: e <= most and scheme_at(e).guarantee.advantage <= max_advantage,
            *(start, most, digits),
        )
        if epsilon is None:
            raise BadValueError(
                f"no ε from {_LOWEST_EPSILON} up keeps the advantage within {max_advantage:g}; "
                f"raise max_advantage or lower delta"
            )
        return scheme_at(epsilon)

    # Half of ε bounds the advantage of a pure mechanism, so this start is nearly always safe.
    start = max(min(max_advantage, most / 2), _LOWEST_EPSILON)
    rough = largest(lambda epsilon: make(epsilon=epsilon), start, 1)
    # The best length jumps as ε grows, and the advantage with it. At one length it rises smoothly.
    return largest(lambda epsilon: _changed(rough, epsilon=epsilon), rough.guarantee.epsilon, 3)


def _changed(scheme: Scheme, **changes: Any) -> Scheme:
    return type(scheme)(**mechanism_of(scheme).arguments() | changes)


def _measured(
    scheme: Scheme, size: int, truth: "GroundTruth", max_advantage: float, seed: int | None
) -> Recommendation:
    """Keep the length that theory picks, unless half or double is clearly better on the sample."""
    from privann.evaluation.baselines import chance
    from privann.evaluation.benchmarking import benchmark

    length = mechanism_of(scheme).length
    others = [n for n in (length // 2, 2 * length) if n <= MAX_SKETCH_LENGTH]
    rivals = [_changed(scheme, **{mechanism_of(scheme).length_keyword: n}) for n in others]
    rivals = [r for r in rivals if r.guarantee.advantage <= max_advantage]
    first, *rest = benchmark(truth, [scheme, *rivals], runs=_RUNS, seed=seed)
    better = [result for result in rest if result.quality.r10.low > first.quality.r10.high]
    best = max([first, *better], key=lambda result: result.quality.r10.mean)
    error = mechanism_of(best.scheme).expected_error(size)
    return Recommendation(best.scheme, error, best.quality.r10.mean, chance(truth).r10.mean)
