"""The default time steps, which follow the readings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinbv._checks import Array

LEAST_STEPS = 1024
MOST_STEPS = 200_000  # Equal steps are cheap up to about here.

# Stamps that were rounded miss their clock by up to this share of its period.
_JITTER = 0.02
# Within this share of that, they are on it.
_EXACT = 1e-2
# So many divisions of a period are tried, to meet a start or a second sensor that is off its beat.
_DIVISIONS = 12
# Of readings at uneven times, all but this share of the intervals get a step of their own.
_SHORTEST = 0.1


@dataclass(frozen=True)
class DefaultSteps:
    """A number of equal steps.

    Attributes:
        count: The number.
        beats: Any multiple of this many steps resolves the readings as well.
        reason: Why so many, to complete a sentence.
        is_coarse: Whether the limit kept them from following the readings.
    """

    count: int
    beats: int = 1
    reason: str = "the default"
    is_coarse: bool = False


def _period(times: Array) -> float:
    """Return the length of the short intervals, with the rounding of their stamps averaged out."""
    intervals = np.diff(times)
    short = float(np.quantile(intervals, _SHORTEST, method="lower"))
    near = intervals[np.abs(intervals - short) <= 4 * _JITTER * short]
    return float(near.mean())


def _on_nodes(times: Array, span: tuple[float, float], count: int, period: float) -> bool:
    step = (span[1] - span[0]) / count
    places = (times - span[0]) / step
    return bool(np.abs(places - np.round(places)).max() <= min(_JITTER * period / step, 0.1))


def default_steps(series: Sequence[Array], span: tuple[float, float]) -> DefaultSteps:
    """Return equal steps that are no longer than the sensors' intervals, and on their clock."""
    if not series:
        return DefaultSteps(LEAST_STEPS)
    period = min(map(_period, series))
    periods = (span[1] - span[0]) / period
    times = np.unique(np.concatenate(series))
    if periods > MOST_STEPS + 0.5:
        if np.ptp(times) * LEAST_STEPS < span[1] - span[0]:  # As a borehole's log after centuries.
            return DefaultSteps(LEAST_STEPS, 1, "the default, as the readings are all within one")
        reason = f"the most that is chosen, though the readings are only {period:.4g} apart"
        return DefaultSteps(MOST_STEPS, 1, reason, is_coarse=True)
    for division in range(1, _DIVISIONS + 1):
        beats = max(round(division * periods), 1)
        if beats <= MOST_STEPS and _on_nodes(times, span, beats, period):
            count = beats * math.ceil(LEAST_STEPS / beats)
            is_exact = _on_nodes(times, span, beats, _EXACT * period)
            where = "on a node" if is_exact else f"within {_JITTER * period:.2g} of a node"
            return DefaultSteps(count, beats, f"so that every reading is {where}")
    beats = math.ceil(periods)
    reason = f"no longer than the {period:.4g} between close readings, which are not on nodes"
    return DefaultSteps(max(beats, LEAST_STEPS), beats, reason)
