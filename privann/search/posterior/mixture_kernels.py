"""The mixtures' inner loops. Each user is worked out alone, in a fixed order of operations, so that
nothing depends on what else is in the batch or on the number of threads, as it would with BLAS.

The components of all mixtures stand side by side as columns. Tables are cut into tiles of 64
columns, and have the shape tiles × bits × 64.
"""

import numpy as np
from numpy import float32 as f32
from numpy import uint64 as u64

from privann.search.posterior.row_sums import (
    COLUMNS,
    Array,
    add_to_rows,
    list_ones,
    scratch,
    sum_halves,
    sum_rows,
)
from privann.support.jit import helper, kernel

_ONE = f32(1)
_KEPT = f32(0.1)  # no component takes the chance of a true 1, or 0, below this share of the base's
_LEAST_LEFT = f32(0.05)  # of a precision, once a user's part is taken out


@helper
def _likelihood(base: f32, change: f32, flip: f32) -> f32:
    """The chance of what was seen, which popularity puts at ``base`` and a component changes."""
    moved = _ONE - _KEPT
    return _KEPT * base + min(max(moved * base + change, moved * flip), moved * (_ONE - flip))


@helper
def _without(effect: f32, precision: f32, score: f32, information: f32) -> f32:
    """The effect that is left when one user's score and information are taken out."""
    return (effect * precision - score) / max(precision - information, _LEAST_LEFT * precision)


@kernel
def list_all_ones(words: Array, positions: Array) -> None:
    count = 0
    for user in range(len(words)):
        count = list_ones(words[user], positions, count)


@kernel
def fill_likelihoods(
    effects: Array, precisions: Array, ones: Array, responses: Array, flip: f32, out: Array
) -> None:
    """For one tile, the chances of a 1 and of a 0, and both again without a member who shows it."""
    for bit in range(len(ones)):
        one, response = ones[bit], responses[bit]
        zero = _ONE - one
        information = response * response / (one * zero)
        for column in range(COLUMNS):
            effect, precision = effects[bit, column], precisions[bit, column]
            less_a_one = _without(effect, precision, response / one, information)
            less_a_zero = _without(effect, precision, -response / zero, information)
            out[0, bit, column] = _likelihood(one, response * effect, flip)
            out[1, bit, column] = _likelihood(zero, -response * effect, flip)
            out[2, bit, column] = _likelihood(one, response * less_a_one, flip)
            out[3, bit, column] = _likelihood(zero, -response * less_a_zero, flip)


@kernel
def tally(
    starts: Array,
    positions: Array,
    users: Array,
    shares: Array,
    column: int,
    ones: Array,
    weights: Array,
    responses: Array,
    scores: Array,
    precisions: Array,
) -> None:
    """Add the scores and the information of some users of one level to one tile."""
    seen = scratch(len(ones) * COLUMNS).reshape(len(ones), COLUMNS)
    counts = scratch(COLUMNS)
    for user in users:
        own = shares[user]
        add_to_rows(seen, positions, starts[user], starts[user + 1], own, column)
        for lane in range(COLUMNS):
            counts[lane] += own[u64(column + lane)]
    for bit in range(len(ones)):
        one, weight, response = ones[bit], weights[bit], responses[bit]
        for lane in range(COLUMNS):
            scores[bit, lane] += weight * (seen[bit, lane] - counts[lane] * one)
            precisions[bit, lane] += weight * response * counts[lane]


@kernel
def leave_out(
    starts: Array,
    positions: Array,
    users: Array,
    ones: Array,
    gains: Array,
    blanks: Array,
    shares: Array,
    column: int,
) -> None:
    """Replace shares in one tile by log-likelihoods under components fitted without the user."""
    # The sums wait for memory, so the two tables are packed into one. What popularity adds is the
    # same for all components, and would only take up precision.
    packed = scratch(gains[0].size).view(np.uint32).reshape(len(ones), COLUMNS)
    for bit in range(len(ones)):
        common = np.log(ones[bit] / (_ONE - ones[bit]))
        for lane in range(COLUMNS):
            upper = f32(gains[0, bit, lane] - common).view(np.uint32) + 0x8000
            lower = f32(gains[1, bit, lane]).view(np.uint32) + 0x8000
            packed[bit, lane] = upper & 0xFFFF0000 | lower >> 16
    sums = scratch(2 * COLUMNS)
    for user in users:
        for lane in range(COLUMNS):
            sums[lane] = blanks[0, lane]
            sums[COLUMNS + lane] = blanks[1, lane]
        sum_halves(packed, positions, starts[user], starts[user + 1], sums, 0)
        row = shares[user]
        for lane in range(COLUMNS):
            at = u64(column + lane)
            row[at] = sums[lane] - row[at] * sums[COLUMNS + lane]


@kernel
def draw(shares: Array, chances: Array, drawn: Array) -> None:
    """Give each user to one component of each mixture, by uniform ``chances``."""
    for user in range(len(shares)):
        for mixture in range(shares.shape[1]):
            row = shares[user, mixture]
            component, reached = 0, row[0]
            while reached < chances[user, mixture] and component < len(row) - 1:
                component += 1
                reached += row[component]
            drawn[user, mixture] = component
            row[:] = 0
            row[component] = 1


