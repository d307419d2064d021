"""Least-squares misfits: against a target function, or against values at points."""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import ufl
from scipy import sparse

from dolfinbv._checks import Array
from dolfinbv.conditions import Observations
from dolfinbv.fem.coefficients import Coefficient
from dolfinbv.fem.jit import compile_form
from dolfinbv.fem.parallel import largest, total
from dolfinbv.fem.points import evaluation_matrix
from dolfinbv.fem.projection import form_coefficient, project
from dolfinbv.fem.spaces import Space, assemble_rows


class Misfit(Protocol):
    """A quadratic function of the state's owned values. The methods are collective."""

    size: float
    """The largest magnitude in the data."""

    def evaluate(self, state: Array) -> tuple[float, Array]:
        """Return the misfit and its gradient."""

    def hessian(self, direction: Array) -> Array:
        """Multiply by the second derivative."""

    def matrix(self) -> Any:
        """Return the second derivative as a sparse matrix, in serial."""


class TargetMisfit:
    """½ ∫ (u − target)² over the tracked region.

    It is expanded about `nearby`, a finite element function close to the target. Expanded about
    zero, a good fit would be the difference of three large numbers.
    """

    def __init__(
        self, space: Space, target: Coefficient, tracking: Coefficient | None, pattern: Any
    ) -> None:
        self._comm, self.target, cells = space.comm, replace(target, mask=tracking), space.cells
        u, v = ufl.TrialFunction(space.function_space), ufl.TestFunction(space.function_space)
        region = (
            1 if tracking is None else form_coefficient(tracking, cells, 2 * space.element.degree)
        )
        mass = assemble_rows(compile_form(region * u * v * ufl.dx, cells.mesh), pattern, space.comm)
        self._mass, self._halo = mass.compact(), mass.halo
        del mass

        projection = project(self.target, cells, space.element.degree)
        nearby, rows = np.zeros(space.halo.size), space.cell_dofs.rows
        for row, weights in zip(rows, np.linalg.inv(space.to_moments), strict=True):
            nearby[row] = weights @ projection.moments
        self.nearby = nearby[: space.halo.owned]
        self.size = largest(space.comm, self.nearby)
        weighted = self.hessian(self.nearby)
        self._load = space.load(projection) - weighted
        nearby = space.halo.extend(self.nearby)
        moments = space.to_moments @ np.array([nearby[row] for row in rows])
        squares = projection.remainder
        if tracking is not None:
            # The masked target is zero outside the region, where `nearby` must not count.
            squares += (
                self.nearby @ weighted - np.einsum("kc,kc->c", moments, moments) @ cells.jacobians
            )
        moments -= projection.moments
        squares += np.einsum("kc,kc->c", moments, moments) @ cells.jacobians
        self._constant = 0.5 * total(space.comm, squares)

    def evaluate(self, state: Array) -> tuple[float, Array]:
        """Return the misfit and its gradient."""
        error = state - self.nearby
        gradient = self.hessian(error)
        gradient -= self._load
        value = 0.5 * total(self._comm, error @ gradient - error @ self._load) + self._constant
        return max(float(value), 0.0), gradient

    def hessian(self, direction: Array) -> Array:
        """Multiply by the mass matrix."""
        return self._mass @ self._halo.extend(direction)

    def matrix(self) -> Any:
        """Return the mass matrix."""
        return self._mass.tocsr()


class PointMisfit:
    """The sum ½ Σ ((u(point) − value) / sigma)²."""

    def __init__(self, space: Space, data: Observations) -> None:
        self._comm, self._halo, dimension = space.comm, space.halo, space.cells.dimension
        if data.points.shape[1] < dimension or data.points[:, dimension:].any():
            raise ValueError(f"points must have {dimension} coordinates, as the mesh does")
        matrix, found = evaluation_matrix(space, data.points[:, :dimension])
        if not found.all():
            first = np.flatnonzero(~found)[0]
            raise ValueError(
                f"{(~found).sum()} of the points lie outside the mesh; the first is number "
                f"{first}, at {data.points[first]}"
            )
        mine = np.flatnonzero(np.diff(matrix.indptr))
        self._observe = (sparse.diags_array(1 / data.sigma[mine]) @ matrix[mine]).tocsr()
        self._spread = self._observe.T.tocsr()
        self._gram = (self._spread @ self._observe).tocsr()
        self._data = (data.values / data.sigma)[mine]
        self.size = float(np.abs(data.values).max())

    def weighted(self, state: Array) -> Array:
        """Return the values at this rank's points, each over its sigma."""
        return self._observe @ self._halo.extend(state)

    def evaluate(self, state: Array) -> tuple[float, Array]:
        """Return the misfit and its gradient."""
        residual = self.weighted(state) - self._data
        value = 0.5 * total(self._comm, residual @ residual)
        return float(value), self._halo.collect(self._spread @ residual)

    def hessian(self, direction: Array) -> Array:
        """Multiply by the second derivative."""
        return self._halo.collect(self._gram @ self._halo.extend(direction))

    def matrix(self) -> Any:
        """Return the second derivative."""
        return self._gram
