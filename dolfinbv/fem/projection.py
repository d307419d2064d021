"""Cell-wise L² projection of coefficients onto polynomials.

A form that tests a coefficient only against polynomials of degree k cannot tell it from its
projection of degree k. So all quadrature of users' data happens here, once, and the forms are
then integrated exactly. On an interval, callables are integrated adaptively, which resolves kinks
and jumps inside cells.
"""

import functools
from dataclasses import dataclass
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from dolfinbv._checks import Array, Indices
from dolfinbv.fem.cells import Cells
from dolfinbv.fem.coefficients import Coefficient
from dolfinbv.fem.parallel import together

_CHUNK = 2**16  # Samples per call of the user's function: they then stay in the cache.
_SPLIT = 8
_BUDGET = 2_000_000  # Subintervals, so that a function that is noise all the way down ends too.
_TOLERANCE = 1e-14


@dataclass(frozen=True, eq=False)
class Projection:
    """A function in each cell's orthonormal Legendre basis.

    Attributes:
        degree: The polynomial degree.
        moments: Shape (basis functions, cells).
        remainder: The squared L² norm, on this rank, of what the projection leaves out.
    """

    degree: int
    moments: Array
    remainder: float


def legendre(cell: Any, degree: int, points: Array) -> Array:
    """Tabulate the orthonormal basis of a reference cell; shape (functions, points)."""
    return basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, points)


def quadrature(cell: Any, degree: int) -> tuple[Array, Array]:
    """Return a rule of at least this degree whose weights are positive."""
    simplex = cell in (basix.CellType.triangle, basix.CellType.tetrahedron) and degree <= 15
    kind = basix.QuadratureType.xiao_gimbutas if simplex else basix.QuadratureType.gauss_jacobi
    return basix.make_quadrature(cell, max(degree, 1), rule=kind)


@functools.cache
def _lobatto(count: int) -> tuple[Array, Array, Array]:
    """Return Lobatto points on (0, 1), their weights, and the map from values to moments."""
    cell = basix.CellType.interval
    points, weights = basix.make_quadrature(cell, 2 * count - 3, rule=basix.QuadratureType.gll)
    order = np.argsort(points[:, 0])
    points, weights = points[order], weights[order]
    basis = legendre(cell, count - 1, points)
    return points, weights, basis * weights / np.sqrt(basis**2 @ weights)[:, None]


def _sample(
    function: Coefficient, starts: Array, spans: Array, points: Array, nudge: float
) -> Array:
    """Sample at Lobatto points, which see a jump however close it is to an end.

    The ends are nudged inwards, so that a jump on a node belongs to neither cell.
    """
    x = points * spans
    x += starts
    inward = np.clip(1e-3 * spans, -nudge, nudge)
    x[0] += inward
    x[-1] -= inward
    return function.at(x[None])


def _subdivide(
    function: Coefficient, cells: Cells, rough: Indices, means: Array, allowed: Array, degree: int
) -> tuple[Array, Array]:
    """Integrate over rough cells by splitting until each part's error is `allowed`.

    Returns the moments and the squared norm of the function minus the cell's first mean.
    """
    points, weights, transform = _lobatto(max(5, degree + 3))
    origins, spans = cells.origins[0, rough], cells.spans[0, 0, rough]
    nudge = 4 * float(np.spacing(np.abs(origins).max() + np.abs(spans).max()))
    moments, squares = np.zeros((degree + 1, len(rough))), np.zeros(len(rough))
    owner, left, share, budget = np.arange(len(rough)), np.zeros(len(rough)), 1.0, _BUDGET
    while owner.size:
        share /= _SPLIT
        owner, left = np.repeat(owner, _SPLIT), (left[:, None] + share * np.arange(_SPLIT)).ravel()
        budget -= owner.size
        widths = share * spans[owner]
        values = _sample(function, origins[owner] + left * spans[owner], widths, points, nudge)
        values = values - means[owner]
        error = np.abs(transform[-2:] @ values).sum(axis=0) * np.abs(widths) / allowed[owner]
        again = (error > 1) & (np.abs(widths) > 4 * nudge)
        again &= again.sum() * _SPLIT <= budget
        done, parts = owner[~again], share * weights[:, None] * values[:, ~again]
        xi = (left[~again] + share * points).reshape(-1, 1)
        basis = legendre(basix.CellType.interval, degree, xi).reshape(degree + 1, *parts.shape)
        for row, polynomial in zip(moments, basis, strict=True):
            row += np.bincount(done, (polynomial * parts).sum(axis=0), len(rough))
        squares += np.bincount(done, (parts * values[:, ~again]).sum(axis=0), len(rough))
        owner, left = owner[again], left[again]
    return moments, squares


