"""`dolfinbv fit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dolfinbv.cli.common import fail, options, output_options, say

if TYPE_CHECKING:
    from dolfinbv.files.tables.table import Table

_READING = ("sheet", "encoding", "delimiter", "decimal")
_SETTINGS = ("alpha", "zones", "max_zones", "refit", "seed")

_model_options = options(
    click.option("--x", metavar="COLUMN", help="The positions, by name or by number from 1."),
    click.option("--y", metavar="COLUMN", help="The measured values."),
    click.option("--sigma", metavar="TERM", help="Their standard deviation."),
    click.option("--diffusion", metavar="TERM", help="a, such as 'PHI^3 * 1.85e-5'.  [default: 1]"),
    click.option("--reaction", metavar="TERM", help="d0.  [default: 0]"),
    click.option("--source", metavar="TERM", help="f, a known source.  [default: 0]"),
    click.option("--top", metavar="END", help="The condition at the least x.  [default: unknown]"),
    click.option("--bottom", metavar="END", help="The condition at the other end."),
    click.option("--from", "start", metavar="TERM", help="The top.  [default: the first position]"),
    click.option("--to", "end", metavar="TERM", help="The bottom.  [default: the last position]"),
    click.option("--rate-from", metavar="TERM", help="The rate is zero above this position."),
    click.option("--rate-to", metavar="TERM", help="The rate is zero below this position."),
    click.option("--rate-min", metavar="TERM", help="A lower bound on the rate."),
    click.option("--rate-max", metavar="TERM", help="An upper bound on the rate."),
)
_search_options = options(
    click.option(
        "--alpha", type=float, help="The weight of the penalty.  [default: from the data]"
    ),
    click.option("--zones", type=int, help="Find the best fit with this many zones."),
    click.option("--max-zones", type=int, help="The most zones to choose.  [default: 8]"),
    click.option("--refit/--no-refit", default=True, help="Fit again without the penalty."),
    click.option("--seed", type=int, help="For the bootstrap.  [default: 0]"),
)
_file_options = options(
    click.option(
        "--group-by", multiple=True, metavar="A,B", help="Columns that name each profile."
    ),
    click.option("--figures", is_flag=True, help="With --group-by and --out, draw every profile."),
    click.option("--sheet", help="The sheet of a workbook, by name or number."),
    click.option("--encoding", help="The encoding of a text file, such as cp1251."),
    click.option("--delimiter", help="comma, semicolon, tab, space, or a character."),
    click.option(
        "--decimal", type=click.Choice(["point", "comma", ".", ","]), metavar="point|comma"
    ),
)


def _read(data: Path, given: dict[str, Any]) -> tuple["Table", dict[str, Any]]:
    """Return the table, and the options: the file's own, overridden by those given."""
    from dolfinbv.files.tables.profile_inp import read_profile_input
    from dolfinbv.files.tables.table import read_table

    reading = {name: given.pop(name, None) for name in _READING}
    if data.suffix.lower() == ".inp":
        table, own = read_profile_input(data, reading["encoding"])
        if "top" in given or "bottom" in given:  # The two ends only make sense together.
            own = {name: value for name, value in own.items() if name not in ("top", "bottom")}
        return table, own | given
    reading["decimal"] = {"point": ".", "comma": ","}.get(reading["decimal"], reading["decimal"])
    return read_table(data, **reading), given


@click.command()
@click.argument("data", type=Path)
@_model_options
@_search_options
@_file_options
@output_options
def fit(
    data: Path,
    group_by: tuple[str, ...],
    figures: bool,
    out: Path | None,
    as_json: bool,
    **given: Any,
) -> None:
    """Find zones of constant rate in a measured profile.

    The model for the profile u and the rate q is -(a u')' + d0 u = q + f. DATA is a CSV, TSV,
    whitespace or .xlsx table, or a PROFILE .inp file. A TERM is a number, a column, or a formula of
    columns and the position x. An END is unknown, value=TERM, flux=TERM or value=TERM,flux=TERM.
    A flux is -a u': positive towards larger x.
    """
    if figures and not (group_by and out):
        raise ValueError("--figures needs --group-by and --out")
    table, given = _read(data, {name: value for name, value in given.items() if value is not None})
    settings = {name: given.pop(name) for name in _SETTINGS if name in given}

    from dolfinbv.fem.parallel import WORLD, on_root
    from dolfinbv.files.output import check_folder, to_json
    from dolfinbv.profiles.batches import BATCH_FILES, fit_groups, fit_table
    from dolfinbv.profiles.fitting import check_search
    from dolfinbv.profiles.result import FIT_FILES
    from dolfinbv.profiles.table_model import ModelOptions

    check_search(**settings)
    if out:
        on_root(WORLD, lambda: check_folder(out, BATCH_FILES if group_by else FIT_FILES))
    if group_by:
        names = [
            part
            for name in group_by
            for part in ([name] if table.search(name, True) is not None else name.split(","))
        ]
        folder = out / "figures" if out and figures else None
        batch = fit_groups(table, names, ModelOptions(**given), settings, WORLD, folder)
        say(to_json(batch.record()) if as_json else str(batch))
        if out:
            on_root(WORLD, lambda: batch.save(out))
        if batch.failures:
            everything = batch.failures == len(batch.profiles)
            fail(f"{batch.failures} of {len(batch.profiles)} profiles were refused", 1 + everything)
    elif WORLD.rank == 0:
        result = fit_table(table, ModelOptions(**given), settings)
        say(to_json(result.record()) if as_json else str(result))
        if out:
            result.save(out)
            result.plot(out / "fit.png")
