"""Cells in 2D and 3D within which a coefficient jumps, and its means there. All is collective."""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations_with_replacement

import basix
import numpy as np

from dolfinbv._checks import Array, Indices
from dolfinbv.fem.data.coefficients import Coefficient, Piecewise, coefficient
from dolfinbv.fem.data.projection import legendre, legendre_function, quadrature
from dolfinbv.fem.mesh.cells import Cells
from dolfinbv.fem.mpi.parallel import joined, together, total

_POINTS = 2**17
"""In all the cells that are searched, unless that leaves too few in each."""
_COUNTS = (256, 64, 16)
_INSET = 1e-4  # Of a cell: beyond the tolerances in users' conditions, and too thin to matter.
_ABRUPT = 0.2
"""The share of its range in a cell by which a quadratic misses a jump, but no smooth course."""
_NOTABLE = 0.02
"""The share of a coefficient's mean size, or of the diffusion itself, that is worth following."""
_FILM = 1.5
"""A cell that conducts so much better along its jump than any around it does across has a film."""


def _scattered(cells: Cells, count: int) -> Array:
    """Return evenly spread reference points that differ in every coordinate.

    So a layer along the cell's sides is measured to the count, and not to a root of it.
    """
    steps = np.array([1 / count, (5**0.5 - 1) / 2, 2**0.5 - 1])[: cells.dimension]
    points = np.outer(np.arange(count) + 0.5, steps) % 1
    return np.diff(np.sort(points), prepend=0.0) if cells.is_simplex else points


def _quadratics(points: Array) -> Array:
    factors = [np.ones(len(points)), *points.T]
    return np.array([a * b for a, b in combinations_with_replacement(factors, 2)]).T


def _may_jump(function: Coefficient) -> bool:
    if isinstance(function.value, Piecewise):
        return any(map(_may_jump, function.value.parts))
    return not (function.is_number or function.is_cellwise_smooth)


