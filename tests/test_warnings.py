"""The checks of a solution against its readings, on synthetic data from closed forms."""

import json
import pickle

from mpi4py import MPI  # isort: skip
import numpy as np
import pytest
from dolfinx.mesh import create_unit_square
from scipy.special import erfc

import dolfinbv as bv
from dolfinbv.diagnostics.correlation import chain, neighbour_correlation
from tests.processes import run

SIGMA = 1e-3
X = np.random.default_rng(0).permutation(np.linspace(0.01, 0.99, 80))
T = np.linspace(0, 1, 101)


def noise(count):
    return np.random.default_rng(1).normal(0, SIGMA, count)


def wave(x):
    return 0.1 * np.sin(np.pi * x)


def layers(values, sigma=SIGMA, **options):
    return bv.EllipticProblem(bv.interval_mesh(100), bv.Observations(X, values, sigma), **options)


def heated(values, t=T, x=0.5, sigma=SIGMA, **options):
    """An insulated rod with an even source: its state is the integral of the control."""
    data = bv.Observations(np.full(len(t), x), values + noise(len(t)), sigma, times=t)
    return bv.ParabolicProblem(
        bv.interval_mesh(20), data, times=T, boundary=bv.Neumann(0), **options
    )


def plate(extra, comm=MPI.COMM_SELF):
    points = np.random.default_rng(2).uniform(size=(150, 2))
    values = 1 + extra(points.T) + noise(len(points))
    return bv.EllipticProblem(
        create_unit_square(comm, 6, 6),
        bv.Observations(points, values, SIGMA),
        reaction=1.0,
        boundary=bv.Neumann(0),
        control_axis="all",
    )


def only_warning(problem, alpha):
    (text,) = bv.solve(problem, alpha).warnings
    return text


def test_residuals_are_in_the_order_of_the_data_and_are_stored(tmp_path):
    errors = noise(len(X))
    solution = bv.solve(layers(X * (1 - X) / 2 + errors), 1e4)
    shape = X * (1 - X)
    expected = errors - shape * (shape @ errors) / (shape @ shape)
    assert solution.residuals == pytest.approx(expected, abs=2e-5) and not solution.warnings
    assert np.array_equal(pickle.loads(pickle.dumps(solution)).residuals, solution.residuals)
    record = json.loads((solution.save(tmp_path / "out") / "result.json").read_text())["residuals"]
    assert record["chi2_per_reading"] == pytest.approx(2 * solution.misfit / len(X))
    assert record["residual_rms"] == pytest.approx(expected.std(), rel=0.02)
    assert "beside a spread of" in str(solution) and "chi2 / N" in str(solution)
    assert bv.solve(bv.EllipticProblem(bv.interval_mesh(10), 1.0), 1.0).residuals is None


def test_the_residuals_of_each_schedule_on_a_path_are_its_own():
    for solution in bv.solve_path(heated(np.minimum(T, 0.5)), [1e2, 1e5, 1e7]):
        fitted = [solution.control.integral(0, t) if t else 0.0 for t in T]
        expected = solution.problem.observations.values - fitted
        assert solution.residuals == pytest.approx(expected, abs=3e-3)


@pytest.mark.parametrize("sigma", [SIGMA, None])
def test_too_large_an_alpha_is_told_from_a_wrong_model(sigma):
    unit = 1 if sigma else SIGMA**2
    problem = layers(wave(X) + noise(len(X)), sigma)
    assert not bv.solve(problem, 30 * unit).warnings
    text = only_warning(problem, 1e4 * unit)
    assert "far more than the noise" in text and "alpha is probably too large" in text
    bounded = layers(wave(2 * X) + noise(len(X)), sigma, control_bounds=(0, 1))
    assert "the model lacks something" in only_warning(bounded, 30 * unit)


def test_rough_residuals_blame_sigma():
    assert "sigma is probably too small" in only_warning(layers(wave(X) + 4 * noise(len(X))), 100)


def test_rough_residuals_do_not_blame_a_sigma_that_the_readings_confirm():
    """Each place is read twice, and the state zigzags between the places."""
    x = np.repeat(np.linspace(0.01, 0.99, 80), 2)
    zigzag = np.repeat(4 * SIGMA * (-1.0) ** np.arange(80), 2)
    data = bv.Observations(x, wave(x) + zigzag + noise(len(x)), SIGMA)
    text = only_warning(bv.EllipticProblem(bv.interval_mesh(100), data), 100)
    assert "far more than the noise" in text and "too small" not in text


