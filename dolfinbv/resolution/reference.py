"""Choosing the finer problem that a solution is compared with.

A higher degree gains more than halving does at the same cost, also at corners and in layers that
the mesh misses. Small problems cost little more than their overhead, so they get far more.
"""

from dataclasses import dataclass

import numpy as np

from dolfinbv._checks import Array
from dolfinbv.fem.mesh.refinement import Nesting, divided, line_nodes, on_nodes
from dolfinbv.problems.restating import Landmarks, Resolution
from dolfinbv.problems.schedules.grids import step_lengths
from dolfinbv.resolution.grading import along_cuts
from dolfinbv.resolution.solved import Solved

HIGHEST_DEGREE = 3

_FREE_UNKNOWNS = {1: 800, 2: 4000, 3: 1500}
"""By dimension, the unknowns up to which a steady solve is mostly overhead."""
_FREE_IN_TIME = {1: 200, 2: 400, 3: 400}
"""The same for one time step."""
_FREE_STEPS = {1: 400, 2: 128, 3: 128}
_FREE_CONTROL_CELLS = 4096
_BESIDE_CUTS = 5
"""So many times the unknowns cost little beside the search for a control on the cells."""
_GRADING = 4.0 ** -np.arange(1, 7)
"""The distances from an end or an interface, in cells, of the nodes that would show a layer."""
_MOST_GRADED = 8  # Interfaces.
_MOST_ALONG_CUTS = 3  # Halvings.
_SLIVER = 1e-7
"""A point this share of a cell from a node is on it. A thinner cell would cost too many digits."""


@dataclass(frozen=True)
class Enrichment:
    """What the reference has: its degree, and the parts into which it cuts each edge and step."""

    degree: int
    parts: int
    step_parts: int

    @classmethod
    def of(cls, solved: Solved, count: int, degree: int, steps: int) -> "Enrichment":
        """Choose it for a problem like one that is solved, with so many cells and steps."""
        dimension = solved.cells.dimension
        free = (_FREE_IN_TIME if steps else _FREE_UNKNOWNS)[dimension]
        step_parts = next((own for own in (8, 4) if own * steps <= _FREE_STEPS[dimension]), 2)
        higher = min(degree + 1, HIGHEST_DEGREE)
        if solved.gauge.needs_smaller_cells:
            parts = 4 if count * 4**dimension <= _FREE_CONTROL_CELLS else 2
            is_free = unknowns(solved, count * parts**dimension, higher) <= _BESIDE_CUTS * free
            return cls(higher if is_free else degree, parts, step_parts)
        if dimension == 1 and (parts := free // (HIGHEST_DEGREE * count)) > 1:
            return cls(HIGHEST_DEGREE, parts, step_parts)
        is_free = unknowns(solved, count * 2**dimension, higher) <= free
        if solved.cuts.any() and not (is_free or solved.cells.is_simplex):
            return cls(degree, 2, step_parts)  # No degree follows a jump within a cell.
        return cls(higher, 2 if is_free or higher == degree else 1, step_parts)

    def unknowns(self, solved: Solved, count: int) -> float:
        """Return about how many unknowns the reference has, for so many cells."""
        return unknowns(solved, count * self.parts**solved.cells.dimension, self.degree)


def unknowns(solved: Solved, count: float, degree: int) -> float:
    """Return about how many unknowns so many cells of a solution's shape have."""
    cells = solved.cells
    per_vertex = (1, 2, 6)[cells.dimension - 1] if cells.is_simplex else 1
    return count / per_vertex * degree**cells.dimension


def is_free_in_time(solved: Solved, count: float, degree: int) -> bool:
    """Whether a time step on so many cells is mostly overhead."""
    return unknowns(solved, count, degree) <= _FREE_IN_TIME[solved.cells.dimension]


def with_points(nodes: Array, points: Array) -> Array:
    """Add the points that lie between the nodes, but not those that would leave a sliver."""
    points = np.unique(points[(nodes[0] < points) & (points < nodes[-1])])
    cell = np.searchsorted(nodes, points) - 1
    least = _SLIVER * np.diff(nodes)[cell] + 2**12 * np.spacing(np.abs(nodes).max())
    before = np.maximum(nodes[cell], np.append(-np.inf, points[:-1]))
    is_apart = (points - before > least) & (nodes[cell + 1] - points > least)
    return np.union1d(nodes, points[is_apart])


def with_landmarks(nodes: Array, landmarks: Landmarks, jumps: Array | None = None) -> Array:
    """Add all interfaces, and each other set of points that has hardly more than the nodes."""
    most = len(nodes) + _FREE_UNKNOWNS[1] // HIGHEST_DEGREE
    few = [points for points in (*landmarks.others, jumps) if points is not None]
    nodes = with_points(nodes, landmarks.interfaces)
    return with_points(nodes, np.concatenate([[], *(own for own in few if len(own) <= most)]))


def _graded(nodes: Array, interfaces: Array) -> Array:
    """Add nodes ever closer to the ends, and to the interfaces if they are few."""
    centres = np.append(nodes[[0, -1]], interfaces if len(interfaces) <= _MOST_GRADED else [])
    widths = np.diff(nodes)
    place = np.searchsorted(nodes, centres)
    widest = np.max([widths[(place + k).clip(0, len(widths) - 1)] for k in (-1, 0)], axis=0)
    offsets = np.outer(np.append(_GRADING, -_GRADING), widest)
    return with_points(nodes, (centres + offsets).ravel())


def even_times(times: Array) -> Array:
    """Return the grid as it is marched on, where steps that differ only by rounding are equal."""
    is_even = not np.ptp(step_lengths(times))
    return np.linspace(times[0], times[-1], len(times)) if is_even else times


def reference_resolution(solved: Solved) -> Resolution:
    """Return the resolution to compare a solution with. Collective."""
    cells = solved.cells
    more = Enrichment.of(solved, cells.count, solved.degree, solved.steps)
    nesting: Nesting
    if cells.dimension == 1:
        landmarks = solved.problem.remembered().landmarks
        nodes = _graded(divided(line_nodes(cells), more.parts), landmarks.interfaces)
        nesting = on_nodes(cells, with_landmarks(nodes, landmarks, solved.gauge.jumps_in_space()))
    else:
        nesting = solved.halved(more.parts.bit_length() - 1)
        # Graded cells would measure the perimeters of regions in other directions.
        if solved.cuts.any() and cells.is_simplex and not solved.gauge.needs_smaller_cells:
            most = 2 * nesting.fine.count + _FREE_UNKNOWNS[cells.dimension] // 2
            nesting = along_cuts(solved, nesting, _MOST_ALONG_CUTS, most)
    times = None if solved.times is None else divided(even_times(solved.times), more.step_parts)
    return Resolution(nesting, more.degree, times, "all" if solved.cuts.any() else "none")
