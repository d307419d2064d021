"""The [data] tables of a problem file: measurements, and columns that formulas may use."""

import hashlib
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dolfinbv._checks import Array
from dolfinbv.conditions import Observations
from dolfinbv.files.columns.axes import opposition
from dolfinbv.files.columns.curves import Remarks, Rules
from dolfinbv.files.columns.functions import ColumnFunction
from dolfinbv.files.columns.joining import SiteJoin, place_as_told, place_like
from dolfinbv.files.columns.meaning import check_cover, check_reach, understand
from dolfinbv.files.columns.samples import Samples
from dolfinbv.files.columns.units import conversion, temperature_scale
from dolfinbv.files.tables.rows import skipped_note
from dolfinbv.files.tables.table import NoSuchColumn, Table
from dolfinbv.files.tables.terms import locate
from dolfinbv.problem_files.data_table import DataReader, DataTable
from dolfinbv.problem_files.timeline import set_times
from dolfinbv.problem_files.values import entries


def _as_keys(text: str) -> str:
    """Reword what the reader says of the options of `fit`."""
    text = re.sub(r"--(missing|decimal) (none|point|comma)\b", r'\1 = "\2"', text)
    text = text.replace("--missing=", "missing = ")
    return re.sub(r"--(where|sheet|encoding|delimiter)\b", r"\1", text)


@contextmanager
def _speaking_of_keys() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(_as_keys(str(error))) from None


def _plain_columns(parts: Sequence[DataTable], key: str) -> dict[DataTable, tuple[Table, int]]:
    """Return the tables whose key is just a column. A formula has its user's own unit."""
    terms = {part: part.terms[key] for part in parts if key in part.terms}
    return {part: (part.table, own.column) for part, own in terms.items() if own.column is not None}


def _check_scales(columns: Sequence[tuple[Table, int]]) -> None:
    scales = {temperature_scale(*column): column for column in columns}
    stated = [f"{t.name(j)!r} in {t.title}" for scale, (t, j) in scales.items() if scale]
    if len(stated) > 1:
        raise ValueError(f"{' and '.join(stated)} have different units; convert one by a formula")


def _unify_units(parts: Sequence[DataTable], remarks: Remarks) -> None:
    """Bring positions and times to the unit of the first table, and refuse values in several."""
    for key in ("x", "y", "z", "time"):
        columns = _plain_columns(sorted(parts, key=lambda part: not part.has_readings), key)
        for part, column in columns.items():
            first = next(iter(columns.values()))
            if key != "time" and (conflict := opposition(column, first)):
                remarks.warnings.append(f"{conflict}, but are both {key}; convert one by a formula")
            factor = conversion(column, first, "time" if key == "time" else "length")
            if factor is not None and factor[1]:
                part.columns[key] = part.columns[key] * factor[0]
                remarks.notes.append(f"{part.table.title}: {key}{factor[1]}")
    _check_scales(list(_plain_columns(parts, "value").values()))


def _account(parts: Sequence[DataTable], remarks: Remarks) -> None:
    """Say which rows and columns of one file the readings are."""
    table = parts[0].table
    used = [part.table.lines[part.complete()] for part in parts]
    lacking = np.unique(np.concatenate([part.table.lines[~part.complete()] for part in parts]))
    names = list(dict.fromkeys(repr(part.terms["value"].formula.text) for part in parts))
    listed = ", ".join(names if len(names) <= 4 else [*names[:3], f"... ({len(names)} columns)"])
    remarks.state(
        f"{table.title}: {sum(map(len, used))} readings of {listed}, from lines "
        f"{min(own[0] for own in used)} to {max(own[-1] for own in used)}"
    )
    if lacking.size:
        skipped = skipped_note(lacking.tolist(), "that lack a value")
        remarks.notes.append(f"{table.title}: {skipped}")


