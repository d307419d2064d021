"""Communicators, memory, worker processes, full disks and damaged caches."""

import contextlib
import gc
import importlib
import json
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from dolfinx.mesh import create_unit_square
from mpi4py import MPI

import dolfinbv as bv
from tests.cases import target_2
from tests.processes import run, started
from tests.synthetic import random_profile


def solve_one(number):
    mesh = create_unit_square(MPI.COMM_SELF, 3, 3) if number % 3 else bv.interval_mesh(5)
    return bv.solve(bv.EllipticProblem(mesh, lambda x: number * x[0], degree=1 + number % 2), 1e3)


def test_more_solutions_than_communicators_can_be_kept():
    """Each had eight of MPICH's 2,048. `benchmarks.resources` keeps 2,000."""
    own = bv.interval_mesh(9)
    first = bv.solve(bv.EllipticProblem(own, target_2), 1e-5)
    kept = [solve_one(number) for number in range(1, 601)]
    for number, solution in enumerate(kept, 1):
        assert solution.state.function_space.mesh is solution.problem.mesh
        assert solution.state is solution.state and solution.adjoint.x.array.any()
        if number < 7:
            again = solve_one(number)
            np.testing.assert_array_equal(solution.state.x.array, again.state.x.array)
            np.testing.assert_array_equal(
                *(s.problem.function_space.tabulate_dof_coordinates() for s in (solution, again))
            )
            assert bv.solve(solution.problem, 1e3).objective == solution.objective
    assert first.state.function_space.mesh is own


def test_distributed_problems_can_be_kept_and_dropped():
    report = json.loads(run("-m", "tests.mpi_programs", "many", 220, ranks=2)[0])
    assert report["first"] == report["again"] and report["communicators"] > 1000


def fit_one(seed):
    return random_profile(seed, 30).fit()


def test_solutions_and_fits_come_back_from_workers(tmp_path):
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, importlib.import_module, ("dolfinbv",)) as pool:
        solution, fit = pool.submit(solve_one, 3).result(), pool.submit(fit_one, 1).result()
    assert str(solution) == str(solve_one(3)) and str(fit) == str(fit_one(1))
    assert solution.phi(0.4) == solve_one(3).phi(0.4)
    assert bv.load_control(solution.save(tmp_path / "a")) == solution.control
    assert bv.load_control(fit.save(tmp_path / "b")) == fit.control
    with pytest.raises(AttributeError, match="pickled"):
        _ = solution.state
    error = pickle.loads(pickle.dumps(bv.ConvergenceError("no luck", solution)))
    assert error.solution.control == solution.control


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


# A limit on the size of files fails a write as a full disk does, and needs no privileges.
SHORT_OF_ROOM = """
import resource, sys
import dolfinbv.fem, matplotlib.figure
from mpi4py import MPI
from dolfinbv.cli import main
if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[1]),) * 2)
main(sys.argv[2:])
"""


@pytest.mark.parametrize(("ranks", "room"), [(0, 3_000), (0, 50_000), (2, 3_000)])
def test_a_full_disk_leaves_whole_results(tmp_path, ranks, room):
    """The larger room suffices for all but the figure."""
    (tmp_path / "plate.toml").write_text("cells = [12, 12]\ntarget = 'x*y'")
    command = "solve", tmp_path / "plate.toml", "--json", "--out", tmp_path / "out", "--alpha"
    run("-m", "dolfinbv", *command, 1e-5, ranks=ranks)
    before = contents(tmp_path / "out")
    output, errors = run("-c", SHORT_OF_ROOM, room, *command, 2e-5, ranks=ranks, status=2)
    assert errors == f"dolfinbv: error: {json.loads(output)['error']}\n"
    assert f"cannot write to {tmp_path / 'out'}:" in errors
    after = contents(tmp_path / "out")
    if room < 50_000:
        assert after == before
    else:
        assert set(before) - set(after) == {"solution.png"} and "results are saved" in errors
        assert json.loads(after["result.json"])["alpha"] == 2e-5


