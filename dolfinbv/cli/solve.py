"""`dolfinbv solve`."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dolfinbv.cli.accuracy import accuracy_options, checked
from dolfinbv.cli.between import checked_windows, interval_options, with_intervals
from dolfinbv.cli.common import case_options, choose_case, deliver, fail, output_options

if TYPE_CHECKING:
    from dolfinbv.solution import Solution


def _refitted(solution: "Solution") -> "Solution":
    """Return the solution with its controls refitted, for the records to show them."""
    from dolfinbv.estimating import refit

    controls = refit(solution)
    return replace(solution, controls=controls if isinstance(controls, tuple) else (controls,))


@click.command()
@case_options
@click.option("--cells", type=int, help="The number of cells (along x, in 2D and 3D).")
@click.option("--method", help="pdap (the default), or roots for the paper's algorithm.")
@click.option("--max-iterations", type=int, help="The most rounds in the solve.")
@click.option("--gap", type=float, help="The relative gap at which outlines and levels may stop.")
@click.option("--refit", is_flag=True, help="Also fit the levels and jumps without the penalty.")
@accuracy_options
@interval_options
@output_options
def solve(
    file: Path | None,
    example: int | None,
    alpha: str | None,
    scheme: str | None,
    cells: int | None,
    method: str | None,
    max_iterations: int | None,
    gap: float | None,
    refit: bool,
    accuracy: float | None,
    check: bool | None,
    between: tuple[str, ...],
    band: bool | None,
    out: Path | None,
    as_json: bool,
) -> None:
    """Solve the problem in a TOML FILE, or an example.

    Under mpiexec, a 2D or 3D mesh is distributed.
    """
    from dolfinbv._checks import METHODS, one_of
    from dolfinbv.files.output import check_folder, to_json
    from dolfinbv.results import RESULT_FILES, solution_record

    case = choose_case(file, example, alpha, scheme)
    method = one_of("method", method or case.method, METHODS)

    from dolfinbv import solving
    from dolfinbv.estimating import refine_by_rule
    from dolfinbv.fem.mpi.parallel import WORLD, on_root
    from dolfinbv.optimiser.journal import ROUNDS
    from dolfinbv.problems.records import record_of
    from dolfinbv.saving import save_solution
    from dolfinbv.solution import ConvergenceError

    if out:
        fields = "fields.csv" if case.dimension == 1 else "fields.pvd"
        on_root(WORLD, lambda: check_folder(out, (*RESULT_FILES, fields, "solution.png")))
    # An interval gains nothing from being shared, and on one rank its fields are a table.
    problem = case.problem(cells, comm=None if case.dimension == 1 else WORLD)
    rounds = ROUNDS if max_iterations is None else max_iterations
    options: dict[str, Any] = {"scheme": case.scheme, "method": method, "max_iterations": rounds}
    options["gap"] = case.gap if gap is None else gap
    options["accuracy"] = case.accuracy if accuracy is None else accuracy
    windows = checked_windows(problem, case.scheme, between, band)
    failure = None
    try:
        if case.alpha:
            solution = solving.solve(problem, case.alpha, **options)
        elif problem.observations is None:
            raise ValueError('alpha = "auto" needs measurements in [data], not a target')
        else:
            solution = refine_by_rule(problem, **options)
    except ConvergenceError as error:
        assert error.solution is not None
        solution = error.solution
        failure = str(error)
    if not failure:
        solution = checked(solution, check)
    text = str(solution)
    refitted = None
    if refit and not failure:
        refitted = _refitted(solution)
        own = record_of(solution.kind)
        text += f"\n\nrefitted without the penalty, with no certificate:\n{own.describe(refitted)}"
        entries = {**own.entries(refitted), "certified": False}
        solution = replace(solution, facts={**solution.facts, "refit": entries})
    if not failure:
        solution, more = with_intervals(solution, windows, band if out else bool(band))
        text += more
    writes = out and not failure and (problem.comm.size > 1 or WORLD.rank == 0)
    draw = partial(solution.plot, band=band)
    record = as_json and to_json(solution_record(solution))
    deliver(
        text,
        record,
        lambda: writes and out and save_solution(solution.problem, solution, out, draw, refitted),
    )
    if failure:
        fail(failure, 1)
