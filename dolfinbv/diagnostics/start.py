"""An initial state that the first readings contradict."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinbv._checks import Array, Mask
from dolfinbv.control import StepFunction
from dolfinbv.diagnostics.levels import burst
from dolfinbv.diagnostics.residuals import Residuals, typical

_FAR = 6.0  # So many deviations are beyond any noise, even one that few readings have estimated.
_EARLY = 0.1  # Within this share of the time up to the last reading, one tells of the start.
_LEAP = 5.0  # A change up to the first reading, over the range of all that follow it.
_STALL = 3.0  # The same over the range of those that follow soon, if the fit lags behind it.
_SOON = 4  # That is within so many readings, and so many times the delay of the first.
_LEAST_READINGS = 8  # Of a sensor, for that range to mean something.
_ROUGH_STEPS = 2  # A control sets in with a jump, which so many steps have not resolved.


@dataclass(frozen=True, eq=False)
class Start:
    """How a problem in time begins.

    Attributes:
        times: The ends of its steps.
        is_given: Whether the first state is given, and does not follow a control.
        driven: What the controls add to the fit of each reading.
        initial: The first state at the point of each reading.
    """

    times: Array
    is_given: bool
    driven: Array
    initial: Array


def beyond_steps(residuals: Residuals, start: Start) -> Residuals:
    """Return the residuals, less what the first steps may have caused.

    Within those, the response to the controls can be off by its own size.
    """
    times = residuals.readings.data.times
    assert times is not None
    first = start.times[: _ROUGH_STEPS + 1]
    early = np.flatnonzero((times > first[0]) & (times <= first[-1]))
    if not len(early):
        return residuals
    slack = np.abs(start.driven[early])
    plain = residuals.plain.copy()
    plain[early] -= plain[early].clip(-slack, slack)
    return Residuals(residuals.readings, plain)


def _has_burst(start: Start, controls: Sequence[StepFunction], times: Array) -> bool:
    """Whether a control is far outside its later range until about the first of these `times`."""
    end = max(times[2], start.times[: _ROUGH_STEPS + 2][-1])
    return any(burst(control, end, control.bounds[1]) is not None for control in controls)


def _leap(
    residuals: Residuals, start: Start, first: Mask, controls: Sequence[StepFunction]
) -> str | None:
    """Warn of a first reading far from the initial state, though the controls make up for it."""
    readings = residuals.readings
    data = readings.data
    assert data.times is not None
    leaps = np.where(first, data.values - start.initial, 0.0)
    worst = int(np.abs(leaps).argmax())
    leap = abs(leaps[worst])
    noise = max(residuals.noise * data.sigma[worst], readings.last_digit / 2)
    # Known forcing may explain the leap, and then the controls add little, and the fit is close.
    lag = residuals.plain[worst] * np.sign(leaps[worst])
    unforced = min(leap, abs(start.driven[worst] + residuals.plain[worst]))
    if unforced <= _FAR * noise:
        return None
    own = np.flatnonzero((data.points == data.points[worst]).all(axis=1))
    if len(own) < _LEAST_READINGS:
        return None
    own = own[np.argsort(data.times[own], kind="stable")]
    values = data.values[own]
    delays = data.times[own] - start.times[0]
    soon = values[: max(_SOON, np.searchsorted(delays, _SOON * delays[0]) + 1)]
    if unforced > _LEAP * np.ptp(values):
        reason = f"though that sensor then varies by only {np.ptp(values):.3g}"
    elif lag > _FAR / 2 * noise and unforced > _STALL * np.ptp(soon):
        reason = f"though the next readings differ by only {np.ptp(soon):.3g}"
    elif _has_burst(start, controls, data.times[own]):
        reason = "which takes a burst of a control far outside its later range"
    else:
        return None
    return (
        f"the initial state contradicts the first readings: {readings.name(worst)} is "
        f"{leap:.3g} from it, {reason}. Unless the controls really did that, or that reading is "
        "wrong, set initial to the state at the start"
    )


def contradicted_start(
    residuals: Residuals, start: Start, controls: Sequence[StepFunction]
) -> str | None:
    """Warn if the fit misses the first readings by far, and by more than the others."""
    data = residuals.readings.data
    assert data.times is not None
    moment = data.times.min()
    delay = moment - start.times[0]
    first = data.times == moment
    if first.all() or delay > _EARLY * (data.times.max() - start.times[0]):
        return None
    firm = beyond_steps(residuals, start)
    expected = max(firm.noise, firm.readings.last_digit / 2 / float(np.median(data.sigma[first])))
    if delay > 0 or not start.is_given:  # The controls have a say, so the fault may be theirs.
        expected = max(expected, typical(firm.scaled[~first]))
    missed = firm.scaled[first]
    if typical(missed) <= _FAR * expected or np.abs(missed).max() <= _FAR * expected:
        return _leap(residuals, start, first, controls) if start.is_given else None
    worst = int(np.flatnonzero(first)[np.abs(missed).argmax()])
    return (
        f"the initial state contradicts the first readings: {residuals.readings.name(worst)} is "
        f"missed by {abs(firm.plain[worst]):.3g} or more, and the controls are bent "
        "to make up for it. Set initial to the state at the start, or start earlier, unless the "
        f"first readings are wrong{' or the first steps too long' if delay > 0 else ''}"
    )
