"""Saving a solution, and loading its control again."""

import json
import shutil
from dataclasses import asdict, astuple, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinbv._version import __version__
from dolfinbv.control import StepFunction
from dolfinbv.files.output import check_folder, publish, staging_folder, to_json, write_csv
from dolfinbv.files.text import read_text

if TYPE_CHECKING:
    from dolfinbv.solution import PathLike, Solution

FORMAT = 1
"""The version of every JSON file that dolfinbv writes."""

RESULT_FILES = ("result.json", "control.csv", "history.csv")


def header() -> dict[str, Any]:
    """Return the entries that every JSON record starts with."""
    return {"format": FORMAT, "generator": f"dolfinbv {__version__}"}


def control_record(control: StepFunction) -> dict[str, Any]:
    """Return the entries from which `control_from` rebuilds a control exactly."""
    return {
        "interval": list(control.bounds),
        "positions": control.positions.tolist(),
        "levels": control.levels.tolist(),
    }


def control_from(record: dict[str, Any]) -> StepFunction:
    """Rebuild a control from its record."""
    return StepFunction.from_levels(record["positions"], record["levels"], record["interval"])


def solution_record(solution: "Solution") -> dict[str, Any]:
    """Return what `result.json` holds."""
    topology = solution.problem.mesh.topology
    scalars = ("alpha", "scheme", "method", "status", "objective", "misfit", "gap", "violation")
    return {
        **header(),
        **{name: getattr(solution, name) for name in scalars},
        "cells": topology.index_map(topology.dim).size_global,
        "degree": solution.problem.function_space.ufl_element().degree,
        **control_record(solution.control),
        "offset": solution.control.offset,
        "heights": solution.control.heights.tolist(),
        "history": [asdict(step) for step in solution.history],
    }


def write_zones(path: Path, control: StepFunction) -> None:
    """Write one row for each zone of a control."""
    edges = control.edges
    write_csv(
        path, ("start", "end", "level"), zip(edges[:-1], edges[1:], control.levels, strict=True)
    )


def _write_tables(solution: "Solution", stage: Path) -> None:
    (stage / "result.json").write_text(to_json(solution_record(solution)), "utf-8")
    write_zones(stage / "control.csv", solution.control)
    columns = [column.name for column in fields(solution.history[0])]
    write_csv(stage / "history.csv", columns, map(astuple, solution.history))


def _write_fields(solution: "Solution", stage: Path) -> None:
    """Write a table for an interval on one rank, and otherwise files for ParaView. Collective."""
    from dolfinbv.fem.fields import write_for_paraview

    problem, mesh = solution.problem, solution.problem.mesh
    x = problem.function_space.tabulate_dof_coordinates()[:, problem.control_axis]
    if mesh.topology.dim == 1 and mesh.comm.size == 1:
        table = np.column_stack(
            [x, solution.state.x.array, solution.adjoint.x.array, solution.phi(x)]
        )
        rows = (row.tolist() for row in table[np.argsort(x)])
        write_csv(stage / "fields.csv", ("x", "state", "adjoint", "phi"), rows)
        return
    (a, b), space = solution.control.bounds, problem._model.space
    control = np.where((a <= x) & (x <= b), solution.control(x), 0.0)[: space.halo.owned]
    functions = [solution.state, solution.adjoint, space.function(control, "control")]
    write_for_paraview(stage / "fields.pvd", functions)


def save_solution(solution: "Solution", folder: "PathLike") -> Path:
    """Write a solution's files. Collective; all ranks must see the same file system."""
    from dolfinbv.fem.parallel import on_root

    target, comm = Path(folder), solution.problem.mesh.comm
    on_root(comm, lambda: check_folder(target, RESULT_FILES))
    stage = on_root(comm, lambda: staging_folder(target))
    try:
        _write_fields(solution, stage)
        on_root(comm, lambda: _write_tables(solution, stage))
        on_root(comm, lambda: publish(stage, target, outdated=["fields*"]))
    finally:
        if comm.rank == 0:
            shutil.rmtree(stage, ignore_errors=True)
    return target


def load_control(path: "PathLike") -> StepFunction:
    """Load the control from a `result.json` or `fit.json`, or from the folder that holds it."""
    file = Path(path)
    if file.is_dir():
        only_fit = (file / "fit.json").exists() and not (file / "result.json").exists()
        file /= "fit.json" if only_fit else "result.json"
    content = read_text(file, 2_000_000_000).content
    try:
        record = json.loads(content)
        if record["format"] <= FORMAT:
            return control_from(record)
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{file} is not a dolfinbv result: {cause}") from None
    raise ValueError(f"{file} has format {record['format']}; upgrade dolfinbv to read it")
