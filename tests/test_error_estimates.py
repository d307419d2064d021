"""The estimate of the discretisation error, against closed forms and far finer solutions."""

import json
import pickle

import numpy as np
import pytest
from dolfinx.mesh import create_unit_square
from mpi4py import MPI

import dolfinbv as bv
from dolfinbv.estimating import refine_by_rule
from dolfinbv.resolution import adapting
from dolfinbv.resolution.checking import is_quick
from dolfinbv.solving import with_error
from tests.cases import target_2
from tests.error_generator import fitted_nodes, grid_mesh, in_l_shape, true_errors, truth_of

EXAMPLE = bv.example(1)


def example_errors(solution):
    """Return the errors in Example 1, whose objective is integrated here."""
    x = (np.arange(200_000) + 0.5) / 200_000
    state = EXAMPLE.exact.state(x[None])
    target = solution.problem.kind.goal.target.at(x[None])
    objective = np.mean((state - target) ** 2) / 2 + EXAMPLE.alpha * 4.5
    cells = (x * solution.facts["cells"]).astype(np.int32)
    own = solution.state.eval(np.outer(x, [1, 0, 0]), cells).ravel()
    control = solution.control.distance(EXAMPLE.exact.control)
    return control, np.mean((own - state) ** 2) ** 0.5, abs(solution.objective - objective)


def estimates(solution):
    error = bv.estimate_error(solution)
    return np.array([error.control_l1, error.state_l2, error.objective])


def assert_near(estimated, true):
    assert (np.abs(np.log2(estimated / np.asarray(true))) < 1).all(), (estimated, true)


@pytest.mark.parametrize(
    ("degree", "cells", "scheme"),
    [(1, 15, None), (1, 700, None), (2, 31, None), (3, 15, None), (1, 63, "piecewise_constant")],
)
def test_estimates_in_example_1(degree, cells, scheme):
    solution = bv.solve(bv.example(1, degree=degree).problem(cells), EXAMPLE.alpha, scheme=scheme)
    assert solution.error is None
    assert_near(estimates(solution), example_errors(solution))


def test_an_error_below_the_optimisers_tolerance_is_not_zero():
    solution = bv.solve(bv.example(1, degree=3).problem(1023), EXAMPLE.alpha)
    assert_near(estimates(solution)[0], solution.control.distance(EXAMPLE.exact.control))


def test_example_1_to_eleven_digits_with_few_unknowns(tmp_path):
    solution = bv.solve(EXAMPLE.problem(15), EXAMPLE.alpha, accuracy=1e-11)
    assert solution.control.distance(EXAMPLE.exact.control) < 1e-11
    assert len(solution.state.x.array) <= 200
    assert solution.state.function_space.mesh is solution.problem.mesh
    assert solution.error.relative <= 1e-11 and solution.warnings == ()
    assert "15 cells of degree 1 were refined to" in str(solution)
    record = json.loads((solution.save(tmp_path) / "result.json").read_text())
    assert record["refinement"]["from"] == {"cells": 15, "degree": 1} and record["degree"] == 3
    assert record["error_estimate"]["control_l1"] == solution.error.control_l1
    assert pickle.loads(pickle.dumps(solution)).error == solution.error


def test_a_layer_far_thinner_than_a_cell_is_a_warning():
    """Without the layers at the ends, the objective would be only α times the variation."""

    def target(x):
        return np.sin(np.pi * x[0]) ** 2 + 0.3

    solution = with_error(bv.solve(bv.EllipticProblem(bv.interval_mesh(50), target, 1e-6, 1), 1e-4))
    assert solution.objective == pytest.approx(7.15e-4, rel=1e-2)
    assert_near(solution.error.objective, solution.objective - 2.4e-4)
    assert len(solution.warnings) == 1 and "not resolved" in solution.warnings[0]
    assert solution.warnings[0] in str(solution.error)


def test_an_interface_just_beside_a_node_is_seen():
    """Halving the cells would leave its error as it is."""
    place = 0.5 + 1e-4

    def solved(nodes, degree):
        mesh = bv.interval_mesh(nodes)
        diffusion = lambda x: np.where(x[0] < place, 0.01, 1.0)  # noqa: E731
        return bv.solve(bv.EllipticProblem(mesh, target_2, diffusion, degree=degree), 1e-6)

    solution = solved(200, 3)
    truth = truth_of(solved(fitted_nodes(600, [place]), 3))
    assert_near(estimates(solution), true_errors(solution, truth)[0])


def plate(nodes, degree, **options):
    mesh = grid_mesh(nodes, nodes, in_l_shape, crossed="control_axis" in options)
    return bv.EllipticProblem(mesh, lambda x: np.sin(5 * x[0]) + x[1], degree=degree, **options)


