"""Assembled matrices, as the rows that each rank owns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dolfinbv._checks import Array
from dolfinbv.fem.mpi.halo import Halo

_DENSE_ENTRIES = 2**14


def quickest(matrix: Any) -> Any:
    """Return a sparse matrix, or its dense copy if a product with that is quicker than the call."""
    return matrix.toarray() if matrix.shape[0] * matrix.shape[1] <= _DENSE_ENTRIES else matrix


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of a matrix that this rank owns. `halo` is the layout of their columns."""

    matrix: sparse.csr_array
    halo: Halo

    @cached_property
    def is_tridiagonal(self) -> bool:
        """Whether one rank holds the matrix, and it couples exactly the consecutive unknowns."""
        indices = self.matrix.indices
        size = self.matrix.shape[0]
        if self.halo.is_shared or len(indices) != 3 * size - 2:
            return False
        steps = np.arange(size, dtype=indices.dtype)
        return (
            np.array_equal(indices[0::3], steps)
            and np.array_equal(indices[1::3], steps[1:])
            and np.array_equal(indices[2::3], steps[:-1])
        )

    def with_entries(self, data: Any) -> "Rows":
        """Return the matrix that has these entries on the same pattern."""
        matrix = self.matrix
        return Rows(
            sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape), self.halo
        )

    def sizes(self) -> Array:
        """Return the sum of magnitudes in each row."""
        return self.with_entries(np.abs(self.matrix.data)).matrix @ np.ones(self.matrix.shape[1])

    @cached_property
    def _fastest(self) -> Any:
        quick = quickest(self.matrix)
        if quick is not self.matrix or not self.is_tridiagonal:
            return quick
        bands = np.zeros((3, self.halo.owned))
        data = self.matrix.data
        bands[0, :-1], bands[1], bands[2, 1:] = data[2::3], data[0::3], data[1::3]
        return sparse.dia_array((bands, [-1, 0, 1]), shape=self.matrix.shape)

    def times(self, values: Array) -> Array:
        """Multiply owned values, along their first axis. Collective."""
        return self._fastest @ self.halo.extend(values)


def tridiagonal(lower: Array, diagonal: Array, upper: Array) -> Rows:
    """Return the matrix that has these bands, on one rank."""
    size = len(diagonal)
    data = np.empty(3 * size - 2)
    columns = np.empty(3 * size - 2, dtype=np.int32)
    steps = np.arange(size, dtype=np.int32)
    starts = np.arange(-1, 3 * size, 3, dtype=np.int32)
    data[0::3], data[1::3], data[2::3] = diagonal, upper, lower
    columns[0::3] = steps
    columns[1::3] = steps[1:]
    columns[2::3] = steps[:-1]
    starts[0] = 0
    starts[-1] = len(data)
    return Rows(sparse.csr_array((data, columns, starts), (size, size)), Halo(size))


@dataclass(frozen=True, eq=False)
class Matrix:
    """A matrix A without boundary conditions.

    Attributes:
        rows: A.
        transposed: Its transpose on the same pattern; `rows` itself if A is symmetric.
        sums: A 1, without the round-off of adding up a row; None if it is zero.
        column_sums: The same for the transpose.
    """

    rows: Rows
    transposed: Rows
    sums: Array | None
    column_sums: Array | None

    @property
    def is_symmetric(self) -> bool:
        """Whether it is known to be symmetric, and with that positive semidefinite."""
        return self.rows is self.transposed
