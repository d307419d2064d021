"""The gap is a bound, also where the data see little and where the solves are unfinished."""

import dataclasses
import logging
from itertools import pairwise

import numpy as np
import pytest
from dolfinx.mesh import create_unit_square
from mpi4py import MPI

import dolfinbv as bv
from dolfinbv.optimiser.jumps import band_lu
from dolfinbv.optimiser.jumps.task import JumpTask
from tests.cases import SCHEMES, target_2
from tests.generator import random_case
from tests.wide_generator import wide_case, worst_defeat


def cosine(x):
    return np.cos(np.pi * x[0])


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("bounds", [(None, None), (0, None), (-100, 100)])
@pytest.mark.parametrize("cells", [16, 100, 1024])
def test_an_invisible_constant_stays_put(cells, bounds, scheme):
    """A jump c at 1/2 gives u(1/2) = -k c, with k = (π - 2) / 4π²."""
    data = bv.Observations([0.5], [1.0])
    problem = bv.EllipticProblem(
        bv.interval_mesh(cells), data, control_weight=cosine, control_bounds=bounds
    )
    solution, ratio = bv.solve(problem, 1e-4, scheme=scheme), 1e-4 * 4 * np.pi**2 / (np.pi - 2)
    assert solution.objective == pytest.approx(ratio - ratio**2 / 2, rel=2 / cells**2)
    np.testing.assert_allclose(solution.control.positions, [0.5], atol=1e-6)
    assert np.abs(solution.control.levels).max() < 35 and solution.gap < 1e-8 * solution.objective


def test_data_that_see_nothing_give_the_zero_control():
    problem = bv.EllipticProblem(bv.interval_mesh(16), bv.Observations([0.0, 1.0], [1.0, 2.0]))
    solution = bv.solve(problem, 1e-4)
    assert (solution.control.levels.tolist(), solution.objective, solution.gap) == ([0], 2.5, 0)


def excess_and_gap(problem, alpha, control, response=None):
    task = JumpTask(problem.model, alpha)
    iterate = task.assess(control, response or problem.model.respond(control, None, 0.0))
    return iterate.objective - bv.solve(problem, alpha).objective, iterate.gap


def test_the_gap_allows_for_a_wrong_offset():
    """Only the term `moved` bounds this one: there is no jump, and Φ is within α."""
    problem = bv.EllipticProblem(bv.interval_mesh(50), target_2)
    excess, gap = excess_and_gap(problem, 1.0, bv.StepFunction(0.1))
    assert 0 < excess <= gap * (1 + 1e-12) < 1.01 * excess


@pytest.mark.parametrize("weight", [1.0, lambda x: cosine(x) + 0.02])
def test_the_gap_allows_for_what_removing_the_offset_does_to_phi(weight):
    """These need the term `doubt`: Φ is right at the jump only as long as the offset is wrong."""
    problem = bv.EllipticProblem(
        bv.interval_mesh(50), lambda x: 0.1 * x[0] ** 2, control_weight=weight
    )
    alpha = 0.6 * bv.alpha_max(problem)
    best, rng = bv.solve(problem, alpha).control, np.random.default_rng(0)
    for _ in range(60):
        control = best.with_levels(best.levels * (1 + 0.2 * rng.normal(size=len(best.levels))))
        excess, gap = excess_and_gap(problem, alpha, control)
        assert excess <= gap * (1 + 1e-9)


def test_the_gap_allows_for_an_unfinished_adjoint():
    """The adjoint is that of the optimum, and `error` says how far off that is."""
    problem, x = bv.EllipticProblem(bv.interval_mesh(50), target_2), np.linspace(0, 1, 201)
    best = bv.solve(problem, 1e-5)
    control = best.control.with_levels(1.1 * best.control.levels)
    true = problem.model.respond(control, None, 0.0)
    error = np.abs(true.reduced.jet(x)[0] - best.phi(x)).max()
    stale = dataclasses.replace(true, reduced=best.response.reduced, error=error)
    excess, gap = excess_and_gap(problem, 1e-5, control, stale)
    assert 0 < excess <= gap


@pytest.mark.parametrize("seed", range(30))
def test_no_rival_beats_a_gap_on_the_wide_generator(seed):
    case = wide_case(seed)
    problem, alpha = case.posed()
    solutions = [bv.solve(problem, alpha, scheme=scheme) for scheme in SCHEMES]
    assert worst_defeat(problem, solutions, seed) <= 1, case.label


