"""Many jumps, degenerate cases, scaling, and random problems."""

import numpy as np
import pytest

import dolfinbv as bv
from tests.cases import ALPHA, MANY_JUMPS, SCHEMES, fast_wave, target_2
from tests.general_solver import solve_on_grid
from tests.generator import random_case
from tests.oracle import Oracle


@pytest.mark.parametrize(("target", "alpha", "objective"), MANY_JUMPS)
def test_many_jumps(target, alpha, objective):
    problem = bv.EllipticProblem(bv.interval_mesh(16_383), target)
    oracle = Oracle(np.linspace(0, 1, 16_384), target)
    free, grid = (bv.solve(problem, alpha, scheme=scheme) for scheme in SCHEMES)
    assert grid.objective == pytest.approx(objective, rel=1e-7, abs=0)
    assert free.objective <= grid.objective * (1 + 1e-12)
    for solution in (free, grid):
        assert oracle.check(solution.control, alpha, solution.scheme).gap < 1e-6 * objective


def test_a_jump_in_every_other_cell_of_a_fine_grid():
    """The banded solves keep few digits here, so each must be given only what is left to do."""
    nodes = np.linspace(0, 1, 131_072)
    problem = bv.EllipticProblem(bv.interval_mesh(nodes), target_2)
    solution = bv.solve(problem, 1e-9, scheme=SCHEMES[1])
    assert solution.status == "optimal" and len(solution.control.positions) > 60_000
    assert Oracle(nodes, target_2).check(solution.control, 1e-9, SCHEMES[1]).violation < 5e-9


@pytest.mark.parametrize("seed", range(40))
def test_random_problems(seed):
    case = random_case(seed)
    problem, oracle = case.problem(), case.oracle()
    alpha = case.alpha(problem)
    for scheme in SCHEMES:
        solution = bv.solve(problem, alpha, scheme=scheme)
        verdict = oracle.check(solution.control, alpha, scheme)
        assert verdict.gap <= 1e-6 * verdict.objective, case.label
        assert solution.gap <= 1e-6 * solution.objective and solution.control.heights.all()
    if seed < 15:
        assert verdict.objective <= (1 + 1e-9) * oracle.objective_of(
            solve_on_grid(oracle, alpha)[1], alpha
        )


