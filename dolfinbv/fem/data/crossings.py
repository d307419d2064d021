"""Vertices at which good conductors touch with no facet between them, as on a checkerboard.

All the flux between them passes the vertex, and the state behaves there like a tiny power of the
distance (Kellogg, 1974). Elsewhere, at corners of the domain or of one material, it is about 1/2
or more. A part of the boundary with given values counts as a perfect conductor.
"""

from dataclasses import dataclass

import basix
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dolfinbv._checks import Array, Indices, Mask
from dolfinbv.fem.data.coefficients import Coefficient
from dolfinbv.fem.data.interfaces import jump_sizes
from dolfinbv.fem.mesh.cells import Cells
from dolfinbv.fem.mpi.parallel import extent, joined, together

_CONTRAST = 10.0
"""Below this, the power is above 0.39, and like that at other corners."""


@dataclass(frozen=True, eq=False)
class Crossings:
    """The `points`, as rows, and at each the `contrasts` of the diffusion.

    Where it `is_held`, a good conductor touches given boundary values, and else its like.
    """

    points: Array
    contrasts: Array
    is_held: Mask

    @property
    def _exponents(self) -> Array:
        """The power at each, if the materials meet at right angles."""
        return np.where(self.is_held, 2, 4) / np.pi * np.arctan(self.contrasts**-0.5)

    @property
    def exponent(self) -> float | None:
        """The least power; None if there is no crossing."""
        return float(self._exponents.min()) if len(self.contrasts) else None

    def worst(self) -> str:
        """Describe the one with the least power."""
        own = self._exponents.argmin()
        place = ", ".join(f"{x:.6g}" for x in self.points[own])
        what = "materials meet crosswise"
        if self.is_held[own]:
            what = "a good conductor touches given boundary values with no facet in common"
        return f"{what} at ({place}), with a contrast of {self.contrasts[own]:.3g}"


NO_CROSSINGS = Crossings(np.empty((0, 0)), np.empty(0), np.empty(0, dtype=bool))


def _on_facets(cells: Cells, owners: Indices, sides: Indices) -> Mask:
    """Mark the corners of all ranks' cells that lie on these facets of theirs."""
    topology = basix.topology(cells.shape)
    marked = np.zeros((len(cells), len(topology[0])), dtype=bool)
    marked[owners[:, None], np.array(topology[-2])[sides]] = True
    return joined(cells.comm, marked)


def _groups(cells: Cells, vertices: Indices, cell: Indices, corner: Indices) -> Indices:
    """Label corners of cells so that those at one vertex with a facet between them are alike."""
    keys, owners = [], []
    for facet in basix.topology(cells.shape)[-2]:
        on = np.flatnonzero(np.isin(corner, facet))
        sides = np.sort(vertices[cell[on]][:, facet], axis=1)
        keys.append(np.column_stack([vertices[cell[on], corner[on]], sides]))
        owners.append(on)
    shared = np.unique(np.vstack(keys), axis=0, return_inverse=True)[1].ravel()
    touches = sparse.csr_array((np.ones(len(shared)), (np.concatenate(owners), shared)))
    return connected_components(touches @ touches.T, directed=False)[1]


def crossings(diffusion: Coefficient, cells: Cells, held: tuple[Indices, Indices]) -> Crossings:
    """Find them, by the diffusion at the centres of the cells. Collective.

    `held` are the facets with given values: the cell of each, and which of its facets it is.
    """
    if diffusion.is_number:
        return NO_CROSSINGS
    sample = diffusion.sampler(cells, basix.cell.geometry(cells.shape).mean(axis=0, keepdims=True))
    with together(cells.comm):
        own = np.log(sample(slice(None))[0])
    if np.ptp(extent(cells.comm, own)) < np.log(_CONTRAST):
        return NO_CROSSINGS
    logs, vertices = joined(cells.comm, own), joined(cells.comm, cells.vertices())
    high = np.full(vertices.max() + 1, -np.inf)
    low = -high
    np.maximum.at(high, vertices, logs[:, None])
    np.minimum.at(low, vertices, logs[:, None])
    is_good = (high - low >= np.log(_CONTRAST))[vertices]
    is_good &= 2 * logs[:, None] > high[vertices] + low[vertices]
    # The centres of cells that a thin layer cuts would make a checkerboard of it.
    is_cut = joined(cells.comm, jump_sizes(diffusion, cells, np.arange(len(cells)), True)) > 0
    is_good &= ~np.isin(vertices, vertices[is_cut])
    if not is_good.any():
        return NO_CROSSINGS
    cell, corner = np.nonzero(is_good)
    groups, is_held = _groups(cells, vertices, cell, corner), _on_facets(cells, *held)
    is_loose = np.bincount(groups, is_held[cell, corner]) == 0
    first = np.unique(groups, return_index=True)[1][is_loose]
    cell, corner = cell[first], corner[first]
    found, place, counts = np.unique(vertices[cell, corner], return_index=True, return_counts=True)
    touches = np.isin(found, vertices[is_held])
    kept = touches | (counts > 1)
    corners = np.array([cells.corners(axis) for axis in range(cells.dimension)])
    points = joined(cells.comm, corners, axis=2)[:, corner[place], cell[place]].T
    return Crossings(points[kept], np.exp(high - low)[found[kept]], touches[kept])
