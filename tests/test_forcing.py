"""Known forcing delivers its heat, however brief it is and wherever it falls between the steps."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_unit_square
from mpi4py import MPI
from scipy.interpolate import CubicSpline
from scipy.special import erfc

import dolfinbv as bv


def final_state(mesh, times, **arguments):
    problem = bv.ParabolicProblem(mesh, 0.0, times=times, **arguments)
    return problem.state(bv.StepFunction(0.0, [], [], (times[0], times[-1])))


def heat(state):
    return fem.assemble_scalar(fem.form(state * ufl.dx))


def box(start, width):
    return lambda t: ((start <= t) & (t < start + width)) / width


def bell(middle, width):
    return lambda t: np.exp(-(((t - middle) / width) ** 2)) / (width * np.sqrt(np.pi))


@pytest.mark.parametrize("steps", [3, 64])
@pytest.mark.parametrize("pulse", [box(0.3, 2e-4), box(0.7503, 1.1e-5), bell(0.41, 1e-4)])
def test_a_pulse_delivers_its_heat_as_a_source_or_a_flux(steps, pulse):
    rod, times = bv.interval_mesh(10), np.linspace(0, 1, steps + 1)
    heater = {"source": lambda x, t: (abs(x[0] - 0.43) < 0.01) * 50 * pulse(t)}
    flux = [bv.Neumann(lambda x, t: pulse(t) + 0 * x[0], on="left"), bv.Neumann(0)]
    for arguments in (heater | {"boundary": bv.Neumann(0)}, {"boundary": flux}):
        assert heat(final_state(rod, times, **arguments)) == pytest.approx(1, rel=1e-5)


def test_a_callable_for_one_time_only_is_integrated_on_any_clock():
    for start in (0.0, 1.7e9):

        def source(x, t, start=start):
            return 0.5 if start + 18 < t < start + 20 or start + 50.25 < t < start + 50.75 else 0.0

        state = final_state(
            bv.interval_mesh(4), start + np.arange(101.0), source=source, boundary=bv.Neumann(0)
        )
        assert heat(state) == pytest.approx(1.25, rel=1e-6)


def test_a_pulse_on_part_of_a_plate_leaves_no_cold_spot():
    def source(x, t):
        return (x[0] < 0.25) * (x[1] < 0.25) * 16 * box(0.901, 1e-3)(t)

    plate = create_unit_square(MPI.COMM_SELF, 8, 8)
    state = final_state(plate, np.linspace(0, 1, 11), source=source, boundary=bv.Neumann(0))
    assert heat(state) == pytest.approx(1, rel=1e-9) and state.x.array.min() > 0


def test_listed_breaks_find_a_logged_pulse_of_any_width():
    def logged(x, t):
        return np.interp(t, logged.breaks, [0, 1e8, 0]) + 0 * x[0]

    logged.breaks = 0.123 + np.array([0, 1e-8, 2e-8])
    state = final_state(bv.interval_mesh(4), [0, 0.5, 1], source=logged, boundary=bv.Neumann(0))
    assert heat(state) == pytest.approx(1, rel=1e-7)


def test_a_brief_surface_temperature_reaches_the_depth():
    rod = bv.interval_mesh(np.linspace(0, 1, 201) ** 2 * 8)
    surface = bv.Dirichlet(lambda x, t: box(0.2012, 1e-3)(t) + 0 * x[0], on="left")
    state, x = final_state(rod, np.linspace(0, 1, 101), boundary=surface), rod.geometry.x[:, 0]
    rise, fall = (erfc(x / (2 * np.sqrt(1 - t))) for t in (0.2012, 0.2022))
    exact = (rise - fall) / 1e-3
    np.testing.assert_allclose(state.x.array, exact, atol=0.01 * exact.max())


PULSES = [(0.2123, 0.2124), (0.5123, 0.5124)]


@pytest.mark.parametrize(
    "is_on",
    [
        lambda t: np.any([(a < t) & (t < b) for a, b in PULSES]),
        lambda t: sum(np.all([a < t, t < b]) for a, b in PULSES) + 0 * t,
        lambda t: sum(np.min([t - a, b - t]) > 0 for a, b in PULSES) + 0 * t,
        lambda t: sum(np.all((a < t) & (t < b)) for a, b in PULSES) + 0 * t,
        lambda t: np.sum([np.interp(t, np.repeat(PULSES, 2), [0, 1, 1, 0] * 2)]) + 0 * t,
    ],
)
def test_a_callable_that_would_mix_up_an_array_of_times_gets_one_at_a_time(is_on):
    flux = [bv.Neumann(lambda x, t: 1e4 * is_on(t), on="left"), bv.Neumann(0)]
    state = final_state(bv.interval_mesh(4), np.linspace(0, 1, 11), boundary=flux)
    assert heat(state) == pytest.approx(2, rel=1e-6)


def test_elementwise_callables_and_interpolators_get_many_times_at_once():
    calls = []
    spline = CubicSpline([0, 0.4, 0.7, 1], [0, 1, 0, 2])

    def flux(x, t):
        calls.append(t)
        return np.where(t > 0.3, spline(t / 2), 0.0) + np.interp(t, [0, 1], [0, 1]) * spline(t)

    final_state(bv.interval_mesh(4), np.linspace(0, 1, 11), boundary=bv.Neumann(flux, on="left"))
    assert len(calls) < 2000


def test_a_pulse_through_one_facet_delivers_its_heat():
    def flux(x, t):
        return 8 * box(0.5123, 1e-3)(t) * (x[0] > 2 / 8) * (x[0] < 3 / 8)

    plate = create_unit_square(MPI.COMM_SELF, 8, 8)
    boundary = [bv.Neumann(flux, on="top"), bv.Neumann(0)]
    assert heat(final_state(plate, np.linspace(0, 1, 11), boundary=boundary)) == pytest.approx(1)


def test_a_table_lends_a_pulse_to_a_problem_with_a_target(tmp_path):
    (tmp_path / "log.csv").write_text("s,power\n0,0\n0.51,0\n0.511,500\n0.512,0\n1,0\n")
    (tmp_path / "p.toml").write_text(
        'cells = 4\ntarget = 0\nsource = "power"\n[time]\nend = 1\nsteps = 5\n'
        '[[boundary]]\ntype = "neumann"\nvalue = 0\n[[data]]\nfile = "log.csv"\ntime = "s"\n'
    )
    problem = bv.read_problem(tmp_path / "p.toml").problem()
    assert heat(problem.state(bv.StepFunction(0.0, [], [], (0, 1)))) == pytest.approx(0.5)
