"""Reading the model's options, which may cite columns, against the rows of a table."""

import re
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from dolfinbv._checks import Array, Indices, real
from dolfinbv.conditions import Dirichlet, Flux, Unknown, ValueAndFlux
from dolfinbv.files.formula import CONSTANTS, Formula, parse_formula
from dolfinbv.files.tables.numbers import parse
from dolfinbv.files.tables.table import Table, skipped_note
from dolfinbv.profiles.mesh import from_column

_FLAGS = {"start": "--from", "end": "--to"}


@dataclass(frozen=True)
class ModelOptions:
    """The options as typed. From `sigma` on, each is a number, a column or a formula of columns.

    `top` and `bottom` are "unknown", "value=...", "flux=..." or both of the last with a comma.
    `interface` is a position above which there is no rate, and at which columns may jump.
    """

    x: str | None = None
    y: str | None = None
    top: str | None = None
    bottom: str | None = None
    interface: float | None = None
    sigma: str | None = None
    diffusion: str | None = None
    reaction: str | None = None
    source: str | None = None
    start: str | None = None
    end: str | None = None
    rate_from: str | None = None
    rate_to: str | None = None
    rate_min: str | None = None
    rate_max: str | None = None


@dataclass(frozen=True, eq=False)
class _Term:
    """An option's formula, and the column that each of its names stands for."""

    flag: str
    formula: Formula
    columns: dict[str, int]


def _term(table: Table, flag: str, text: str) -> _Term:
    is_number = parse(text.strip(), ".") is not None
    whole = None if is_number or text.strip() == "x" else table.search(text.strip(), strict=True)
    if whole is not None:
        return _Term(flag, Formula(text, ("column",)), {"column": whole})
    formula = parse_formula(flag, text)
    columns = {
        name: table.find(name)
        for name in formula.names
        if name != "x"
        and (name not in CONSTANTS or any(name in row for row in table.layout.headers))
    }
    return _Term(flag, formula, columns)


def _end_terms(table: Table, flag: str, text: str | None) -> dict[str, _Term]:
    if text is None or text.strip().lower() == "unknown":
        return {}
    parts = re.split(r"(?:^|[,;\s])\s*(value|flux)\s*=", text.strip(), flags=re.IGNORECASE)
    keys = [key.lower() for key in parts[1::2]]
    if parts[0].strip() or not keys or len(set(keys)) < len(keys):
        raise ValueError(f"{flag} must be unknown, value=V, flux=F or value=V,flux=F, not {text!r}")
    return {
        key: _term(table, f"{flag} {key}", part)
        for key, part in zip(keys, parts[2::2], strict=True)
    }


