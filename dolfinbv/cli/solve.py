"""`dolfinbv solve`."""

from pathlib import Path

import click

from dolfinbv.cli.common import case_options, choose_case, fail, output_options, say


@click.command()
@case_options
@click.option("--cells", type=int, help="The number of cells (along x, in 2D and 3D).")
@click.option("--method", help="pdap (the default), or roots for the paper's algorithm.")
@output_options
def solve(
    file: Path | None,
    example: int | None,
    alpha: float | None,
    scheme: str | None,
    cells: int | None,
    method: str | None,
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
    from dolfinbv.solution import ConvergenceError

    if out:
        fields = "fields.csv" if case.dimension == 1 else "fields.pvd"
        on_root(WORLD, lambda: check_folder(out, (*RESULT_FILES, fields, "solution.png")))
    # An interval is solved whole on each rank, which keeps the many-jumps regime.
    problem = case.problem(cells, comm=None if case.dimension == 1 else WORLD)
    failure = None
    try:
        assert case.alpha is not None
        solution = solving.solve(problem, case.alpha, scheme=case.scheme, method=method)
    except ConvergenceError as error:
        assert error.solution is not None
        solution, failure = error.solution, str(error)
    say(to_json(solution_record(solution)) if as_json else str(solution))
    if failure:
        fail(failure, 1)
    if out and (problem.mesh.comm.size > 1 or WORLD.rank == 0):
        solution.save(out)
        solution.plot(out / "solution.png")
