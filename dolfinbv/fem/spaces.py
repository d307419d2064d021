"""A Lagrange space seen as plain arrays of the values that each rank owns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix
import numpy as np
from dolfinx import fem, la
from scipy import sparse

from dolfinbv._checks import Array, Indices
from dolfinbv.fem.cells import Cells
from dolfinbv.fem.parallel import Comm
from dolfinbv.fem.projection import Projection, legendre, quadrature


class Halo:
    """Moves values between owners and ghosts. In serial it does nothing."""

    def __init__(self, index_map: Any, comm: Comm) -> None:
        self.owned: int = index_map.size_local
        self.size: int = self.owned + index_map.num_ghosts
        self.is_shared: bool = comm.size > 1
        self._vector = la.vector(index_map) if self.is_shared else None

    def extend(self, values: Array) -> Array:
        """Append the ghosts' values to the owned ones. Collective."""
        if self._vector is None:
            return values
        self._vector.array[: self.owned] = values
        self._vector.scatter_forward()
        return self._vector.array.copy()

    def collect(self, contributions: Array) -> Array:
        """Add what was assembled at ghosts to their owners. Collective."""
        if self._vector is None:
            return contributions
        self._vector.array[:] = contributions
        self._vector.scatter_reverse(la.InsertMode.add)
        return self._vector.array[: self.owned].copy()


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of an assembled matrix that this rank owns, with local column numbers."""

    matrix: sparse.csr_array
    columns: Any
    halo: Halo

    @cached_property
    def is_tridiagonal(self) -> bool:
        """Whether one rank holds the matrix, and it couples exactly the consecutive unknowns."""
        indices, size = self.matrix.indices, self.matrix.shape[0]
        if self.halo.is_shared or len(indices) != 3 * size - 2:
            return False
        steps = np.arange(size, dtype=indices.dtype)
        return (
            np.array_equal(indices[0::3], steps)
            and np.array_equal(indices[1::3], steps[1:])
            and np.array_equal(indices[2::3], steps[:-1])
        )

    def compact(self) -> Any:
        """Return the matrix in the format that multiplies fastest."""
        if not self.is_tridiagonal:
            return self.matrix
        bands, data = np.zeros((3, self.halo.owned)), self.matrix.data
        bands[0, :-1], bands[1], bands[2, 1:] = data[2::3], data[0::3], data[1::3]
        return sparse.dia_array((bands, [-1, 0, 1]), shape=self.matrix.shape)


def assemble_rows(form: Any, pattern: Any, comm: Comm) -> Rows:
    """Assemble a compiled bilinear form. Forms share a `pattern`, which costs more than they do."""
    matrix = la.matrix_csr(pattern)
    fem.assemble_matrix(matrix, form)
    matrix.scatter_reverse()
    halo = Halo(matrix.index_map(1), comm)
    starts = matrix.indptr[: halo.owned + 1].astype(np.int32)
    entries = matrix.data[: starts[-1]], matrix.indices[: starts[-1]], starts
    return Rows(sparse.csr_array(entries, shape=(halo.owned, halo.size)), matrix.index_map(1), halo)


class CellDofs:
    """Moves values between a vector and the basis functions of a list of cells.

    On a line numbered in order, every gather is a slice and every scatter an addition of slices.

    Attributes:
        table: Shape (functions, cells).
        rows: For each basis function, its index into the vector.
    """

    def __init__(self, dofs: Indices, size: int) -> None:
        self.table, self._size = dofs.T, size
        self.rows: list[Any] = [
            slice(int(row[0]), int(row[-1]) + 1)
            if len(row) and (row[1:] - row[:-1] == 1).all()
            else row.astype(np.intp)
            for row in self.table
        ]

    def scatter(self, local: Array, factors: Array, first: int = 0) -> Array:
        """Sum `local[i, c] * factors[c - first]` into a vector, for each c with a factor."""
        vector, last = np.zeros(self._size), first + len(factors)
        for row, values in zip(self.rows, local[:, first:last], strict=True):
            if isinstance(row, slice):
                vector[row][first:last] += values * factors
            else:
                vector += accumulate(row[first:last], values * factors, self._size)
        return vector


@dataclass(frozen=True, eq=False)
class Space:
    """A scalar Lagrange function space, and its cells."""

    function_space: Any
    cells: Cells

    @property
    def comm(self) -> Comm:
        """The ranks that share the mesh."""
        return self.cells.mesh.comm

    @property
    def element(self) -> Any:
        """The Basix element."""
        return self.function_space.element.basix_element

    @cached_property
    def halo(self) -> Halo:
        """The exchange of ghost values."""
        return Halo(self.function_space.dofmap.index_map, self.comm)

    @property
    def dofs(self) -> Indices:
        """The local numbers of each owned cell's basis functions; shape (cells, functions)."""
        return self.function_space.dofmap.list[: len(self.cells)]

    @cached_property
    def to_moments(self) -> Array:
        """The matrix that takes a cell's values to its Legendre moments."""
        cell, degree = self.cells.mesh.basix_cell(), self.element.degree
        points, weights = quadrature(cell, 2 * degree)
        return (legendre(cell, degree, points) * weights) @ tabulate(self.element, points)

    @cached_property
    def cell_dofs(self) -> "CellDofs":
        """`dofs`, ready to gather and scatter."""
        return CellDofs(self.dofs, self.halo.size)

    def load(self, projection: Projection) -> Array:
        """Integrate a projected function against each basis function. Collective."""
        local = self.to_moments.T @ projection.moments
        return self.halo.collect(self.cell_dofs.scatter(local, self.cells.jacobians))

    def assemble(self, form: Any) -> Array:
        """Assemble a compiled linear form. Collective."""
        return self.halo.collect(fem.assemble_vector(form).array)

    def function(self, values: Array, name: str) -> Any:
        """Wrap owned values as a `fem.Function`. Collective."""
        function = fem.Function(self.function_space, name=name)
        function.x.array[:] = self.halo.extend(values)
        return function


def tabulate(element: basix.finite_element.FiniteElement, points: Array) -> Array:
    """Evaluate a scalar element's basis; shape (points, functions)."""
    return element.tabulate(0, np.ascontiguousarray(points))[0, :, :, 0]


def accumulate(index: Indices, values: Array, size: int) -> Array:
    """Sum the values that share an index."""
    return np.asarray(np.bincount(index.ravel(), values.ravel(), size), dtype=float)
