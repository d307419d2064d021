"""The assembled state operator, with solves that are accurate to round-off."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinbv._checks import EPS, Array, Mask
from dolfinbv.fem.jit import compile_form
from dolfinbv.fem.ksp import Ksp
from dolfinbv.fem.parallel import largest, total
from dolfinbv.fem.products import accurate_product
from dolfinbv.fem.spaces import Space, assemble_rows

_FLOATING = (
    "the operator is singular: with only fluxes given and no reaction, any constant can be added "
    "to the state; give a value on part of the boundary, or add a reaction or Robin term"
)
_SINGULAR = "the operator is singular, or too ill-conditioned for double precision and this KSP"


def _applied_to_one(space: Space, form: Any, number: int) -> Array | None:
    """Assemble the form with 1 for its argument `number`; None if nothing is left of it."""
    arguments, mesh = form.arguments(), space.cells.mesh
    swap = {arguments[number]: fem.Constant(mesh, 1.0), arguments[1 - number]: arguments[0]}
    linear = ufl.algorithms.expand_derivatives(ufl.replace(form, swap))
    return None if linear.empty() else space.assemble(compile_form(linear, mesh))


class Operator:
    """A bilinear form with some unknowns fixed, factored once. All methods are collective.

    Attributes:
        rows: The assembled matrix, without boundary conditions.
        pattern: Its sparsity pattern.
        fixed: The owned unknowns that Dirichlet conditions set.
    """

    def __init__(
        self, space: Space, form: Any, fixed: Mask, options: Mapping[str, Any], definite: bool
    ) -> None:
        self._comm, self.fixed, self._fixed = space.comm, fixed, np.flatnonzero(fixed)
        mesh = space.cells.mesh
        compiled = compile_form(form, mesh)
        self.pattern = fem.create_sparsity_pattern(compiled)
        self.pattern.finalize()
        self.rows = transposed = assemble_rows(compiled, self.pattern, space.comm)
        if largest(space.comm, self.rows.matrix.data) == np.inf:
            raise ValueError("the bilinear form has entries that are not finite")
        sums = _applied_to_one(space, form, 1)
        anchored = sums is not None and largest(space.comm, sums) > 0
        if not (anchored or total(space.comm, len(self._fixed))):
            raise ValueError(_FLOATING)

        self._symmetric = definite
        if not definite:
            transposed = assemble_rows(
                compile_form(ufl.adjoint(form), mesh), self.pattern, space.comm
            )
        self._forward = self._backward = accurate_product(self.rows, transposed, sums)
        if not definite:
            self._backward = accurate_product(
                transposed, self.rows, _applied_to_one(space, form, 0)
            )
        on_a_line = space.cells.dimension == 1
        self._ksp = Ksp(
            self.rows, fixed, space.comm, definite=definite, on_a_line=on_a_line, options=options
        )
        self._rate = 1.0

    def calibrate(self, load: Array) -> Array:
        """Measure the relative error of one solve, on a load of one sign. Returns its response."""
        first = self._correction(load, None, False)
        size = largest(self._comm, first)
        second = self._correction(load, first, False) if size < np.inf else first
        error = largest(self._comm, second) / size if 0 < size < np.inf else np.inf
        self._rate = min(1.0, max(4 * error, 10 * self._ksp.tolerance, 100 * EPS))
        if error < 1e-3:
            return first + second
        if error < np.inf:
            response, left = self.solve(load)
            if left <= 1e-10 * largest(self._comm, response) < 1e-10 * size / EPS**0.25:
                return response
        raise ValueError(_SINGULAR)

    def apply(self, values: Array) -> Array:
        """Multiply by the matrix without boundary conditions."""
        return self._forward(values)

    def _correction(self, load: Array, values: Array | None, transposed: bool) -> Array:
        if values is None:
            residual = load.copy()
        else:
            residual = (self._backward if transposed else self._forward)(values)
            np.subtract(load, residual, out=residual)
        residual[self._fixed] = 0.0
        correction = self._ksp.solve(residual, transposed and not self._symmetric)
        correction[self._fixed] = 0.0
        return correction

    def solve(
        self,
        load: Array,
        start: Array | None = None,
        accuracy: float = 0.0,
        transposed: bool = False,
    ) -> tuple[Array, float]:
        """Solve by iterative refinement; return the solution and an estimate of its error.

        The fixed unknowns keep their values in `start`, or are zero. Refinement stops once the
        largest error is below `accuracy` or round-off, or has stopped falling. If it is slow, as
        with a huge contrast on a fine mesh, Anderson's extrapolation takes over.
        """
        values, least, idle = start, np.inf, 0
        past: list[tuple[Array, Array]] = []
        for _ in range(60):
            correction = self._correction(load, values, transposed)
            size = largest(self._comm, correction)
            if values is None or self._rate > 1e-2:
                values = correction if values is None else values + correction
            else:
                values = np.add(values, correction, out=correction)
            error = self._rate * size
            least, idle = (size, 0) if size < 0.9 * least else (least, idle + 1)
            if error <= accuracy or error <= EPS * largest(self._comm, values) or idle >= 4:
                break
            if self._rate > 1e-2:
                past = [*past[-5:], (values, correction)]
                values = self._extrapolate(past)
        assert values is not None
        return values, error

    def _extrapolate(self, past: list[tuple[Array, Array]]) -> Array:
        """Combine past iterates so that the same combination of their corrections is least."""
        values, correction = past[-1]
        if len(past) == 1:
            return values
        changes = np.array([correction - earlier for _, earlier in past[:-1]])
        gram, rhs = total(self._comm, changes @ changes.T), total(self._comm, changes @ correction)
        if not np.isfinite(gram).all():
            return values
        weights = np.linalg.lstsq(gram, rhs, rcond=1e-14)[0]
        return values - weights @ np.array([values - earlier for earlier, _ in past[:-1]])

    def solve_roughly(self, loads: list[Array]) -> list[Array]:
        """Solve for each load to about four digits or more, with the fixed unknowns zero."""
        for load in loads:
            load[self._fixed] = 0.0
        solutions = self._ksp.solve_many(loads)
        if self._rate < 2e-4:
            return solutions
        return [
            self.solve(load, first, 1e-7 * largest(self._comm, first))[0]
            for load, first in zip(loads, solutions, strict=True)
        ]
