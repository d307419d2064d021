"""Vertices at which good conductors touch with no facet between them, as on a checkerboard.

All the flux between them passes the vertex, and the state behaves there like a tiny power of the
distance (Kellogg, 1974). Elsewhere, at corners of the domain or of one material, it is about 1/2
or more.
"""

from dataclasses import dataclass

import basix
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dolfinbv._checks import Array, Indices
from dolfinbv.fem.data.coefficients import Coefficient
from dolfinbv.fem.data.interfaces import jump_sizes
from dolfinbv.fem.mesh.cells import Cells
from dolfinbv.fem.mpi.parallel import extent, joined, together

_CONTRAST = 10.0
"""Below this, the power is above 0.39, and like that at other corners."""


@dataclass(frozen=True, eq=False)
class Crossings:
    """The `points`, as rows, and at each the `contrasts` of the diffusion."""

    points: Array
    contrasts: Array

    @property
    def exponent(self) -> float | None:
        """The least power, if four right angles meet; None if there is no crossing."""
        if not len(self.contrasts):
            return None
        return float(4 / np.pi * np.arctan(self.contrasts.max() ** -0.5))


def _vertices(cells: Cells) -> Indices:
    """Return the global numbers of all ranks' cells' vertices."""
    geometry = cells.mesh.geometry
    own = geometry.dofmaps[0][: len(cells)]
    numbers = geometry.index_map().local_to_global(own.ravel()).reshape(own.shape)
    return joined(cells.comm, numbers[:, : len(basix.topology(cells.shape)[0])])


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


def crossings(diffusion: Coefficient, cells: Cells) -> Crossings:
    """Find them, by the diffusion at the centres of the cells. Collective."""
    none = Crossings(np.empty((0, cells.dimension)), np.empty(0))
    if diffusion.is_number or cells.dimension == 1:
        return none
    sample = diffusion.sampler(cells, basix.cell.geometry(cells.shape).mean(axis=0, keepdims=True))
    with together(cells.comm):
        own = np.log(sample(slice(None))[0])
    if np.ptp(extent(cells.comm, own)) < np.log(_CONTRAST):
        return none
    logs, vertices = joined(cells.comm, own), _vertices(cells)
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
        return none
    cell, corner = np.nonzero(is_good)
    first = np.unique(_groups(cells, vertices, cell, corner), return_index=True)[1]
    cell, corner = cell[first], corner[first]
    found, place, counts = np.unique(vertices[cell, corner], return_index=True, return_counts=True)
    corners = np.array([cells.corners(axis) for axis in range(cells.dimension)])
    points = joined(cells.comm, corners, axis=2)[:, corner[place], cell[place]].T
    return Crossings(points[counts > 1], np.exp(high - low)[found[counts > 1]])
