"""`dolfinbv sweep` and `dolfinbv paper`."""

from pathlib import Path

import click

from dolfinbv.cli.common import case_options, choose_case, fail, output_options, say

_DEFAULT_CELLS = {1: [2**k - 1 for k in range(4, 13)], 2: [8, 16, 32, 64], 3: [4, 8, 16]}


def _sizes(text: str) -> list[int]:
    try:
        return [int(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise ValueError(f"--cells must be whole numbers such as 15,31,63, not {text!r}") from None


@click.command()
@case_options
@click.option("--cells", metavar="15,31,63", help="The mesh sizes.")
@click.option("--reference-cells", type=int, help="Measure against a solution on this many cells.")
@output_options
def sweep(
    file: Path | None,
    example: int | None,
    alpha: str | None,
    scheme: str | None,
    cells: str | None,
    reference_cells: int | None,
    out: Path | None,
    as_json: bool,
) -> None:
    """Measure convergence for a TOML FILE or an example.

    Under mpiexec the meshes are shared out. An interrupted sweep resumes. Without --out, the
    results go to a folder under out/.
    """
    case = choose_case(file, example, alpha, scheme)
    if case.chooses_alpha:
        raise ValueError("a sweep needs one alpha for all meshes; give it with --alpha")
    sizes = _DEFAULT_CELLS[case.dimension or 1] if cells is None else _sizes(cells)

    from dolfinbv.convergence import sweeps
    from dolfinbv.files.output import safe_name, to_json

    out = out or Path("out", f"sweep-{safe_name(case.name)}-{case.scheme}")
    result = sweeps.sweep(case, sizes, reference_cells=reference_cells, out=out)
    say(to_json(result.record()) if as_json else f"{result}\nresults in {out}")
    if result.failures:
        first = next(iter(result.failures.items()))
        message = (
            f"{len(result.failures)} mesh(es) failed, first that of {first[0]} cells: {first[1]}"
        )
        fail(message, 2 if result.is_bad_input else 1)


@click.command()
@click.option("--out", type=Path, default="out/paper", metavar="FOLDER", show_default=True)
def paper(out: Path) -> None:
    """Redraw the source paper's six figures, with its errors beside ours."""
    from dolfinbv.convergence.paper import reproduce_paper

    for comparison, result in reproduce_paper(out):
        say(f"{comparison} ")
        if result.failures:
            fail(f"meshes failed: {result.failures}", 1)
    say(f"The figures are in {out}.")
