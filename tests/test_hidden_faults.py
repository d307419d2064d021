"""Faults that a fit absorbs, and sound readings that look like faults. All data are synthetic."""

from mpi4py import MPI  # isort: skip
import numpy as np
import pytest
from dolfinx.mesh import create_unit_square
from scipy.signal import lfilter

import dolfinbv as bv
from dolfinbv.diagnostics import readings
from dolfinbv.diagnostics.outliers import Outliers
from dolfinbv.diagnostics.readings import Readings
from dolfinbv.diagnostics.residuals import Residuals
from dolfinbv.optimiser.noise import scatter_of
from dolfinbv.optimiser.spectrum import Spectrum
from tests.histories import HISTORIES
from tests.test_warnings import SIGMA, T, X, heated, layers, noise, plate, wave

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
GRID = "piecewise_constant"


def told(problem, alpha, **options):
    return " ".join(bv.solve(problem, alpha, **options).warnings)


def sparse_plate(errors):
    """A smooth state on a lattice with fewer points than the mesh has cells."""
    side = (np.arange(9) + 0.5) / 9
    points = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
    values = 0.2 * np.sin(np.pi * points).prod(axis=1) + errors
    mesh = create_unit_square(MPI.COMM_SELF, 14, 14)
    return bv.EllipticProblem(mesh, bv.Observations(points, values, SIGMA), control_axis="all")


def test_a_wild_reading_in_the_plane_is_named_though_the_fit_passes_through_it():
    solution = bv.solve(sparse_plate(noise(81) + 30 * SIGMA * (np.arange(81) == 31)), 0.01)
    assert np.abs(solution.residuals).max() < SIGMA
    assert "at (0.5, 0.388889) may decide" in solution.warnings[0]
    assert "may decide" not in told(sparse_plate(noise(81)), 0.01)


def test_a_wild_reading_on_a_slope_is_named_though_it_is_no_peak():
    values = 5 * T + 30 * SIGMA * (np.arange(len(T)) == 40)
    assert "t = 0.4 may decide" in told(heated(values, controls=bv.Control("source")), 1.0)


def test_the_error_of_a_prediction_from_neighbours_is_calibrated():
    rng = np.random.default_rng(0)
    scores = []
    for _ in range(60):
        x = np.append(0.5, rng.uniform(size=24))
        values = 100 * np.sin(5 * x) + rng.normal(size=25) + 30 * np.eye(25)[0]
        odd, departure, error = Spectrum.of(x[:, None], values, np.ones(25)).oddest(5)
        assert odd == 0
        scores.append((departure - 30) / error)
    assert 0.7 < np.std(scores) < 1.4 and abs(np.mean(scores)) < 0.4


def outlier_warning(values, residuals):
    t = np.arange(len(values))
    own = Readings(bv.Observations(0 * t, values, times=t))
    return Outliers(own).warning(Residuals(own, residuals), False) or ""


def test_a_reading_that_its_neighbours_confirm_is_not_called_wrong():
    values = np.sin(T) + noise(len(T))
    text = outlier_warning(values, noise(len(T)) + 30 * SIGMA * (np.arange(len(T)) == 50))
    assert text.startswith("the fit cannot follow the reading") and "wrong" not in text


def test_the_events_and_the_rounding_of_a_long_record_are_not_wrong_readings():
    rng = np.random.default_rng(0)
    weather = 0.1 * rng.laplace(size=5000)
    values = lfilter([1], [1, -1.6, 0.64], weather).round(1)
    values[:1500] = 0.1 * (np.arange(1500) % 400 == 200)  # Frozen ground.
    assert not outlier_warning(values, weather)
    values[3000] += 5
    assert "t = 3000 may decide" in outlier_warning(values, weather)


def test_too_small_a_sigma_is_found_among_few_readings_in_the_plane():
    problem = sparse_plate(3 * noise(81))
    assert "sigma is probably too small" in told(problem, 0.01)
    assert scatter_of(problem.observations).variance == pytest.approx(9, rel=0.4)
    assert scatter_of(problem.observations).least > 1.5  # So the search for α blames sigma too.


def test_a_fast_cycle_is_not_taken_for_too_small_a_sigma():
    values = wave(X) + 5 * SIGMA * np.sin(200 * X) + noise(len(X))
    assert "too small" not in told(layers(values), 1e-3, scheme=GRID)


@pytest.mark.parametrize("sigma", [SIGMA, None])
def test_drift_is_named_though_the_fit_takes_it_for_jumps(sigma):
    x = np.linspace(0.01, 0.99, 150)
    drift = lfilter([0.6], [1, -0.8], noise(len(x)))
    for errors, is_named in ((drift, True), (noise(len(x)), False)):
        data = bv.Observations(x, wave(x) + errors, sigma)
        problem = bv.EllipticProblem(bv.interval_mesh(100), data)
        text = told(problem, 0.003 * (1 if sigma else SIGMA**2), scheme=GRID)
        assert ("the noise drifts" in text) == is_named


def test_drift_in_the_plane_is_named_by_how_little_neighbours_differ():
    def waves(x):
        return 1.3 * SIGMA * np.sin(9 * x[0]) - 0.8 * noise(150)

    assert "so the noise drifts" in told(plate(waves), 1e6)


def test_a_start_that_is_wrong_by_little_of_the_range_is_named():
    def warnings(offset):
        problem = heated(offset + 0.1 * T[1:], T[1:], controls=bv.Control("source"))
        return told(problem, 1.0, scheme=GRID)

    assert "initial state contradicts" in (text := warnings(30 * SIGMA)) and "a burst" in text
    assert "initial state" not in warnings(0)


def test_a_wrong_start_is_named_where_the_first_step_could_excuse_the_miss():
    t = T[1:] - 0.005
    problem = heated(30 * SIGMA + 0.1 * t, t, controls=bv.Control("source"))
    assert "the next readings differ by only" in told(problem, 100.0, scheme=GRID)


def test_a_wrong_boundary_value_is_named_though_the_control_makes_up_for_it():
    values = wave(X) + noise(len(X))
    assert "next to x = 1, far outside" in told(layers(values + 30 * SIGMA * X), 0.1)
    assert not told(layers(values), 0.1)


def test_beds_of_other_conductivity_leave_correlated_residuals():
    problem = HISTORIES["borehole, constant, random walk"].problem(1)
    assert "correlated" in told(problem, bv.choose_alpha(problem, scheme=GRID), scheme=GRID)


@pytest.mark.parametrize("dimension", [2, 3])
def test_many_points_are_paired_with_near_ones_without_a_tree(dimension, monkeypatch):
    points = np.random.default_rng(0).uniform(size=(3000, dimension)) ** 2
    nearest = readings.KDTree(points).query(points, 2)[0][:, 1]
    monkeypatch.delattr(readings, "KDTree")
    pairs = Readings(bv.Observations(points, points[:, 0])).pairs
    assert len(np.unique(pairs)) == len(points)
    assert np.median(np.linalg.norm(np.subtract(*points[pairs]), axis=1)) < 1.7 * np.median(nearest)
