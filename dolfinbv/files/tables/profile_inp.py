"""Input files of PROFILE (Berg, Risgaard-Petersen and Rysgaard, 1998).

Such a file is a title, thirteen settings, a header, and rows of depth, porosity, biodiffusivity,
irrigation and concentration. It becomes a table and the options that a user would type for it.
"""

from pathlib import Path
from typing import Any

from dolfinbv.files.tables.layout import Layout
from dolfinbv.files.tables.numbers import is_number, parse
from dolfinbv.files.tables.rows import MAX_BYTES, Row
from dolfinbv.files.tables.table import Table
from dolfinbv.files.text import read_text

_COLUMNS = ["X", "FI", "DB", "ALFA", "C"]
_SETTINGS = (
    *("depth at the top", "depth at the bottom", "number of zones", "type of boundary conditions"),
    *("first boundary condition", "second boundary condition", "diffusivity in water"),
    *("expression for the sediment diffusivity", "concentration in the water column"),
    *("minimum rate", "maximum rate", "maximum deviation", "level of significance"),
)
_BOUNDARIES = {
    1: {"top": "value={0!r}", "bottom": "value={1!r}"},
    2: {"top": "value={0!r},flux={1!r}"},
    3: {"bottom": "value={0!r},flux={1!r}"},
    4: {"top": "value={0!r}", "bottom": "flux={1!r}"},
    5: {"top": "flux={0!r}", "bottom": "value={1!r}"},
}
_DIFFUSIVITIES = {1: "FI * {0!r}", 2: "FI^2 * {0!r}", 3: "{0!r} / (1 + 3 * (1 - FI))"}
_NO_LIMIT = 1e15  # The format has no way to leave a rate limit out but a huge number.


def _words(line: str) -> list[Any]:
    """Split as Fortran does, at spaces and commas; a comma between digits is a decimal one."""
    words = line.replace(", ", " ").replace(";", " ").split()
    return line.replace(",", " ").split() if words and words[0].count(",") > 1 else words


def _settings(lines: list[Row]) -> list[float]:
    if len(lines) < len(_SETTINGS):
        raise ValueError(f"it ends before the {_SETTINGS[len(lines)]}")
    values = []
    for name, (number, words) in zip(_SETTINGS, lines, strict=True):
        value = parse(str(words[0]).rstrip(",").replace(",", "."), ".")
        if value is None:
            raise ValueError(f"line {number} must start with the {name}, not {words[0]!r:.30}")
        values.append(value)
    return values


def _options(settings: list[float], table: Table) -> dict[str, Any]:
    top, bottom, zones, kind, first, second, water, law, column, least, most, _, _ = settings
    if kind not in _BOUNDARIES or law not in _DIFFUSIVITIES:
        raise ValueError(
            f"the type of boundary conditions must be 1 to 5 and the diffusivity's expression 1 to "
            f"3, not {kind:g} and {law:g}"
        )
    options: dict[str, Any] = {
        "x": "X",
        "y": "C",
        "start": repr(top),
        "end": repr(bottom),
        "diffusion": f"FI * ({_DIFFUSIVITIES[int(law)].format(water)} + DB)",
        "reaction": "FI * ALFA",
        "source": f"FI * ALFA * {column!r}",
        "rate_min": repr(least) if least > -_NO_LIMIT else None,
        "rate_max": repr(most) if most < _NO_LIMIT else None,
        "max_zones": int(zones),
        **{end: text.format(first, second) for end, text in _BOUNDARIES[int(kind)].items()},
    }
    # Negative depths are water, where nothing is produced.
    return options | (
        {"interface": 0.0} if (table.numbers(0).values < 0).any() and bottom > 0 else {}
    )


def read_profile_input(path: Path, encoding: str | None = None) -> tuple[Table, dict[str, Any]]:
    """Return a PROFILE file's rows, and its settings as options of `dolfinbv fit`."""
    lines = read_text(path, MAX_BYTES, encoding).content.split("\n")
    rows = [(n, _words(line)) for n, line in enumerate(lines, 1) if line.strip()]
    count = len(_SETTINGS)
    header = next((i for i in range(count, len(rows)) if not is_number(rows[i][1][0])), count + 1)
    try:
        if (
            header > count + 1
            and sum(is_number(words[0]) for _, words in rows[:header]) > count + 1
        ):
            raise ValueError(f"it must have {count} settings and then a line of column names")
        settings, body = _settings(rows[header - count : header]), rows[header + 1 :]
        for number, words in body:
            if len(words) != len(_COLUMNS):
                raise ValueError(
                    f"line {number} has {len(words)} entries, not {' '.join(_COLUMNS)}"
                )
        if not body:
            raise ValueError("it has no rows of data")
        table = Table(path, Layout([_COLUMNS], body, list(range(len(_COLUMNS))), [], 0))
        return table, _options(settings, table)
    except ValueError as error:
        raise ValueError(f"{path} is not a valid PROFILE input file: {error}") from None
