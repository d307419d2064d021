import json

import numpy as np
import pytest

import dolfinbv as bv
from dolfinbv.files.tables.reading import read_table
from tests.synthetic import DIFFUSION, exact_profile, random_profile

TRUTH = bv.StepFunction.from_levels([0.083, 0.207], [-0.06, -0.015, -0.05], (0, 0.3))
X = np.linspace(0, 0.3, 46)
Y = exact_profile(TRUTH, X)


@pytest.mark.parametrize(
    "boundary",
    [
        (),
        bv.ValueAndFlux(0, 0, on="right"),
        bv.ValueAndFlux(Y[0], -TRUTH.integral(), on="left"),
        bv.Flux(0, on="right"),
        [bv.Flux(-TRUTH.integral(), on="left"), bv.Dirichlet(0, on="right")],
        [bv.Robin(1e-4, 1e-4 * Y[0] - TRUTH.integral(), on="left"), bv.Dirichlet(0, on="right")],
    ],
)
def test_exact_data_give_back_the_zones_and_the_fluxes(boundary):
    fit = bv.fit_profile(X, Y, diffusion=DIFFUSION, boundary=boundary)
    np.testing.assert_allclose(fit.positions, TRUTH.positions, atol=1e-8)
    np.testing.assert_allclose(fit.levels, TRUTH.levels, rtol=1e-7)
    np.testing.assert_allclose([fit.flux_top, fit.flux_bottom], [-TRUTH.integral(), 0], atol=1e-9)
    assert fit.refitted and fit.solution.control.variation < fit.control.variation


@pytest.mark.parametrize(
    "diffusion",
    [
        "where(x < 0.1, 2e-5, 1e-5)",
        np.where(X < 0.0999, 2e-5, 1e-5),
        "where(x < 0.1234, 2e-5, 1e-5)",
    ],
)
def test_the_mesh_has_a_node_where_the_diffusion_jumps(diffusion):
    """With a constant rate, the flux is linear and the profile a parabola on each layer."""
    edge = 0.1234 if "0.1234" in str(diffusion) else 0.1
    y = 0.02 * ((0.3 - X) ** 2 + (0.3 - np.maximum(X, edge)) ** 2) / 4e-5
    fit = bv.fit_profile(X, y, diffusion=diffusion)
    np.testing.assert_allclose(fit.levels, [-0.02], rtol=1e-9)


def test_neither_the_order_of_the_rows_nor_the_seed_matters():
    profile, order = random_profile(2, 40), np.random.default_rng(0).permutation(40)
    fit = bv.fit_profile(profile.x, profile.y)
    assert str(bv.fit_profile(profile.x[order], profile.y[order], seed=1)) == str(fit)


@pytest.mark.parametrize("known_sigma", [False, True])
def test_synthetic_profiles_mostly_give_their_zones_and_cover_their_integral(known_sigma):
    right = covered = 0
    for seed in range(24):
        profile = random_profile(seed)
        fit = profile.fit(sigma=profile.sigma if known_sigma else None)
        right += len(fit.levels) == len(profile.truth.levels)
        covered += fit.integral_interval[0] <= profile.truth.integral() <= fit.integral_interval[1]
        assert np.ptp(fit.integral_interval) < 0.6 * abs(fit.integral) and fit.levels.max() <= 0
    assert right >= 20 and covered >= 21


def test_the_choices_of_alpha():
    profile = random_profile(2)
    automatic = profile.fit()
    shrunk = profile.fit(alpha=automatic.alpha, refit=False)
    assert (shrunk.rule, shrunk.refitted) == ("given", False) and shrunk.sse > automatic.sse
    assert shrunk.control.distance(automatic.solution.control) < 1e-8
    assert [len(profile.fit(zones=k).levels) for k in (1, 2, 4)] == [1, 2, 4]
    assert len(profile.fit(zones=2, refit=False).levels) <= 2
    assert profile.fit(sigma=profile.sigma, refit=False).chi2 == pytest.approx(
        100 + 2 * 200**0.5, rel=2e-3
    )
    assert "within sigma" in profile.fit(sigma=1e-3 * profile.sigma).notes[0]


