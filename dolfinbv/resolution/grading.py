"""Grading simplices towards what no degree can follow. All is collective."""

import math
from functools import partial

import numpy as np

from dolfinbv._checks import Array, Mask
from dolfinbv.fem.mesh.refinement import Nesting, graded
from dolfinbv.fem.mpi.parallel import largest, total
from dolfinbv.problems.unfitted import jumps_within
from dolfinbv.resolution.solved import Solved

_TINY = 1e-10
"""A cell this share of the coordinates has only six digits left."""


def added_along_cuts(dimension: int, cut: int) -> int:
    """Return about how many cells one halving of so many adds, with their neighbours."""
    return int(2 ** (dimension + 1)) * cut


def along_cuts(solved: Solved, nesting: Nesting, levels: int, most: float = math.inf) -> Nesting:
    """Halve the cells that data jump in: once, and again while that leaves at `most` so many."""

    def marks(so_far: Nesting, among: Mask) -> Mask:
        cells = so_far.fine
        arguments = solved.problem.arguments(so_far)
        is_cut = jumps_within(arguments, cells, solved.times, np.flatnonzero(among)) > 0
        added = added_along_cuts(cells.dimension, total(cells.comm, int(is_cut.sum())))
        return is_cut & (so_far is nesting or cells.count + added <= most)

    return graded(nesting, marks, levels)


def _touching(points: Array, nesting: Nesting, among: Mask) -> Mask:
    """Mark the cells that have one of the points as a vertex, unless they are tiny already."""
    from scipy.spatial import KDTree

    cells = nesting.fine
    corners = np.array([cells.corners(axis)[:, among] for axis in range(cells.dimension)]).T
    sizes = cells.jacobians[among] ** (1 / cells.dimension)
    is_touching = KDTree(points).query(corners)[0].min(axis=1) < 1e-2 * sizes
    marked = among.copy()
    marked[among] = is_touching & (sizes > _TINY * largest(cells.comm, cells.origins))
    return marked


def at_crossings(solved: Solved, nesting: Nesting, levels: int) -> Nesting:
    """Halve the cells at the vertices where materials meet crosswise."""
    return graded(nesting, partial(_touching, solved.problem.remembered().crossings.points), levels)
