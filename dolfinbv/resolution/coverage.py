"""What a finer mesh in 2D or 3D still misses of parts, masks and boundary data.

A facet or a cell is taken whole or not at all, and boundary data are read at the nodes. Halving may
then change nothing, however much is missed. So the user's data are asked at many more points.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dolfinbv._checks import Array, Indices
from dolfinbv.fem.data.coefficients import Coefficient, coefficient, takes_time
from dolfinbv.fem.data.interfaces import missed_by_rule
from dolfinbv.fem.data.lattices import against_centres, on_facets
from dolfinbv.fem.forms.boundary import boundary_parts, select_facets
from dolfinbv.fem.mesh.cells import Cells
from dolfinbv.fem.mesh.refinement import Nesting
from dolfinbv.fem.mpi.parallel import extent, total
from dolfinbv.fem.spaces.nodal import Trace, facet_cells
from dolfinbv.fem.spaces.space import accumulate
from dolfinbv.problems.gauge import Oversight, share
from dolfinbv.problems.schedules.forcing import snapshots
from dolfinbv.problems.unfitted import by_quadrature
from dolfinbv.resolution.solved import Solved

_PARTS = 4  # Along each axis.
_FAINT = 1e-3
"""The share of boundary data that the points themselves may get wrong."""


def _on_coarse_cells(nesting: Nesting, facets: Indices, values: Array) -> Array:
    """Add up values on fine boundary facets."""
    owners = facet_cells(nesting.fine.mesh, facets)[0]
    return nesting.summed(accumulate(owners, values, len(nesting.fine)))


def _parts(fine: Solved, nesting: Nesting, given: dict[str, Any]) -> Iterator[Oversight]:
    """Look for marked points on facets that were not taken. A round rim's chords have none."""
    cells = fine.cells
    for name, index, on in fine.problem.remembered().markers:
        facets = select_facets(cells.mesh, lambda _: True, [])
        values, sizes = on_facets(cells, facets, Coefficient("boundary marker", on))
        is_taken = np.isin(facets, given[name][index].on)
        marked = sizes * np.where(is_taken, values.shape[1], (values != 0).sum(axis=1))
        missed, whole = total(cells.comm, np.array([marked[~is_taken].sum(), marked.sum()]))
        yield Oversight(
            f"what `on` marks in {name}[{index}]",
            share(missed, whole),
            "a facet that it covers only partly is left out; put nodes where the part ends",
            _on_coarse_cells(nesting, facets, marked * ~is_taken),
        )


def _region(nesting: Nesting, value: Any) -> Iterator[Oversight]:
    """Look for points at which `control_region` is not as at the centre of their cell."""
    if value is None:
        return
    region = coefficient("control_region", value, nesting.fine.mesh)
    if region.is_cellwise_smooth:
        return
    missed, marked = map(nesting.summed, against_centres(nesting.fine, region))
    yield Oversight(
        "control_region",
        share(missed.sum(), marked.sum()),
        "a cell that its edge cuts is taken whole or left out; use a mesh that follows the edge",
        missed,
    )


def _interpolated(solved: Solved, facets: Indices, function: Coefficient) -> float:
    """Return the integral of boundary data as a problem takes them."""
    trace = Trace(solved.space, facets)
    return float(total(solved.cells.comm, trace.load(trace.values(function)).sum()))


def _wiggles(values: Array) -> Array:
    """Return how far each row is from constant, in sum."""
    return np.abs(values - np.median(values, axis=1, keepdims=True)).sum(axis=1)


def _boundary_data(
    coarse: Solved, fine: Solved, nesting: Nesting, given: dict[str, Any]
) -> Iterator[Oversight]:
    """Look for callables of whose integral the finer nodes miss more than they add."""
    before = boundary_parts(coarse.space, coarse.problem.arguments()["boundary"], [])
    after = boundary_parts(fine.space, given["boundary"], [])
    for (_, coarse_facets), (condition, facets) in zip(before, after, strict=True):
        for key in ("value", "coefficient"):
            name = f"the {type(condition).__name__} {key}"
            value: Any = getattr(condition, key, None)
            functions = [Coefficient(name, value)]
            if not (callable(value) and functions[0].is_pointwise):
                continue
            if fine.times is not None and takes_time(value):
                functions = snapshots(name, value, fine.times)
            missed = whole = 0.0
            wiggles = np.zeros(len(facets))
            for function in functions:
                values, sizes = on_facets(fine.cells, facets, function)
                sums = np.array([values.sum(axis=1), np.abs(values).sum(axis=1)]) @ sizes
                integral, size = total(fine.cells.comm, sums)
                taken = _interpolated(fine, facets, function)
                added = abs(taken - _interpolated(coarse, coarse_facets, function))
                if (error := abs(integral - taken)) > max(added, _FAINT * size):
                    missed += error
                    wiggles += sizes * _wiggles(values)
                whole += size
            cause = "it has features between the nodes; use a mesh that follows them"
            yield Oversight(
                name, share(missed, whole), cause, _on_coarse_cells(nesting, facets, wiggles)
            )


def _by_parts(cells: Cells, values: Array) -> float:
    """Add up values on cells so that they cancel only within a small part of the mesh."""
    keys = np.zeros(len(cells), dtype=np.intp)
    for axis in range(cells.dimension):
        x = cells.corners(axis).mean(axis=0)
        low, high = extent(cells.comm, x)
        keys = _PARTS * keys + np.digitize(x, np.linspace(low, high, _PARTS + 1)[1:-1])
    return float(np.abs(total(cells.comm, accumulate(keys, values, _PARTS**cells.dimension))).sum())


def _jumps(fine: Solved, nesting: Nesting, given: dict[str, Any]) -> Iterator[Oversight]:
    """Look for jumps within cells that the finer problem integrates badly."""
    cells = fine.cells
    for name, functions in by_quadrature(given, cells, fine.times).items():
        # A steady target's mask is integrated against products of two basis functions.
        is_doubled = name == "tracking" and not takes_time(given["target"])
        order = (4 if is_doubled else 2) * fine.degree + 3
        found = [missed_by_rule(function, cells, order) for function in functions]
        if whole := sum(size for _, size in found):
            yield Oversight(
                name,
                share(sum(_by_parts(cells, missed) for missed, _ in found), whole),
                "it jumps within cells; use a mesh that follows its edges",
                nesting.summed(np.sum([np.abs(missed) for missed, _ in found], axis=0)),
            )


def uncovered(coarse: Solved, fine: Solved, nesting: Nesting) -> list[Oversight]:
    """Return what the finer of two meshes misses too. Collective."""
    if fine.cells.dimension == 1:
        return []
    given = fine.problem.arguments()
    found = (
        *_parts(fine, nesting, given),
        *_region(nesting, given.get("control_region")),
        *_boundary_data(coarse, fine, nesting, given),
        *(_jumps(fine, nesting, given) if coarse.cuts.any() else ()),
    )
    return [own for own in found if own.share]
