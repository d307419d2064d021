"""Finer meshes, and where their cells lie in the coarser one.

Triangles and tetrahedra are bisected by DOLFINx, and stay on their parents' rank. Boxes can only be
halved all at once. A line is built anew from its nodes, and every rank has all that is known of it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from dolfinx import mesh as dmesh

from dolfinbv._checks import Array, Indices, Mask
from dolfinbv.fem.mesh.builders import blueprint, interval_mesh
from dolfinbv.fem.mesh.cells import Cells, affine_cells
from dolfinbv.fem.mpi.parallel import joined, total


@dataclass(frozen=True, eq=False)
class Nesting:
    """Two meshes, of which the `fine` one has each cell within a `coarse` one. All is collective.

    Attributes:
        coarse: See above.
        fine: See above.
        parents: For each owned fine cell, its parent's row in a table that was `pooled`.
    """

    coarse: Cells
    fine: Cells
    parents: Indices

    @classmethod
    def unchanged(cls, cells: Cells) -> "Nesting":
        """Return a mesh within itself."""
        return (
            cls.of_lines(cells, cells) if cells.dimension == 1 else cls(cells, cells, _all(cells))
        )

    @classmethod
    def of_lines(cls, coarse: Cells, fine: Cells) -> "Nesting":
        """Find the parents on an interval."""
        starts = joined(coarse.comm, coarse.corners(0).min(axis=0))
        order = np.argsort(starts, kind="stable")
        middles = fine.corners(0).mean(axis=0)
        return cls(coarse, fine, order[np.searchsorted(starts[order[1:]], middles, side="right")])

    def then(self, finer: "Nesting") -> "Nesting":
        """Return how a refinement of the fine mesh lies in the coarse one."""
        if self.coarse.dimension == 1:
            return Nesting.of_lines(self.coarse, finer.fine)
        return Nesting(self.coarse, finer.fine, self.parents[finer.parents])

    def pooled(self, table: np.ndarray) -> np.ndarray:
        """Return all rows that this rank may need, of a table with one for each owned cell."""
        return joined(self.coarse.comm, table) if self.coarse.dimension == 1 else table

    def inherited(self, table: np.ndarray) -> np.ndarray:
        """Return the parent's row for each fine cell."""
        return self.pooled(table)[self.parents]

    def summed(self, values: Array) -> Array:
        """Add up over each coarse cell's children, for all ranks' cells one after the other."""
        coarse = self.coarse
        if coarse.dimension == 1:
            return total(coarse.comm, np.bincount(self.parents, values, coarse.count).astype(float))
        return joined(coarse.comm, np.bincount(self.parents, values, len(coarse)).astype(float))

    def in_parents(self, reference: Array, chosen: Indices | slice = slice(None)) -> Array:
        """Return fine cells' reference points in their parents; (cells, points, axes)."""
        parents = self.parents[chosen]
        spans = self.pooled(self.coarse.spans.transpose(2, 0, 1))[parents]
        inverses = 1 / spans if self.coarse.dimension == 1 else np.linalg.inv(spans)
        shifts = self.fine.origins.T[chosen] - self.pooled(self.coarse.origins.T)[parents]
        steps = reference @ self.fine.spans.transpose(2, 0, 1)[chosen]
        return (shifts[:, None] + steps) @ inverses


def _all(cells: Cells) -> Indices:
    return np.arange(len(cells))


def _cells(mesh: Any) -> Cells:
    cells = affine_cells(mesh)
    assert cells is not None
    return cells


def _before(cells: Cells) -> int:
    """Return the number of cells on the lower ranks. Collective."""
    return sum(cells.comm.allgather(len(cells))[: cells.comm.rank])


def line_nodes(cells: Cells) -> Array:
    """Return all the nodes of an interval, in order. Collective."""
    ends = joined(cells.comm, cells.corners(0), axis=1)
    return np.append(np.sort(ends.min(axis=0)), ends.max())


def in_line_order(cells: Cells, values: np.ndarray) -> np.ndarray:
    """Sort values for all ranks' cells of an interval from left to right. Collective."""
    return values[np.argsort(joined(cells.comm, cells.corners(0).min(axis=0)), kind="stable")]


def divided(nodes: Array, parts: Indices | int) -> Array:
    """Return the nodes with each piece between them cut into so many equal parts."""
    counts = np.broadcast_to(parts, len(nodes) - 1)
    ends = np.append(0, np.cumsum(counts))
    return np.interp(np.arange(ends[-1] + 1), ends, nodes)


def on_nodes(cells: Cells, nodes: Array) -> Nesting:
    """Return an interval with other nodes. Collective."""
    return Nesting.of_lines(cells, _cells(interval_mesh(nodes, comm=cells.comm)))


def _nested(cells: Cells, finer: Any, parents: Indices) -> Nesting:
    fine = _cells(finer)
    # The parents are listed as the cells were made, before the new mesh reordered them.
    made = finer.topology.original_cell_index[: len(fine)] - _before(fine)
    return Nesting(cells, fine, parents[made].astype(np.intp))


