"""Data that a finer problem samples as blindly as the first must be seen, or else warned of."""

import re

import cvxpy as cp
import numpy as np
import pytest
from dolfinx.mesh import CellType, create_unit_cube, create_unit_square
from mpi4py import MPI
from scipy.special import erfc

import dolfinbv as bv


def missed(problem, alpha=1e3):
    warnings = bv.estimate_error(bv.solve(problem, alpha)).warnings
    return [text for text in warnings if "misses about" in text]


def rod(target, mesh=8, **options):
    """Return an insulated rod with a constant source for its control."""
    return bv.ParabolicProblem(
        bv.interval_mesh(mesh),
        target,
        times=np.linspace(0, 1, 101),
        boundary=bv.Neumann(0.0),
        controls=bv.Control("source", constant=True),
        **options,
    )


def test_a_pulse_of_the_target_between_steps_is_a_warning():
    (text,) = missed(rod(lambda x, t: t + 6 * (np.abs(t - 0.5637) < 1e-3)))
    assert "of the target's change in time" in text and "near t = 0.56" in text


def test_steps_are_refined_towards_a_pulse_of_the_target():
    """The state is q t, so the best q is 3 ∫ t · target."""
    problem = rod(lambda x, t: t + 600 * (np.abs(t - 0.5637) < 1e-4))
    solution = bv.solve(problem, 1.0, accuracy=1e-2)
    assert solution.control.offset == pytest.approx(1 + 3 * 0.12 * 0.5637, rel=1e-2)
    assert solution.warnings == () and solution.facts["steps"] < 1000


def test_an_aliased_target_is_followed():
    """On the grid it is 1, but its mean is 3/2."""
    solution = bv.solve(rod(lambda x, t: 1 + np.sin(800 * np.pi * t) ** 2), 1.0, accuracy=1e-2)
    assert solution.control.offset == pytest.approx(9 / 4, rel=1e-2)


def test_jumps_kinks_and_untracked_pulses_of_a_target_are_no_oversight():
    def target(x, t):
        pulse = (x[0] > 0.6) * (np.abs(t - 0.5637) < 1e-3)
        return np.sin(9 * t) + (t > 0.3) + (t > 0.7123) + np.abs(t - 0.4001) + pulse

    assert not missed(rod(target, tracking=(0.0, 0.5)))


def plate(*conditions, mesh=None, **options):
    mesh = mesh or create_unit_square(MPI.COMM_SELF, 8, 8)
    boundary = [*conditions, bv.Neumann(0.0)]
    return bv.EllipticProblem(mesh, lambda x: 1 + x[0], 1e3, 1.0, boundary=boundary, **options)


def inlet(low, high):
    return bv.Neumann(1.0, on=lambda x: (x[0] < 1e-9) & (low <= x[1]) & (x[1] <= high))


def test_a_part_that_ends_within_facets_is_a_warning():
    """Of 0.3 to 0.7, the halved facets have 0.3125 to 0.6875."""
    (text,) = missed(plate(inlet(0.3, 0.7)))
    assert re.search(r"6\.[23]% of what `on` marks in boundary\[0\]", text)
    assert not missed(plate(inlet(0.25, 0.75)))


def test_cells_are_refined_to_where_a_part_ends():
    """What flows in is used up, so the mean state is the control plus the inlet's length."""
    solution = bv.solve(plate(inlet(0.365, 0.635)), 1e3, accuracy=3e-3)
    assert solution.state.x.array.mean() - solution.control.offset == pytest.approx(0.27, rel=3e-3)
    assert solution.warnings == ()


def test_a_part_within_one_facet_does_not_reach_an_accuracy():
    boundary = bv.Neumann(
        1.0, on=lambda x: (x[0] < 1e-9) & ((x[1] <= 0.25) | (abs(x[1] - 0.56) < 0.02))
    )
    with pytest.warns(UserWarning, match="not reached.*`on`"):
        assert not bv.solve(plate(boundary), 1e3, accuracy=1e-2).facts["refinement"]["reached"]


