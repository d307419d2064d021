"""The figure of a control that is constant on regions: itself in 2D, and three slices in 3D."""

import numpy as np
from matplotlib.figure import Figure

from dolfinbv._checks import PathLike
from dolfinbv.fem.cell_control import CellControl
from dolfinbv.fem.parallel import total
from dolfinbv.fem.points import locate
from dolfinbv.plots.canvas import canvas, finish, headline
from dolfinbv.plots.raster import Raster, sampled_fields
from dolfinbv.problems.elliptic import EllipticProblem
from dolfinbv.problems.outcome import Outcome


def _rasters(control: CellControl) -> list[Raster]:
    """Return the plane, or three slices through the region that stands out most."""
    points = control.tiling.points
    box = np.column_stack([points.min(axis=0), points.max(axis=0)])
    if len(box) == 2:
        return [Raster(box, [0, 1], box.mean(axis=1))]
    contrast = np.abs(control.levels - control.levels[control.sizes.argmax()])
    inside = control.tiling.centres()[:, control.labels == (contrast * control.sizes).argmax()].T
    centre = inside[np.linalg.norm(inside - inside.mean(axis=0), axis=1).argmin()]
    return [Raster(box, axes, centre) for axes in ([0, 1], [0, 2], [1, 2])]


def plot_regions(problem: EllipticProblem, solution: Outcome, path: PathLike | None) -> Figure:
    """Draw the outlined regions, the state with its data, and the adjoint. Collective."""
    control, rasters = solution.control, _rasters(solution.control)
    flat, owned = len(rasters) == 1, problem.model.owned_cells(control)[1]
    figure, panels = canvas(1 if flat else 2, 3, (14, 4.4 if flat else 8), path is not None)
    count, scale = len(control.levels), {"vmin": control.levels[0], "vmax": control.levels[-1]}
    for raster, panel, below in zip(rasters, panels, panels[1 if flat else 3 :], strict=False):
        where = locate(problem.space.cells, raster.points)
        labels = np.zeros(raster.pixels**2)
        labels[where.own] = owned[where.cells] + 1
        labels = total(problem.comm, labels).astype(int)
        values = np.append(np.nan, control.levels)[labels]
        title = f"Control q: {count} region{'s' * (count > 1)}" if flat else "Control q"
        raster.show(panel, values, title, **scale)
        raster.outline(panel, labels, "black")
        state, adjoint, target = sampled_fields(problem, solution, where)
        raster.show(below, state, "State u", cmap="magma")
        if flat:
            raster.mark_data(below, problem, target)
            raster.show_signed(panels[2], adjoint, "Adjoint z, with the outlines")
            raster.outline(panels[2], labels, "black")
    headline(figure, solution)
    return finish(figure, path, problem.comm)
