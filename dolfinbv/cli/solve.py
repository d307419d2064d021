"""`dolfinbv solve`."""

from pathlib import Path

import click

from dolfinbv.cli.common import case_options, choose_case, deliver, fail, output_options


@click.command()
@case_options
@click.option("--cells", type=int, help="The number of cells (along x, in 2D and 3D).")
@click.option("--method", help="pdap (the default), or roots for the paper's algorithm.")
@click.option("--max-iterations", type=int, help="The most rounds in the solve.")
@output_options
def solve(
    file: Path | None,
    example: int | None,
    alpha: float | None,
    scheme: str | None,
    cells: int | None,
    method: str | None,
    max_iterations: int | None,
    out: Path | None,
    as_json: bool,
) -> None:
    """Solve the problem in a TOML FILE, or an example.

    Under mpiexec, a 2D or 3D mesh is distributed.
    """
    from dolfinbv._checks import METHODS, one_of
    from dolfinbv.files.output import check_folder, to_json
    from dolfinbv.files.results import RESULT_FILES, solution_record

    case = choose_case(file, example, alpha, scheme)
    method = one_of("method", method or case.method, METHODS)

    from dolfinbv import solving
    from dolfinbv.fem.parallel import WORLD, on_root
    from dolfinbv.files.saving import save_solution
    from dolfinbv.optimiser.tolerances import ROUNDS
    from dolfinbv.solution import ConvergenceError

    if out:
        fields = "fields.csv" if case.dimension == 1 else "fields.pvd"
        on_root(WORLD, lambda: check_folder(out, (*RESULT_FILES, fields, "solution.png")))
    # An interval gains nothing from being shared, and on one rank its fields are a table.
    problem = case.problem(cells, comm=None if case.dimension == 1 else WORLD)
    failure = None
    try:
        assert case.alpha is not None
        solution = solving.solve(
            problem,
            case.alpha,
            scheme=case.scheme,
            method=method,
            max_iterations=ROUNDS if max_iterations is None else max_iterations,
        )
    except ConvergenceError as error:
        assert error.solution is not None
        solution, failure = error.solution, str(error)
    writes = out and not failure and (problem.comm.size > 1 or WORLD.rank == 0)
    record = as_json and to_json(solution_record(solution))
    deliver(
        str(solution),
        record,
        lambda: writes and out and save_solution(problem, solution, out, solution.plot),
    )
    if failure:
        fail(failure, 1)