def test_a_sweep_on_a_full_disk_says_so_once(tmp_path):
    command = "sweep", "--example", 1, "--cells", "15,31", "--out", tmp_path
    run("-m", "dolfinbv", *command)
    errors = run("-c", SHORT_OF_ROOM, 50, *command, "--alpha", 2e-5, ranks=2, status=2)[1]
    assert errors.count("\n") == 1 and "cannot write" in errors


@pytest.mark.parametrize(
    "damage", [b"", b'{"errors": null', b"[]", b'{"errors": {"offset": 1}}', b"\xff"]
)
def test_a_damaged_checkpoint_is_computed_again(tmp_path, damage):
    first = bv.sweep(bv.example(1), [15, 31], out=tmp_path)
    next(tmp_path.glob("meshes/15-*.json")).write_bytes(damage)
    second = bv.sweep(bv.example(1), [15, 31], out=tmp_path)
    assert (second.resumed, second.failures, str(second.rows())) == ((31,), {}, str(first.rows()))


@pytest.mark.parametrize(
    "option",
    [
        'ksp_view = "ascii:notes.txt"',
        'ksp_monitor = ":notes.txt"',
        'ksp_view_mat = "binary"',
        'ksp_converged_reason = "notes.txt"',
        'pc_type = "python"\npc_python_type = "notes.Solver"',
        "mat_mumps_icntl_3 = 11",
        '"ksp_type cg -ksp_view" = "x"',
    ],
)
def test_a_problem_file_cannot_make_petsc_write(cli, tmp_path, option):
    (tmp_path / "problem.toml").write_text(f"alpha = 1\ntarget = 1\n[petsc_options]\n{option}")
    status, _, errors = cli("solve", "problem.toml")
    assert (
        status == 2 and "petsc_options" in errors and list(contents(tmp_path)) == ["problem.toml"]
    )


def test_a_viewer_reports_on_standard_error(tmp_path):
    (tmp_path / "problem.toml").write_text("alpha = 1\ntarget = 1\npetsc_options.ksp_view = true")
    output, errors = run("-m", "dolfinbv", "solve", tmp_path / "problem.toml", "--json")
    assert json.loads(output)["status"] == "optimal" and "KSP Object" in errors


@pytest.mark.parametrize("suffix", [".svg", ".png", ".pdf", ".eps"])
def test_an_edited_figure_is_not_replaced(tmp_path, suffix):
    path, solution = tmp_path / f"figure{suffix}", solve_one(3)
    solution.plot(path)
    path.write_bytes(edited := path.read_bytes().replace(b"0", b"1", 1))
    with pytest.raises(FileExistsError):
        solution.plot(path)
    assert path.read_bytes() == edited


def test_a_closed_pipe_is_no_crash():
    with started("-m", "dolfinbv", "solve", "--example", 2, "--cells", 15) as process:
        process.stdout.close()
        assert process.stderr.read() == ""


def test_a_damaged_compile_cache_mends_itself(tmp_path):
    (tmp_path / "p.toml").write_text('alpha = 1e-5\ncells = 15\ndegree = 2\ntarget = "x^2"')
    command = "-m", "dolfinbv", "solve", tmp_path / "p.toml"
    expected = run(*command, XDG_CACHE_HOME=tmp_path)[0]
    first, second = sorted(tmp_path.rglob("libffcx*.c"))[:2]
    first.unlink()
    library = next(second.parent.glob(f"{second.stem}*.so"))
    library.write_bytes(library.read_bytes()[:5000])
    assert run(*command, XDG_CACHE_HOME=tmp_path)[0] == expected
    assert run(*command, XDG_CACHE_HOME=tmp_path, CC="no-such-compiler")[0] == expected


def test_refinement_keeps_no_communicators():
    def free_communicators():
        gc.collect()
        held = []
        with contextlib.suppress(MPI.Exception):
            while len(held) < 3000:
                held.append(MPI.COMM_SELF.Dup())
        for comm in held:
            comm.Free()
        return len(held)

    def refine():
        mesh = create_unit_square(MPI.COMM_SELF, 2, 2)
        bv.solve(bv.EllipticProblem(mesh, lambda x: x[0] > 0.6), 1e-3, accuracy=0.1)

    refine()
    before = free_communicators()
    refine()
    assert free_communicators() >= before
