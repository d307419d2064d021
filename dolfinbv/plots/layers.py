"""The four panels of a layered control."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dolfinbv._checks import PathLike
from dolfinbv.conditions import Observations
from dolfinbv.fem.parallel import extent
from dolfinbv.fem.points import locate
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
from dolfinbv.plots.raster import Raster, sampled_fields
from dolfinbv.problems.elliptic import EllipticProblem
from dolfinbv.problems.outcome import Outcome


def _draw_on_interval(problem: EllipticProblem, solution: Outcome, panels: Any) -> None:
    mesh, data = problem.mesh, problem.observations
    a, b = extent(mesh.comm, mesh.geometry.x[:, 0])
    x = np.linspace(a + 1e-9 * (b - a), b - 1e-9 * (b - a), 2001)
    state, adjoint, target = sampled_fields(
        problem, solution, locate(problem.space.cells, x[:, None])
    )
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


def _draw_on_plane(problem: EllipticProblem, solution: Outcome, panels: Any) -> None:
    """Draw the fields with the layers' edges; in 3D, on the middle plane."""
    mesh = problem.mesh
    box = np.array([extent(mesh.comm, mesh.geometry.x[:, k]) for k in range(mesh.topology.dim)])
    raster = Raster(box, [0, max(problem.control_axis, 1)], box.mean(axis=1))
    where = locate(problem.space.cells, raster.points)
    state, adjoint, target = sampled_fields(problem, solution, where)
    raster.show(panels[0], state, "State u")
    raster.mark_data(panels[0], problem, target)
    raster.show_signed(panels[1], adjoint, "Adjoint z")
    for panel in panels:
        line = panel.axvline if problem.control_axis == 0 else panel.axhline
        for position in solution.control.positions[:MOST_MARKED]:
            line(position, color="black", linestyle="--", linewidth=1)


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
        _draw_on_plane(problem, solution, panels[1:3])
    draw_phi(panels[3], solution)
    for panel in panels[[0, 3]]:
        panel.set_xlabel("xyz"[problem.control_axis])
    headline(figure, solution)
    return finish(figure, path, problem.mesh.comm)
