"""Interpolating data that may jump between cells or facets.

A node that several cells share has a value for each: the limit from within that cell. So neither
the spelling of a coefficient, nor `<` for `<=`, nor the order of the cells decides what it means.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from dolfinbv._checks import Array, Indices
from dolfinbv.fem.data.coefficients import Coefficient
from dolfinbv.fem.data.projection import quadrature
from dolfinbv.fem.mesh.cells import Cells
from dolfinbv.fem.mpi.parallel import largest, together, total
from dolfinbv.fem.spaces.space import Space, tabulate

_INSET = 1e-5  # Of a cell: beyond the tolerances in users' conditions, and negligible when squared.
_INSIDE = np.array([0.2718, 0.3141, 0.1732])  # A reference point on no line of symmetry.
_CHUNK = 2**13


def _approaches(nodes: Array) -> Array:
    """Return reference nodes, then the same one step inwards, and then two steps."""
    step = _INSET * (_INSIDE[: nodes.shape[1]] - nodes)
    return np.concatenate([nodes, nodes + step, nodes + 2 * step])


def _limits(samples: Array) -> Array:
    """Turn values at `_approaches` into limits. Where there is no jump, they are the nodes' own."""
    at, near, far = samples.reshape(3, len(samples) // 3, *samples.shape[1:])
    with np.errstate(all="ignore"):
        is_own = np.isinf(at) | (np.abs(at - near) <= 4 * np.abs(near - far))
        limits = 2 * near - far
        # Extrapolation must not take a coefficient across zero.
        return np.where(is_own, at, np.where(limits * near < 0, 0.0, limits))


def cell_values(function: Coefficient, cells: Cells, nodes: Array) -> Array:
    """Return each cell's own values at reference nodes; shape (nodes, cells). Collective."""
    sample = function.unchecked_sampler(cells, _approaches(nodes))
    values = np.empty((len(nodes), len(cells)))
    with together(cells.comm):
        for start in range(0, len(cells), _CHUNK):
            batch = slice(start, start + _CHUNK)
            values[:, batch] = _limits(sample(batch))
        return function.checked(values, lambda: cells.points(nodes))


def nodal_means(function: Coefficient, space: Space) -> Array:
    """Return the owned values of an interpolant that has the mean at a jump. Collective."""
    if function.is_number:
        return np.full(space.halo.owned, function.value)
    values = cell_values(function, space.cells, space.element.points)
    sums, sizes = (
        space.halo.collect(space.cell_dofs.scatter(part, space.cells.jacobians))
        for part in (values, np.ones_like(values))
    )
    return sums / sizes


def facet_cells(mesh: Any, facets: Indices) -> tuple[Indices, Indices]:
    """Return the cell of each boundary facet, and which of the cell's facets it is."""
    topology = mesh.topology
    topology.create_connectivity(topology.dim, topology.dim - 1)
    above = topology.connectivity(topology.dim - 1, topology.dim)
    cells = above.array[above.offsets[facets]]
    count = len(basix.topology(mesh.basix_cell())[-2])
    below = topology.connectivity(topology.dim, topology.dim - 1).array.reshape(-1, count)
    return cells, (below[cells] == facets[:, None]).argmax(axis=1)


@dataclass(frozen=True, eq=False)
class _Side:
    """The facets that have the same number within their `cells`.

    Attributes:
        cells: See above.
        nodes: The numbers of the element's nodes on that facet.
        reference: Their `_approaches` along the facet, in the reference cell.
        points: The same in the mesh; shape (dimension, approaches, facets).
        sizes: The size of each facet over that of the reference facet.
        mass: The reference facet's mass matrix.
    """

    cells: Indices
    nodes: list[int]
    reference: Array
    points: Array
    sizes: Array
    mass: Array


def _side(space: Space, number: int, cells: Indices, corners: Array) -> _Side:
    shape = space.cells.shape
    dimension = space.cells.dimension
    vertices = basix.topology(shape)[-2][number][:dimension]
    nodes = space.element.entity_closure_dofs[-2][number]
    origin = basix.cell.geometry(shape)[vertices[0]]
    edges = basix.cell.geometry(shape)[vertices[1:]] - origin
    along = _approaches((space.element.points[nodes] - origin) @ np.linalg.pinv(edges))
    # From the facet's own vertices, so that a coordinate that is constant on it is exact.
    own = corners[:, vertices][:, :, cells]
    spans = own[:, 1:] - own[:, :1]
    points = own[:, :1] + np.einsum("pk,dkf->dpf", along.round(15), spans)
    sizes = np.sqrt(np.linalg.det(np.einsum("dkf,dlf->fkl", spans, spans)))
    mass = np.ones((1, 1))
    if dimension > 1:
        facet = basix.cell.subentity_types(shape)[-2][number]
        rule, weights = quadrature(facet, 2 * space.element.degree)
        basis = tabulate(space.element, origin + rule @ edges)[:, nodes]
        mass = basis.T * weights @ basis
    return _Side(cells, nodes, origin + along @ edges, points, sizes, mass)


class Trace:
    """The nodes of some owned boundary facets, once for each facet. All methods are collective.

    `means` and `load` take several functions' values as columns.
    """

    def __init__(self, space: Space, facets: Indices) -> None:
        self._space = space
        cells, numbers = facet_cells(space.cells.mesh, facets)
        corners = np.array([space.cells.corners(axis) for axis in range(space.cells.dimension)])
        self._sides = sides = [
            _side(space, number, cells[numbers == number], corners)
            for number in range(len(basix.topology(space.cells.shape)[-2]))
        ]
        self._points = np.concatenate([s.points.reshape(len(corners), 3, -1) for s in sides], 2)
        self._dofs = np.concatenate([space.dofs[s.cells][:, s.nodes].T.ravel() for s in sides])
        self._sizes = np.concatenate([np.tile(s.sizes, len(s.nodes)) for s in sides])

    @property
    def nodes(self) -> Array:
        """Their positions, as columns."""
        return self._points[:, 0]

    @property
    def inner_nodes(self) -> Array:
        """The same, just within each facet, where a value that it alone has can be seen."""
        return self._points[:, 1]

    @cached_property
    def _to_unknowns(self) -> Any:
        count = len(self._dofs)
        entries = np.ones(count), self._dofs, np.arange(count + 1)
        return sparse.csc_array(entries, (self._space.halo.size, count))

    def _collected(self, values: Array) -> Array:
        return self._space.halo.collect(self._to_unknowns @ values)

    @cached_property
    def _totals(self) -> Array:
        totals = self._collected(self._sizes)
        return np.where(totals, totals, 1.0)

    @cached_property
    def _mass(self) -> Any:
        blocks = [sparse.kron(s.mass, sparse.diags_array(s.sizes)) for s in self._sides]
        return sparse.block_diag(blocks, "csr")

    def values(self, function: Coefficient) -> Array:
        """Return each facet's own values at its nodes."""
        if function.is_pointwise:
            return self.columns([function])[:, 0]
        cells = self._space.cells
        used = [side for side in self._sides if total(cells.comm, len(side.cells))]
        samplers = [function.unchecked_sampler(cells, side.reference) for side in used]
        with together(cells.comm):
            pairs = zip(samplers, used, strict=True)
            parts = [_limits(sample(s.cells)).ravel() for sample, s in pairs if s.cells.size]
            return function.checked(np.concatenate([[], *parts]), lambda: self.nodes)

    def columns(self, functions: Sequence[Coefficient]) -> Array:
        """Return the `values` of pointwise functions with one `sign`, as columns."""
        is_line = self._space.cells.dimension == 1
        x = self.nodes if is_line else self._points.reshape(len(self._points), -1)
        with together(self._space.comm):
            samples = np.array([function.unchecked(x) for function in functions]).T
            values = samples if is_line else _limits(samples)
            if functions[0].sign == "any" and np.isfinite(values).all():
                return values
            pairs = zip(functions, values.T, strict=True)
            return np.array([own.checked(column, lambda: self.nodes) for own, column in pairs]).T

    def means(self, values: Array) -> Array:
        """Return owned values: on the facets the mean of their `values`, and elsewhere zero."""
        return (self._collected((values.T * self._sizes).T).T / self._totals).T

    def load(self, values: Array) -> Array:
        """Integrate the interpolant of `values` against each basis function."""
        return self._collected(self._mass @ values)

    def interpolant(self, values: Array) -> Any:
        """Return the interpolant of `values`, for a form on these facets."""
        space = self._space
        function = space.function(self.means(values), "boundary data")
        jump = largest(space.comm, function.x.array[self._dofs] - values)
        if jump <= 1e-12 * largest(space.comm, values):
            return function
        # A cell may have several of the facets, so each has a function that its normal selects.
        mesh = space.cells.mesh
        broken = fem.functionspace(mesh, ("DG", space.element.degree))
        points = broken.element.basix_element.points
        basis = tabulate(space.element, points)
        normals = basix.cell.facet_outward_normals(space.cells.shape)
        counts = np.cumsum([len(side.nodes) * len(side.cells) for side in self._sides])
        result = 0
        for side, normal, own in zip(self._sides, normals, np.split(values, counts), strict=False):
            part = fem.Function(broken)
            local = basis[:, side.nodes] @ own.reshape(len(side.nodes), -1)
            part.x.array[broken.dofmap.list[side.cells]] = local.T
            facing = ufl.dot(ufl.classes.ReferenceNormal(mesh), ufl.as_vector(normal.tolist()))
            result += ufl.conditional(facing > 0.9, part, 0.0)
        return result
