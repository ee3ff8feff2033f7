"""What can be had without looking at the query. A search is worth only what it adds to these."""

import numpy as np
from numpy.typing import NDArray

from privann.evaluation.measures import (
    DEPTHS,
    Quality,
    answer_depth,
    approx_of,
    exact_quality,
    measured,
)
from privann.evaluation.truth import NEIGHBOURS, GroundTruth, require_truth


def chance(truth: GroundTruth) -> Quality:
    """The exact expectation for users that are drawn at random.

    Args:
        truth: the users and the queries.

    Returns:
        Each measure, with an interval of no width.

    Raises:
        PrivannError: if ``truth`` is not a ``GroundTruth``.

    Example:
        >>> import privann
        >>> truth = privann.evaluation.GroundTruth([{0, user} for user in range(1, 12)])
        >>> privann.evaluation.chance(truth).r10.mean
        1.0
    """
    summary = require_truth(truth).summary
    others = truth.others
    left = others - np.arange(min(max(DEPTHS), others))
    all_missed = np.maximum(1 - summary.tied_with_best[:, None] / left, 0).cumprod(axis=1)
    return exact_quality(
        [
            *(1 - all_missed[:, min(depth, others) - 1].mean() for depth in DEPTHS),
            approx_of(truth, NEIGHBOURS * summary.mean),
            summary.reaching_kth.mean() / others,
        ]
    )


def same_answer(truth: GroundTruth) -> Quality:
    """The quality of giving every query the same list, chosen with hindsight from the raw sets.

    Each measure gets the list that suits it: for Approx and recall@k the users who add most, for
    R@k a greedy cover of the nearest neighbours. The list is fitted to these very queries, so with
    few of them it flatters: k users always cover k queries.

    Args:
        truth: the users and the queries.

    Returns:
        Each measure, with an interval of no width.

    Raises:
        PrivannError: if ``truth`` is not a ``GroundTruth``.

    Example:
        >>> import privann
        >>> from privann.evaluation import GroundTruth, chance, listeners, same_answer
        >>> truth = GroundTruth(listeners(300, 20))
        >>> same_answer(truth).r10.mean > chance(truth).r10.mean
        True
    """
    length = min(answer_depth(require_truth(truth)) + 1, len(truth.sets))
    lists = [_greedy_cover(truth, length), *np.argsort(-truth.worth, kind="stable")[:, :length]]
    cover, for_approx, for_recall = (
        measured(truth, np.tile(rows, (len(truth), 1))) for rows in lists
    )
    return exact_quality([*cover[:-2], for_approx[-2], for_recall[-1]])


def _greedy_cover(truth: GroundTruth, length: int) -> NDArray[np.int64]:
    """Again and again, the user who is the nearest neighbour of most queries not yet served."""
    waiting = truth.summary.nearest_rows
    chosen = np.empty(length, np.int64)
    for place in range(length):
        votes = np.bincount(waiting[waiting >= 0], minlength=len(truth.sets))
        votes[chosen[:place]] = -1
        chosen[place] = votes.argmax()
        waiting = waiting[(waiting != chosen[place]).all(axis=1)]
    return chosen
