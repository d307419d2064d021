"""A problem that is restated on a finer mesh is the one that a user would state there."""

import json

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from mpi4py import MPI

import dolfinbv as bv
from dolfinbv.fem.data.groups import Groups
from dolfinbv.fem.mesh.builders import mesh_from_arrays
from dolfinbv.fem.mesh.refinement import divided, halved, line_nodes, on_nodes
from dolfinbv.problems.restating import Resolution
from tests.processes import run
from tests.test_unfitted import along_x, checkerboard, conductor, strip_of

SHAPES = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


def unit_mesh(shape, comm=MPI.COMM_SELF):
    if shape == "interval":
        return dmesh.create_unit_interval(comm, 8)
    if shape in SHAPES[1:3]:
        return dmesh.create_unit_square(comm, 4, 4, dmesh.CellType[shape])
    return dmesh.create_unit_cube(comm, 4, 2, 2, dmesh.CellType[shape])


def function(mesh, element, values):
    result = fem.Function(fem.functionspace(mesh, element))
    result.interpolate(values)
    return result


def stated(mesh, **options):
    """Return a problem with all that lives on a mesh. Any mesh with x = 0.5 as facets holds it."""
    top = mesh.topology.dim
    near = dmesh.locate_entities(mesh, top, lambda x: x[0] < 0.5 + 1e-9)
    wall = dmesh.locate_entities_boundary(mesh, top - 1, lambda x: x[0] > 1 - 1e-9)
    named = bv.NamedMesh(mesh, Groups("boundary", {"wall": wall}), Groups("part", {"near": near}))
    x = ufl.SpatialCoordinate(mesh)
    return bv.EllipticProblem(
        named,
        function(mesh, ("Lagrange", 1), lambda x: np.abs(x[0] - 0.5) + x[1]),
        named.piecewise({"near": 3.0}, 1.0),
        named.piecewise({"near": lambda x: 1 + x[0]}, 0.0),
        source=fem.Constant(mesh, 2.0) * x[0],
        boundary=[bv.Robin(2.0, 1.0, on="wall"), bv.Dirichlet(0.5, on=lambda x: x[0] < 1e-9)],
        **options,
    )


def restated(problem, degree=1):
    """Refine the first cells twice, or all if they are boxes."""
    cells = problem.space.cells
    counts = np.where(np.arange(cells.count) < 3, 2, 0)
    if cells.dimension == 1:
        nesting = on_nodes(cells, divided(line_nodes(cells), 2**counts))
    else:
        nesting = halved(cells, counts if cells.is_simplex else 1)
    return problem.restated(Resolution(nesting, degree, problem.times))


def objectives(mesh, times=2):
    finer = stated(mesh)
    for _ in range(times):
        finer = restated(finer)
    return [bv.solve(problem, 1e-4).objective for problem in (finer, stated(finer.mesh))]


@pytest.mark.parametrize("shape", SHAPES)
def test_groups_functions_and_expressions_are_kept(shape):
    ours, direct = objectives(unit_mesh(shape), 1 if shape == "hexahedron" else 2)
    assert ours == pytest.approx(direct, rel=1e-10)


def on_ranks(comm):
    """Return numbers that must not depend on the ranks."""
    numbers = [np.divide(*objectives(unit_mesh(shape, comm), 1)) for shape in SHAPES[:4]]
    line, square = unit_mesh("interval", comm), unit_mesh("triangle", comm)
    times = np.linspace(0, 1, 9)
    schedule = bv.ParabolicProblem(line, lambda x: x[0], times=times, initial=1.0)
    flash = bv.Neumann(lambda x, t: 1e3 * (abs(t - 0.4) < 5e-4), on="left")
    hidden = [bv.Neumann(1.0, on=lambda x: (x[1] < 1e-9) & (x[0] < 0.7))]
    for problem, accuracy in [
        (bv.ParabolicProblem(line, 0.0, times=times, boundary=flash), 5e-2),
        (along_x(strip_of("triangle", comm), diffusion=conductor), 0.1),
        (bv.EllipticProblem(square, lambda x: x[0] > 0.6, boundary=hidden), 5e-2),
        (checkerboard(square), 0.1),
        (stated(line), 1e-6),
        (stated(square), 1e-2),
        (stated(square, control_axis="all"), 0.2),
        (schedule, 3e-2),
    ]:
        error = bv.estimate_error(bv.solve(problem, 1e-3))
        solution = bv.solve(problem, 1e-3, accuracy=accuracy)
        assert solution.error.relative <= accuracy < error.relative
        numbers += [error.control_l1, error.state_l2, error.objective, solution.objective]
    return numbers


def test_two_ranks_give_the_same():
    program = (
        "import json; from tests.test_restating import MPI, on_ranks\n"
        "numbers = on_ranks(MPI.COMM_WORLD)\n"
        "if MPI.COMM_WORLD.rank == 0: print(json.dumps(numbers))"
    )
    shared = json.loads(run("-c", "import dolfinbv\n" + program, ranks=2)[0])
    np.testing.assert_allclose(shared[:4], 1, rtol=1e-10)
    np.testing.assert_allclose(shared, on_ranks(MPI.COMM_SELF), rtol=1e-3)