def jump_sizes(function: Coefficient, cells: Cells, among: Indices, is_diffusion: bool) -> Array:
    """Return for each cell the relative size of a jump within it; 0 if it has none.

    Only the cells `among` are searched. The diffusion is judged by its logarithm.
    """
    found = np.zeros(len(cells))
    searched = total(cells.comm, len(among))
    if not (searched and _may_jump(function)):
        return found
    # Each count of points is a kernel to compile for UFL.
    counts = _COUNTS if function.is_pointwise else _COUNTS[-1:]
    inner = _scattered(cells, next((n for n in counts if n * searched <= _POINTS), counts[-1]))
    vertices = basix.cell.geometry(cells.shape)
    points = np.vstack([inner, vertices + _INSET * (vertices.mean(axis=0) - vertices)])
    fit = np.linalg.pinv(_quadratics(inner))
    sample = function.unchecked_sampler(cells, points)
    sizes = np.zeros(len(cells))
    with together(cells.comm), np.errstate(all="ignore"):
        for batch in np.array_split(among, len(among) * len(points) // _POINTS + 1):
            values = sample(batch) if len(batch) else np.empty((len(points), 0))
            values = np.log(values) if is_diffusion else values
            values = np.nan_to_num(values, posinf=0.0, neginf=0.0)
            rest = np.abs(values - _quadratics(points) @ (fit @ values[: len(inner)])).max(axis=0)
            found[batch] = rest * (rest > _ABRUPT * np.ptp(values, axis=0))
            sizes[batch] = np.abs(values).mean(axis=0)
    if not is_diffusion:
        found /= total(cells.comm, float(sizes.sum())) / searched or 1.0
    return found * (found > _NOTABLE)


def _cut(function: Coefficient, cells: Cells, is_diffusion: bool = False) -> Indices:
    """Return the cells that a coefficient jumps in."""
    return np.flatnonzero(jump_sizes(function, cells, np.arange(len(cells)), is_diffusion))


def _combined(
    function: Coefficient,
    cells: Cells,
    chosen: Indices,
    points: Array,
    combine: Callable[[Array], Array],
) -> Array:
    """Combine the values at reference points, which are a column for each of the chosen cells."""
    sample = function.unchecked_sampler(cells, points)
    batches = np.array_split(chosen, len(chosen) * len(points) // _POINTS + 1)
    none = np.empty((len(points), 0))
    with together(cells.comm), np.errstate(all="ignore"):
        return np.hstack([combine(sample(batch) if len(batch) else none) for batch in batches])


def _dense_points(function: Coefficient, cells: Cells) -> Array:
    return _scattered(cells, _COUNTS[0 if function.is_pointwise else 1])


def _moments(
    function: Coefficient, cells: Cells, chosen: Indices, degree: int, power: int = 1
) -> Array:
    """Return the Legendre coefficients of a power of the values; (coefficients, chosen cells)."""
    points = _dense_points(function, cells)
    fit = np.linalg.pinv(legendre(cells.shape, degree, points).T)
    return _combined(function, cells, chosen, points, lambda values: fit @ values**power)


def _patched(
    function: Coefficient, cells: Cells, chosen: Indices, own: Array, degree: int = 0
) -> Piecewise | None:
    """Return a coefficient with these Legendre coefficients on the chosen cells, if any are."""
    if not total(cells.comm, len(chosen)):
        return None
    choice = np.zeros(len(cells), dtype=np.intp)
    choice[chosen] = np.isfinite(own).all(axis=0)
    moments = np.ones((len(own), len(cells)))
    moments[:, chosen] = np.nan_to_num(own)
    patch = legendre_function(cells, degree, moments)
    parts = function, coefficient(function.name, patch, cells.mesh)
    return Piecewise(cells.mesh.ufl_domain(), choice, parts)


def averaged(function: Coefficient, cells: Cells) -> Piecewise | None:
    """Return a coefficient with its mean on each cell that it jumps in; None if there is none.

    One that may have any sign keeps its first moments too.
    """
    cut = _cut(function, cells)
    if not total(cells.comm, len(cut)):
        return None
    degree = int(function.sign == "any")
    return _patched(function, cells, cut, _moments(function, cells, cut, degree), degree)


def densely_integrated(function: Coefficient, cells: Cells, degree: int) -> Piecewise | None:
    """Return what tests like a coefficient up to `degree`, by far more points where it jumps.

    A mean would spread a thin absorber over its whole cell, where it takes up far more. The result
    may be negative at a point, but its integral times a square is not.
    """
    cut = _cut(function, cells)
    if not total(cells.comm, len(cut)):
        return None
    points, volume = _dense_points(function, cells), basix.cell.volume(cells.shape)
    rule = legendre(cells.shape, degree, points) * volume / len(points)

    def moments(values: Array) -> Array:
        least = values.min(axis=0)  # This part is integrated exactly.
        own = rule @ (values - least)
        own[0] += least * volume**0.5
        return own

    patched = _patched(
        function, cells, cut, _combined(function, cells, cut, points, moments), degree
    )
    return patched and replace(patched, has_any_sign=True)


def _most_around(cells: Cells, values: Array, chosen: Indices) -> Array:
    """Return the largest value on the cells that share a vertex with each chosen one."""
    own = cells.vertices()
    vertices = joined(cells.comm, own)
    most = np.zeros(vertices.max() + 1)
    np.maximum.at(most, vertices, joined(cells.comm, values)[:, None])
    return most[own[chosen]].max(axis=1)


def homogenised(diffusion: Coefficient, cells: Cells, only_films: bool) -> Piecewise | None:
    """Return the diffusion with a mean on the cells that it jumps in; None if there is none.

    The harmonic mean is exact for a flux across the jump, and the arithmetic one for a flux along
    it. Elements give such a cell about the latter at any degree, so that they would agree on the
    wrong answer; it gets the former. But that would wipe out a film: a good conductor that fills
    no cell nearby. So films get the arithmetic mean, which errs only by the cells' size.
    """
    cut = _cut(diffusion, cells, is_diffusion=True)
    if not total(cells.comm, len(cut)):
        return None
    unit = basix.cell.volume(cells.shape) ** 0.5  # The Legendre coefficient of 1.
    along = _moments(diffusion, cells, cut, 0)[0] / unit
    across = unit / _moments(diffusion, cells, cut, 0, -1)[0]
    centre = basix.cell.geometry(cells.shape).mean(axis=0, keepdims=True)
    bulk = _combined(diffusion, cells, np.arange(len(cells)), centre, np.ravel)
    bulk[cut] = across
    is_film = along > _FILM * _most_around(cells, np.nan_to_num(bulk), cut)
    means = unit * np.where(is_film, along, across)
    kept = is_film if only_films else slice(None)
    return _patched(diffusion, cells, cut[kept], means[None, kept])


def missed_by_rule(function: Coefficient, cells: Cells, order: int) -> tuple[Array, float]:
    """Return what Gauss's rule misses of each cell's integral at jumps, and the whole's size."""
    everywhere = np.arange(len(cells))
    missed = np.zeros(len(cells))
    cut = _cut(function, cells)
    if not total(cells.comm, len(cut)):
        return missed, 0.0

    def means(chosen: Indices, points: Array, weights: Array) -> Array:
        shares = weights / weights.sum()
        return np.nan_to_num(_combined(function, cells, chosen, points, shares.dot))

    rough = means(everywhere, *quadrature(cells.shape, order))
    dense = _dense_points(function, cells)
    missed[cut] = means(cut, dense, np.ones(len(dense))) - rough[cut]
    size = total(cells.comm, float(np.abs(rough + missed) @ cells.jacobians))
    return missed * cells.jacobians, size
