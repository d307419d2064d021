"""A bilinear form, assembled with what accurate products need."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from dolfinbv._checks import EPS, Array
from dolfinbv.fem.forms import applied_to_one
from dolfinbv.fem.jit import compile_form
from dolfinbv.fem.parallel import largest
from dolfinbv.fem.rows import Assembler, Rows
from dolfinbv.fem.spaces import Space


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


def finite(rows: Rows) -> Rows:
    """Return the rows of an operator, unless they overflowed. Collective."""
    if largest(rows.halo.comm, rows.matrix.data) == np.inf:
        raise ValueError("the bilinear form has entries that are not finite")
    return rows


def _row_sums(space: Space, form: Any, number: int, rows: Rows | None) -> Array | None:
    """Assemble A 1 from the form. If `rows` are given, they have the last word."""
    mesh = space.cells.mesh
    linear = applied_to_one(form, number, mesh)
    sums = None if linear is None else space.assemble(compile_form(linear, mesh))
    if rows is None:
        return sums
    plain, sizes = rows.matrix.sum(axis=1), rows.sizes()
    excess = np.abs(plain - (0.0 if sums is None else sums)) - 1e3 * EPS * sizes
    return plain if largest(space.comm, excess.clip(0)) else sums


def assemble_matrix(space: Space, form: Any, symmetric: bool) -> tuple[Matrix, Assembler]:
    """Assemble a form; also return the assembler for others on its pattern. Collective."""
    mesh = space.cells.mesh
    compiled = compile_form(form, mesh)
    assemble = Assembler(compiled, space.comm)
    rows = finite(assemble(compiled))
    if symmetric:
        sums = _row_sums(space, form, 1, None)
        return Matrix(rows, rows, sums, sums), assemble
    transposed = assemble(compile_form(ufl.adjoint(form), mesh))
    sums, column_sums = _row_sums(space, form, 1, rows), _row_sums(space, form, 0, transposed)
    return Matrix(rows, transposed, sums, column_sums), assemble
