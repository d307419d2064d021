"""The [time] and [[control]] tables of a problem file."""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinbv._checks import Array, finite_array, integer, interval, one_of
from dolfinbv.conditions import Control
from dolfinbv.files.clock import UNITS, Clock
from dolfinbv.files.columns.curves import Remarks
from dolfinbv.problem_files.readings import Readings
from dolfinbv.problem_files.time_steps import DefaultSteps, default_steps
from dolfinbv.problem_files.values import Scope, checked_table, entries, number, numbers

MAX_STEPS = 2**21  # That of a `ParabolicProblem`, which is checked before the times are made.

_SLACK = (
    1e-6  # A reading outside the span by less than this share is left for the problem to judge.
)
_KEYS = ("start", "end", "steps", "times", "unit")


@dataclass(frozen=True, eq=False)
class TimeSpec:
    """A time grid, which is refined with the mesh if its steps are equal.

    Attributes:
        times: The grid for the file's own mesh.
        is_even: Whether it was given by a number of steps.
        default: How that number was chosen, if the file has none.
    """

    times: Array
    is_even: bool
    default: DefaultSteps | None = None

    def build(self, factor: float, remarks: Remarks) -> Array:
        """Return the grid for a mesh with this many times the file's cells, and say what it is."""
        own = len(self.times) - 1
        beats = self.default.beats if self.default else 1
        steps = beats * max(round(factor * own / beats), 1) if self.is_even and factor != 1 else own
        integer("the number of steps", steps, 1, MAX_STEPS)
        text = f"{steps} time steps of {np.ptp(self.times) / steps:.6g}"
        if steps != own:
            source = "default" if self.default else "stated"
            remarks.notes.append(
                f"{text}, not the {source} {own}: they change with the cells, which are "
                f"{factor:.3g} times the file's. To change the mesh alone, set cells in the file"
            )
            return np.linspace(self.times[0], self.times[-1], steps + 1)
        if self.default and self.default.is_coarse:
            remarks.warnings.append(f"{text}, {self.default.reason}; give steps in [time]")
        elif self.default:
            remarks.state(f"{text}, {self.default.reason}")
        return self.times


def time_unit(table: object, above: tuple[str, ...]) -> str | None:
    """Check the keys of [time], and return the unit that it names for dates."""
    own = checked_table("[time]", table, _KEYS, above=above)
    return one_of("[time] unit", own["unit"], UNITS) if "unit" in own else None


def _moment(name: str, value: object, clock: Clock | None) -> float:
    """Return a time, which may be a date of TOML's or one in quotes."""
    is_quoted = isinstance(value, str) and re.match(r"\d{4}-\d\d-\d\d", value)
    if not (is_quoted or isinstance(value, datetime.date)):
        return number(name, value)
    if clock is None:
        raise ValueError(f"{name} is a date, but [data] has no dates")
    try:
        return clock.time_of(value)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _check_covers(span: tuple[float, float], readings: Readings | None) -> None:
    """Refuse a span that leaves readings out, and say how to drop them."""
    if not (readings and readings.observations) or (times := readings.observations.times) is None:
        return
    slack = _SLACK * (span[1] - span[0])
    if count := np.count_nonzero((times < span[0] - slack) | (times > span[1] + slack)):
        ends = readings.clock.texts(span) if readings.clock else [f"{t:.10g}" for t in span]
        # `where` goes by what the rows show.
        first, last = (re.sub(r"(?<=:\d\d)[-+][\d:]+$", "", end) for end in ends)
        raise ValueError(
            f"{count} of the readings lie outside the time span {ends[0]} to {ends[1]}. Widen "
            f'[time], or leave them out in [data], as by where = "time >= {first} and time <= '
            f'{last}", with the name of the column of times'
        )


def time_spec(own: dict[str, Any], readings: Readings | None) -> TimeSpec:
    """Read [time]. The span defaults to that of the readings, if their times differ."""
    measured = readings.times() if readings else None
    clock = readings.clock if readings else None
    if "unit" in own and clock is None:
        raise ValueError("[time] unit applies to dates in [data]")
    if "times" in own:
        if set(own) - {"times", "unit"}:
            raise ValueError("[time] takes either times, or start, end and steps")
        if own["times"] == "data" and measured is not None:
            return TimeSpec(np.unique(measured), False)
        return TimeSpec(finite_array("times", numbers("times", own["times"])), False)
    if measured is None and "end" not in own:
        raise ValueError("[time] lacks the key 'end'")
    first = float(measured.min()) if measured is not None and np.ptp(measured) else 0.0
    end = own["end"] if measured is None or "end" in own else float(measured.max())
    start = _moment("start", own.get("start", first), clock)
    span = interval("[time] start and end", (start, _moment("end", end, clock)))
    _check_covers(span, readings)
    if "steps" in own:
        return TimeSpec(np.linspace(*span, integer("steps", own["steps"], 1, MAX_STEPS) + 1), True)
    default = default_steps(readings.series() if readings else [], span)
    return TimeSpec(np.linspace(*span, default.count + 1), True, default)


def controls(tables: Any, scope: Scope, above: tuple[str, ...]) -> list[Control]:
    """Check each [[control]]."""
    found = []
    for entry in entries(tables):
        if isinstance(entry, dict) and "type" in entry:  # As a [[boundary]] has it.
            entry = {"kind" if key == "type" else key: value for key, value in entry.items()}
        keys: tuple[str, ...] = ("kind", "weight", "on", "bounds", "interval", "constant", "name")
        keys += ("levels", "min_dwell", "max_jumps")
        own = dict(checked_table("[[control]]", entry, keys, ["kind"], above))
        if isinstance(own.get("interval"), list):
            own["interval"] = [
                end if isinstance(end, float) else _moment("control interval", end, scope.clock)
                for end in own["interval"]
            ]
        own |= {
            key: tuple(numbers(f"control {key}", own[key]))
            for key in ("bounds", "interval", "levels")
            if key in own
        }
        if "min_dwell" in own:
            own["min_dwell"] = number("min_dwell", own["min_dwell"])
        own |= {"weight": scope.material("control weight", own.get("weight", 1.0))}
        found.append(
            Control(
                str(own.pop("kind")).lower(),
                **own | {"on": scope.place("control on", own.get("on"))},
            )
        )
    return found
