"""Moving jumps: merging those that share an extremum, and Newton steps on the positions.

Moving a jump of height c by δt adds, to first order, a point load p = −c δt. In terms of p the
gradient is z(t) and the Hessian is a Gram matrix plus the curvature −z′(t)/c, which is positive
near a solution. So levels and positions are found together by one convex subproblem.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from dolfinbv._checks import Array, Mask
from dolfinbv.control import StepFunction
from dolfinbv.optimiser.iterate import Iterate, Task, improves

# No jump covers half the way to its neighbour in one step, so none can pass another.
MAX_RADIUS = 0.45


class Regime(Protocol):
    """The linear algebra behind a step: `Dense` or `Banded`."""

    name: str

    def correct(self, task: Task, iterate: Iterate, candidates: Array) -> Iterate:
        """Offer new jumps at `candidates`, and find the best levels."""

    def newton(self, task: Task, iterate: Iterate) -> Callable[[Array], tuple[Array, Array]]:
        """Return the map from the jumps' curvatures to new levels and point loads at the jumps."""


def join(control: StepFunction, together: Mask) -> StepFunction:
    """Merge jump i + 1 into jump i wherever `together[i]`, at their centre of mass."""
    if not together.any():
        return control
    first = np.flatnonzero(np.append(True, ~together))
    last = np.append(first[1:], len(control.positions)) - 1
    weights, where = np.abs(control.heights), control.positions
    centres = np.add.reduceat(weights * where, first) / np.add.reduceat(weights, first)
    levels = np.append(control.levels[first], control.levels[-1])
    return StepFunction.from_levels(
        np.clip(centres, where[first], where[last]), levels, control.bounds
    )


def merged(iterate: Iterate) -> StepFunction:
    """Merge neighbours of one sign that stand on the same hill of Φ."""
    control, turns = iterate.control, iterate.certificate.turns
    if iterate.jumps < 2:
        return control
    positions, signs, widths = control.positions, np.sign(control.heights), np.diff(control.edges)
    phi, gaps = signs * iterate.certificate.jet[0, 1:-1], widths[1:-1]
    middle = signs[1:] * iterate.response.reduced.jet(positions[:-1] + gaps / 2)[0]
    rise = middle - np.minimum(phi[:-1], phi[1:])
    # Where the control is continuous, Φ is flat and its hills are only noise.
    noise = 3 * iterate.response.noise + 1e-13 * np.abs(middle)
    hill = (rise > noise) & (np.diff(np.searchsorted(turns, positions)) == 1)
    close = gaps < np.maximum(0.1 * np.minimum(widths[:-2], widths[2:]), 1e-3 * widths.mean())
    return join(control, (signs[:-1] == signs[1:]) & (hill | (close & (rise > -noise))))


def stationarity(task: Task, iterate: Iterate) -> float:
    """Return the size of the gradient with respect to levels and positions, relative to α."""
    widths = np.diff(iterate.control.edges)
    slopes = np.abs(iterate.certificate.jet[1, 1:-1]) * np.minimum(widths[:-1], widths[1:])
    return max(iterate.certificate.imbalance, slopes.max(initial=0) / task.alpha)


def _unclaimed_excess(iterate: Iterate) -> float:
    """Return the largest excess on a hill of Φ that no jump is climbing."""
    certificate = iterate.certificate
    if not (certificate.peaks.size and certificate.turns.size):
        return 0.0
    turns, positions = certificate.turns, iterate.control.positions
    uphill = np.sign(iterate.control.heights) * certificate.jet[1, 1:-1]
    goal = np.searchsorted(turns, positions) - (uphill < 0)
    nearest = np.searchsorted((turns[:-1] + turns[1:]) / 2, positions)
    claimed = turns[np.clip(np.append(goal, nearest), 0, len(turns) - 1)]
    return float(certificate.peak_excess[~np.isin(certificate.peaks, claimed)].max(initial=0.0))


def newton_step(
    task: Task, regime: Regime, iterate: Iterate, radius: float, narrowest: float = 0.0
) -> tuple[StepFunction, float]:
    """Take a Newton step in which no jump moves more than `radius` of the way to a neighbour.

    The way ends where a zone would be `narrowest`. Returns the new control, and the largest share
    of the way that was used.
    """
    control = iterate.control
    heights, widths = control.heights, np.diff(control.edges)
    z, slope = iterate.certificate.jet[1:, 1:-1]
    solve, room = regime.newton(task, iterate), np.maximum(widths - narrowest, 1e-9 * widths)
    curvature = np.maximum(-slope / heights, 0.0)
    # The curvature with which the gradient alone would move a jump to the edge of its region.
    reach = radius * np.abs(heights) * np.minimum(widths[:-1], widths[1:])
    brake = (np.abs(z) + 1e-6 * np.abs(slope) * widths[1:]) / reach
    if task.alpha:
        curvature = np.maximum(curvature, 0.02 * brake)
    for _ in range(8):
        levels, loads = solve(curvature)
        new_heights = np.diff(levels)
        moves = -loads / np.where(np.abs(new_heights) > 0.3 * np.abs(heights), new_heights, heights)
        shares = np.abs(moves) / np.where(moves > 0, room[1:], room[:-1])
        too_far = shares > radius
        if not too_far.any():
            break
        stiffer = np.maximum(curvature, brake) * np.clip(2 * shares / radius, 4.0, 1e3)
        curvature = np.where(too_far, stiffer, curvature)
    positions = control.positions + moves * radius / np.maximum(shares, radius)
    if (np.diff(np.concatenate(([control.bounds[0]], positions, [control.bounds[1]]))) <= 0).any():
        positions = control.positions  # Zones only a few floats wide cannot be split further.
    used = min(float(shares.max(initial=0.0)), radius)
    return StepFunction.from_levels(positions, levels, control.bounds), used


def slide(
    task: Task, regime: Regime, iterate: Iterate, steps: int, excess: float = np.inf
) -> Iterate:
    """Improve levels and positions by trust-region Newton steps.

    Stops when the gradient is below the tolerance, when new jumps would gain more than moving
    the present ones, when steps keep failing, or after `steps` tries. Merging jumps upsets Φ
    for a while, so the `excess` from before a merge caps what new jumps are thought to gain.
    """

    def defect(candidate: Iterate) -> float:
        return stationarity(task, candidate)

    radius, failures = MAX_RADIUS, 0
    for _ in range(steps):
        if not iterate.jumps or defect(iterate) <= max(
            task.tolerance / 2, 30 * min(_unclaimed_excess(iterate), excess)
        ):
            break
        control, used = newton_step(task, regime, iterate, radius)
        trial = task.evaluate(control, iterate)
        if not improves(trial, iterate, defect) and used > 1e-6:
            # The valley of the objective is curved: refitting the levels returns to its bottom.
            trial = regime.correct(task, trial, np.empty(0))
        if improves(trial, iterate, defect):
            stalled = used <= 1e-6 and defect(trial) > 0.5 * defect(iterate)
            failures = failures + 1 if stalled else 0
            iterate, radius = trial, min(MAX_RADIUS, 4 * radius)
            task.record("slide", iterate)
        else:
            failures, radius = failures + (1 if used > 1e-6 else 3), max(used, 1e-12) / 4
        if failures >= 3:
            break
    return iterate
