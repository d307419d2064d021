"""The problem that is certified is the one that was stated."""

import json

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import CellType, create_unit_cube, create_unit_square
from mpi4py import MPI

import dolfinbv as bv
from tests.cases import SCHEMES
from tests.meshes import jittered_cube, jittered_square
from tests.oracle import Oracle
from tests.processes import UNCROWDED, run

SELF = MPI.COMM_SELF


def bump(x):
    return np.sin(np.pi * x[0]) ** 2


def test_every_statement_of_a_problem_has_one_objective(tmp_path):
    runs = [
        json.loads(run("-m", "tests.every_way", tmp_path, ranks=n)[0].splitlines()[-1])
        for n in (1, *UNCROWDED)
    ]
    for dimension, expected in enumerate(runs[0]):
        for objectives in runs:
            assert objectives[dimension] == pytest.approx(
                dict.fromkeys(expected, expected["arguments"]), rel=1e-9
            )


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("mesh", [lambda: bv.interval_mesh(32), lambda: jittered_square(5)])
def test_rough_forms_give_dolfinxs_own_state_and_its_transpose(mesh, degree):
    space = fem.functionspace(mesh := mesh(), ("Lagrange", degree))
    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)
    a = (ufl.dot(ufl.grad(u), ufl.grad(v)) + ufl.conditional(x[0] < 0.33, 100, 0) * u * v) * ufl.dx
    a += ufl.exp(3 * x[0]) * u.dx(0) * v * ufl.dx + ufl.sin(9 * x[0]) * u * v * ufl.dx(degree=1)
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9), space)]
    solution = bv.solve(bv.EllipticProblem.from_forms(a, bcs=bcs, target=1.0), 1e3)
    options = {"petsc_options": {"pc_type": "lu"}, "petsc_options_prefix": "own_", "bcs": bcs}
    state = LinearProblem(
        a, fem.Constant(mesh, solution.control.offset) * v * ufl.dx, **options
    ).solve()
    adjoint = LinearProblem(ufl.adjoint(a), (state - 1) * v * ufl.dx, **options).solve()
    np.testing.assert_allclose(solution.state.x.array, state.x.array, atol=1e-11)
    np.testing.assert_allclose(solution.adjoint.x.array, adjoint.x.array, atol=1e-12)


def tiny_problem(options):
    def target(x):
        return 1e-6 * bump(x) * np.sin(np.pi * x[1])

    return bv.EllipticProblem(create_unit_square(SELF, 32, 32), target, petsc_options=options)


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "cg", "pc_type": "gamg", "ksp_atol": 1e-7},
        {"ksp_type": "cg", "pc_type": "gamg", "ksp_atol": 1e30, "ksp_initial_guess_nonzero": True},
        {"ksp_type": "cg", "pc_type": "gamg", "ksp_max_it": 2},
        {"ksp_type": "preonly", "pc_type": "gamg"},
        {"ksp_type": "gmres", "pc_type": "ilu", "ksp_rtol": 0.1},
    ],
)
def test_a_sloppy_ksp_gives_the_direct_solvers_answer(options):
    direct, sloppy = (bv.solve(tiny_problem(chosen), 1e-11) for chosen in (None, options))
    assert sloppy.objective == pytest.approx(direct.objective, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 0},
        {"ksp_type": "preonly", "pc_type": "none"},
        {
            "ksp_type": "richardson",
            "pc_type": "jacobi",
            "ksp_richardson_scale": 1e-30,
            "ksp_max_it": 1,
        },
    ],
)
def test_a_ksp_that_cannot_finish_is_refused(options):
    with pytest.raises(ValueError, match=r"KSP|petsc_options"):
        bv.solve(tiny_problem(options), 1e-11)


def test_mumps_out_of_memory_is_called_that():
    with pytest.raises(MemoryError, match="MUMPS ran out of memory"):
        bv.EllipticProblem(
            create_unit_cube(SELF, 16, 16, 16), 1.0, petsc_options={"mat_mumps_icntl_23": 1}
        )


