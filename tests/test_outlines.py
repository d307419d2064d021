"""Free outlines: closed forms, reference values, topology, and all that surrounds them."""

import json
import pickle

import meshio
import numpy as np
import pytest
import shapely
import ufl
from dolfinx import fem
from dolfinx.mesh import create_mesh, create_unit_square
from mpi4py import MPI

import dolfinbv as bv
from tests import castle
from tests.outline_generator import built, judged, mesh_arrays
from tests.processes import ROOT, run
from tests.round_source import ALPHA, disc, error, exact, round_source
from tests.test_polygon_loads import circle


def free(problem, alpha, **options):
    return bv.solve(problem, alpha, scheme="variational", **options)


def square(shape, n):
    points, cells = mesh_arrays(shape, n, np.random.default_rng(n))
    return built(2 * points - 1, cells)


@pytest.mark.parametrize("lower", [None, 0.0])
@pytest.mark.parametrize(
    ("shape", "on_wall"),
    [("crossed", False), ("diagonal", False), ("shaken", False), ("crossed", True)],
)
def test_closed_forms_converge_at_second_order(shape, on_wall, lower):
    errors = []
    for n in (16, 32) if shape == "crossed" else (24, 48):
        solution = free(
            round_source(square(shape, n), on_wall, control_bounds=(lower, None)), ALPHA
        )
        assert len(solution.control.outlines) == 1 and not solution.warnings
        assert solution.gap <= 0.01 * solution.objective and solution.status == "bounded"
        errors.append(error(solution.control, on_wall))
    assert np.log2(errors[0] / errors[1]) >= 1.8 and errors[1] < 0.01
    assert solution.control.lengths == pytest.approx([np.pi * 0.45 * (2 - on_wall)], rel=2e-3)


@pytest.mark.parametrize(
    ("name", "alpha", "reference", "lower"),
    [("castle", 1e-4, 6.046556e-2, 5.993448e-2), ("discs", 1e-5, 5.916584e-5, 5.903812e-5)],
)
def test_reference_values(name, alpha, reference, lower):
    solution = free(getattr(castle, name)(32), alpha)
    assert lower <= solution.objective <= 1.002 * reference
    assert 0.99 * solution.objective <= solution.objective - solution.gap <= reference


@pytest.mark.parametrize("seed", [1, 5, 8, 9, 14, 18])
def test_no_rival_beats_the_bound(seed):
    summary = judged(seed)
    assert summary["gap"] <= 0.01 and min(summary["margins"].values()) >= 0


def denoising(target, shape="crossed", n=10, **options):
    """With so little diffusion, the state is nearly the control."""
    mesh = built(*mesh_arrays(shape, n, np.random.default_rng(0)))
    return bv.EllipticProblem(
        mesh, target, 2e-3, 1.0, boundary=bv.Neumann(0.0), control_axis="all", **options
    )


ONE = [circle(0.5, 0.5, 0.3)]
TWO = [circle(0.27, 0.5, 0.14), circle(0.73, 0.5, 0.14)]


@pytest.mark.parametrize(
    ("truth", "start"),
    [(TWO, [[0.5, 0.5] + (ONE[0] - 0.5) * [1.3, 0.5]]), (ONE, TWO), (ONE, [circle(0.1, 0.9, 0.2)])],
    ids=["split", "merge", "vanish"],
)
def test_a_start_of_another_topology_does_not_matter(truth, start):
    truth = bv.OutlineControl(0.0, [1.0] * len(truth), truth)
    problem = denoising(lambda x: truth(x), control_bounds=(0, 1))
    wanted = free(problem, 0.01)
    found = free(problem, 0.01, initial=bv.OutlineControl(0.0, [1.0] * len(start), start))
    assert found.gap <= 0.01 * found.objective
    assert found.control.distance(wanted.control) < 0.01
    raised = shapely.union_all(
        [p for p, h in zip(found.control.polygons, found.control.heights, strict=True) if h > 0.2]
    )
    assert shapely.get_num_geometries(raised) == len(truth.outlines)


