"""Choosing the length of a sketch."""

import math
from collections.abc import Callable, Iterable

from privann.support.errors import BadValueError

# Lengths are compared at about the similarity of a tenth neighbour in real data, since errors
# around there decide who gets into a top 10.
TYPICAL_SIMILARITY = 0.1


def ladder(shortest: int, longest: int, multiple: int = 1) -> list[int]:
    """Lengths about a fifth apart."""
    rungs = range(int(4 * math.log2(longest / shortest)) + 1)
    lengths = {multiple * round(shortest * 2 ** (rung / 4) / multiple) for rung in rungs}
    return sorted(lengths | {longest})


def best_length(error_at: Callable[[int], float], lengths: Iterable[int]) -> int:
    """The length with the least expected error, trying ``lengths`` from the shortest.

    Short sketches suffer from hashing and long ones from noise. Exact calibration makes the curve
    between them jagged, so the search ends only once the error is clearly rising.
    """
    errors: dict[int, float] = {}
    for length in lengths:
        try:
            errors[length] = error_at(length)
        except BadValueError:  # the budget cannot pay for this length, nor for a longer one
            if not errors:
                raise
            break
        if errors[length] > 1.5 * min(errors.values()):
            break
    # A longer sketch has to earn its bytes.
    return next(length for length in errors if errors[length] <= 1.01 * min(errors.values()))