def _entities(cells: Cells, dimension: int) -> Indices:
    """Return the local numbers of each owned cell's edges, say, or facets. Collective."""
    topology = cells.mesh.topology
    topology.create_entities(dimension)
    topology.create_connectivity(cells.dimension, dimension)
    count = len(basix.topology(cells.shape)[dimension])
    table = topology.connectivity(cells.dimension, dimension).array
    return table.reshape(-1, count)[: len(cells)]


def _split(cells: Cells, edges: Indices) -> Nesting:
    option = dmesh.RefinementOption.parent_cell
    finer, parents, _ = dmesh.refine(cells.mesh, np.unique(edges), None, option)
    return _nested(cells, finer, parents)


def _halved_once(cells: Cells, marked: Indices) -> Nesting:
    if cells.is_simplex:
        return _split(cells, _entities(cells, 1)[marked])
    mesh = cells.mesh
    mesh.topology.create_entities(1)
    mesh.topology.create_entities(cells.dimension - 1)
    finer = blueprint(dmesh.uniform_refine(mesh))()  # DOLFINx puts it in three dimensions.
    return _nested(cells, finer, np.repeat(_all(cells), 2**cells.dimension))


def _sides(cells: Cells) -> Array:
    """Return the edges of triangles as complex numbers, in the order of `_entities`; (3, cells)."""
    corners = cells.corners(0) + 1j * cells.corners(1)
    return np.roll(corners, 1, axis=0) - np.roll(corners, 2, axis=0)


def _bisected_twice(cells: Cells, marked: Indices) -> Nesting:
    """Cut triangles across their longest edges, and then their parts across theirs."""
    nesting = Nesting.unchanged(cells)
    for _ in range(2):
        fine = nesting.fine
        own = np.flatnonzero(np.isin(nesting.parents, marked))
        longest = np.abs(_sides(fine)).argmax(axis=0)
        nesting = nesting.then(_split(fine, _entities(fine, 1)[own, longest[own]]))
    return nesting


def has_three_directions(cells: Cells) -> bool:
    """Whether triangles have no more, as rectangles with parallel diagonals do. Collective."""
    sides = _sides(cells)
    directions = np.unique(np.round((sides / np.abs(sides)) ** 2, 4))[:4]
    return len(np.unique(joined(cells.comm, directions))) <= 3


def halved(cells: Cells, counts: Indices | int, by_bisection: bool = False) -> Nesting:
    """Halve the edges of each cell in 2D or 3D so many times, or more where they must fit.

    The counts are for all ranks' cells, one after the other. DOLFINx cuts a well-shaped triangle
    into four like it, unless it is to be done `by_bisection`. Collective.
    """
    counts = np.broadcast_to(counts, cells.count)
    own = counts[_before(cells) :][: len(cells)]
    once = _bisected_twice if by_bisection else _halved_once
    nesting = Nesting.unchanged(cells)
    for done in range(counts.max()):
        nesting = nesting.then(once(nesting.fine, np.flatnonzero(own[nesting.parents] > done)))
    return nesting


def graded(nesting: Nesting, marks: Callable[[Nesting, Mask], Mask], levels: int) -> Nesting:
    """Halve simplices again and again, as long as any are marked. Collective.

    `marks` is told of the mesh so far, and which of its cells come from marked ones.
    """
    among = np.ones(len(nesting.fine), dtype=bool)
    for _ in range(levels):
        marked = marks(nesting, among)
        if not total(nesting.fine.comm, int(marked.sum())):
            break
        step = _halved_once(nesting.fine, np.flatnonzero(marked))
        nesting, among = nesting.then(step), marked[step.parents]
    return nesting


def cell_facets(cells: Cells) -> Indices:
    """Return the local numbers of each owned cell's facets. Collective."""
    return _entities(cells, cells.dimension - 1)


def inherited_facets(nesting: Nesting, table: np.ndarray) -> Indices:
    """Return the fine facets on those that a table marks for each coarse cell. Collective."""
    shape = nesting.fine.shape
    vertices = basix.cell.geometry(shape)
    centres = np.array([vertices[corners].mean(axis=0) for corners in basix.topology(shape)[-2]])
    normals = basix.cell.facet_outward_normals(shape)
    marks = nesting.inherited(table)
    near = np.flatnonzero(marks.any(axis=1))
    heights = nesting.in_parents(centres, near) @ normals.T - (centres * normals).sum(axis=1)
    # A facet that is not on the parent's is a good share of its own cell away from it.
    shares = nesting.fine.jacobians[near] / nesting.inherited(nesting.coarse.jacobians)[near]
    is_on = np.abs(heights) < 1e-2 * shares[:, None, None] ** (1 / nesting.fine.dimension)
    chosen = (is_on & marks[near, None]).any(axis=2)
    return np.unique(cell_facets(nesting.fine)[near][chosen])
