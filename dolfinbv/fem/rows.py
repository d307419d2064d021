"""Assembled matrices, as the rows that each rank owns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem, la
from scipy import sparse

from dolfinbv._checks import Array
from dolfinbv.fem.halo import Halo
from dolfinbv.fem.parallel import Comm


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of a matrix that this rank owns. `halo` is the layout of their columns."""

    matrix: sparse.csr_array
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
        if not self.is_tridiagonal:
            return self.matrix
        bands, data = np.zeros((3, self.halo.owned)), self.matrix.data
        bands[0, :-1], bands[1], bands[2, 1:] = data[2::3], data[0::3], data[1::3]
        return sparse.dia_array((bands, [-1, 0, 1]), shape=self.matrix.shape)

    def times(self, values: Array) -> Array:
        """Multiply owned values, along their first axis. Collective."""
        return self._fastest @ self.halo.extend(values)


def tridiagonal(lower: Array, diagonal: Array, upper: Array) -> Rows:
    """Return the matrix that has these bands, on one rank."""
    size = len(diagonal)
    data, columns = np.empty(3 * size - 2), np.empty(3 * size - 2, dtype=np.int32)
    steps, starts = np.arange(size, dtype=np.int32), np.arange(-1, 3 * size, 3, dtype=np.int32)
    data[0::3], data[1::3], data[2::3] = diagonal, upper, lower
    columns[0::3], columns[1::3], columns[2::3] = steps, steps[1:], steps[:-1]
    starts[0], starts[-1] = 0, len(data)
    return Rows(sparse.csr_array((data, columns, starts), (size, size)), Halo(size))


class Assembler:
    """Assembles compiled bilinear forms on the pattern of the first, which costs more than they do.

    The results are plain arrays, which keep no communicator alive.
    """

    def __init__(self, form: Any, comm: Comm) -> None:
        pattern = fem.create_sparsity_pattern(form)
        pattern.finalize()
        self._matrix = matrix = la.matrix_csr(pattern)
        self._halo = Halo.of(matrix.index_map(1), comm)
        self._starts = matrix.indptr[: self._halo.owned + 1].astype(np.int32)
        self._columns = matrix.indices[: self._starts[-1]].copy()

    def __call__(self, form: Any) -> Rows:
        """Assemble. Collective."""
        self._matrix.data[:] = 0.0
        fem.assemble_matrix(self._matrix, form)
        self._matrix.scatter_reverse()
        entries = self._matrix.data[: self._starts[-1]].copy(), self._columns, self._starts
        return Rows(sparse.csr_array(entries, (self._halo.owned, self._halo.size)), self._halo)