def test_units_and_origins_do_not_matter():
    points, cells = mesh_arrays("hole", 6, np.random.default_rng(0))
    found = []
    for size, origin in ((1.0, 0.0), (100.0, 5e6), (1e-6, 0.0)):
        problem = bv.EllipticProblem(
            built(origin + size * points, cells),
            lambda x, size=size, origin=origin: np.sin(5 * (x[0] + x[1] - 2 * origin) / size),
            control_axis="all",
        )
        solution = free(problem, 2e-4 * size**3)
        assert solution.control.outlines and solution.gap <= 0.01 * solution.objective
        found.append(solution.objective / size**2)
    assert found == pytest.approx([found[0]] * 3, rel=1e-5)


def test_a_bound_may_hold_back_any_multiple_of_alpha():
    mesh = built(*mesh_arrays("hole", 6, np.random.default_rng(0)))
    problem = bv.EllipticProblem(mesh, -1.0, control_axis="all", control_bounds=(0, None))
    solution = free(problem, 1e-11, max_iterations=1)
    assert solution.status == "optimal" and not solution.control.outlines


def test_a_ring_keeps_its_bound_inside_the_hole():
    ring = bv.OutlineControl(-0.2, [1.2, -1.5], [circle(0.5, 0.5, 0.38), circle(0.47, 0.5, 0.18)])
    solution = free(denoising(lambda x: ring(x), control_bounds=(0, None)), 0.01)
    control = solution.control
    assert solution.gap <= 0.01 * solution.objective and control([0.5, 0.8]) > 0.5
    inside = [shapely.contains_xy(polygon, 0.47, 0.5) for polygon in control.polygons]
    assert (
        control.offset + control.heights @ inside == pytest.approx(0, abs=1e-12) and sum(inside) > 1
    )


def test_a_search_that_is_cut_short_warns_and_is_no_worse_than_the_cells():
    problem = denoising(lambda x: x[0] ** 2 + x[1], "diagonal", 4)
    solution = free(problem, 1e-3, gap=1e-3, max_iterations=1)
    assert "may be continuous" in solution.warnings[0] and solution.status == "bounded"
    assert 0 < solution.gap < solution.objective <= bv.solve(problem, 1e-3).objective


def test_the_cells_answer_is_returned_if_it_is_better():
    mesh = built(*mesh_arrays("squares", 9, None))
    target = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    target.x.array[:] = np.random.default_rng(0).normal(size=100)
    options = {"boundary": bv.Neumann(0.0), "control_axis": "all", "control_bounds": (-2, None)}
    problem = bv.EllipticProblem(mesh, target, 1e-4, 1.0, **options)
    on_cells = bv.solve(problem, 1e-4)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("dolfinbv.optimiser.outlines.method._OUTLINES", 2)
        patch.setattr("dolfinbv.optimiser.outlines.search._ROUNDS", 0)
        solution = free(problem, 1e-4)
    assert "on cells" in solution.notes[-1] and solution.warnings and solution.gap > 0
    assert solution.objective == pytest.approx(on_cells.objective, rel=1e-12)
    assert problem.state(solution.control).x.array == pytest.approx(
        on_cells.state.x.array, abs=1e-11
    )


def test_the_largest_alpha_is_the_gain_of_the_best_disc(tmp_path):
    problem = bv.EllipticProblem(
        castle.crossed(12, half=0.5),
        lambda x: np.exp(-(x[0] ** 2 + x[1] ** 2) / 0.02),
        1e-9,
        1.0,
        degree=2,
        boundary=bv.Neumann(0.0),
        control_axis="all",
    )
    r = np.linspace(0.01, 0.4, 4000)
    wanted = (0.01 * (1 - np.exp(-(r**2) / 0.02) - np.pi * r**2) / r).max()
    largest = bv.alpha_max(problem, scheme="variational")
    assert wanted * 0.999 <= largest <= wanted * 1.011
    path = bv.solve_path(problem, [1.01 * largest, 0.9 * largest], scheme="variational")
    assert path.plot(tmp_path / "path.png").axes[1].collections
    above, below = path
    assert above.status == "optimal" and not above.control.outlines and below.control.outlines


def with_a_thin_part(*arguments, **options):
    with pytest.warns(UserWarning, match="thin part"):
        return bv.EllipticProblem(*arguments, **options)


