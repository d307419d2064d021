"""Writing a solution's files."""

import contextlib
import shutil
from collections.abc import Callable, Iterator
from dataclasses import astuple, fields
from itertools import chain, count, repeat
from pathlib import Path
from typing import Any

import numpy as np

from dolfinbv._checks import PathLike
from dolfinbv.fem.parallel import SERIAL, Comm, on_root
from dolfinbv.fem.paraview import Frame, write_for_paraview
from dolfinbv.files import cell_controls
from dolfinbv.files.output import (
    check_folder,
    naming_failures,
    publish,
    staging_folder,
    to_json,
    write_csv,
)
from dolfinbv.files.results import RESULT_FILES, solution_record, write_zones
from dolfinbv.problems.elliptic import EllipticProblem
from dolfinbv.problems.outcome import Outcome
from dolfinbv.problems.parabolic import ParabolicProblem
from dolfinbv.problems.time.outputs import fitted_readings

_MOST_FRAMES = 129


def _write_tables(outcome: Outcome, stage: Path) -> None:
    (stage / "result.json").write_text(to_json(solution_record(outcome)), "utf-8")
    if names := [own["name"] for own in outcome.facts.get("controls", ())]:
        zones = (
            zip(q.edges, q.edges[1:], q.levels, repeat(name))
            for name, q in zip(names, outcome.controls, strict=True)
        )
        write_csv(stage / "control.csv", ("start", "end", "level", "control"), chain(*zones))
    elif outcome.has_regions:
        control = outcome.control
        rows = zip(count(1), control.levels, control.sizes)
        write_csv(stage / "control.csv", ("region", "level", "size"), rows)
        cell_controls.write_regions(stage, control)
    else:
        write_zones(stage / "control.csv", outcome.control)
    columns = [column.name for column in fields(outcome.history[0])]
    write_csv(stage / "history.csv", columns, map(astuple, outcome.history))


def _write_layers(problem: EllipticProblem, outcome: Outcome, stage: Path) -> None:
    """Write a table for an interval on one rank, and otherwise files for ParaView. Collective."""
    space, x = problem.space, problem.space.positions(problem.control_axis)
    state, adjoint = problem.owned(outcome.response.state), problem.owned(outcome.response.adjoint)
    if space.cells.dimension == 1 and space.comm.size == 1:
        table = np.column_stack([x, state, adjoint, outcome.phi(x)])
        rows = (row.tolist() for row in table[np.argsort(x)])
        write_csv(stage / "fields.csv", ("x", "state", "adjoint", "phi"), rows)
        return
    a, b = outcome.control.bounds
    control = np.where((a <= x) & (x <= b), outcome.control(x), 0.0)
    frame = Frame(0.0, {"state": state, "adjoint": adjoint, "control": control})
    write_for_paraview(stage, space, [frame], as_text=True)


def _write_regions(problem: EllipticProblem, outcome: Outcome, stage: Path) -> None:
    """Write the fields for ParaView, with the regions numbered as in the table. Collective."""
    values, labels = problem.model.owned_cells(outcome.control)
    on_points = {"state": outcome.response.state, "adjoint": outcome.response.adjoint}
    frame = Frame(0.0, on_points, {"control": values, "region": labels + 1.0})
    write_for_paraview(stage, problem.space, [frame], as_text=False)


def _write_series(problem: ParabolicProblem, outcome: Outcome, stage: Path) -> None:
    """Write the state at evenly chosen steps for ParaView, and the readings. Collective."""
    times, states = problem.times, problem.marches.states(outcome.response.state, True)
    chosen = set(np.linspace(0, len(times) - 1, _MOST_FRAMES).round().astype(int).tolist())
    frames = (
        Frame(float(times[n]), {"state": state}) for n, state in enumerate(states) if n in chosen
    )
    write_for_paraview(stage, problem.space, frames, as_text=False)
    if data := problem.observations:
        assert data.times is not None
        fitted = fitted_readings(problem.model, data, outcome.response.state)
        axes = "xyz"[: data.points.shape[1]]
        table = np.column_stack(
            [data.times, data.points, data.values, fitted, data.values - fitted]
        )
        header = ("t", *axes, "value", "fitted", "residual")
        on_root(problem.comm, lambda: write_csv(stage / "readings.csv", header, table.tolist()))


@contextlib.contextmanager
def _writing_together(comm: Comm, folder: Path) -> Iterator[Path]:
    """Do as `output.writing` does, for ranks that all see the same file system."""
    on_root(comm, lambda: check_folder(folder, RESULT_FILES))
    with naming_failures(folder):
        stage = on_root(comm, lambda: staging_folder(folder))
        try:
            yield stage
            on_root(
                comm,
                lambda: publish(
                    stage, folder, outdated=["fields*", "readings.csv", cell_controls.FILE]
                ),
            )
        finally:
            if comm.rank == 0:
                shutil.rmtree(stage, ignore_errors=True)


def save_solution(
    problem: Any, outcome: Outcome, folder: PathLike, draw: Callable[[Path], object] | None = None
) -> Path:
    """Write a solution's files, all or none, with a figure if there is a way to `draw` it.

    Without a problem there are no fields. Collective.
    """
    comm = problem.comm if problem else SERIAL
    with _writing_together(comm, Path(folder)) as stage:
        if isinstance(problem, EllipticProblem):
            (_write_regions if outcome.has_regions else _write_layers)(problem, outcome, stage)
        elif isinstance(problem, ParabolicProblem):
            _write_series(problem, outcome, stage)
        on_root(comm, lambda: _write_tables(outcome, stage))
        if draw:
            draw(stage / "solution.png")
    return Path(folder)
