"""Controls in time, each with its Φ, and the data with the fit."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dolfinbv._checks import PathLike
from dolfinbv.plots.canvas import (
    BLUE,
    GREY,
    ORANGE,
    canvas,
    draw_phi,
    draw_steps,
    finish,
    headline,
    plain,
)
from dolfinbv.problems.base import Problem
from dolfinbv.problems.outcome import Outcome
from dolfinbv.problems.parabolic import ParabolicProblem
from dolfinbv.problems.time.outputs import fitted_readings, tracked_norms


def _draw_readings(problem: ParabolicProblem, solution: Outcome, fit: Axes, rest: Axes) -> None:
    """Draw each sensor against time or, if there are fewer times than sensors, each profile."""
    data = problem.observations
    assert data is not None and data.times is not None
    fitted = fitted_readings(problem.model, data, solution.response.state)
    sensors = np.unique(data.points, axis=0, return_inverse=True)[1].ravel()
    moments, axis = (
        np.unique(data.times, return_inverse=True)[1],
        int(np.ptp(data.points, axis=0).argmax()),
    )
    along, curves, label = data.times, sensors, "t"
    if moments.max() < sensors.max():
        along, curves, label = data.points[:, axis], moments, "xyz"[axis]
    order = np.lexsort((along, curves))
    breaks = np.flatnonzero(np.diff(curves[order])) + 1
    size = 4 if len(along) < 500 else 1.5
    fit.plot(along, data.values, "o", color=ORANGE, markersize=size, label="data")
    fit.plot(
        *(np.insert(part[order], breaks, np.nan) for part in (along, fitted)),
        color=BLUE,
        label="fit",
    )
    fit.set(title="Readings", xlabel=label)
    fit.legend()
    rest.plot(along, data.values - fitted, "o", color=ORANGE, markersize=size)
    rest.axhline(0, color=GREY, linewidth=0.8)
    rest.set(title="Data − fit", xlabel=label)


def _draw_norms(problem: ParabolicProblem, solution: Outcome, fit: Axes, rest: Axes) -> None:
    target, state, distance = tracked_norms(
        problem.marches, problem.target, solution.response.state
    )
    fit.plot(problem.times, target, "--", color=ORANGE, label="target")
    fit.plot(problem.times, state, color=BLUE, label="state")
    fit.set(title="L² norms where tracked", xlabel="t")
    fit.legend()
    rest.plot(problem.times, distance, color=BLUE)
    rest.set(title="Distance of the state from the target", xlabel="t", ylim=(0, None))


def plot_schedules(problem: Problem, solution: Outcome, path: PathLike | None) -> Figure:
    """Draw a row for each control that may jump, and one for the data. Collective."""
    facts = solution.facts.get("controls") or [{"name": "Control", "constant": False}]
    shown = [k for k, own in enumerate(facts) if not own["constant"]] or [0]
    rows = len(shown) + isinstance(problem, ParabolicProblem)
    figure, panels = canvas(rows, 2, (10, 0.6 + 3 * rows), path is not None)
    for k, left, right in zip(shown, panels[::2], panels[1::2], strict=False):
        draw_steps(left, solution.controls[k])
        draw_phi(right, solution, k)
        left.set_title(plain(facts[k]["name"]))
    pairs = zip(facts, solution.controls, strict=True)
    if constants := [
        f"{plain(own['name'])} = {q.offset:.6g}" for own, q in pairs if own["constant"]
    ]:
        figure.supxlabel(f"Constants: {'; '.join(constants)}", fontsize="medium")
    if isinstance(problem, ParabolicProblem):
        for panel in panels[:-2]:
            panel.set(
                xlabel="t",
                xlim=problem.times[[0, -1]] + np.ptp(problem.times) * np.array([-0.05, 0.05]),
            )
        (_draw_readings if problem.observations else _draw_norms)(problem, solution, *panels[-2:])
    headline(figure, solution)
    return finish(figure, path, problem.comm)