def test_a_corner_is_estimated_and_refined():
    truth = truth_of(bv.solve(plate(fitted_nodes(12, [], [0.5], depth=6), 3), 1e-5))
    problem = plate(np.linspace(0, 1, 9), 1)
    solution = bv.solve(problem, 1e-5)
    assert_near(estimates(solution), true_errors(solution, truth)[0])
    refined = bv.solve(problem, 1e-5, accuracy=3e-3)
    assert true_errors(refined, truth)[1].max() < 6e-3
    cells = refined.problem.space.cells
    at_corner = np.all([cells.corners(axis) == 0.5 for axis in range(2)], axis=0).any(axis=0)
    assert cells.jacobians[at_corner].max() < cells.jacobians.max() and cells.count < 4 * 96


def test_regions_are_estimated_but_for_their_perimeter():
    solution, finer = (
        bv.solve(plate(np.linspace(0, 1, n + 1), degree, control_axis="all"), 1e-4)
        for n, degree in ((4, 1), (30, 2))
    )
    assert_near(estimates(solution), true_errors(solution, truth_of(finer))[0])
    assert any("do not converge" in text for text in bv.estimate_error(solution).warnings)


def test_the_edges_of_crossed_squares_do_not_hold_a_region():
    """Its outline belongs near y = 0.3, which is on no line of the coarse mesh."""

    def problem(count):
        mesh = grid_mesh(*2 * [np.linspace(0, 1, count + 1)], crossed=True)
        options = {"boundary": bv.Neumann(0.0), "control_axis": "all", "degree": 2}
        return bv.EllipticProblem(mesh, lambda x: np.tanh(8 * (x[1] - 0.3)), 0.01, 1.0, **options)

    truth = truth_of(bv.solve(problem(32), 0.1))
    solution = bv.solve(problem(4), 0.1)
    assert_near(estimates(solution), true_errors(solution, truth)[0])
    assert true_errors(bv.solve(problem(4), 0.1, accuracy=0.05), truth)[1].max() < 0.1


def wall(cells, degree, steps):
    return bv.ParabolicProblem(
        bv.interval_mesh(cells),
        lambda x, t: np.sin(np.pi * x[0]) * (t > 0.3) * (t - 0.3),
        times=np.linspace(0, 1, steps + 1),
        degree=degree,
    )


@pytest.mark.parametrize(("cells", "degree", "steps"), [(5, 1, 200), (16, 2, 12)])
def test_schedules_are_refined_where_their_error_is(cells, degree, steps):
    truth = truth_of(bv.solve(wall(16, 3, 600), 3e-3))
    problem = wall(cells, degree, steps)
    solution = bv.solve(problem, 3e-3)
    assert_near(estimates(solution), true_errors(solution, truth)[0])
    refined = bv.solve(problem, 3e-3, accuracy=3e-3)
    assert true_errors(refined, truth)[1].max() < 6e-3
    # Neither is refined further than a few hundred steps that are mostly overhead.
    assert 48 <= refined.facts["steps"] <= 400
    assert refined.facts["cells"] * refined.facts["degree"] <= 200


def test_steps_crowd_at_a_short_pulse_within_three_rounds(caplog):
    """After a flux of 1 / width sets in, the face's temperature rises as 2 √(t / π) / width."""
    start, width = 0.4, 1e-3
    flash = bv.Neumann(lambda x, t: (start < t) * (t < start + width) / width, on="left")
    data = bv.Observations([0.5, 0.5], [0.2, 0.3], times=[0.1, 0.3])
    times = np.linspace(0, 1, 33)
    control = bv.Control(
        "neumann", on="right", interval=(0.0, 0.01), constant=True, bounds=(0, 1e-9)
    )
    problem = bv.ParabolicProblem(
        bv.interval_mesh(16), data, times=times, controls=control, boundary=flash
    )
    with caplog.at_level("INFO", "dolfinbv"):
        solution = bv.solve(problem, 1.0, accuracy=2e-3)
    assert sum("time steps: error" in text for text in caplog.messages) <= 3
    assert solution.facts["steps"] < 500
    peak = solution.state_at(start + width).x.array.max()
    assert peak == pytest.approx(2 / np.sqrt(np.pi * width), rel=0.03)


def test_the_stairs_of_a_smooth_control_get_no_nodes():
    problem = bv.EllipticProblem(bv.interval_mesh(20), lambda x: 1 + np.sin(5 * x[0]), reaction=1e6)
    solution = bv.solve(problem, 0.1 * bv.alpha_max(problem), accuracy=1e-2)
    assert len(solution.control.positions) > solution.facts["cells"] and solution.warnings == ()