def test_too_small_a_sigma_is_found_even_if_the_fit_follows_the_noise():
    solution = bv.solve(layers(wave(X) + 4 * noise(len(X))), 1e-4)
    assert 2 * solution.misfit < len(X) and "sigma is probably too small" in solution.warnings[0]


def test_correlation_is_found_in_time_and_in_the_plane():
    assert not bv.solve(plate(lambda x: 0), 1e6).warnings
    assert "correlated" in only_warning(plate(lambda x: 2 * SIGMA * np.sin(9 * x[0])), 1e6)
    assert "correlated" in only_warning(heated(T + 2 * SIGMA * np.sin(40 * T)), 1e7)


def test_the_test_of_correlation_has_its_level():
    rng = np.random.default_rng(3)
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, 40), 6))[0].T
    draws = rng.normal(size=(2000, 40))
    rests = draws - draws @ basis.T @ basis
    alarms = [neighbour_correlation(rest, chain(40), 0.1, basis) > 0 for rest in rests]
    assert np.mean(alarms) == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize("alpha", [1e-3, 100])
def test_a_wild_reading_is_named_whether_or_not_the_fit_bends_to_it(alpha):
    values = wave(X) + noise(len(X))
    wild = np.abs(X - 0.4).argmin()
    values[wild] += 50 * SIGMA
    assert f"at x = {X[wild]:.6g} may decide" in bv.solve(layers(values), alpha).warnings[0]


def test_a_wrong_initial_state_is_named_and_nothing_else():
    assert "the initial state contradicts" in only_warning(heated(20 + T), 1e4)
    assert not bv.solve(heated(20 + T, initial=20.0), 1e4).warnings


def test_the_error_of_the_first_step_is_blamed_on_neither_the_start_nor_a_reading():
    """A half space whose surface is at 1 from the start on, read twice in each step."""
    t = np.linspace(0, 1, 201)[1:]
    values = erfc(0.05 / np.sqrt(0.4 * t)) + 3 * noise(len(t))

    def warnings(offset):
        data = bv.Observations(np.full(len(t), 0.05), values + offset, 3 * SIGMA, times=t)
        controls = [bv.Control("dirichlet", on="left", bounds=(0, 1))]
        options = {"times": T, "diffusion": 0.1, "controls": controls}
        problem = bv.ParabolicProblem(bv.interval_mesh(100), data, **options)
        return " ".join(bv.solve(problem, 1e4).warnings)

    text = warnings(0)
    assert "initial state" not in text and "may decide" not in text
    assert "initial state" in warnings(20 * np.exp(-50 * t))


def test_the_end_after_the_last_reading_is_named():
    text = only_warning(heated(T[:61], T[:61]), 1e4)
    assert "barely determine" in text and "after t = 0.65" in text


def test_constants_that_the_sensor_cannot_tell_are_named():
    far = [bv.Control("neumann", on="right", constant=True, name="back")]
    options = {"x": 0.0, "controls": [bv.Control("source"), *far]}
    text = only_warning(heated(T, diffusion=0.02, **options), 1e4)
    assert 'barely determine the level of "back"' in text
    assert not bv.solve(heated(T, diffusion=1.0, **options), 1e4).warnings
    twins = [bv.Control("neumann", on=side, constant=True) for side in ("left", "right")]
    assert "do not determine" in bv.solve(heated(0 * T, controls=twins), 1.0).warnings[0]


def test_the_figure_shows_warnings_as_plain_text_below_all_else(tmp_path):
    problem = heated(20 + T)
    problem.warnings = ("costs $1 or $\\nosuch{ " * 12,)
    figure = bv.solve(problem, 1e4).plot(tmp_path / "figure.png")
    (label,) = (text for text in figure.texts if text.get_text().startswith("Warning"))
    assert "nosuch" in label.get_text() and "initial state" in label.get_text()
    figure.draw_without_rendering()
    box = label.get_window_extent()
    assert box.y0 >= 0 and box.x1 <= figure.bbox.x1
    assert box.y1 <= min(panel.get_tightbbox().y0 for panel in figure.axes)


