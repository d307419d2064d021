"""Estimates and refinement where data jump within cells, or materials meet crosswise.

Most problems vary along x alone, so that an interval with a node on each jump gives their truth.
"""

import numpy as np
import pytest
import ufl
from dolfinx.mesh import CellType, create_unit_cube, create_unit_square
from mpi4py import MPI

import dolfinbv as bv
from tests.error_generator import box_mesh, fitted_nodes

ALPHA = 1e-4
ENDS = [bv.Dirichlet(0.0, on="left"), bv.Dirichlet(0.0, on="right"), bv.Neumann(0.0)]


def strip_of(shape, comm=MPI.COMM_SELF):
    if shape == "hexahedron":
        return create_unit_cube(comm, 16, 2, 2, CellType.hexahedron)
    return create_unit_square(comm, 16, 4, CellType[shape])


def along_x(mesh, **options):
    return bv.EllipticProblem(mesh, lambda x: np.sin(np.pi * x[0]) ** 2, boundary=ENDS, **options)


def truth(jumps, **options):
    mesh = bv.interval_mesh(fitted_nodes(200, jumps))
    return bv.solve(along_x(mesh, degree=3, **options), ALPHA)


def conductor(x):
    return np.where(x[0] > 0.7, 1000.0, 1.0)


def between(low, high, inside, outside=0.0):
    return lambda x: np.where((low < x[0]) & (x[0] < high), inside, outside)


@pytest.mark.parametrize(
    ("shape", "jumps", "options"),
    [
        ("triangle", [0.7], {"diffusion": conductor}),
        ("quadrilateral", [0.7], {"diffusion": conductor}),
        ("hexahedron", [0.7], {"diffusion": conductor}),
        ("triangle", [0.41, 0.43], {"diffusion": between(0.41, 0.43, 1e-3, 1.0)}),
        ("quadrilateral", [0.49, 0.5], {"reaction": between(0.49, 0.5, 1e4)}),
        ("quadrilateral", [0.32, 0.4], {"control_weight": between(0.32, 0.4, 10.0)}),
    ],
)
def test_a_jump_within_cells_is_in_the_estimate(shape, jumps, options):
    solution = bv.solve(along_x(strip_of(shape), **options), ALPHA)
    exact = truth(jumps, **options)
    error = bv.estimate_error(solution)
    assert 0.5 < error.objective / abs(solution.objective - exact.objective) < 2
    assert 0.5 < error.control_l1 / solution.control.distance(exact.control) < 2
    assert not any("crosswise" in text for text in error.warnings)


def test_a_jump_that_ufl_states_is_seen_too():
    mesh = strip_of("quadrilateral")
    diffusion = ufl.conditional(ufl.SpatialCoordinate(mesh)[0] > 0.7, 1000.0, 1.0)
    errors = (
        bv.estimate_error(bv.solve(along_x(mesh, diffusion=a), ALPHA))
        for a in (diffusion, conductor)
    )
    assert next(errors).objective == pytest.approx(next(errors).objective, rel=0.1)


def test_refinement_follows_an_interface_without_raising_the_degree():
    solution = bv.solve(along_x(strip_of("triangle"), diffusion=conductor), ALPHA, accuracy=0.08)
    exact = truth([0.7], diffusion=conductor)
    assert solution.objective == pytest.approx(exact.objective, rel=0.08)
    cells = solution.problem.space.cells
    assert abs(cells.corners(0)[:, cells.jacobians.argmin()].mean() - 0.7) < 0.02
    assert solution.facts["degree"] == 1


def test_a_mask_that_both_meshes_integrate_alike_is_a_warning():
    mesh = create_unit_square(MPI.COMM_SELF, 32, 32, CellType.quadrilateral)
    problem = along_x(mesh, tracking=between(0.41, 0.45, 1.0))
    warnings = bv.estimate_error(bv.solve(problem, 1e-5)).warnings
    assert any("of tracking" in text and "jumps within cells" in text for text in warnings)