def disc():
    angles = np.linspace(0, 2 * np.pi, 13)[:-1]
    points = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0]])
    cells = np.array([[k, (k + 1) % 12, 12] for k in range(12)])
    return mesh_from_arrays(MPI.COMM_SELF, "triangle", cells, points)


def test_a_round_rim_keeps_its_condition_and_its_sensors():
    """New nodes lie on the chords, where the marker is false."""
    data = bv.Observations([[np.cos(0.2), np.sin(0.2)], [0.1, 0.2]], [1.0, 2.0])
    rim = bv.Robin(1.0, on=lambda x: np.isclose(np.hypot(x[0], x[1]), 1))
    with pytest.warns(UserWarning, match="moved onto it"):
        problems = [bv.EllipticProblem(disc(), data, boundary=c) for c in (rim, bv.Robin(1.0))]
    marked, whole = (restated(restated(problem)) for problem in problems)
    assert bv.solve(marked, 1e-2).objective == pytest.approx(bv.solve(whole, 1e-2).objective)
    assert marked.notes == problems[0].notes


def test_a_marker_that_ends_within_a_facet_is_followed():
    boundary = bv.Neumann(1.0, on=lambda x: (x[1] < 1e-9) & (x[0] < 0.63))
    problem = bv.EllipticProblem(unit_mesh("triangle"), 1.0, boundary=boundary)
    finer = problem.restated(Resolution(halved(problem.space.cells, 1), 1, None))
    direct = bv.EllipticProblem(finer.mesh, 1.0, boundary=boundary)
    assert bv.solve(finer, 1e-3).objective == pytest.approx(bv.solve(direct, 1e-3).objective)


def test_a_mask_with_a_ramp_keeps_its_region():
    mesh = unit_mesh("triangle")
    ramp = function(mesh, ("Lagrange", 1), lambda x: x[0] > 0.6)
    errors = [
        bv.estimate_error(bv.solve(bv.EllipticProblem(mesh, 1.0, tracking=mask), 1e-3))
        for mask in (ramp, (0.5, 1.0))
    ]
    assert errors[0].objective == pytest.approx(errors[1].objective)


def test_what_is_changed_later_does_not_change_the_problem():
    mesh = unit_mesh("interval")
    diffusion = function(mesh, ("DG", 0), lambda x: 1 + x[0])
    constant = fem.Constant(mesh, 1.0)
    data = bv.Observations(np.linspace(0.1, 0.9, 7), np.arange(7) % 3)
    bounds = [None, 500.0]
    problem = bv.EllipticProblem(mesh, data, diffusion, 2 * constant, control_bounds=bounds)
    solution = bv.solve(problem, 1e-2)
    before = bv.estimate_error(solution)
    diffusion.x.array[:] = constant.value = 7.0
    data.values[:] = bounds[1] = 0.0
    assert bv.estimate_error(solution) == before


def test_a_callable_that_has_changed_is_refused():
    table = np.ones(5)
    source = lambda x: np.interp(x[0], np.linspace(0, 1, 5), table)  # noqa: E731
    solution = bv.solve(bv.EllipticProblem(unit_mesh("interval"), 1.0, source=source), 1e-3)
    table[2] = 1.001
    with pytest.raises(ValueError, match=r"source cannot be restated.*other values now"):
        bv.estimate_error(solution)


def test_what_cannot_be_restated_is_refused_by_name():
    mesh = unit_mesh("triangle")
    problem = bv.EllipticProblem(mesh, 1.0, reaction=ufl.CellDiameter(mesh))
    with pytest.raises(ValueError, match=r"reaction cannot be restated.*CellDiameter"):
        bv.solve(problem, 1e-3, accuracy=0.1)
    u, v = ufl.TrialFunction(problem.function_space), ufl.TestFunction(problem.function_space)
    forms = bv.EllipticProblem.from_forms(u * v * ufl.dx, target=1.0)
    with pytest.raises(ValueError, match="from_forms cannot be restated"):
        bv.estimate_error(bv.solve(forms, 1e-3))


def test_notes_carry_over_unless_they_are_no_longer_true():
    with pytest.warns(UserWarning):
        problem = bv.EllipticProblem(bv.interval_mesh(10), lambda x: x[0] ** 2, velocity=30.0)
        problem.add_notes("a note")
        problem.add_warnings("a warning")
    assert "Péclet" in problem.notes[0]
    problem.clock = {"start": "2026-01-01T00:00:00", "unit": "h"}
    solution = bv.solve(problem, 1e-4, accuracy=1e-4)
    assert solution.notes[:-1] == ("a note",) and solution.warnings == ("a warning",)
    assert solution.facts["clock"] == problem.clock