def test_a_jump_where_the_control_has_no_effect_is_not_unique():
    def weight(x):
        return np.abs(x[0] - 0.5) > 0.1

    def warnings(**options):
        problem = bv.EllipticProblem(
            bv.interval_mesh(200), lambda x: np.sin(2 * np.pi * x[0]), **options
        )
        return bv.estimate_error(bv.solve(problem, 0.9 * bv.alpha_max(problem))).warnings

    assert any("not unique" in text for text in warnings(control_weight=weight))
    assert not any("not unique" in text for text in warnings())


def test_at_the_limit_of_size_the_best_comes_with_a_warning(monkeypatch):
    monkeypatch.setitem(adapting.MOST_UNKNOWNS, 2, 6000)
    problem = plate(np.linspace(0, 1, 9), 1)
    with pytest.warns(UserWarning, match="1e-09 was not reached.*limit of size"):
        solution = bv.solve(problem, 1e-5, accuracy=1e-9)
    assert "limit of size" in solution.warnings[0] and not solution.facts["refinement"]["reached"]
    assert 1e-9 < solution.error.relative < bv.estimate_error(bv.solve(problem, 1e-5)).relative / 4


def test_an_accuracy_below_round_off_ends():
    with pytest.warns(UserWarning, match="no longer lowers"):
        solution = bv.solve(bv.example(2).problem(15), 1e-5, accuracy=1e-18)
    assert solution.error.relative < 1e-11


def test_steps_that_follow_a_smooth_control_do_not_pass_for_exact():
    """In the middle the state meets the target, so the best control is that plus 2e-3."""
    mesh, target = bv.interval_mesh(200), lambda x: 2 * x[0] - x[0] ** 2
    problem = bv.EllipticProblem(mesh, target, 1e-3, 1.0, boundary=bv.Neumann(), degree=3)
    with pytest.warns(UserWarning, match="smooth in parts"):
        solution = bv.solve(problem, 1e-3, accuracy=1e-5)
    x = np.linspace(0.3, 0.6, 3001)
    in_the_middle = 0.3 * np.abs(solution.control(x) - target([x]) - 2e-3).mean()
    assert 1e-5 < in_the_middle < solution.error.control_l1 < 10 * in_the_middle


def test_a_control_that_is_truly_zero_is_not_all_error():
    mesh = bv.interval_mesh(40)
    problem = bv.EllipticProblem(
        mesh, lambda x: np.sin(np.pi * x[0]), source=lambda x: np.pi**2 * np.sin(np.pi * x[0])
    )
    solution = bv.solve(problem, 1e-3, accuracy=1e-3)
    assert solution.warnings == () and abs(solution.control.offset) < 1e-6


@pytest.mark.parametrize("accuracy", [0, -1e-3, 1, np.nan, "fine"])
def test_bad_accuracies_are_refused(accuracy):
    with pytest.raises((TypeError, ValueError), match="accuracy"):
        bv.solve(EXAMPLE.problem(15), 1e-5, accuracy=accuracy)


def test_sizes_tell_whether_an_estimate_is_quick():
    mesh = create_unit_square(MPI.COMM_SELF, 8, 8)
    solution = bv.solve(bv.EllipticProblem(mesh, lambda x: x[0]), 1e-3)
    assert is_quick(solution)
    vars(solution.problem.space.cells)["count"] = 2 * 1000**2
    assert not is_quick(solution)


def test_choosing_alpha_twice_tells_of_one_refinement():
    x = np.linspace(0.05, 0.95, 40)
    values = x * (1 - x) / 2 + np.random.default_rng(0).normal(0, 1e-4, 40)
    problem = bv.EllipticProblem(bv.interval_mesh(4), bv.Observations(x, values, 1e-4))
    solution = refine_by_rule(problem, 1e-3)
    assert solution.facts["refinement"]["from"] == {"cells": 4, "degree": 1}
    (note,) = (text for text in solution.notes if "accuracy" in text)
    assert f"4 cells of degree 1 were refined to {solution.facts['cells']} cells" in note


def test_a_long_record_with_a_crowd_of_jumps_is_not_quick():
    t = np.arange(1.0, 3001.0)
    problem = bv.ParabolicProblem(
        bv.interval_mesh(4),
        bv.Observations(np.full(len(t), 0.5), np.sin(t / 5), times=t),
        times=np.append(0, t),
    )
    crowded, constant = (bv.solve(problem, own, scheme="piecewise_constant") for own in (1e-3, 1e3))
    assert is_quick(constant) and not is_quick(crowded)