def test_a_region_that_cuts_cells_is_a_warning():
    def region(edge):
        return plate(control_axis="all", control_region=lambda x: x[0] < edge)

    assert "of control_region" in missed(region(0.32))[0]
    assert not missed(region(0.375))


def test_a_flux_between_the_nodes_is_a_warning():
    strip = bv.Neumann(lambda x: 100.0 * (np.abs(x[1] - 0.4123) < 0.002), on="left")
    assert "100% of the Neumann value" in missed(plate(strip))[0]
    assert not missed(plate(bv.Neumann(lambda x: np.exp(3 * x[1]) + (x[1] > 0.5), on="left")))


@pytest.mark.parametrize("shape", [CellType.tetrahedron, CellType.hexahedron])
def test_smooth_data_on_whole_faces_are_no_oversight(shape):
    flux = bv.Neumann(lambda x: 1 + x[1] * x[2], on=lambda x: np.isclose(x[0], 1))
    assert not missed(plate(flux, mesh=create_unit_cube(MPI.COMM_SELF, 2, 2, 2, shape)))


def shifted(offset, cells):
    def target(x):
        return offset + np.sin(np.pi * x[0]) ** 2

    return bv.EllipticProblem(bv.interval_mesh(cells), target, boundary=bv.Dirichlet(offset))


def test_an_offset_in_the_data_hides_no_error():
    plain, far = (bv.estimate_error(bv.solve(shifted(c, 6), 1e-4)) for c in (0.0, 1e6))
    assert far.relative_control == pytest.approx(plain.relative_control, rel=1e-2)
    assert far.relative_objective == pytest.approx(plain.relative_objective, rel=1e-2)


def test_kelvins_do_not_dilute_the_errors():
    def error(offset):
        t = np.linspace(0.05, 1, 20)
        data = bv.Observations(np.full(20, 0.3), offset + np.sin(5 * t), 0.1, times=t)
        problem = bv.ParabolicProblem(
            bv.interval_mesh(10),
            data,
            times=np.linspace(0, 1, 21),
            controls=bv.Control("dirichlet", on="left"),
            boundary=bv.Neumann(0.0, on="right"),
            initial="steady",
        )
        return bv.estimate_error(bv.solve(problem, 3.0))

    celsius, kelvin = error(0.0), error(283.15)
    assert celsius.relative_state / 3 <= kelvin.relative_state <= celsius.relative_state
    assert celsius.relative_control / 4 <= kelvin.relative_control <= celsius.relative_control


def test_what_is_taken_for_zero_beside_an_offset_is_a_warning():
    warnings = bv.estimate_error(bv.solve(shifted(1e6, 2), 1e-4)).warnings
    assert any("taken for zero" in text for text in warnings)


@pytest.mark.parametrize(
    ("mesh", "centre", "width", "duration"),
    [(16, 0.4123, 2e-4, 0.05), (np.linspace(0, 1, 41) ** 3, 5e-4, 1e-3, 0.002)],
)
def test_a_narrow_and_brief_source_delivers_its_heat(mesh, centre, width, duration):
    """It delivers 1, so the control must add 2."""

    def source(x, t):
        is_on = (t > 0.3125) & (t < 0.3125 + duration)
        return is_on * (np.abs(x[0] - centre) < width / 2) / (width * duration)

    data = bv.Observations([0.9, 0.9], [3.1, 2.9], times=[1.0, 1.0])
    solution = bv.solve(rod(data, mesh, diffusion=1e3, source=source), 1.0)
    assert solution.control.levels == pytest.approx([2.0], rel=1e-5)


