"""The four panels of a layered control."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dolfinbv._checks import Array, PathLike
from dolfinbv.conditions import Observations
from dolfinbv.fem.misfits import TargetMisfit
from dolfinbv.fem.parallel import extent
from dolfinbv.fem.points import sample
from dolfinbv.plots.canvas import (
    BLUE,
    GREY,
    MOST_MARKED,
    ORANGE,
    canvas,
    draw_phi,
    draw_steps,
    finish,
    headline,
)
from dolfinbv.problems.elliptic import EllipticProblem
from dolfinbv.problems.outcome import Outcome


def sampled_fields(problem: EllipticProblem, solution: Outcome, points: Array) -> list[Array]:
    """Return the state, the adjoint and the target function at points; NaN where there is none."""
    misfit, known = problem.model.misfit, problem.known_target
    arrays = [solution.response.state, solution.response.adjoint]
    arrays.append(misfit.nearby if isinstance(misfit, TargetMisfit) else np.nan * arrays[0])
    state, adjoint, target = sample(problem.space, points, *map(problem.owned, arrays))
    if known:
        inside = ~np.isnan(state)
        target[inside] = known.unchecked(points[inside].T)
        if known.mask:
            target[inside] = np.where(known.mask.at(points[inside].T), target[inside], np.nan)
    return [state, adjoint, target]


def _draw_on_interval(problem: EllipticProblem, solution: Outcome, panels: Any) -> None:
    mesh, data = problem.mesh, problem.observations
    a, b = extent(mesh.comm, mesh.geometry.x[:, 0])
    x = np.linspace(a + 1e-9 * (b - a), b - 1e-9 * (b - a), 2001)
    state, adjoint, target = sampled_fields(problem, solution, x[:, None])
    if isinstance(data, Observations):
        panels[0].plot(data.points[:, 0], data.values, ".", color=ORANGE, label="data")
    else:
        panels[0].plot(x, target, "--", color=ORANGE, label="target")
    panels[0].plot(x, state, color=BLUE, label="state")
    panels[0].legend()
    panels[1].plot(x, adjoint, color=BLUE)
    panels[1].axhline(0, color=GREY, linewidth=0.8)
    for panel, title in zip(panels, ("State u", "Adjoint z"), strict=True):
        panel.set(title=title, xlabel="x")


def _draw_on_plane(
    problem: EllipticProblem, solution: Outcome, panels: Any, figure: Figure
) -> None:
    """Draw the fields on a raster, which needs no gathering; in 3D, of the middle plane."""
    mesh = problem.mesh
    box = np.array([extent(mesh.comm, mesh.geometry.x[:, k]) for k in range(mesh.topology.dim)])
    shown = [0, max(problem.control_axis, 1)]
    centres = [a + (b - a) * (np.arange(360) + 0.5) / 360 for a, b in box[shown]]
    points = np.tile(box.mean(axis=1), (360**2, 1))
    points[:, shown] = np.stack(np.meshgrid(*centres), axis=-1).reshape(-1, 2)
    state, adjoint, target = (
        values.reshape(360, 360) for values in sampled_fields(problem, solution, points)
    )
    plane = f" at {'xyz'[3 - shown[1]]} = {box[3 - shown[1]].mean():.3g}" if len(box) == 3 else ""
    reach = np.nanmax(np.abs(adjoint), initial=0.0) or 1.0
    styles: list[dict[str, Any]] = [
        {"cmap": "viridis"},
        {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach},
    ]
    proportions = np.ptp(box[shown[0]]) / np.ptp(box[shown[1]])
    for panel, values, style in zip(panels, (state, adjoint), styles, strict=True):
        image = panel.imshow(
            values, origin="lower", extent=box[shown].ravel(), aspect="auto", **style
        )
        if 0.25 < proportions < 4:
            panel.set_aspect("equal", adjustable="datalim")
        figure.colorbar(image, ax=panel)
        panel.set(xlabel="x", ylabel="xyz"[shown[1]])
        panel.grid(False)
        line = panel.axvline if problem.control_axis == 0 else panel.axhline
        for position in solution.control.positions[:MOST_MARKED]:
            line(position, color="black", linestyle="--", linewidth=1)
    title = f"State u{plane}"
    if problem.observations:
        panels[0].plot(*problem.observations.points[:, shown].T, ".", color=ORANGE, markersize=3)
    elif np.isfinite(target).any() and np.nanmax(target) > np.nanmin(target):
        panels[0].contour(*centres, target, levels=6, colors="white", linewidths=0.7)
        title += "\nwhite: the target's contours"
    panels[0].set_title(title)
    panels[1].set_title(f"Adjoint z{plane}")


def plot_layers(problem: EllipticProblem, solution: Outcome, path: PathLike | None) -> Figure:
    """Draw the control, the state with its target, the adjoint, and Φ. Collective."""
    figure, panels = canvas(
        2, 2, (10, 7 if problem.mesh.topology.dim == 1 else 8.5), path is not None
    )
    draw_steps(panels[0], solution.control)
    panels[0].set_title("Control q")
    if problem.mesh.topology.dim == 1:
        _draw_on_interval(problem, solution, panels[1:3])
    else:
        _draw_on_plane(problem, solution, panels[1:3], figure)
    draw_phi(panels[3], solution)
    for panel in panels[[0, 3]]:
        panel.set_xlabel("xyz"[problem.control_axis])
    headline(figure, solution)
    return finish(figure, path, problem.mesh.comm)
