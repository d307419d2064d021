"""A Lagrange space seen as plain arrays of the values that each rank owns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix
import numpy as np
from dolfinx import fem, la
from scipy import sparse

from dolfinbv._checks import Array, Indices
from dolfinbv.pde.cells import Cells
from dolfinbv.pde.parallel import Comm
from dolfinbv.pde.projection import Projection, legendre, quadrature


class Halo:
    """Moves values between owners and ghosts. In serial it does nothing."""

    def __init__(self, index_map: Any, comm: Comm) -> None:
        self.owned: int = index_map.size_local
        self.size: int = self.owned + index_map.num_ghosts
        self._vector = la.vector(index_map) if comm.size > 1 else None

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

    def __matmul__(self, values: Array) -> Array:
        return self.matrix @ self.halo.extend(values)


def assemble_rows(form: Any, pattern: Any, comm: Comm) -> Rows:
    """Assemble a compiled bilinear form. Forms share a `pattern`, which costs more than they do."""
    matrix = la.matrix_csr(pattern)
    fem.assemble_matrix(matrix, form)
    matrix.scatter_reverse()
    halo = Halo(matrix.index_map(1), comm)
    starts = matrix.indptr[: halo.owned + 1].astype(np.int32)
    entries = matrix.data[: starts[-1]], matrix.indices[: starts[-1]], starts
    return Rows(sparse.csr_array(entries, shape=(halo.owned, halo.size)), matrix.index_map(1), halo)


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

    def load(self, projection: Projection) -> Array:
        """Integrate a projected function against each basis function. Collective."""
        local = (projection.moments * self.cells.jacobians).T @ self.to_moments
        return self.halo.collect(accumulate(self.dofs, local, self.halo.size))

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
