"""What known forcing does to the state between the times of a grid.

Each step gets the forcing's integral. So a daily cycle vanishes on steps of whole days, and just as
well on halved ones. Only a march on far shorter steps shows it, and a sample of the steps suffices.
"""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from dolfinbv._checks import Array, Indices
from dolfinbv.fem.mesh.refinement import divided
from dolfinbv.fem.mpi.parallel import total
from dolfinbv.problems.gauge import SPREADS, share
from dolfinbv.problems.schedules.marches import Marches

_FOLLOWED = 0.02
"""A grid that misses less than this share of the forcing's changes follows them."""
_SAMPLES = 8
_PARTS = 37  # Of a step in the sample. No calendar has this period.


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