def soil(kind):
    """Return a half-space's daily cycle of unit size, beside a warming by 1/60 a day."""

    def cycle(x, t):
        return np.exp(-x[0]) * np.sin(2 * np.pi * t - x[0])

    def inflow(x, t):
        return np.pi * (np.sin(2 * np.pi * t) + np.cos(2 * np.pi * t)) + 0 * x[0]

    days = np.arange(2.0, 121.0, 2.0)
    return bv.ParabolicProblem(
        bv.interval_mesh(12 * np.linspace(0, 1, 31) ** 2),
        bv.Observations(np.full(60, 11.0), days / 60 + 0.01 * np.sin(days**2), times=days),
        np.pi,
        times=np.linspace(0, 120, 61),
        controls=bv.Control("source", constant=True),
        initial=lambda x: cycle(x, 0),
        boundary=[
            bv.Neumann(inflow, on="left")
            if kind == "flux"
            else bv.Dirichlet(lambda x, t: cycle(x, t) + t / 60, on="left"),
            bv.Neumann(0.0),
        ],
    )


@pytest.mark.parametrize("kind", ["flux", "value"])
def test_a_known_cycle_that_the_steps_average_out_is_a_warning(kind):
    """The state is t / 60 and the cycle, whose squares have the means 4/3 and 1/48."""
    (text,) = missed(soil(kind))
    percent = float(re.search(r"about (\S+)% of the state", text)[1])
    assert percent == pytest.approx(100 / 65**0.5, rel=0.15)


def test_a_known_cycle_is_followed():
    solution = bv.solve(soil("flux"), 1.0, accuracy=0.03)
    assert solution.facts["steps"] >= 4 * 120 and not solution.error.warnings
    # At noon the cycle is exp(-x) cos x, which falls from 1 to -0.067.
    assert np.ptp(solution.state_at(100.25).x.array) == pytest.approx(1.067, rel=0.15)


def test_equal_steps_are_given_up_for_a_sharp_initial_state():
    problem = bv.ParabolicProblem(
        bv.interval_mesh(16),
        lambda x, t: np.sin(np.pi * x[0]) * t,
        0.1,
        times=np.linspace(0, 1, 21),
        initial=lambda x: 50 * np.exp(-(((x[0] - 0.413) / 4e-3) ** 2)),
    )
    solution = bv.solve(problem, 1.0, accuracy=0.05)
    lengths = np.diff(solution.problem.times)
    assert solution.facts["refinement"]["reached"] and len(lengths) < 800
    assert lengths[0] < lengths[-1] / 16


@pytest.mark.parametrize("course", [lambda t: 1.0 * (t[0] > 0.3), lambda time, x: time[0] * x])
def test_a_callable_that_expects_the_time_first_is_a_warning(course):
    with pytest.warns(UserWarning, match=r"source is a callable.*function \(x, t\)"):
        problem = rod(1.0, source=course)
    assert "is the position" in bv.solve(problem, 1.0).warnings[0]


DAYS = np.arange(1.0, 7.0)
WEATHER = np.random.default_rng(0).normal(0, 3, len(DAYS))


def read_daily(depth):
    """Return soil whose surface temperature is sought. A day reaches the depth 1."""
    return bv.ParabolicProblem(
        bv.interval_mesh(20 * np.linspace(0, 1, 61) ** 3),
        bv.Observations(np.full(len(DAYS), depth), WEATHER, 0.1, times=DAYS),
        times=np.linspace(0, 6, 6 * 36 + 1),
        controls=bv.Control("dirichlet", on="left"),
    )


def test_jumps_that_the_steps_draw_to_the_readings_are_a_warning():
    (text,) = missed(read_daily(0.04), 5.0)
    assert "of the control" in text and "within one time step" in text
    assert not missed(read_daily(0.5), 5.0)


def test_jumps_that_the_steps_draw_to_the_readings_are_set_free():
    """The truth has a half-space's response to each jump, and the first is the free constant."""
    delays = DAYS[:, None] - np.linspace(0, 6, 6 * 20, endpoint=False)
    responses = erfc(0.04 / (2 * np.sqrt(delays.clip(1e-300))))
    heights = cp.Variable(delays.shape[1])
    misfit = cp.sum_squares((responses @ heights - WEATHER) / 0.1) / 2
    truth = cp.Problem(cp.Minimize(misfit + 5 * cp.norm1(heights[1:]))).solve(cp.CLARABEL)
    solution = bv.solve(read_daily(0.04), 5.0, accuracy=0.02)
    assert solution.objective == pytest.approx(truth, rel=0.02)