@helper
def _take_out(effects: Array, precisions: Array, bases: Array, changes: Array, left: Array) -> None:
    """A component's effects without one of its members."""
    for bit in range(len(effects)):
        scaled = changes[bit] / (bases[bit] * (_ONE - bases[bit]))
        score, information = scaled * (_ONE - bases[bit]), scaled * changes[bit]
        left[bit] = _without(effects[bit], precisions[bit], score, information)


@helper
def _weigh(
    share: f32, effects: Array, bases: Array, changes: Array, flip: f32, sums: Array, total: Array
) -> None:
    for bit in range(len(effects)):
        # Dividing by the bit's own likelihood leaves what the other bits say of the component.
        weight = share / _likelihood(bases[bit], changes[bit] * effects[bit], flip)
        sums[bit] += weight * effects[bit]
        total[bit] += weight


@kernel
def mean_effects(
    words: Array,
    seen: Array,
    users: Array,
    members: Array,
    assignments: Array,
    effects: Array,
    precisions: Array,
    ones: Array,
    responses: Array,
    flip: f32,
    slight: f32,
    gains: Array,
    blanks: Array,
    out: Array,
) -> None:
    """For some users of one level, each bit's expected effect given the user's other bits.

    ``members`` gives each user's row of ``assignments``, or −1. ``out`` starts as zeros.
    """
    mixtures, components, bits = effects.shape
    logs, own_logs = scratch(mixtures * components), scratch(mixtures * components)
    bases, changes, left = scratch(bits), scratch(bits), scratch(bits)
    weighted, total = scratch(bits), scratch(bits)
    positions = np.empty(bits, np.uint16)
    for user in users:
        count = list_ones(words[user], positions, 0)
        member = members[user]
        for tile in range(len(gains)):
            for lane in range(COLUMNS):
                logs[u64(tile * COLUMNS + lane)] = blanks[tile, 0, lane]
                own_logs[u64(tile * COLUMNS + lane)] = blanks[tile, 1, lane]
            sum_rows(gains[tile, 0], positions, 0, count, logs, tile * COLUMNS)
            if member >= 0:
                sum_rows(gains[tile, 1], positions, 0, count, own_logs, tile * COLUMNS)
        for bit in range(bits):
            one, response = ones[bit], responses[bit]
            bases[bit] = one if seen[user, bit] else _ONE - one
            changes[bit] = response if seen[user, bit] else -response
        for mixture in range(mixtures):
            first = mixture * components
            own = np.int64(assignments[member, mixture]) if member >= 0 else -1
            if own >= 0:
                logs[first + own] -= own_logs[first + own]
            best = logs[first]
            for column in range(first, first + components):
                best = max(best, logs[u64(column)])
            for component in range(components):
                if logs[u64(first + component)] - best < -slight:
                    continue
                share = np.exp(logs[first + component] - best)
                effect = effects[mixture, component]
                if component == own:
                    _take_out(effect, precisions[mixture, component], bases, changes, left)
                    _weigh(share, left, bases, changes, flip, weighted, total)
                else:
                    _weigh(share, effect, bases, changes, flip, weighted, total)
            for bit in range(bits):
                out[user, bit] += weighted[bit] / (total[bit] * f32(mixtures))
                weighted[bit] = 0
                total[bit] = 0


@kernel
def normalise(logs: Array) -> None:
    """Turn log-likelihoods (users × mixtures × components) into shares of each mixture."""
    for user in range(len(logs)):
        for mixture in range(logs.shape[1]):
            row = logs[user, mixture]
            best, total = row[0], f32(0)
            for component in range(len(row)):
                best = max(best, row[component])
            for component in range(len(row)):
                # (1 + x/256)²⁵⁶ is near enough to eˣ, and unlike it compiles to vector code.
                share = _ONE + max(row[component] - best, f32(-20)) / f32(256)
                for _ in range(8):
                    share *= share
                row[component] = share
            for component in range(len(row)):
                total += row[component]
            for component in range(len(row)):
                row[component] *= _ONE / total


@kernel
def link_chances(effects: Array, scales: Array, odds: Array, knots: Array, factors: Array) -> None:
    """Replace mean effects (users × bits) by the chances that the true bits are set."""
    factor = scratch(len(odds))
    for user in range(len(effects)):
        row, scale = effects[user], scales[user]
        factor[:] = factors[0]
        for knot in range(len(knots) - 1):
            start, gap = knots[knot], knots[knot + 1] - knots[knot]
            rise = (factors[knot + 1] - factors[knot]) / gap
            for bit in range(len(odds)):
                factor[bit] += rise * min(max(row[bit] - start, f32(0)), gap)
        for bit in range(len(odds)):
            linked = scale * odds[bit] * factor[bit]
            row[bit] = linked / (_ONE + linked)
