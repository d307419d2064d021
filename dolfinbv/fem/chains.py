"""Linear elements on a line that is numbered in order, assembled in closed form.

DOLFINx would spend a fifth of a whole optimisation on the pattern and the entries of these three
bands, and seconds on compiling their forms.
"""

import numpy as np

from dolfinbv._checks import Array
from dolfinbv.fem.cells import Cells
from dolfinbv.fem.coefficients import Coefficient
from dolfinbv.fem.matrices import Matrix, finite
from dolfinbv.fem.projection import project
from dolfinbv.fem.rows import Rows, tridiagonal

# The integrals of (1 − ξ)², ξ(1 − ξ) and ξ² against the orthonormal Legendre polynomials.
_PRODUCTS = np.array([[10, -5, 1], [5, 0, -1], [10, 5, 1]]) * np.sqrt([1, 3, 5]) / 30


def _moments(function: Coefficient, cells: Cells, degree: int) -> Array:
    if function.is_number:
        return np.eye(degree + 1, 1) * function.value
    return project(function, cells, degree).moments


def _at_nodes(first: Array, second: Array) -> Array:
    """Add up what each cell gives to its first and to its second node."""
    sums = np.append(first, 0.0)
    sums[1:] += second
    return sums


def chain_mass(cells: Cells, weight: Coefficient | None) -> Rows:
    """Return the matrix of ∫ weight · u v."""
    moments = np.eye(3, 1) if weight is None else _moments(weight, cells, 2)
    first, beside, second = _PRODUCTS @ moments * cells.jacobians
    return tridiagonal(beside, _at_nodes(first, second), beside)


def chain_matrix(cells: Cells, diffusion: Coefficient, reaction: Coefficient) -> Matrix:
    """Return the matrix of ∫ a u′ v′ + d₀ u v."""
    (means,), sums = _moments(diffusion, cells, 0), None
    moments = None if reaction.is_zero else _moments(reaction, cells, 2)
    with np.errstate(over="ignore", invalid="ignore"):  # `finite` reports it.
        conductances = means / cells.jacobians
        diagonal, beside = _at_nodes(conductances, conductances), -conductances
        if moments is not None:
            first, mixed, second = _PRODUCTS @ moments * cells.jacobians
            diagonal += _at_nodes(first, second)
            beside += mixed
            sums = _at_nodes(first + mixed, second + mixed)
    rows = finite(tridiagonal(beside, diagonal, beside))
    return Matrix(rows, rows, sums, sums)
