"""Whether a scheme can work at all, from its formulas alone. Quick enough for ``privann init``."""

from privann.schemes.mechanism import Mechanism

# Near neighbours in real data have a similarity of about this. An error as large hides them.
HOPELESS_ERROR = 0.3

_STEPS = (10, 15, 20, 30, 50, 70)
SIZES = [1, 2, 3, 5, 7, *(step * 10**power for power in range(5) for step in _STEPS), 10**6]


def hopeless(mechanism: Mechanism, set_size: int) -> bool:
    """Whether the estimate is too noisy to find neighbours among sets of this size."""
    return mechanism.expected_error(set_size) > HOPELESS_ERROR


def suited_sizes(mechanism: Mechanism) -> list[int]:
    """The round set sizes that the mechanism takes, and for which it is not hopeless."""
    least = max(mechanism.smallest_set, 1)
    sizes = [least, *(size for size in SIZES if size > least)]
    return [size for size in sizes if not hopeless(mechanism, size)]
