"""What a problem in time should match: readings, or a target in space and time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from dolfinbv._checks import Array, check_sizes
from dolfinbv.conditions import Observations
from dolfinbv.fem.data.coefficients import Coefficient, coefficient, takes_time
from dolfinbv.fem.data.projection import Tracked
from dolfinbv.fem.forms.matrices import Assembler
from dolfinbv.fem.forms.misfits import mass_matrix, target_misfit, tracked_mass
from dolfinbv.fem.linalg.rows import quickest
from dolfinbv.fem.mpi.parallel import largest, together, total
from dolfinbv.fem.spaces.points import observation_matrix
from dolfinbv.fem.spaces.rules import mesh_rule
from dolfinbv.fem.spaces.space import Space
from dolfinbv.problems.restating import Findings
from dolfinbv.problems.schedules.courses import Course
from dolfinbv.problems.schedules.forcing import at_time, snapshots
from dolfinbv.problems.schedules.marches import Marches
from dolfinbv.problems.schedules.misfits import Readings, SeriesMisfit, Tracking, trapezoid
from dolfinbv.problems.schedules.scans import THOROUGH, Scan

# The search for a target's pulses belongs to an estimate, which may cost only a few solves.
_THINNING = 4  # It is watched at so many times fewer points than forcing is.
_LEAST_CALLS, _CALLS_IN_A_STEP = 2000, 8  # If it takes one time at a time.


@dataclass(frozen=True, eq=False)
class Target:
    """A misfit, with the map from a state to a row of its series. The maps are collective.

    Attributes:
        misfit: The misfit, which has the state without controls built in.
        record: The map.
        spread: Its transpose.
        scale: Half the squared norm of the data.
        sensors: For readings, their times, and for each the sensor that took it, over its sigma.
        norms: For a target, two rows over time: its squared norm, and that of what `misfit.at`
            leaves out.
        scan: For a target that changes, gives its course where it is tracked.
    """

    misfit: SeriesMisfit
    record: Callable[[Array], Array]
    spread: Callable[[Array], Array]
    scale: float
    sensors: tuple[Array, sparse.csr_array] | None = None
    norms: Array | None = None
    scan: Callable[[], Scan] | None = None


def check_readings(data: Observations, times: Array) -> Array:
    """Return the times of the readings, which must lie within the grid."""
    if data.times is None:
        raise ValueError("Observations for a ParabolicProblem need times=, one for each value")
    slack = 1e-9 * np.ptp(times)
    if (
        outside := np.flatnonzero(
            (data.times < times[0] - slack) | (data.times > times[-1] + slack)
        )
    ).size:
        raise ValueError(
            f"{outside.size} of the readings lie outside the time span {times[0]:g} to "
            f"{times[-1]:g}; "
            f"the first is number {outside[0]}, at t = {data.times[outside[0]]:g}"
        )
    return data.times


def reading_target(space: Space, data: Observations, marches: Marches, notes: list[str]) -> Target:
    """Locate the readings, and take the state without controls off them. Collective."""
    when = check_readings(data, marches.times)
    halo = space.halo
    points, sensor = np.unique(data.points, axis=0, return_inverse=True)
    matrix = observation_matrix(space, points, notes, sensor.ravel())
    spread = quickest(matrix.T.tocsr())
    matrix = quickest(matrix)
    rows = np.arange(len(when))

    def record(state: Array) -> Array:
        return total(halo.comm, matrix @ halo.extend(state))

    sensors = sparse.csr_array((1 / data.sigma, (rows, sensor.ravel())), (len(when), len(points)))
    misfit = Readings.at(marches.times, when, sensors, -data.values / data.sigma)
    scale = 0.5 * float(misfit.offset @ misfit.offset)
    if marches.is_forced:
        free = misfit.observe(np.array([record(state) for state in marches.states(None, True)]))
        misfit = Readings(misfit.matrix, misfit.offset + free)
        scale = max(scale, float(free @ free) / 2)
    check_sizes([np.abs(data.values).max(), 1 / data.sigma.min()], [scale**0.25])
    return Target(misfit, record, lambda row: halo.collect(spread @ row), scale, (when, sensors))


def _changing(
    space: Space, target: Any, region: Coefficient | None, times: Array, assemble: Assembler
) -> tuple[Callable[[Array], Array], Iterator[tuple[Array, Array, float]], Course]:
    """Return the mass matrix, each time's near function, load and rest, and the course."""
    rule = mesh_rule(space, region, snapshots("target", target, times))
    halo = space.halo
    if not total(space.comm, len(rule.weights)):
        raise ValueError("tracking selects no part of the mesh")
    # The three terms make a sum of squares only if they all see the region at the same points.
    density = rule.density(space.cells, 2 * space.element.degree) if region else 1
    mass = mass_matrix(space, density, assemble)
    nodes = np.array([space.positions(axis) for axis in range(space.cells.dimension)])

    def parts() -> Iterator[tuple[Array, Array, float]]:
        for t in times:
            function = at_time("target", target, t)
            with together(space.comm):
                values, nearby = function.at(rule.points), function.unchecked(nodes)
            nearby = np.where(
                np.isfinite(nearby), nearby, 0.0
            )  # It need not exist where untracked.
            rest = values - rule.basis @ halo.extend(nearby)
            yield nearby, halo.collect(rule.tests @ rest), 0.5 * float(rest**2 @ rule.weights)

    return mass.times, parts(), Course.among(space, target, rule.points, _THINNING)


def _scan(course: Course, times: Array) -> Scan:
    calls = int(np.clip(_CALLS_IN_A_STEP * len(times), _LEAST_CALLS, THOROUGH))
    return Scan.of(course, times, np.empty(0), THOROUGH if course.takes_many(times) else calls)


def function_target(
    space: Space,
    target: Any,
    region: Coefficient | None,
    marches: Marches,
    assemble: Assembler,
    findings: Findings,
) -> Target:
    """Integrate a target at every time, and take the state without controls off it. Collective."""
    times = marches.times
    shape = (len(marches.times), space.halo.owned)
    offset = np.empty(shape)
    rests = np.empty(len(times))
    norms = np.empty(len(times))
    scan = None
    if takes_time(target):
        mass, parts, course = _changing(space, target, region, times, assemble)
        scan = partial(findings.once, "target", partial(_scan, course, times))
        load = np.empty(shape)
    else:
        function = coefficient("target", target, space.cells.mesh)
        rows = tracked_mass(space, region, assemble)
        projection = Tracked(region, space.cells, space.element.degree).project(function)
        own = target_misfit(space, projection, rows, region is not None)
        mass = rows.times
        load = np.broadcast_to(own.load, shape)
        parts = iter([(own.nearby, own.load, own.constant / space.comm.size)] * len(times))
    for step, (state, (nearby, pull, rest)) in enumerate(
        zip(marches.states(None, True), parts, strict=True)
    ):
        offset[step] = state - nearby
        rests[step] = rest
        norms[step] = nearby @ (mass(nearby) + 2 * pull) + 2 * rest
        if load.flags.writeable:
            load[step] = pull
    weights = trapezoid(times)
    squares = total(space.comm, np.array([norms, 2 * rests]))
    check_sizes([abs(weights @ squares[0]) ** 0.5], [largest(space.comm, offset)])
    misfit = Tracking(space.halo, mass, weights, offset, load, 0.5 * float(weights @ squares[1]))
    return Target(
        misfit,
        lambda state: state,
        lambda row: row,
        0.5 * float(weights @ squares[0]),
        norms=squares,
        scan=scan,
    )