def test_twenty_points_are_interpolated_at_a_tiny_alpha():
    x = np.linspace(0.02, 0.98, 20)
    problem = bv.EllipticProblem(bv.interval_mesh(400), bv.Observations(x, np.sin(14 * np.pi * x)))
    solution = bv.solve(problem, 1e-10 * bv.alpha_max(problem))
    assert solution.gap < 1e-4 * solution.objective and len(solution.history) < 100


@pytest.mark.parametrize("seed", [13, *range(20, 26)])
def test_fitting_the_levels_never_raises_the_objective(seed):
    case = random_case(seed)
    problem = case.problem()
    history = bv.solve(problem, case.alpha(problem), scheme=SCHEMES[1]).history
    kept = [step for step in history if step.accepted]
    for before, step in pairwise(kept):
        if step.kind in ("insert", "interior point"):
            assert step.objective <= before.objective * (1 + 1e-10)


def test_max_iterations_limits_the_whole_solve_and_every_step_is_logged(caplog):
    problem = bv.EllipticProblem(create_unit_square(MPI.COMM_SELF, 30, 4), target_2)
    with caplog.at_level(logging.DEBUG, "dolfinbv"), pytest.raises(bv.ConvergenceError) as failure:
        bv.solve(problem, 1e-9, scheme=SCHEMES[1], max_iterations=1)
    assert sum(line.startswith(("insert", "interior")) for line in caplog.messages) == 1
    assert caplog.messages == [str(step) for step in failure.value.solution.history]


def test_rejected_steps_stay_in_the_history():
    problem = bv.EllipticProblem(bv.interval_mesh(63), lambda x: np.sin(20 * np.pi * x))
    history = bv.solve(problem, 1e-12).history
    assert not all(step.accepted for step in history) and history[-1].accepted


def test_verbose_shows_the_steps_on_standard_error(cli):
    quiet, loud = (cli("solve", "--example", 2, "--json", *flags) for flags in ((), ("-v",)))
    assert quiet[1:] == (loud[1], "") and loud[2].startswith("start") and "gap" in loud[2]


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(("lower", "upper"), [(4, 6), (1, 0), (7, 3)])
def test_the_band_solver_matches_a_dense_one(monkeypatch, lower, upper, compiled):
    assert band_lu._kernel() is not None
    if not compiled:
        monkeypatch.setattr(band_lu, "_kernel", lambda: None)
    rng, n = np.random.default_rng(0), 12
    matrix, rhs = np.triu(np.tril(rng.normal(size=(n, n)), upper), -lower), rng.normal(size=n)
    band, (i, j) = np.zeros((2 * lower + upper + 1, n + lower + upper), order="F"), matrix.nonzero()
    band[lower + upper + i - j, j] = matrix[i, j]
    solve = band_lu.band_lu(band, lower, upper)
    np.testing.assert_allclose(
        solve(np.pad(rhs, (0, lower + upper))), np.linalg.solve(matrix, rhs), 1e-8
    )
    assert band_lu.band_lu(np.zeros_like(band), lower, upper) is None


@pytest.mark.parametrize("seed", [100_881, 101_229, 101_744, 101_960])
def test_noise_in_the_objective_does_not_cost_a_certificate(seed):
    problem, alpha = wide_case(seed).posed()
    for solution in (bv.solve(problem, alpha), bv.solve(problem, 1.01 * alpha)):
        assert solution.gap <= 1e-7 * solution.objective + 1e-25 * problem.model.scale


@pytest.mark.parametrize("seed", range(1, 6))
def test_no_rival_beats_a_solution_that_started_coarse(seed):
    problem, alpha = wide_case(seed, is_long=True).posed()
    solutions = [bv.solve(problem, alpha, scheme=scheme) for scheme in SCHEMES]
    assert worst_defeat(problem, solutions, seed) <= 1


def test_one_interior_point_suffices_where_a_bound_holds_a_gradient_far_above_alpha():
    case = wide_case(25, is_long=True)
    problem = case.build(**case.arguments, control_bounds=(-23.0, None))
    solution = bv.solve(problem, 5e-12, scheme=SCHEMES[1], max_iterations=1)
    assert solution.gap < 1e-9 * solution.objective and solution.control.levels.min() == -23


def test_a_fit_to_round_off_ends_at_its_first_stall():
    problem, alpha = wide_case(128, is_long=True).posed()
    solution = bv.solve(problem, alpha)
    assert solution.objective < 1e-25 * problem.model.scale
    assert sum(not step.accepted for step in solution.history) <= 1