def _project_adaptively(function: Coefficient, cells: Cells, degree: int) -> Projection:
    points, _, transform = _lobatto(max(5, degree + 3))
    origins, spans, widths = cells.origins[0], cells.spans[0, 0], cells.jacobians
    nudge = 4 * float(np.spacing(max(origins.max(), -origins.min()) + widths.max()))
    moments = np.empty((degree + 1, len(cells)))
    tails, errors = np.empty(len(cells)), np.empty(len(cells))
    for start in range(0, len(cells), _CHUNK // len(points)):
        chosen = slice(start, start + _CHUNK // len(points))
        series = transform @ _sample(function, origins[chosen], spans[chosen], points, nudge)
        moments[:, chosen] = series[: degree + 1]
        tails[chosen] = np.einsum("kc,kc->c", series[degree + 1 :], series[degree + 1 :])
        errors[chosen] = (np.abs(series[-1]) + np.abs(series[-2])) * widths[chosen]
    # A positive coefficient matters most where it is smallest, so it is judged cell by cell.
    length, size = widths.sum(), np.abs(moments[0]) @ widths + errors.sum()
    allowed = _TOLERANCE * (moments[0] * length if function.sign == "positive" else size)
    rough = np.flatnonzero(errors > allowed)
    rough = rough[np.argsort(-errors[rough], kind="stable")[: _BUDGET // _SPLIT]]
    if rough.size:
        means, allowed = moments[0, rough], np.broadcast_to(allowed, errors.shape)[rough]
        better, squares = _subdivide(function, cells, rough, means, allowed, degree)
        tails[rough] = np.maximum(squares - (better**2).sum(axis=0), 0.0)
        better[0] += means
        moments[:, rough] = better
    return Projection(degree, moments, float(tails @ widths))


def project(function: Coefficient, cells: Cells, degree: int) -> Projection:
    """Project onto polynomials of this degree on each cell. Collective."""
    cell, comm = cells.mesh.basix_cell(), cells.mesh.comm
    if cells.dimension == 1 and function.is_pointwise:
        with together(comm):
            if len(cells):
                return _project_adaptively(function, cells, degree)
            return Projection(degree, np.empty((degree + 1, 0)), 0.0)

    points, weights = quadrature(cell, 2 * degree + (11 if cells.dimension == 1 else 3))
    basis, sample = legendre(cell, degree, points), function.sampler(cells, points)
    moments, remainder = np.empty((len(basis), len(cells))), 0.0
    with together(comm):
        for start in range(0, len(cells), _CHUNK // len(points)):
            chosen = slice(start, start + _CHUNK // len(points))
            values = sample(chosen)
            moments[:, chosen] = (basis * weights) @ values
            rest = values - basis.T @ moments[:, chosen]
            remainder += float(weights @ rest**2 @ cells.jacobians[chosen])
    return Projection(degree, moments, remainder)


def form_coefficient(function: Coefficient, cells: Cells, degree: int) -> Any:
    """Return what stands for the coefficient in a form that tests it up to `degree`."""
    if function.is_number:
        return fem.Constant(cells.mesh, function.value)
    element = basix.ufl.element(
        "Lagrange",
        cells.mesh.basix_cell(),
        degree,
        lagrange_variant=basix.LagrangeVariant.legendre,
        discontinuous=True,
    )
    projected = fem.Function(fem.functionspace(cells.mesh, element))
    dofs = projected.function_space.dofmap.list[: len(cells)]
    projected.x.array[dofs] = project(function, cells, degree).moments.T
    projected.x.scatter_forward()
    return projected
