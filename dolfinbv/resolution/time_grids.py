"""Choosing the next time grid."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from dolfinbv._checks import Array, Indices
from dolfinbv.fem.mesh.refinement import divided
from dolfinbv.problems.gauge import Gauge
from dolfinbv.resolution.marking import AIM, Indicator, goal_for, parts
from dolfinbv.resolution.reference import even_times
from dolfinbv.resolution.sources import Sources

_MOST_HALVINGS = 3
"""In one round. Further ahead than this, the indicators tell little."""
_MOST_AT_JUMPS = 5
"""Where a control or the data jump, the place and the order are known."""
_UNEQUAL_STEP = 4.0
"""What a step costs among unequal ones, which must be marched, over one in a convolution."""
_STATE_AIM = 0.7
"""The share of its allowance to which trial marches bring the state. They leave little doubt."""
_NEAR = 2.0
"""From within this factor of that, one more halving is not worth checking."""
_MOST_TRIALS = 8


@dataclass(frozen=True, eq=False)
class _Wish:
    """To leave the share `goal` of an error, by at `most` so many halvings in this round."""

    indicator: Indicator
    goal: float
    most: int


def _wishes(sources: Sources, allowed: float) -> list[_Wish]:
    """Return them, with that for the state first."""
    error = sources.of_steps
    assert error and sources.steps
    state, rest = sources.steps
    others = max(error.relative_control, error.relative_objective)
    wishes = [
        _Wish(state, goal_for(error.relative_state, allowed) ** 2, _MOST_HALVINGS),
        _Wish(rest, goal_for(others, allowed), _MOST_HALVINGS),
    ]
    if jumps := sources.control_steps:
        wishes.append(_Wish(jumps, goal_for(error.relative_control, allowed), _MOST_AT_JUMPS))
    for own in sources.pair.oversights:
        if own.steps is not None and own.share > allowed:
            hidden = Indicator(own.steps, 1, 1)
            wishes.append(_Wish(hidden, goal_for(own.share, allowed), _MOST_AT_JUMPS))
    return wishes


def _halvings(wishes: list[_Wish], rounds: int) -> Indices:
    counts = (own.indicator.halvings(own.goal, rounds * own.most) for own in wishes)
    return reduce(np.maximum, counts)


def _even_halvings(wishes: list[_Wish]) -> int:
    """Return how often all steps must be halved, if they are to stay equal."""
    orders = [own.indicator.order for own in wishes]
    if wishes[0].indicator.crowded().any():
        orders[0] = 1  # The state is singular there, and its error falls slowly.
    return int(np.ceil(-np.log2([own.goal for own in wishes]) / orders).max())


def _following_the_state(gauge: Gauge, times: Array, allowed: float, most_steps: int) -> Array:
    """Halve steps until the state is nearly a line on each, for the control that is known.

    A pulse needs many halvings in ever fewer places. Here each trial costs one march, where a
    round would cost some twenty.
    """
    squared = (_STATE_AIM * allowed) ** 2
    for _ in range(_MOST_TRIALS):
        errors = gauge.state_errors(times)
        if errors.sum() <= squared:
            break
        counts = Indicator(errors, 3, 1).halvings(AIM * squared / errors.sum(), _MOST_AT_JUMPS)
        times = divided(times, 2**counts)
        if errors.sum() <= _NEAR**2 * squared or len(times) > most_steps:
            break
    return times


def planned_times(sources: Sources, allowed: float, everywhere: bool, most_steps: int) -> Array:
    """Return a finer grid, if one is needed. Equal steps stay equal unless that costs more.

    It stops growing once it has more than `most_steps`. Collective.
    """
    error, times = sources.of_steps, sources.pair.coarse.times
    assert error and times is not None
    wishes = _wishes(sources, allowed)
    marched = even_times(times)
    if marched is not times:
        # As for the degree, it is the halvings of all rounds to come that compete.
        even = _even_halvings(wishes)
        if (len(times) - 1) * 2**even <= _UNEQUAL_STEP * parts(_halvings(wishes, 4), 1):
            return divided(marched, 2 ** min(even, _MOST_HALVINGS)) if even else times
    counts = np.maximum(_halvings(wishes, 1), int(everywhere and error.relative > AIM * allowed))
    if not counts.any():
        return times
    finer = divided(marched, 2**counts)
    if error.relative_state <= allowed:
        return finer
    return _following_the_state(sources.pair.fine.gauge, finer, allowed, most_steps)
