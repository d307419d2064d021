"""The figure of a control that is constant on regions: itself in 2D, and three slices in 3D."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from dolfinbv._checks import Array, PathLike
from dolfinbv.fem.cell_control import CellControl
from dolfinbv.fem.parallel import total
from dolfinbv.fem.points import locate
from dolfinbv.plots.canvas import ORANGE, canvas, finish, headline
from dolfinbv.plots.layers import sampled_fields
from dolfinbv.problems.elliptic import EllipticProblem
from dolfinbv.problems.outcome import Outcome

_PIXELS = {2: 500, 3: 220}  # Finding a pixel's cell costs far more in 3D.


@dataclass(frozen=True, eq=False)
class Raster:
    """Square rows of pixels on the plane through `centre` that two of the axes span."""

    box: Array
    axes: list[int]
    centre: Array

    @property
    def pixels(self) -> int:
        """Their number along a side."""
        return _PIXELS[len(self.box)]

    @property
    def points(self) -> Array:
        """The pixels' centres, as rows."""
        lines = [
            a + (b - a) * (np.arange(self.pixels) + 0.5) / self.pixels
            for a, b in self.box[self.axes]
        ]
        points = np.tile(self.centre, (self.pixels**2, 1))
        points[:, self.axes] = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 2)
        return points

    def show(self, panel: Axes, values: Array, title: str, **style: Any) -> None:
        """Draw values at the `points`, with their colour bar."""
        extent, (across, up) = self.box[self.axes], self.axes
        aspect: Any = "equal" if 0.2 < np.ptp(extent[0]) / np.ptp(extent[1]) < 5 else "auto"
        if len(self.box) == 3:
            title += f" at {'xyz'[3 - across - up]} = {self.centre[3 - across - up]:.3g}"
        panel.set(title=title, xlabel="xyz"[across], ylabel="xyz"[up])
        panel.grid(False)
        pixels = values.reshape(self.pixels, self.pixels)
        image = panel.imshow(
            pixels,
            origin="lower",
            extent=(*extent[0], *extent[1]),
            aspect=aspect,
            interpolation="nearest",
            **style,
        )
        panel.figure.colorbar(image, cax=panel.inset_axes((1.03, 0, 0.04, 1)))

    def outline(self, panel: Axes, labels: Array, colour: str) -> None:
        """Draw a line wherever two neighbouring pixels differ."""
        pixels, extent, lines = labels.reshape(self.pixels, self.pixels), self.box[self.axes], []
        for axis, side in ((1, (0, 1)), (0, (1, 0))):
            ends = np.argwhere(np.diff(pixels, axis=axis))[:, ::-1] + 1
            lines.append(np.stack([ends - side, ends], axis=1))
        segments = extent[:, 0] + np.vstack(lines) * np.ptp(extent, axis=1) / self.pixels
        panel.add_collection(
            LineCollection(
                list(segments),
                colors=colour,
                linewidths=0.6,
                capstyle="projecting",
                rasterized=True,
            )
        )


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
        point, cell, _, _ = locate(problem.space.cells, raster.points)
        labels = np.zeros(raster.pixels**2)
        labels[point] = owned[cell] + 1
        labels = total(problem.comm, labels).astype(int)
        values = np.append(np.nan, control.levels)[labels]
        title = f"Control q: {count} region{'s' * (count > 1)}" if flat else "Control q"
        raster.show(panel, values, title, **scale)
        raster.outline(panel, labels, "black")
        state, adjoint, target = sampled_fields(problem, solution, raster.points)
        raster.show(below, state, "State u", cmap="magma")
        if not flat:
            continue
        if problem.observations:
            below.plot(
                *problem.observations.points[:, :2].T,
                "o",
                color="white",
                markeredgecolor=ORANGE,
                markersize=3,
            )
            below.set_title("State u, with the sensors")
        elif np.isfinite(target).any() and np.nanmax(target) > np.nanmin(target):
            below.contour(
                target.reshape(raster.pixels, -1),
                5,
                colors="white",
                linewidths=0.6,
                origin="lower",
                extent=raster.box.ravel(),
            )
            below.set_title("State u; white: the target's contours")
        reach = np.nanmax(np.abs(adjoint), initial=0.0) or 1.0
        raster.show(
            panels[2],
            adjoint,
            "Adjoint z, with the outlines",
            cmap="RdBu_r",
            vmin=-reach,
            vmax=reach,
        )
        raster.outline(panels[2], labels, "black")
    headline(figure, solution)
    return finish(figure, path, problem.comm)
