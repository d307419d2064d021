"""From a problem file to a case that can be built on any mesh size."""

import json
import tomllib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from dolfinbv import conditions
from dolfinbv._checks import ADVECTIONS, METHODS, SCHEMES, PathLike, integer, one_of, positive
from dolfinbv.case import Case, ExactSolution
from dolfinbv.control import StepFunction
from dolfinbv.files.clock import Clock
from dolfinbv.files.columns.curves import Remarks
from dolfinbv.files.text import read_text
from dolfinbv.problem_files import schedule
from dolfinbv.problem_files.data_table import DataReader
from dolfinbv.problem_files.mesh_spec import MESH_KEYS, MeshSpec, mesh_spec
from dolfinbv.problem_files.petsc_options import safe_options
from dolfinbv.problem_files.readings import Readings
from dolfinbv.problem_files.values import (
    Scope,
    checked_table,
    entries,
    number,
    numbers,
    on_mesh,
)

FORMAT = 1
MAX_BYTES = 10_000_000

_STEADY = (
    *("control_axis", "control_weight", "control_interval", "control_bounds", "control_region"),
    *("control_levels", "min_dwell", "max_jumps"),
)
_UNSTEADY = ("time", "control", "capacity", "initial")
_KEYS = (
    *("format", "alpha", "scheme", "method", "degree", "tracking", "boundary", "exact", "data"),
    *(
        "accuracy",
        "gap",
        "petsc_options",
        "target",
        "diffusion",
        "reaction",
        "source",
        "velocity",
        "advection",
    ),
    *(*_STEADY, *_UNSTEADY, *MESH_KEYS),
)
_CONDITIONS: dict[str, tuple[type, tuple[str, ...]]] = {
    "dirichlet": (conditions.Dirichlet, ("value",)),
    "neumann": (conditions.Neumann, ("value",)),
    "robin": (conditions.Robin, ("coefficient", "value")),
    "flux": (conditions.Flux, ("flux",)),
    "value_and_flux": (conditions.ValueAndFlux, ("value", "flux")),
    "unknown": (conditions.Unknown, ()),
}


def _condition(entry: Any, scope: Scope) -> Any:
    checked_table(
        "[[boundary]]", entry, ("type", "on", "coefficient", "value", "flux"), ["type"], _KEYS
    )
    kind, keys = _CONDITIONS[one_of("boundary type", str(entry["type"]).lower(), _CONDITIONS)]
    needed = [key for key in keys if key == "coefficient"]
    checked_table(f"a {entry['type']} condition", entry, ("type", "on", *keys), needed)
    data = {
        key: scope.coefficient(f"boundary {key}", entry[key], key not in needed, "t")
        for key in keys
        if key in entry
    }
    return kind(**data, on=scope.place("boundary on", entry.get("on")))


def _exact(table: object, scope: Scope, interval: Any) -> ExactSolution:
    exact = checked_table(
        "[exact]", table, ("positions", "levels", "state", "adjoint"), ["levels"], _KEYS
    )
    positions = numbers("exact positions", exact.get("positions", []))
    control = StepFunction.from_levels(
        positions, numbers("exact levels", exact["levels"]), interval
    )
    # Adding nothing makes a callable of a constant.
    fields = {
        name: scope.coefficient(f"exact {name}", f"({exact[name]}) + 0*x", True)
        for name in ("state", "adjoint")
        if name in exact
    }
    return ExactSolution(control, **fields)


