"""The records that results are stored as, and loading a control from them."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from dolfinbv._checks import PathLike
from dolfinbv._version import __version__
from dolfinbv.control import StepFunction
from dolfinbv.files.output import write_csv
from dolfinbv.files.text import read_text
from dolfinbv.problems.outcome import Outcome

FORMAT = 1
"""The version of the JSON files for layers, fits and sweeps, which release 0.1 reads too."""
LATEST_FORMAT = 2
"""That for schedules and regions. Such a record says which it is, under "kind"."""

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


def _steps_record(control: StepFunction) -> dict[str, Any]:
    return control_record(control) | {"offset": control.offset, "heights": control.heights.tolist()}


def solution_record(solution: Outcome) -> dict[str, Any]:
    """Return what `result.json` holds."""
    scalars = ("alpha", "scheme", "method", "status", "objective", "misfit", "gap", "violation")
    record = header() | {name: getattr(solution, name) for name in scalars} | dict(solution.facts)
    if "kind" in record:
        record["format"] = LATEST_FORMAT
    if "controls" in record:
        pairs = zip(record["controls"], solution.controls, strict=True)
        record["controls"] = [facts | _steps_record(control) for facts, control in pairs]
    if solution.has_regions:
        from dolfinbv.files.cell_controls import regions_record

        record |= regions_record(solution.control)
    elif len(solution.controls) == 1:
        record |= _steps_record(solution.control)
    return record | {
        "notes": solution.notes,
        "history": [asdict(step) for step in solution.history],
    }


def write_zones(
    path: Path, control: StepFunction, intervals: Sequence[Sequence[float]] = ()
) -> None:
    """Write one row for each zone of a control, with an interval for its mean if there are any."""
    columns = [control.edges[:-1], control.edges[1:], control.levels, *zip(*intervals, strict=True)]
    names = ("start", "end", "level", "level_low", "level_high")[: len(columns)]
    write_csv(path, names, zip(*columns, strict=True))


def _controls_from(record: dict[str, Any], folder: Path) -> Any:
    """Rebuild what a record holds; None if it is from a later release."""
    if record["format"] <= FORMAT:
        return control_from(record)
    if record["format"] <= LATEST_FORMAT and record.get("kind") == "schedules":
        controls = tuple(map(control_from, record["controls"]))
        return controls if len(controls) > 1 else controls[0]
    if record["format"] <= LATEST_FORMAT and record.get("kind") == "regions":
        from dolfinbv.files.cell_controls import read_regions

        return read_regions(record, folder)
    return None


def load_control(path: PathLike) -> Any:
    """Load the control from a `result.json` or `fit.json`, or from the folder that holds it.

    Several controls in time come as a tuple. Regions need the `regions.npz` beside the file.
    """
    file = Path(path)
    if file.is_dir():
        only_fit = (file / "fit.json").exists() and not (file / "result.json").exists()
        file /= "fit.json" if only_fit else "result.json"
    content = read_text(file, 2_000_000_000).content
    try:
        record = json.loads(content)
        if (controls := _controls_from(record, file.parent)) is not None:
            return controls
    except (LookupError, TypeError, ValueError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{file} is not a dolfinbv result: {cause}") from None
    raise ValueError(
        f"{file} has format {record['format']}, of a later kind; upgrade dolfinbv to read it"
    )
