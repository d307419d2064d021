"""A steady problem on an interval, restricted to linear elements on every k-th node.

The restriction is Galerkin's, made from the assembled problem. So it serves any mesh, coefficient
or form, and need not assemble again.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from dolfinbv._checks import Array
from dolfinbv.fem.boundary import Constraints
from dolfinbv.fem.coupling import Coupling, Slices
from dolfinbv.fem.halo import Halo
from dolfinbv.fem.matrices import Matrix
from dolfinbv.fem.misfits import TargetMisfit
from dolfinbv.fem.operator import Operator
from dolfinbv.fem.rows import Rows
from dolfinbv.fem.spaces import CellDofs
from dolfinbv.problems.steady import Steady

# Below this many cells a solve costs little more than Python's overhead, and a guide cannot pay.
_LEAST_CELLS = 2**13
_RATIO, _MOST_CELLS = 16, 2**11


def _interpolation(nodes: Array, positions: Array) -> sparse.csr_array:
    """Return the map from values at the nodes to values at the positions."""
    place = np.interp(positions, nodes, np.arange(len(nodes), dtype=float))
    cell = place.astype(np.int32).clip(max=len(nodes) - 2)
    weights, columns = np.empty((len(place), 2)), np.empty((len(place), 2), dtype=np.int32)
    np.subtract(place, cell, out=weights[:, 1])
    np.subtract(1.0, weights[:, 1], out=weights[:, 0])
    columns[:, 0], columns[:, 1] = cell, cell + 1
    starts = np.arange(0, weights.size + 1, 2, dtype=np.int32)
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(place), len(nodes)))


def _tridiagonal(lower: Array, diagonal: Array, upper: Array) -> Rows:
    size = len(diagonal)
    data = np.column_stack([np.append(0.0, lower), diagonal, np.append(upper, 0.0)]).ravel()[1:-1]
    columns = (np.arange(size)[:, None] + np.arange(-1, 2)).ravel()[1:-1].astype(np.int32)
    starts = (3 * np.arange(size + 1) - 1).clip(0, len(data)).astype(np.int32)
    return Rows(sparse.csr_array((data, columns, starts), (size, size)), Halo(size))


def _bands(
    multiply: Callable[[Array], Array], hats: sparse.csr_array, combs: list[Array], sums: Array
) -> tuple[Array, Array, Array]:
    """Return the restriction's three bands, from its row sums and two combs of every third hat."""
    products = [hats.T @ multiply(comb) for comb in combs]
    table, rows = np.array([*products, sums - products[0] - products[1]]), np.arange(len(sums))
    lower, diagonal, upper = (table[(rows + k) % 3, rows] for k in (-1, 0, 1))
    return lower[1:], diagonal, upper[:-1]


def _coupling(fine: Coupling, nodes: Array, halo: Halo, loads: Array) -> Coupling:
    """Return the coupling whose weight has about the fine one's `loads` on the coarse hats."""
    breaks = np.union1d(nodes.clip(*fine.interval), fine.interval)
    starts, cell = breaks[:-1], np.searchsorted(nodes, breaks[:-1], side="right") - 1
    shares, widths = (
        ((starts + breaks[1:]) / 2 - nodes[cell]) / np.diff(nodes)[cell],
        np.diff(breaks),
    )
    masses = np.bincount(cell, (1 - shares) * widths, len(nodes))
    masses += np.bincount(cell + 1, shares * widths, len(nodes))
    weight = (loads[cell] / masses[cell] + loads[cell + 1] / masses[cell + 1]) / 2
    slope, dofs = weight / np.diff(nodes)[cell], CellDofs(cell[:, None] + np.arange(2), halo.size)

    def sections(anchors: Array) -> Array:
        rising = slope * (anchors - nodes[cell])
        return np.array([[weight - rising, rising], [-slope, slope]])

    return Coupling(halo, fine.interval, Slices(starts, breaks[1:], dofs, sections))


def coarsened(
    steady: Steady, operator: Operator, coupling: Coupling, positions: Array, unit_load: Array
) -> tuple[Steady, Coupling, Array] | None:
    """Return the coarse problem, its coupling and its nodes; None if there is no use in one."""
    ends, fine = np.array([positions.argmin(), positions.argmax()]), steady.constraints
    if len(coupling.nodes) <= _LEAST_CELLS or fine.fixed.sum() > fine.fixed[ends].sum():
        return None
    stride = max(_RATIO, len(positions) // _MOST_CELLS)
    places = np.linspace(0, len(positions) - 1, len(positions) // stride + 1).astype(int)
    chosen = np.argsort(positions, kind="stable")[places]
    nodes = positions[chosen]
    hats, count = _interpolation(nodes, positions), len(nodes)
    combs = [hats @ (np.arange(count) % 3 == k).astype(float) for k in range(2)]

    matrix = steady.matrix
    sums, column_sums = (
        None if s is None else hats.T @ s for s in (matrix.sums, matrix.column_sums)
    )
    bands = _bands(operator.apply, hats, combs, np.zeros(count) if sums is None else sums)
    rows = _tridiagonal(bands[2] if matrix.is_symmetric else bands[0], *bands[1:])
    transposed = rows if matrix.is_symmetric else _tridiagonal(*bands[::-1])

    misfit = steady.misfit
    masses = hats.T @ misfit.hessian(np.ones(len(positions)))
    _, diagonal, beside = _bands(misfit.hessian, hats, combs, masses)
    if isinstance(misfit, TargetMisfit):
        nearby = misfit.nearby[chosen]
    else:
        pulls = -(hats.T @ misfit.evaluate(np.zeros(len(positions)))[1])
        nearby = np.divide(pulls, masses, np.zeros(count), where=masses > 1e-9 * masses.max())
    value, gradient = misfit.evaluate(hats @ nearby)

    def at_ends(values: np.ndarray) -> np.ndarray:
        result = np.zeros(count, values.dtype)
        result[[0, -1]] = values[ends]
        return result

    def end_of(dof: np.ndarray) -> np.ndarray:
        return np.where(dof == ends[0], 0, count - 1)

    constraints = Constraints(
        at_ends(fine.fixed),
        at_ends(fine.values),
        [end_of(dof) for dof in fine.open_ends],
        fine.matched and (end_of(fine.matched[0]), fine.matched[1]),
    )
    coarse = replace(
        steady,
        matrix=Matrix(rows, transposed, sums, column_sums),
        constraints=constraints,
        source=None if steady.source is None else hats.T @ steady.source,
        misfit=TargetMisfit(
            _tridiagonal(beside, diagonal, beside), nearby, -(hats.T @ gradient), value
        ),
        options={},
    )
    return coarse, _coupling(coupling, nodes, rows.halo, hats.T @ unit_load), nodes