def layer(a, b, inside, outside):
    return lambda x: np.where((a < x[0]) & (x[0] < b), inside, outside)


def test_the_thin_layers_of_the_reference():
    mesh, thin = bv.interval_mesh(100), (0.3003, 0.3013)
    reacting = bv.solve(bv.EllipticProblem(mesh, bump, reaction=layer(*thin, 1e4, 0)), 1e-4)
    assert reacting.objective == pytest.approx(6.683e-3, rel=1e-4)
    spike = bv.solve(bv.EllipticProblem(mesh, layer(*thin, 1e3, 0)), 1e-4)
    assert spike.objective == pytest.approx(495.2, rel=2e-4)


@pytest.mark.parametrize("seed", range(16))
def test_any_layer_wider_than_the_limit_is_found(seed):
    """On any mesh, in every coefficient, as a callable and in UFL."""
    rng, name = np.random.default_rng(seed), ["target", "diffusion", "reaction"][seed % 3]
    length, cells = 10 ** rng.uniform(-2, 2), int(10 ** rng.uniform(0.5, 5.1))
    a = length * rng.uniform(0.1, 0.9)
    b, nodes = a + 1.01e-5 * length, np.linspace(0, length, cells + 1)
    plain = {"target": 1.0, "diffusion": 1.0, "reaction": 0.0}
    values = {"target": 1e3, "diffusion": 1e5, "reaction": 1e6 / length**2}[name], plain[name]
    mesh, rough = bv.interval_mesh(nodes), layer(a, b, *values)
    x, (low, high, inside, outside) = (
        ufl.SpatialCoordinate(mesh)[0],
        (fem.Constant(mesh, n) for n in (a, b, *values)),
    )
    given = ufl.conditional(ufl.And(low < x, x < high), inside, outside) if seed % 2 else rough
    problem = bv.EllipticProblem(mesh, **plain | {name: given})
    solution = bv.solve(problem, alpha := 0.3 * bv.alpha_max(problem))
    oracle = Oracle(nodes, **plain | {name: rough}, kinks=[a, b])
    assert solution.objective == pytest.approx(
        oracle.check(solution.control, alpha, SCHEMES[0]).objective, rel=1e-8
    )


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("edges", [(0.3003, 0.30032), (0.25, 0.75), (0.123, 0.777)])
def test_a_weight_that_jumps_is_exact(edges, scheme):
    mesh = bv.interval_mesh(20)
    weighted = bv.EllipticProblem(mesh, bump, control_weight=layer(*edges, 1.0, 0.0))
    confined = bv.EllipticProblem(mesh, bump, control_interval=edges)
    alpha = 1e-3 * bv.alpha_max(confined)
    ours, expected = (bv.solve(problem, alpha, scheme=scheme) for problem in (weighted, confined))
    assert ours.objective == pytest.approx(expected.objective, rel=1e-9)
    assert scheme == SCHEMES[0] or np.isin(ours.control.positions, mesh.geometry.x).all()


@pytest.mark.parametrize("symbolic", [False, True])
@pytest.mark.parametrize("edges", [(0.3003, 0.3003001), (0.137, 0.861)])
@pytest.mark.parametrize(
    "mesh",
    [
        lambda: bv.interval_mesh(10),
        lambda: jittered_square(5),
        lambda: jittered_cube(3),
        lambda: create_unit_square(SELF, 3, 3, CellType.quadrilateral),
    ],
)
def test_the_edges_of_tracking_are_exact_in_any_dimension(mesh, edges, symbolic):
    """With only fluxes and the reaction 1, the state of a constant is that constant."""
    mesh, width = mesh(), edges[1] - edges[0]
    target = ufl.SpatialCoordinate(mesh)[0] if symbolic else lambda x: x[0]
    problem = bv.EllipticProblem(mesh, target, reaction=1.0, boundary=bv.Neumann(), tracking=edges)
    solution = bv.solve(problem, 1.0)
    assert solution.control.offset == pytest.approx(np.mean(edges), rel=1e-8)
    assert solution.misfit == pytest.approx(width**3 / 24, rel=1e-10, abs=1e-17)