class TableModel:
    """Turns rows of a table into arguments of `fit_profile`.

    What is wrong for every profile, such as a missing column, is raised here and at once.
    """

    def __init__(self, table: Table, options: ModelOptions, groups: tuple[int, ...] = ()) -> None:
        self._table, self._interface = table, options.interface
        self._terms = {
            name: _term(table, _FLAGS.get(name, f"--{name}".replace("_", "-")), text)
            for name in [option.name for option in fields(options)][5:]
            if (text := getattr(options, name)) is not None
        }
        self._ends = {
            "left": _end_terms(table, "--top", options.top),
            "right": _end_terms(table, "--bottom", options.bottom),
        }
        if sum(map(len, self._ends.values())) > 2:
            raise ValueError("with value and flux at one end, the other end takes no condition")
        terms = [*self._terms.values(), *self._ends["left"].values(), *self._ends["right"].values()]
        cited = {column for term in terms for column in term.columns.values()}
        self.x, self.y = table.choose(options.x, options.y, cited | set(groups))
        self._used = [self.x, self.y, *sorted(cited)]
        for column in self._used:
            table.numbers(column)

    def _on_rows(self, term: _Term, rows: Indices) -> Array:
        variables = {name: self._table.numbers(j).values[rows] for name, j in term.columns.items()}
        x = self._table.numbers(self.x).values[rows]
        return term.formula.evaluate({"x": x} | variables) + np.zeros(len(rows))

    def _scalar(self, term: _Term | None, rows: Indices, default: float | None = None) -> Any:
        if term is None:
            return default
        values = self._on_rows(term, rows)
        values = values[~np.isnan(values)]
        if not values.size:
            raise ValueError(f"{term.flag} has no value in these rows")
        if not np.allclose(values, values[0], rtol=1e-9, atol=0):
            raise ValueError(
                f"{term.flag} must be one number for a profile, but runs from {values.min():g} to "
                f"{values.max():g}; does the table need --group-by?"
            )
        return real(term.flag, values.min())

    def _function(self, term: _Term, rows: Indices, notes: list[str]) -> Any:
        """Interpolate each column first, so that the formula also holds between the rows."""
        x, columns = self._table.numbers(self.x).values[rows], {}
        for name, column in term.columns.items():
            values = self._table.numbers(column).values[rows]
            known, title = ~np.isnan(values), self._table.name(column)
            if not known.any():
                raise ValueError(f"{term.flag} needs {title!r}, which has no value in these rows")
            if not known.all():
                notes.append(f"{title!r} is missing in {(~known).sum()} row(s), and interpolated")
            if column == self.x:
                columns[name] = lambda points: points[0]
            else:
                columns[name] = from_column(x[known], values[known], self._interface)

        def coefficient(points: Array) -> Array:
            variables = {name: function(points) for name, function in columns.items()}
            return term.formula.evaluate({"x": points[0]} | variables)

        uniform = not columns and "x" not in term.formula.names
        return float(term.formula.evaluate({})) if uniform else coefficient

    def _boundary(self, rows: Indices) -> list[Any]:
        conditions: list[Any] = []
        for side, terms in self._ends.items():
            given = {key: self._scalar(term, rows) for key, term in terms.items()}
            if len(given) == 2:
                return [ValueAndFlux(**given, on=side)]
            kind = Flux if "flux" in given else Dirichlet if given else Unknown
            conditions.append(kind(**given, on=side))
        return conditions

    def _with_positions(self, rows: Indices) -> Indices:
        """Return the rows that have a position, and refuse text where numbers belong."""
        table, x = self._table, self._table.numbers(self.x)
        placed = rows[~np.isnan(x.values[rows])]
        last = np.flatnonzero(~np.isnan(x.values)).max(initial=-1)
        # "Total" may close a table, but "0.3O" is a slip wherever it stands.
        labels = table.labels(self.x) if x.faults else []
        slips = [r for r in x.faults if r < last or re.match(r"[-+.,<>\d]", labels[r])]
        for column in self._used:
            faults = table.numbers(column).faults
            found = np.intersect1d(*((slips, rows) if column == self.x else (list(faults), placed)))
            if found.size:
                raise ValueError(f"{table.path}, {faults[int(found[0])]}")
        return placed

    def arguments(self, rows: Indices) -> tuple[dict[str, Any], list[str]]:
        """Return the arguments for one profile, and notes on the rows that were left out."""
        table, terms, notes = self._table, self._terms, list[str]()
        placed = self._with_positions(rows)
        complete = ~np.isnan(table.numbers(self.y).values[placed])
        if "sigma" in terms:
            complete &= ~np.isnan(self._on_rows(terms["sigma"], placed))
        used = placed[complete]
        if len(used) < len(rows):
            lines = [table.line(row) for row in np.setdiff1d(rows, used)]
            notes.append(skipped_note(lines, "without a position, value or sigma"))
        if not used.size:
            raise ValueError(f"no row has both {table.name(self.x)!r} and {table.name(self.y)!r}")
        x = table.numbers(self.x).values[used]

        def scalar(name: str, default: float | None = None) -> Any:
            return self._scalar(terms.get(name), placed, default)

        start, end = scalar("start", x.min()), scalar("end", x.max())
        surface = start if self._interface is None else max(start, self._interface)
        functions = {
            name: self._function(terms[name], placed, notes)
            for name in ("diffusion", "reaction", "source")
            if name in terms
        }
        return functions | {
            "x": x,
            "y": table.numbers(self.y).values[used],
            "sigma": self._on_rows(terms["sigma"], used) if "sigma" in terms else None,
            "boundary": self._boundary(placed),
            "domain": (float(start), float(end)),
            "control_interval": (
                float(scalar("rate_from", surface)),
                float(scalar("rate_to", end)),
            ),
            "control_bounds": (scalar("rate_min"), scalar("rate_max")),
        }, list(dict.fromkeys(notes))
