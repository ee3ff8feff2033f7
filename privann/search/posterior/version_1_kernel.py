"""The inner loop of priors of version 1."""

import numpy as np
from numpy import float32 as f32

from privann.search.posterior.row_sums import Array, list_ones, scratch
from privann.support.jit import kernel

_ONE = f32(1)
_SLIGHT = -4.5  # a component this much less likely than a user's best, in nats, is passed over


@kernel
def mean_chances(
    words: Array,
    seen: Array,
    users: Array,
    scales: Array,
    flip: f32,
    profiles: Array,
    gains: Array,
    blank: Array,
    out: Array,
) -> None:
    """For some users of one level, each bit's chance given the others. ``out`` starts as zeros."""
    mixtures, components, bits = profiles.shape
    if_set, for_set, total = scratch(bits), scratch(bits), scratch(bits)
    logs, positions = scratch(len(blank)), np.empty(bits, np.uint32)
    for user in users:
        scale = scales[user]
        for column in range(len(blank)):
            logs[column] = blank[column]
        for position in positions[: list_ones(words[user], positions, 0)]:
            for column in range(len(blank)):
                logs[column] += gains[position, column]
        for bit in range(bits):
            if_set[bit] = _ONE - flip if seen[user, bit] else flip
        for mixture in range(mixtures):
            own = logs[mixture * components : (mixture + 1) * components]
            best = own.max()
            for component in range(components):
                if own[component] - best < _SLIGHT:
                    continue
                share = np.exp(own[component] - best)
                for bit in range(bits):
                    odds = scale * profiles[mixture, component, bit]
                    weight = share / (_ONE - if_set[bit] + if_set[bit] * odds)
                    for_set[bit] += weight * odds
                    total[bit] += weight * (_ONE + odds)
            for bit in range(bits):
                out[user, bit] += for_set[bit] / (total[bit] * f32(mixtures))
                for_set[bit] = 0
                total[bit] = 0