@pytest.mark.parametrize("y", [0 * X, 5 + 0 * X, 3 - X])
def test_a_profile_without_curvature_has_no_rate(y):
    fit = bv.fit_profile(X, y)
    assert len(fit.levels) == 1 and abs(fit.integral) < 1e-11


@pytest.mark.parametrize("law", [1, 2, 3])
@pytest.mark.parametrize("kind", [1, 2, 3, 4, 5])
def test_profile_input_files(cli, tmp_path, kind, law):
    """Synthetic: irrigated sediment with one rate, under water in which the profile is linear."""
    porosity, water, mixing, irrigation, overlying, rate = 0.7, 1e-5, 2e-6, 1e-4, 250.0, -0.02
    sediment = [porosity * water, porosity**2 * water, water / (1 + 3 * (1 - porosity))][law - 1]
    a, d0 = porosity * (sediment + mixing), porosity * irrigation
    k, x = np.sqrt(d0 / a), np.arange(-3, 31) / 100
    c = overlying + rate / d0 + 80 * np.cosh(k * (np.maximum(x, 0) - 0.4))
    flux = -80 * a * k * np.sinh(k * (np.maximum(x, 0) - 0.4))
    c -= flux / water * np.minimum(x, 0)
    given = [(c[1], c[-1]), (c[1], flux[1]), (c[-1], flux[-1]), (c[1], flux[-1]), (flux[1], c[-1])]
    settings = [
        -0.02,
        0.3,
        5,
        kind,
        *given[kind - 1],
        water,
        law,
        overlying,
        "-1.0D+20",
        0.0,
        0.001,
        0.01,
    ]
    rows = [
        f"{d} {'1 0 0' if d < 0 else f'{porosity} {mixing} {irrigation}'} {v}"
        for d, v in zip(x, c, strict=True)
    ]
    lines = [
        "Synthetic",
        *(f" {value}  Setting (1: a, 2: b)" for value in settings),
        "X FI DB ALFA C",
        *rows,
    ]
    (tmp_path / "SYNTH.INP").write_text("\r\n".join(lines))

    result = json.loads(cli("fit", tmp_path / "SYNTH.INP", "--json")[1])
    assert (result["interval"], result["points"]) == ([0, 0.3], 33)
    np.testing.assert_allclose(result["levels"], [rate], rtol=1e-5)
    np.testing.assert_allclose(
        [result["flux_top"], result["flux_bottom"]], flux[[1, -1]], rtol=1e-5
    )
    limited = json.loads(cli("fit", tmp_path / "SYNTH.INP", "--json", "--rate-min", "-1e-2")[1])
    assert limited["levels"] == [-0.01]


def test_bergs_profile(cli, profiles, tmp_path):
    path = profiles / "berg1998_Example1.inp"
    automatic = json.loads(cli("fit", path, "--json", "--out", tmp_path)[1])
    assert len(automatic["levels"]) <= 4 and automatic["integral"] == pytest.approx(
        -0.012419, rel=0.03
    )
    assert bv.load_control(tmp_path).levels.tolist() == automatic["levels"]
    three = json.loads(cli("fit", path, "--json", "--zones", 3)[1])
    assert three["sse"] <= 7.7
    np.testing.assert_allclose(three["positions"], [0.0855, 0.2050], atol=1e-4)


def test_other_measured_tables_open(profiles):
    replicates = read_table(profiles / "pyprofile_Example.csv")
    assert (len(replicates), replicates.numbers(replicates.find("c2")).values[0]) == (
        43,
        230.863067626953,
    )
    workbook = read_table(profiles / "langlet2023_data_20210526.xlsx")
    names = [workbook.labels(workbook.find(name)) for name in ("Echantillon", "Profile")]
    assert (len(workbook), len(set(zip(*names, strict=True)))) == (6934, 180)