def _arguments(data: dict[str, Any], scope: Scope) -> dict[str, Any]:
    """Return the keyword arguments of the problem, but for its times and readings."""
    timed = ("target", "source")
    steady = ("diffusion", "reaction", "capacity", "control_weight")
    arguments = {
        key: scope.material(key, data[key], key in timed) for key in timed + steady if key in data
    }
    arguments |= {
        key: scope.region(key, data[key]) for key in ("tracking", "control_region") if key in data
    }
    arguments |= {
        key: tuple(numbers(key, data[key]))
        for key in ("control_interval", "control_bounds", "control_levels")
        if key in data
    }
    if "min_dwell" in data:
        arguments["min_dwell"] = number("min_dwell", data["min_dwell"])
    if "max_jumps" in data:
        arguments["max_jumps"] = data["max_jumps"]
    arguments["velocity"] = [
        scope.material("velocity", part) for part in entries(data.get("velocity", 0.0))
    ]
    if "advection" in data:
        arguments["advection"] = one_of("advection", data["advection"], ADVECTIONS)
    arguments["boundary"] = [
        _condition(entry, scope) for entry in entries(data.get("boundary", []))
    ]
    arguments |= {
        "degree": data.get("degree", 1),
        "petsc_options": safe_options(data.get("petsc_options", {})),
    }
    if scope.has_time:
        initial = data.get("initial", 0.0)
        arguments["initial"] = (
            initial if initial == "steady" else scope.material("initial", initial, True, "x")
        )
        return arguments | {
            "controls": schedule.controls(data.get("control", {"kind": "source"}), scope, _KEYS)
        }
    axis = data.get("control_axis", 0)
    axis = scope.axes.index(axis) if axis in tuple(scope.axes) else axis
    return arguments | {
        "control_axis": axis
        if axis == "all"
        else integer("control_axis", axis, 0, len(scope.axes) - 1)
    }


@dataclass(frozen=True, eq=False)
class _Builder:
    mesh: MeshSpec
    time: schedule.TimeSpec | None
    arguments: dict[str, Any]
    notes: list[str]
    warnings: tuple[str, ...] = ()
    routine: frozenset[str] = frozenset()
    clock: Clock | None = None

    def __call__(self, cells: int | None, comm: Any) -> Any:
        from dolfinbv.fem.data.coefficients import takes_time
        from dolfinbv.problems.elliptic import EllipticProblem
        from dolfinbv.problems.schedules.forcing import at_time
        from dolfinbv.problems.schedules.problem import ParabolicProblem

        remarks = Remarks([*self.notes], [*self.warnings], set(self.routine))
        if self.time is not None:
            factor = cells / self.mesh.cells[0] if cells and self.mesh.cells else 1.0
            times = self.time.build(factor, remarks)
            self.mesh.check_size(cells, comm, self.arguments, len(times) - 1)
        mesh = self.mesh.build(cells, comm)
        given = dict(self.arguments)
        options = given.pop("petsc_options")
        is_tracked = "tracking" in given
        given = {name: on_mesh(name, value, mesh, is_tracked) for name, value in given.items()}
        given |= {
            "velocity": [on_mesh("velocity", part, mesh) for part in given["velocity"]],
            "petsc_options": options,
        }
        problem: Any
        if self.time is None:
            problem = EllipticProblem(mesh, **given)
        else:
            given["controls"] = [
                replace(c, weight=on_mesh("control weight", c.weight, mesh))
                for c in given["controls"]
            ]
            if takes_time(given["initial"]):
                given["initial"] = at_time("initial", given["initial"], times[0]).value
            problem = ParabolicProblem(mesh, times=times, **given)
            problem.clock = self.clock and self.clock.record()
        for note in remarks.notes:
            if note in remarks.routine:
                problem.notes += (note,)
            else:
                problem.add_notes(note)
        problem.add_warnings(*remarks.warnings)
        of_the_file = (*self.notes, *self.warnings)
        said = (*remarks.notes, *remarks.warnings)
        problem.passing_notes += tuple(text for text in said if text not in of_the_file)
        return problem


def _build(mesh: MeshSpec, arguments: dict[str, Any], cells: int | None, comm: Any) -> Any:
    """Build a case that release 0.1 pickled."""
    return _Builder(mesh, None, {"velocity": [0.0], "petsc_options": {}} | arguments, [])(
        cells, comm
    )


