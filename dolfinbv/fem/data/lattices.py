"""Asking users' data at many points within facets and cells, in 2D and 3D. All is collective."""

import basix
import numpy as np
from dolfinx import mesh as dmesh

from dolfinbv._checks import Array, Indices
from dolfinbv.fem.data.coefficients import Coefficient
from dolfinbv.fem.mesh.cells import Cells
from dolfinbv.fem.mpi.parallel import together, total

_POINTS = 2**18
"""On the boundary or in the mesh, unless that leaves fewer than `_LEAST_ALONG` along an edge."""
_LEAST_ALONG = 4
_MOST_ALONG = 256
"""With more, the tolerance in a marker such as `isclose(x[0], 1)` would mark the next side."""
_CELLS_AT_ONCE = 2**12


def _lattice(dimension: int, count: int, is_simplex: bool) -> Array:
    """Return evenly spread points of a reference cell, for each of so many cells."""
    along = int(np.clip((_POINTS / max(count, 1)) ** (1 / dimension), _LEAST_ALONG, _MOST_ALONG))
    corners = np.indices((along,) * dimension).reshape(dimension, -1).T
    if not is_simplex:
        return (corners + 0.5) / along
    # Sorting folds the cube onto one of its simplices, and these points onto its parts' centres.
    points = (corners + np.arange(1, dimension + 1) / (dimension + 1)) / along
    return np.diff(np.sort(points), prepend=0.0)


def on_facets(cells: Cells, facets: Indices, function: Coefficient) -> tuple[Array, Array]:
    """Return values at many points of each facet, as a row, and the size that each stands for."""
    dimension = cells.dimension
    reference = _lattice(dimension - 1, total(cells.comm, len(facets)), cells.is_simplex)
    nodes = dmesh.entities_to_geometry(cells.mesh, dimension - 1, facets.astype(np.int32))
    corners = cells.mesh.geometry.x[nodes[:, :dimension], :dimension]
    spans = corners[:, 1:] - corners[:, :1]
    x = (corners[:, :1] + reference @ spans).reshape(-1, dimension).T
    with together(cells.comm):
        values = np.nan_to_num(function.unchecked(x), posinf=0.0, neginf=0.0)
    sizes = np.sqrt(np.linalg.det(spans @ spans.transpose(0, 2, 1)))
    sizes /= len(reference) * (dimension - 1 if cells.is_simplex else 1)
    return values.reshape(len(facets), len(reference)), sizes


def against_centres(cells: Cells, region: Coefficient) -> Array:
    """Return two rows over the cells: how much of a mask is not as at the centre, and is set."""
    centre = basix.cell.geometry(cells.shape).mean(axis=0)
    points = _lattice(cells.dimension, cells.count, cells.is_simplex)
    sample = region.unchecked_sampler(cells, np.vstack([centre, points]))
    sums = np.zeros((2, len(cells)))
    with together(cells.comm):
        for start in range(0, len(cells), _CELLS_AT_ONCE):
            batch = slice(start, start + _CELLS_AT_ONCE)
            marks = np.abs(sample(batch)) > 0
            counts = np.array([marks[1:] != marks[0], marks[1:]]).sum(axis=1)
            sums[:, batch] = counts * cells.jacobians[batch]
    return sums