@pytest.fixture(scope="module")
def solution():
    """Readings, and a region of two parts."""
    rng = np.random.default_rng(0)
    mesh = built(*mesh_arrays("diagonal", 8, rng))
    points = rng.uniform(0.05, 0.95, (60, 2))
    values = np.exp(-((points - [0.3, 0.4]) ** 2).sum(axis=1) / 0.1) + 0.03 * rng.normal(size=60)
    problem = with_a_thin_part(
        mesh,
        bv.Observations(points, values, 0.03),
        0.01,
        1.0,
        boundary=bv.Neumann(0.0),
        control_axis="all",
        control_region=lambda x: (x[0] < 0.75) | (x[0] > 0.875),
        control_bounds=(0, None),
    )
    return free(problem, 60.0)


def assert_same(first, second):
    x = np.random.default_rng(0).uniform(-0.1, 1.1, (2, 500))
    assert np.array_equal(first(x), second(x), equal_nan=True)
    assert first.variation == second.variation


def test_the_control_is_what_its_attributes_say(solution):
    control, problem = solution.control, solution.problem
    assert solution.objective == pytest.approx(solution.misfit + 60 * control.variation, 1e-12)
    assert control([0.8, 0.5]) == 0 and np.isnan(control([1.5, 0.5])) and control([0, 0.4]) > 0
    assert control.levels[0] >= 0 and control.levels[-1] == control([0.3, 0.4])
    for own in (control, pickle.loads(pickle.dumps(solution)).control):
        assert problem.state(own).x.array == pytest.approx(solution.state.x.array, abs=1e-11)
    # Where the region is larger than its own, the control is still zero between its parts.
    whole = bv.EllipticProblem(
        problem.mesh, 0.0, 0.01, 1.0, boundary=bv.Neumann(0.0), control_axis="all"
    )
    assert whole.state(control).x.array == pytest.approx(solution.state.x.array, abs=1e-9)
    on_cells = bv.solve(problem, 60.0, initial=solution)
    assert solution.objective < on_cells.objective
    assert free(problem, 60.0, initial=on_cells).objective == pytest.approx(
        solution.objective, 0.01
    )


def test_saving_and_drawing(solution, tmp_path):
    control, folder = solution.control, solution.save(tmp_path / "out")
    assert_same(bv.load_control(folder), control)
    polygons = meshio.read(folder / "outlines.vtu")
    assert np.array_equal(polygons.points[:, :2], np.concatenate(control.outlines))
    assert np.array_equal(np.concatenate(polygons.cell_data["height"]), control.heights)
    features = json.loads((folder / "outlines.geojson").read_text())["features"]
    power = sum(
        f["properties"]["height"] * shapely.geometry.shape(f["geometry"]).area for f in features
    )
    means = meshio.read(folder / "fields_p0_000000.vtu").cell_data["control"][0]
    assert power == pytest.approx(means.mean(), rel=1e-10)
    drawn = solution.plot(tmp_path / "figure.png").axes[0].collections[0].get_segments()
    lengths = [np.linalg.norm(np.diff(arc, axis=0), axis=1).sum() for arc in drawn]
    assert sum(lengths) == pytest.approx(control.lengths.sum())
    bv.solve(solution.problem, 60.0).save(folder)
    assert not list(folder.glob("outlines.*"))


def test_a_stored_result_opens():
    control = bv.load_control(ROOT / "tests/stored/outlines_format_3")
    assert control.heights == pytest.approx([2], rel=0.1) and control([0, -0.9]) > 1.8
    assert control.polygons[0].area == pytest.approx(disc(True).area, rel=0.1)


def test_choosing_alpha_and_refitting(solution):
    rng = np.random.default_rng(0)
    x = rng.uniform(0.05, 0.95, (60, 2))
    problem = denoising(bv.Observations(x, (x[:, 0] > 0.5) + rng.normal(0, 0.2, 60), 0.2), n=3)
    chosen = free(problem, bv.choose_alpha(problem, scheme="variational"))
    assert 0.5 < 2 * chosen.misfit / 60 < 1.5 and "balance" in chosen.notes[-1]
    refitted = bv.refit(solution)
    assert refitted.variation > solution.control.variation and refitted.levels[0] >= 0
    rings = ({ring.tobytes() for ring in own.outlines} for own in (refitted, solution.control))
    assert next(rings) == next(rings)  # Their order follows the heights.


def test_outlines_that_are_within_the_gap_on_any_mesh_do_not_pass_for_exact():
    solution = free(round_source(castle.crossed(8), degree=3), ALPHA)
    assert 0.5 < bv.estimate_error(solution).control_l1 / error(solution.control) < 2