@pytest.mark.parametrize("scheme", SCHEMES)
class TestDegenerate:
    def test_zero_target(self, scheme):
        problem = bv.EllipticProblem(bv.interval_mesh(50), 0.0)
        solution = bv.solve(problem, ALPHA, scheme=scheme)
        assert (solution.control.levels.tolist(), solution.objective, solution.gap) == ([0], 0, 0)
        assert bv.alpha_max(problem, scheme=scheme) == 0

    @pytest.mark.parametrize("alpha", [1e-20, 1e-9, 1e3])
    def test_a_constant_reaches_the_target(self, scheme, alpha):
        mesh = bv.interval_mesh(101)
        target = bv.EllipticProblem(mesh, 0.0).state(bv.StepFunction(3.0))
        solution = bv.solve(bv.EllipticProblem(mesh, target), alpha, scheme=scheme)
        np.testing.assert_allclose(solution.control.levels, [3.0], rtol=1e-13)

    @pytest.mark.parametrize("position", [0.5, 0.01, 0.99])
    def test_a_step_on_a_node_reaches_the_target(self, scheme, position):
        mesh, step = bv.interval_mesh(100), bv.StepFunction(1, [position], [2])
        nodes, state = np.linspace(0, 1, 101), bv.EllipticProblem(mesh, 0.0).state(step)
        problem = bv.EllipticProblem(mesh, state)
        alpha = 1e-5 * bv.alpha_max(problem)
        solution = bv.solve(problem, alpha, scheme=scheme)
        assert solution.objective <= alpha * step.variation
        oracle = Oracle(nodes, lambda x: np.interp(x[0], nodes, state.x.array))
        assert oracle.check(solution.control, alpha, scheme).gap < 1e-6 * solution.objective
        # The penalty pushes a jump next to the boundary inwards, and small ones make up for it.
        assert len(solution.control.positions) == 1 or position != 0.5

    def test_alpha_max_is_where_the_last_jump_vanishes(self, scheme):
        problem = bv.example(1).problem(31)
        largest = bv.alpha_max(problem, scheme=scheme)
        controls = [bv.solve(problem, f * largest, scheme=scheme).control for f in (1e9, 1, 0.9999)]
        assert [len(control.positions) for control in controls] == [0, 0, 1]
        assert controls[0].offset == pytest.approx(controls[1].offset, rel=1e-12)

    def test_two_cells(self, scheme):
        """The state is a multiple of one hat, whose height is 3 ∫ x hat = 3/4 and q / 8."""
        solution = bv.solve(
            bv.EllipticProblem(bv.interval_mesh(2), lambda x: x), 1e-9, scheme=scheme
        )
        np.testing.assert_allclose(solution.control.levels, [6.0], rtol=1e-13)

    def test_a_contrast_of_a_million_on_a_fine_mesh(self, scheme):
        """The stiff middle floats, so one direct solve has hardly a correct digit."""
        nodes, data = (
            np.linspace(0, 1, 200_001),
            (target_2, lambda x: np.where(abs(x[0] - 0.5) < 0.2, 1e6, 1)),
        )
        solution = bv.solve(bv.EllipticProblem(bv.interval_mesh(nodes), *data), 1e-6, scheme=scheme)
        assert Oracle(nodes, *data).check(solution.control, 1e-6, scheme).violation < 1e-8

    def test_the_round_off_floor_is_reported(self, scheme):
        nodes = np.linspace(0, 1, 1024)
        solution = bv.solve(
            bv.EllipticProblem(bv.interval_mesh(nodes), fast_wave), 1e-10, scheme=scheme
        )
        assert solution.status == "round-off" and solution.violation > 1e-9
        assert (
            Oracle(nodes, fast_wave).check(solution.control, 1e-10, scheme).gap
            < 1e-5 * solution.objective
        )

    def test_alpha_far_below_round_off_is_not_certified(self, scheme):
        problem = bv.EllipticProblem(bv.interval_mesh(63), lambda x: 1 + fast_wave(x))
        with pytest.raises(bv.ConvergenceError, match="raise alpha") as failure:
            bv.solve(problem, 1e-25, scheme=scheme)
        assert failure.value.solution.gap > 1e-6 * failure.value.solution.objective


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("size", "a", "length"),
    [(1e8, 1, 1), (1e-8, 1, 1), (1, 1e6, 1), (1, 1e-6, 1), (1, 1, 1e4), (1, 1, 1e-4)],
)
def test_scaling_changes_no_position(scheme, size, a, length):
    mesh = bv.interval_mesh(511, (0, length))
    scaled = bv.EllipticProblem(mesh, lambda x: size * target_2(x / length), a)
    for alpha in (1e-5, 3e-7):
        ours = bv.solve(scaled, alpha * size * length**3 / a, scheme=scheme).control
        plain = bv.solve(bv.example(2).problem(511), alpha, scheme=scheme).control
        np.testing.assert_allclose(ours.positions / length, plain.positions, atol=1e-9)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("cells", [255, 40_000])
def test_a_path_equals_cold_solves_in_the_order_given(scheme, cells):
    problem = bv.example(2).problem(cells)
    alphas = np.random.default_rng(1).permutation(np.geomspace(5e-5, 8e-7, 9))
    path = bv.solve_path(problem, alphas, scheme=scheme)
    assert path.alphas.tolist() == alphas.tolist()
    for warm in path:
        cold = bv.solve(problem, warm.alpha, scheme=scheme)
        assert warm.objective == pytest.approx(cold.objective, rel=1e-10, abs=0)
        assert scheme != "variational" or len(warm.control.positions) == len(cold.control.positions)


def test_the_gap_bounds_the_error_of_every_iterate():
    for options in ({}, {"control_bounds": (-0.2, 1.2)}):
        problem = bv.EllipticProblem(bv.interval_mesh(300), target_2, **options)
        solution = bv.solve(problem, 3e-7, initial=bv.StepFunction(1, [0.1], [-1]))
        assert len(solution.history) > 5
        for step in solution.history:
            assert step.objective - solution.objective <= step.gap + 1e-13 * solution.objective
