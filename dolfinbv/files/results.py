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


def solution_record(solution: Outcome) -> dict[str, Any]:
    """Return what `result.json` holds."""
    scalars = ("alpha", "scheme", "method", "status", "objective", "misfit", "gap", "violation")
    return {
        **header(),
        **{name: getattr(solution, name) for name in scalars},
        **solution.facts,
        **control_record(solution.control),
        "offset": solution.control.offset,
        "heights": solution.control.heights.tolist(),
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


def load_control(path: PathLike) -> StepFunction:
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