def _observations(parts: Sequence[DataTable]) -> Observations:
    if any(set(part.columns) != set(parts[0].columns) for part in parts):
        raise ValueError("every [[data]] table must have the same of the keys x, y, z and sigma")
    kept = [part.complete() for part in parts]
    for part, rows in zip(parts, kept, strict=True):
        if not rows.any():
            raise ValueError(f"no row of {part.table.path} has all of {', '.join(part.columns)}")
    complete = np.concatenate(kept)
    joined = {
        key: np.concatenate([part.columns[key] for part in parts])[complete]
        for key in parts[0].columns
    }
    axes = "xyz"[: 1 + max("xyz".find(key) for key in joined if len(key) == 1)]
    if missing := [axis for axis in axes if axis not in joined]:
        raise ValueError(f"[data] lacks the key {missing[0]!r}")
    points = np.column_stack([joined[axis] for axis in axes])
    return Observations(points, joined["value"], joined.get("sigma"), times=joined.get("time"))


class Readings:
    """All [data] tables of a file.

    Args:
        data: One table, or a list of them.
        reader: What reads each.
        unit: The unit of time, if the file names one.
        marks: Positions that the problem names, at which a column may jump.

    Attributes:
        observations: Their readings together; None if all only lend their columns.
        clock: What the times mean, if they came as dates.
    """

    def __init__(
        self, data: Any, reader: DataReader, unit: str | None, marks: Sequence[float] = ()
    ) -> None:
        self._remarks = Remarks()
        with _speaking_of_keys():
            self._parts = [reader.read(entry) for entry in entries(data)]
        self._measured = [part for part in self._parts if part.has_readings]
        for table in dict.fromkeys(part.table for part in self._parts):
            notes = (
                _as_keys(note).replace(f"{table.path.name} is", "it is") for note in table.notes
            )
            self._remarks.notes += [f"{table.title}: {note}" for note in notes]
        self.clock = clock = set_times(self._parts, unit, self._remarks)
        _unify_units(self._parts, self._remarks)
        self.observations = _observations(self._measured) if self._measured else None
        for whole in dict.fromkeys(part.table.whole for part in self._measured):
            _account([p for p in self._measured if p.table.whole is whole], self._remarks)
        self._rules = Rules(marks=marks)
        if clock is not None:
            self._rules = replace(self._rules, show_time=lambda t: clock.texts([t])[0])
        self._unused = [part for part in self._parts if not part.has_readings]
        self._uses: dict[tuple[str, str | None], tuple[Samples, ColumnFunction]] = {}

    def times(self) -> Array | None:
        """Return the readings' times and the tables' first, which may lack its reading.

        The initial state belongs to that time, and must not move because a sensor was late.
        """
        if self.observations is None or self.observations.times is None:
            return None
        first = min(np.nanmin(part.columns["time"]) for part in self._measured)
        return np.append(first, self.observations.times)

    def series(self) -> list[Array]:
        """Return the times of each sensor that has several readings, sorted and distinct."""
        found = {}
        for part in self._measured:
            complete = part.complete()
            for rows in part.tracks() or [np.arange(len(complete))]:
                times = part.columns["time"][rows[complete[rows]]]
                found[times.tobytes()] = times
        return [own for times in found.values() if len(own := np.unique(times)) > 1]

    def digest(self) -> str:
        """Return a text that changes whenever one of the files does."""
        paths: dict[Path, None] = dict.fromkeys(part.table.path for part in self._parts)
        digests = {path: hashlib.sha256(path.read_bytes()).hexdigest() for path in paths}
        return "".join(digests[part.table.path] for part in self._parts)

    def _lent(self, part: DataTable, column: int) -> Samples:
        """Return a column of a table without readings, joined to those by site and position."""
        table = part.table
        data = self._measured[0] if self._measured else None
        places = part.places()
        taken = {column, *part.date_columns}.union(*(t.cited(table) for t in part.terms.values()))
        bottoms = None
        if isinstance(part.entry.get("x"), list) or not places:
            if "x" in part.entry:
                placement = place_as_told(table, list(map(str, part.entry["x"])), "x")
            elif data:
                placement = place_like(table, data.terms["x"], [column], "x", self._remarks)
            else:
                raise ValueError(f"[data] for {table.path} lacks the key 'time' or 'x'")
            for j in placement.columns:
                table.checked(j)
            places["x"] = placement.x
            bottoms = placement.bottoms
            taken |= placement.columns
        self._unused = [other for other in self._unused if other is not part]
        samples = Samples.of(table, column, places, bottoms)
        if data is None:
            return samples
        cited = set(data.date_columns).union(*(t.cited(data.table) for t in data.terms.values()))
        join = SiteJoin(data.table, table, (), (cited, taken))
        self._remarks.notes += join.notes()
        rows = join.rows(np.arange(len(data.table)), self._remarks)
        return samples[rows]

    def _samples(self, name: str) -> Samples | None:
        """Return a column's rows: of a table that only lends them, or of all that have it."""
        holders = {p: j for p in self._parts if (j := p.table.search(name)) is not None}
        if not holders:
            wholes = list(dict.fromkeys(part.table.whole for part in self._parts))
            try:
                whole, column = locate(wholes, name)
            except NoSuchColumn:
                return None
            holders = {part: column for part in self._parts if part.table.whole is whole}
        for part, column in holders.items():
            part.table.checked(column)
        if lending := [part for part in holders if not part.has_readings]:
            lent = [self._lent(part, holders[part]) for part in lending]
            if len(lent) > 1 and any(
                own.bottoms is not None or set(own.places) != set(lent[0].places) for own in lent
            ):
                raise ValueError(f"{name!r} is in several [[data]] tables that do not go together")
            return Samples.joined(lent)
        _check_scales([(part.table, column) for part, column in holders.items()])
        # The sensors of one table share its rows. A sensor's own column is at its own place.
        chosen: dict[Table, DataTable] = {}
        for part, column in holders.items():
            if part.table not in chosen or part.terms["value"].column == column:
                chosen[part.table] = part
        return Samples.joined(
            [Samples.of(p.table, holders[p], p.places()) for p in chosen.values()]
        )

    def column(self, name: str, prefers: str | None) -> ColumnFunction | None:
        """Return a column as a function, or None if no table has it. See `understand`."""
        if (name, prefers) not in self._uses:
            with _speaking_of_keys():
                if (samples := self._samples(name)) is None:
                    return None
                function = understand(samples, self._rules, self._remarks, prefers)
            self._uses[name, prefers] = samples, function
        return self._uses[name, prefers][1]

    def _needed(
        self, samples: Samples, spans: Mapping[str, tuple[float, float]]
    ) -> dict[str, tuple[float, float]]:
        """Return what a column should cover: the problem, or if it is the readings' own, them."""
        if self.observations is None:
            return dict(spans)
        points = self.observations.points.T
        measured = {axis: (own.min(), own.max()) for axis, own in zip("xyz", points, strict=False)}
        is_lent = any(
            part.table in samples.tables and not part.has_readings for part in self._parts
        )
        return measured | dict(spans) if is_lent else measured

    def remarks(self, spans: Mapping[str, tuple[float, float]]) -> Remarks:
        """Return what was understood, once all formulas are read. `spans` are the problem's."""
        if self._unused:
            raise ValueError(
                f"[data] for {self._unused[0].table.path} lacks the key 'value', and no formula "
                "uses its columns"
            )
        remarks = self._remarks
        for (_, prefers), (samples, function) in self._uses.items():
            # What is wanted by position, as the initial state is, needs one time only.
            own = {axis: span for axis, span in spans.items() if (axis, prefers) != ("t", "x")}
            check_cover(samples, function, self._needed(samples, own), self._rules, remarks)
            check_reach(samples.name, function, own, self._rules, remarks)
        notes = list(dict.fromkeys(remarks.notes))
        return Remarks(notes, list(dict.fromkeys(remarks.warnings)), remarks.routine)