def test_the_error_is_estimated_and_swept(tmp_path):
    def build(n):
        return round_source(castle.crossed(n))

    solution = free(build(12), ALPHA)
    assert bv.estimate_error(solution).control_l1 == pytest.approx(error(solution.control), rel=0.4)
    options = {"alpha": ALPHA, "exact": bv.ExactSolution(exact()), "out": tmp_path, "key": "disc"}
    result = bv.sweep(build, [12, 24], **options)
    assert result.errors["control_l1"][0] == pytest.approx(error(solution.control), rel=1e-6)
    assert min(result.orders[name] for name in ("control_l1", "position_max", "height_max")) > 1.6
    assert bv.sweep(build, [12, 24], **options).resumed == (12, 24)


def test_from_a_problem_file(cli, tmp_path):
    (tmp_path / "p.toml").write_text(
        'alpha = 1e-5\ncells = [6, 6]\ncontrol_axis = "all"\nscheme = "variational"\ngap = 0.05\n'
        'target = "x * y / 10"\n'
    )
    status, output, errors = cli("solve", "p.toml", "--json", "--refit", "--no-check")
    record = json.loads(output)
    assert (status, record["kind"], record["format"]) == (0, "outlines", 3), errors
    assert record["gap"] <= 0.05 * record["objective"] and record["refit"]["heights"]


def on_ranks(comm=MPI.COMM_WORLD):
    mesh = built(*mesh_arrays("hole", 8, np.random.default_rng(0)), comm)
    options = {"control_weight": lambda x: 1 + x[1], "control_bounds": (0, None)}
    problem = bv.EllipticProblem(
        mesh, lambda x: np.sin(4 * x[0]) / 20, control_axis="all", **options
    )
    return free(problem, 2e-5)


def test_two_ranks_find_what_one_does(tmp_path):
    code = f"from tests.test_outlines import on_ranks; on_ranks().save({str(tmp_path)!r})"
    run("-c", f"from mpi4py import MPI; {code}", ranks=2)
    record, serial = json.loads((tmp_path / "result.json").read_text()), on_ranks(MPI.COMM_SELF)
    assert record["objective"] == pytest.approx(serial.objective, rel=1e-4)
    assert 0 < record["gap"] <= 0.01 * record["objective"]
    assert bv.load_control(tmp_path).distance(serial.control) < 0.02 * serial.control.levels[-1]


@pytest.mark.parametrize(
    ("name", "mistake"),
    [
        ("roots", lambda p: free(p, 1, method="roots")),
        ("OutlineControl", lambda p: free(p, 1, initial=bv.StepFunction(0, [], [], (0, 1)))),
        ("height", lambda p: bv.OutlineControl(0, [1, 2], ONE)),
        ("rows", lambda p: bv.OutlineControl(0, [1], [ONE[0].T])),
        ("cross itself", lambda p: bv.OutlineControl(0, [1], [[(0, 0), (1, 1), (1, 0), (0, 2)]])),
        ("first axis", lambda p: bv.OutlineControl(0, [1], ONE)(ONE[0])),
    ],
)
def test_mistakes_are_named(solution, name, mistake):
    with pytest.raises((ValueError, TypeError), match=name):
        mistake(solution.problem)


def test_a_crack_of_no_width_is_refused():
    whole = create_unit_square(MPI.COMM_SELF, 4, 4)
    x = whole.geometry.x[:, :2]
    cells = whole.geometry.dofmap.astype(np.int64)
    doubled = np.flatnonzero(np.isclose(x[:, 1], 0.5) & (x[:, 0] < 0.6))
    upper = np.arange(len(x))
    upper[doubled] = len(x) + np.arange(len(doubled))
    cells = np.where(x[cells, 1].mean(axis=1, keepdims=True) > 0.5, upper[cells], cells)
    element = ufl.Mesh(whole.ufl_domain().ufl_coordinate_element())
    mesh = create_mesh(MPI.COMM_SELF, cells, element, np.vstack([x, x[doubled]]))
    with pytest.warns(UserWarning, match="not joined"):
        problem = bv.EllipticProblem(mesh, lambda x: x[1] > 0.5, control_axis="all")
    with pytest.raises(ValueError, match="crack"):
        bv.solve(problem, 1e-3, scheme="variational")