def test_a_hot_spot_between_the_nodes_is_in_the_estimate():
    """It holds the heat 1, so the readings call for a source of 1."""

    def spot(x):
        return (np.hypot(x[0] - 0.43, x[1] - 0.32) < 0.02) / (np.pi * 0.02**2)

    t = np.array([2.0, 3.0])
    problem = bv.ParabolicProblem(
        create_unit_square(MPI.COMM_SELF, 8, 8),
        bv.Observations([[0.9, 0.9]] * 2, 1 + t, times=t),
        times=np.linspace(0, 3, 13),
        controls=bv.Control("source", constant=True),
        boundary=bv.Neumann(0.0),
        initial=spot,
    )
    solution = bv.solve(problem, 1.0)
    assert 0.5 < bv.estimate_error(solution).control_l1 / (3 * (solution.control.offset - 1)) < 2


def checkerboard(mesh, degree=1, is_crossed=True):
    def diffusion(x):
        is_good = (x[0] < 0.5) == (x[1] < 0.5) if is_crossed else (x[0] < 0.5) & (x[1] < 0.5)
        return np.where(is_good, 100.0, 1.0)

    boundary = [bv.Dirichlet(0.0, on="left"), bv.Dirichlet(1.0, on="right"), bv.Neumann(0.0)]
    return bv.EllipticProblem(mesh, lambda x: x[0], diffusion, boundary=boundary, degree=degree)


def test_a_checkerboard_is_named_and_refined_to_its_accuracy():
    near = 0.5 + np.outer([-1, 1], 0.1 * 0.3 ** np.arange(16)).ravel()
    nodes = np.union1d(np.linspace(0, 1, 9), near)
    exact = bv.solve(checkerboard(box_mesh(nodes, nodes), 2), ALPHA)
    square = create_unit_square(MPI.COMM_SELF, 8, 8)
    solution = bv.solve(checkerboard(square), ALPHA, accuracy=0.03)
    assert solution.objective == pytest.approx(exact.objective, rel=0.03)
    assert "crosswise at (0.5, 0.5), with a contrast of 100" in solution.warnings[0]
    corner = bv.estimate_error(bv.solve(checkerboard(square, is_crossed=False), ALPHA))
    assert not any("crosswise" in text for text in corner.warnings)


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("low", [0.5, 0.51, 0.56])
def test_a_film_that_conducts_along_itself_is_in_the_estimate(shape, low):
    def film(x):
        return np.where((low < x[1]) & (x[1] < low + 0.008), 250.0, 1.0)

    fitted = box_mesh(np.linspace(0, 1, 33), fitted_nodes(16, [low, low + 0.008]))
    exact = bv.solve(along_x(fitted, diffusion=film, degree=2), ALPHA)
    mesh = create_unit_square(MPI.COMM_SELF, 8, 8, CellType[shape])
    solution = bv.solve(along_x(mesh, diffusion=film), ALPHA)
    error = bv.estimate_error(solution)
    assert 0.5 < error.objective / abs(solution.objective - exact.objective) < 2
    assert 0.5 < error.control_l1 / solution.control.distance(exact.control) < 2


def beside_a_sink(mesh, end=0.5, degree=1):
    """Return a plate whose right half conducts well, and whose bottom is cooled up to `end`."""
    sink = bv.Dirichlet(0.0, on=lambda x: (x[1] == 0) & (x[0] <= end))
    return bv.EllipticProblem(
        mesh,
        1.0,
        between(0.5, 2.0, 30.0, 1.0),
        boundary=[sink, bv.Neumann(0.0)],
        control_bounds=(0, 1),
        source=1.0,
        degree=degree,
    )


def test_a_conductor_that_touches_given_values_at_a_vertex_is_named_and_refined_to():
    near = 0.1 * 0.3 ** np.arange(18)
    even = np.linspace(0, 1, 9)
    graded = box_mesh(np.union1d(even, 0.5 + np.append(near, -near)), np.union1d(even, near))
    exact = bv.solve(beside_a_sink(graded, degree=2), ALPHA)
    square = create_unit_square(MPI.COMM_SELF, 8, 8)
    solution = bv.solve(beside_a_sink(square), ALPHA, accuracy=0.05)
    assert solution.objective == pytest.approx(exact.objective, rel=0.05)
    assert "given boundary values with no facet in common at (0.5, 0)" in solution.warnings[0]
    overlapping = bv.estimate_error(bv.solve(beside_a_sink(square, 0.75), ALPHA))
    assert not any("no facet in common" in text for text in overlapping.warnings)