def _check_kind(data: dict[str, Any]) -> None:
    has_readings = any(
        isinstance(own, dict) and "value" in own for own in entries(data.get("data", []))
    )
    if "target" in data and has_readings:
        raise ValueError("give target or [data] with a value, not both")
    if not ("target" in data or has_readings):
        raise ValueError(
            "[data] lacks the key 'value'"
            if "data" in data
            else "the problem lacks the key 'target', or [data]"
        )
    if "time" in data and (wrong := [key for key in _STEADY if key in data]):
        raise ValueError(f"{wrong[0]} is for steady problems; with [time], say it in a [[control]]")
    if "time" not in data and (wrong := [key for key in _UNSTEADY if key in data]):
        raise ValueError(f"{wrong[0]} needs a [time] table")


def _readings(data: dict[str, Any], folder: Path) -> Readings | None:
    unit = schedule.time_unit(data["time"], _KEYS) if "time" in data else None
    if "data" not in data:
        return None
    marks = numbers("control_interval", data.get("control_interval", []))
    return Readings(data["data"], DataReader(folder, "time" in data, _KEYS), unit, marks)


def _case(data: dict[str, Any], path: Path) -> Case:
    if integer("format", data.get("format", FORMAT), 1) > FORMAT:
        raise ValueError(f"it has format {data['format']}; upgrade dolfinbv to read it")
    _check_kind(checked_table("the problem", data, _KEYS))
    lists = {key: numbers(key, data[key]) for key in ("bounds", "nodes") if key in data}
    spec = mesh_spec({key: data[key] for key in MESH_KEYS if key in data} | lists, path.parent)
    scope = Scope("xyz"[: spec.dimension or 3], "time" in data, bool(spec.file))
    readings = _readings(data, path.parent)
    if readings:
        scope = replace(scope, column=readings.column, clock=readings.clock)
    arguments = _arguments(data, scope)
    time = schedule.time_spec(data["time"], readings) if scope.has_time else None
    spans = dict(zip("xyz", spec.bounds or (), strict=False))
    if time:
        spans["t"] = time.times[0], time.times[-1]
    remarks = Remarks()
    if readings:
        arguments["target"] = readings.observations or arguments["target"]
        remarks = readings.remarks(spans)
    exact = None
    if "exact" in data:
        if (
            spec.file
            or arguments.get("control_axis") == "all"
            or len(arguments.get("controls", ())) > 1
        ):
            raise ValueError(
                "[exact] serves sweeps of one step function, on a mesh that is not a file"
            )
        interval = (
            arguments["controls"][0].interval or spans["t"]
            if time
            else arguments.get("control_interval")
        )
        exact = _exact(data["exact"], scope, interval or spec.bounds[arguments["control_axis"]])
    alpha = data.get("alpha")
    accuracy = data.get("accuracy")
    on_cells = arguments.get("control_axis") == "all"
    return Case(
        name=path.stem,
        alpha=None if alpha in (None, "auto") else positive("alpha", number("alpha", alpha)),
        chooses_alpha=alpha == "auto",
        scheme=one_of("scheme", data.get("scheme", SCHEMES[on_cells]), SCHEMES),
        method=one_of("method", data.get("method", METHODS[0]), METHODS),
        accuracy=None if accuracy is None else positive("accuracy", number("accuracy", accuracy)),
        gap=positive("gap", number("gap", data["gap"])) if "gap" in data else None,
        exact=exact,
        dimension=spec.dimension,
        refinable=spec.file is None and spec.nodes is None,
        key=json.dumps(data, sort_keys=True, default=str) + (readings.digest() if readings else ""),
        build=_Builder(
            spec,
            time,
            arguments,
            remarks.notes,
            tuple(remarks.warnings),
            frozenset(remarks.routine),
            scope.clock,
        ),
    )


def read_problem(path: PathLike) -> Case:
    """Read a TOML problem file, and the tables of readings that it names."""
    file = Path(path)
    content = read_text(file, MAX_BYTES).content.replace("\u00a0", " ")  # As pasted from the web.
    try:
        return _case(tomllib.loads(content), file)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"{file} is not valid TOML: {error}. Formulas and words need straight quotes, and "
            "numbers a decimal point with a digit on both sides."
        ) from None
    except RecursionError:
        raise ValueError(f"{file} is nested too deeply") from None
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{file}: {error}") from None