def drifting_plate(comm):
    solution = bv.solve(plate(lambda x: 0.01 * np.sin(9 * x[0]), comm), 1.0)
    return solution.warnings, solution.residuals.round(7).tolist()


def test_two_ranks_agree_with_one():
    program = (
        "from tests.test_warnings import *; c = MPI.COMM_WORLD; "
        "found = c.gather(drifting_plate(c)); c.rank or print(json.dumps(found))"
    )
    texts, residuals = drifting_plate(MPI.COMM_SELF)
    for own_texts, own in json.loads(run("-c", program, ranks=2)[0]):
        assert tuple(own_texts) == texts and own == pytest.approx(residuals, abs=1e-6)


@pytest.mark.parametrize(
    ("trend", "words"), [(0, "explains little"), (30, "about every 4.04 readings")]
)
def test_a_cycle_too_fast_for_the_readings_does_not_pass_for_noise(trend, words):
    values = trend * T + np.sin(50 * np.pi * T)
    problem = heated(values, sigma=None, controls=bv.Control("source"))
    assert words in " ".join(bv.solve(problem, 1.0).warnings)
    quiet = heated(30 * T, sigma=None, controls=bv.Control("source"))
    assert not bv.solve(quiet, 1.0).warnings


def test_a_run_of_error_codes_is_named_even_where_the_fit_follows_it():
    values = 5 * T + noise(len(T))
    values[50:54] = 85
    data = bv.Observations(np.full(len(T), 0.5), values, SIGMA, times=T)
    problem = bv.ParabolicProblem(
        bv.interval_mesh(4), data, times=T, boundary=bv.Neumann(0), controls=bv.Control("source")
    )
    solution = bv.solve(problem, 1e-4, scheme="piecewise_constant")
    assert any(text.startswith("the reading 85 at") for text in solution.warnings)


def test_many_wrong_readings_are_named_even_where_the_fit_follows_them():
    values = wave(X) + noise(len(X))
    values[np.argsort(X)[[10, 25, 40, 60]]] = -999
    problem = layers(values)
    warnings = bv.solve(problem, 1e-8 * bv.alpha_max(problem), scheme="piecewise_constant").warnings
    assert any(text.startswith("the readings -999 at") for text in warnings)


def test_a_wrong_start_is_named_even_where_the_controls_make_up_for_it():
    def warnings(initial):
        problem = heated(20 + T[2:], T[2:], controls=bv.Control("source"), initial=initial)
        return " ".join(bv.solve(problem, 1.0).warnings)

    assert "initial state contradicts" in warnings(0.0) and not warnings(20.0)


@pytest.mark.parametrize("alpha", [1.0, 1e3])
def test_a_fit_that_cannot_reach_the_readings_blames_neither_them_nor_the_noise(alpha):
    """The readings are in kelvins, and the ends are left at 0."""
    x = np.linspace(0.1, 0.9, 15)
    values = 293 + x * (1 - x) / 2 + np.random.default_rng(0).normal(0, SIGMA, 15)
    text = only_warning(
        bv.EllipticProblem(bv.interval_mesh(100), bv.Observations(x, values)), alpha
    )
    assert "explains nothing" in text and "boundary values" in text


def test_readings_without_noise_do_not_drift():
    data = bv.Observations(np.full(20, 0.5), T[5::5], 0.01, times=T[5::5])
    problem = bv.ParabolicProblem(
        bv.interval_mesh(40), data, times=T, source=lambda x, t: 1.0, boundary=bv.Neumann(0.0)
    )
    assert not bv.solve(problem, 1.0).warnings
    assert not bv.solve(layers(X * (1 - X) / 2, 0.01), 1.0).warnings


def test_one_step_of_the_rounding_does_not_contradict_the_start():
    values = np.round(16.66 + 20 * (T - 0.5).clip(0), 1)

    def warnings(initial):
        data = bv.Observations(np.full(len(T), 0.5), values, times=T)
        options = {"times": T, "boundary": bv.Neumann(0), "initial": initial}
        problem = bv.ParabolicProblem(bv.interval_mesh(20), data, **options)
        return " ".join(bv.solve(problem, 1e-3).warnings)

    assert "initial state" not in warnings(16.6) and "initial state" in warnings(15.0)
