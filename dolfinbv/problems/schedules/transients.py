"""What the state does between the times of a grid, and just as unseen between halved ones."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from dolfinbv._checks import Array, Indices
from dolfinbv.control import StepFunction
from dolfinbv.fem.mesh.refinement import divided
from dolfinbv.fem.mpi.parallel import total
from dolfinbv.problems.gauge import SPREADS, share
from dolfinbv.problems.schedules.marches import Marches
from dolfinbv.problems.schedules.targets import Target

_FOLLOWED = 0.02
"""A grid that misses less than this share of the forcing's changes follows them."""
_SAMPLES = 8
_PARTS = 37  # Of a step in the sample. No calendar has this period.
_RESOLVED = 2  # So many steps after a jump, any response to it is near its true course.
_AT_ONCE = 0.8
"""The response after one step over that after four. A flux raises its own surface by only 1/2."""
_NOTABLE = 0.1  # Of the largest state that a control causes. Far from it, a first step wiggles.


def _squares(
    states: Iterator[Array], parts: Indices, volumes: Array
) -> Iterator[tuple[float, float, float]]:
    """Yield, for each step, the means of the state's squared bend, its square, and itself."""
    start = next(states)
    for count in parts.tolist():
        own = np.array(list(islice(states, count)))
        line = start + np.arange(1, count + 1)[:, None] / count * (own[-1] - start)
        bend, square, mean = np.mean([(own - line) ** 2, own**2, own], axis=1) @ volumes
        yield bend, square, mean
        start = own[-1]


def between_steps(marches: Marches, loads_on: Callable[[Array], Array], volumes: Array) -> Array:
    """Return the relative error that the steps leave in the state, spread over them. Collective.

    Each step gets the forcing's integral, so a daily cycle vanishes on steps of whole days. Only a
    march on far shorter steps shows it, and a sample of the steps suffices for that.
    The controls have the loads `loads_on` a grid, and `volumes` weigh the owned values.
    """
    times, forcing = marches.times, marches.forcing
    missed = np.zeros(len(times) - 1)
    for own in (*forcing.loads, *forcing.changes):
        missed += own.scan.between(times)
    if missed.sum() <= _FOLLOWED:
        return np.zeros_like(missed)
    chances = missed / missed.sum()
    drawn = np.searchsorted(np.cumsum(chances), (np.arange(_SAMPLES) + 0.5) / _SAMPLES)
    parts = np.ones(len(missed), dtype=np.intp)
    parts[drawn] = _PARTS
    grid = divided(times, parts)
    states = marches.on(grid).states(loads_on(grid), True)
    means = np.array(list(_squares(states, parts, volumes)))
    bends, squares, integrals = total(marches.comm, np.diff(times) * means.T)
    volume = total(marches.comm, float(volumes.sum())) * np.ptp(times)
    spread = max(squares.sum() - integrals.sum() ** 2 / volume, 0.0)
    size = min(squares.sum(), SPREADS**2 * spread)
    return chances * share(np.mean(bends[drawn] / chances[drawn]), size) ** 0.5


def _follows_at_once(marches: Marches, target: Target, index: int, tau: float, peak: float) -> bool:
    """Whether a sensor has most of its response to a jump of a control after one step."""
    responses = np.cumsum([target.record(own) for own in marches.impulse(index, tau, 4)], axis=0)
    first, last = np.abs(responses[[0, -1]])
    return bool(((first > _AT_ONCE * last) & (last > _NOTABLE * peak)).any())


def loose_jumps(
    marches: Marches, target: Target, index: int, control: StepFunction, peak: float
) -> Array:
    """Return the share of a control that each jump leaves open for want of steps. Collective.

    If a sensor follows at once, its reading hardly tells when a jump came. What the steps get wrong
    of the response then draws the jump close to the reading, however short they are. `peak` is the
    largest state that the control causes if it is 1.
    """
    assert target.sensors
    times, positions = marches.times, control.positions
    readings = np.concatenate([times[:1], np.unique(target.sensors[0]), [np.inf]])
    later = np.searchsorted(readings, positions).clip(1)
    steps = np.searchsorted(times[1:-1], positions)
    is_loose = readings[later] <= times[(steps + _RESOLVED).clip(max=len(times) - 1)]
    lengths = marches.lengths[steps]
    for tau in np.unique(lengths[is_loose]).tolist():
        is_loose[lengths == tau] &= _follows_at_once(marches, target, index, tau, peak)
    moves = np.abs(control.heights) * (positions - readings[later - 1])
    return is_loose * moves / (np.abs(control.levels) @ np.diff(control.edges) or 1.0)
