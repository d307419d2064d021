"""From a text file or a workbook to rows of cells."""

import csv
import io
import re
import warnings
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dolfinbv._checks import suggestion
from dolfinbv.files.tables.numbers import Cell, is_number
from dolfinbv.files.text import check_file, read_text

MAX_BYTES = 50_000_000
MAX_UNPACKED_BYTES = 200_000_000
MAX_CELLS = 20_000_000

_DELIMITERS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}
_WORD = re.compile(r'"([^"]*)"|(\S+(?:\s+(?:\([^)]*\)|\[[^]]*\]))?)')

type Row = tuple[int, list[Cell]]


@dataclass(frozen=True, eq=False)
class Grid:
    """The rows that are not blank, each with its line number, and its cells trimmed.

    Attributes:
        rows: As above.
        spaced: Whether cells were split at spaces, so that an empty one leaves no trace.
        notes: What had to be assumed.
    """

    rows: list[Row]
    spaced: bool = False
    notes: tuple[str, ...] = ()


def _trimmed(number: int, cells: list[Cell]) -> Row:
    while cells and cells[-1] == "":
        cells.pop()
    return number, cells


def _split_at_spaces(line: str) -> list[Cell]:
    """Split at runs of spaces. Quoted text stays whole, and so does a name with its (unit)."""
    if not re.search(r'["(\[]', line):
        return list(line.split())
    return [quoted or word for quoted, word in _WORD.findall(line)]


def _split(text: str, delimiter: str, strict: bool) -> list[Row]:
    if delimiter == " ":
        rows = [(n, _split_at_spaces(line)) for n, line in enumerate(text.split("\n"), 1)]
    else:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        rows, start = [], 1
        try:
            for cells in reader:
                # A quote that is never closed would swallow the rest of the file in silence.
                if strict and reader.line_num - start > 5:
                    raise csv.Error("a quotation mark is not closed")
                rows.append(_trimmed(start, [cell.strip() for cell in cells]))
                start = reader.line_num + 1
        except csv.Error as error:
            if strict:
                raise ValueError(f"line {start}: {error}") from None
    return [row for row in rows if row[1]]


def _find_delimiter(text: str) -> str:
    """Return the delimiter that turns most lines into several numbers.

    Of equals, tabs and semicolons win, since a comma beside them is a decimal comma.
    """
    lines = [line for line in text[-200_000:].split("\n") if line.strip()][-300:]

    def merit(delimiter: str) -> int:
        count = 0
        for line in lines:
            for _, cells in _split(line, delimiter, strict=False):
                # In "0,5 1,2" cut at commas, the middle cell gives the mistake away.
                torn = any(
                    re.fullmatch(r"[-+.,\deE]+(?:[\s;|]+[-+.,\deE]+)+", str(cell))
                    and not (is_number(cell) and (delimiter != "," or '"' in line))
                    for cell in cells
                )
                count += (sum(map(is_number, cells)) >= 2) * (1 if torn else 2)
        return count

    return max(_DELIMITERS.values(), key=merit)


def _read_delimited(path: Path, encoding: str | None, delimiter: str | None) -> Grid:
    text = read_text(path, MAX_BYTES, encoding)
    content = text.content
    if hint := re.match(r'"?sep=(.)"?[^\n]*', content):  # Excel's own declaration.
        delimiter, content = delimiter or hint[1], content[hint.end() :]
    delimiter = _DELIMITERS.get(delimiter or "", delimiter) or _find_delimiter(content)
    delimiter = "\t" if delimiter == "\\t" else delimiter
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise ValueError(
            f"the delimiter must be one character. {suggestion(delimiter, _DELIMITERS)}"
        )
    note = f"{path.name} is not UTF-8 and was read as Windows-1252; --encoding names another"
    return Grid(_split(content, delimiter, strict=True), delimiter == " ", (note,) * text.assumed)


def _cell(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()


def _sheet_rows(sheet: Any, most: int | None = None) -> list[Row]:
    sheet.reset_dimensions()  # Other programs often state them wrongly.
    rows, size = [], 0
    for number, values in enumerate(sheet.iter_rows(max_row=most, values_only=True), 1):
        if (size := size + len(values) + 1) > MAX_CELLS:
            raise ValueError(f"it has more than the limit of {MAX_CELLS:,} cells")
        rows.append(_trimmed(number, [_cell(value) for value in values]))
    return [row for row in rows if row[1]]


def _choose_sheet(sheets: list[Any], wanted: str | None) -> Any:
    names = [sheet.title for sheet in sheets]
    if wanted is not None:
        for key in (
            names,
            [n.strip().casefold() for n in names],
            map(str, range(1, len(names) + 1)),
        ):
            for sheet, name in zip(sheets, key, strict=True):
                if name in (wanted, wanted.strip().casefold()):
                    return sheet
        raise ValueError(f"it has no sheet {wanted!r}. {suggestion(wanted, names)}")
    filled = [
        sheet
        for sheet in sheets
        if sum(sum(map(is_number, cells)) >= 2 for _, cells in _sheet_rows(sheet, 200)) >= 2
    ]
    if len(filled) > 1:
        titles = ", ".join(repr(sheet.title) for sheet in filled)
        raise ValueError(f"several sheets hold numbers ({titles}); choose one with --sheet")
    return (filled or sheets)[0]


def _read_workbook(path: Path, sheet: str | None) -> Grid:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise ValueError(
                    f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES / 1e6:g} MB"
                )
        with path.open("rb") as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which we do not read.
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            return Grid(_sheet_rows(_choose_sheet(book.worksheets, sheet)))
    except ValueError:
        raise
    except Exception as error:  # A damaged workbook can raise almost anything.
        raise ValueError(f"it is not a readable .xlsx workbook ({error})") from None


def read_grid(
    path: Path,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
) -> Grid:
    """Read a delimited text file or an .xlsx workbook, judged by its content, not its name."""
    check_file(path, MAX_BYTES)
    with path.open("rb") as stream:
        start = stream.read(4)
    try:
        if start == b"\xd0\xcf\x11\xe0":
            raise ValueError("it is an old .xls or an encrypted workbook; save it as .xlsx or CSV")
        if start == b"PK\x03\x04":
            return _read_workbook(path, sheet)
        if sheet is not None:
            raise ValueError("--sheet applies only to a workbook")
        return _read_delimited(path, encoding, delimiter)
    except ValueError as error:
        message = str(error)
        raise ValueError(message if str(path) in message else f"{path}: {message}") from None
