"""Comparing a finite element function with one in a richer space, cell by cell."""

import basix
import numpy as np
from scipy import sparse

from dolfinbv._checks import Array
from dolfinbv.fem.data.remembered import parent_basis
from dolfinbv.fem.mesh.refinement import Nesting
from dolfinbv.fem.spaces.space import Space, tabulate

_CHUNK = 2**14  # Cells whose parents' basis is tabulated at once.


def prolongation(coarse: Space, fine: Space, nesting: Nesting) -> sparse.csr_array:
    """Return the map from the `pooled` values on coarse cells to the owned fine ones."""
    holder = np.empty(fine.halo.size, dtype=np.intp)
    holder[fine.dofs.ravel()] = np.arange(fine.dofs.size)
    cell, node = np.divmod(holder[: fine.halo.owned], fine.element.dim)
    width = coarse.element.dim
    if coarse.cells.count == fine.cells.count and fine.cells.dimension > 1:
        values = tabulate(coarse.element, fine.element.points)[node]
    else:
        values = np.empty((len(cell), width))
        order = np.argsort(cell, kind="stable")
        starts = np.arange(0, max(fine.comm.allgather(len(fine.cells))) + _CHUNK, _CHUNK)
        cuts = np.searchsorted(cell[order], starts)
        for start, low, high in zip(starts, cuts, cuts[1:], strict=False):
            chosen = slice(start, start + _CHUNK)
            basis = parent_basis(nesting, coarse.element, fine.element.points, chosen)
            rows = order[low:high]
            values[rows] = basis[cell[rows] - start, node[rows]]
    columns = width * nesting.parents[cell, None] + np.arange(width)
    entries = values.ravel(), columns.ravel(), width * np.arange(len(cell) + 1)
    return sparse.csr_array(entries, (len(cell), width * len(nesting.pooled(coarse.dofs))))


class Comparison:
    """Takes blocks of functions, with the owned values of each in a column. All is collective."""

    def __init__(self, coarse: Space, fine: Space, nesting: Nesting) -> None:
        self._coarse = coarse
        self._nesting = nesting
        self._matrix = prolongation(coarse, fine, nesting)

    def prolonged(self, block: Array) -> Array:
        """Return coarse functions in the fine space."""
        on_cells = self._nesting.pooled(self._coarse.halo.extend(block)[self._coarse.dofs])
        return self._matrix @ on_cells.reshape(-1, block.shape[1])


def integrals(space: Space, block: Array) -> Array:
    """Return this rank's part of each function's integral."""
    means = np.tensordot(space.to_moments[0], space.halo.extend(block)[space.dofs.T], 1)
    return space.cells.jacobians @ means * np.sqrt(basix.cell.volume(space.cells.shape))


def squared_moments(space: Space, block: Array) -> Array:
    """Return the squared L² norms of a block's Legendre parts; (parts, cells, functions)."""
    on_cells = space.halo.extend(block)[space.dofs.T]
    moments = np.tensordot(space.to_moments, on_cells, 1)
    moments *= moments
    moments *= space.cells.jacobians[:, None]
    return moments
