import csv
import json

import numpy as np
import pytest

import dolfinbv as bv
from dolfinbv._sharing import share_by_cost
from dolfinbv.convergence.errors import NORMS
from tests.cases import ALPHA, JUMPS, target_2
from tests.oracle import Oracle


def test_errors_on_non_nested_meshes_match_the_oracle():
    case = bv.example(1)
    result = bv.sweep(case, [15])
    u, x = bv.solve(case.problem(15), ALPHA), np.linspace(0, 1, 1_000_001)
    oracle = Oracle(np.linspace(0, 1, 16), case.exact.state, kinks=JUMPS)
    expected = np.sqrt(oracle.w @ (oracle.at_points(u.state.x.array) - oracle.target) ** 2)
    assert result.errors["state_l2"][0] == pytest.approx(float(expected), rel=1e-9)
    largest = np.abs(np.interp(x, oracle.nodes, u.adjoint.x.array) - case.exact.adjoint([x])).max()
    assert result.errors["adjoint_max"][0] == pytest.approx(largest, rel=1e-5)
    assert result.errors["position_max"][0] == np.abs(u.control.positions - JUMPS).max()

    against_reference = bv.sweep(case, [15], reference_cells=10_007)
    for name in NORMS:
        assert against_reference.errors[name] == pytest.approx(result.errors[name], rel=1e-4)


@pytest.mark.parametrize(
    ("lines", "cells", "reference"),
    [
        ('cells = [4, 4]\ntarget = "sin(pi*y)*sin(pi*x)^2/9"', "9,17,33", 150),
        (
            'cells = [4, 4, 4]\ncell_type = "hexahedron"\n'
            'target = "sin(pi*y)*sin(pi*z)*sin(pi*x)^2/9"',
            "5,7,9",
            26,
        ),
    ],
)
def test_rectangles_and_boxes(cli, tmp_path, lines, cells, reference):
    (tmp_path / "block.toml").write_text(f"alpha = 2e-6\n{lines}")
    status, output, _ = cli(
        "sweep", tmp_path / "block.toml", "--cells", cells, "--reference-cells", reference, "--json"
    )
    assert status == 0
    assert json.loads(output)["orders"]["state_l2"] == pytest.approx(2, abs=0.25)


def test_an_exact_solution_in_a_file(cli, tmp_path):
    (tmp_path / "=sum.toml").write_text(
        'alpha = 1\ncells = [2, 2]\ntarget = "sin(pi*x)*sin(pi*y)"\n'
        'source = "2*pi^2*sin(pi*x)*sin(pi*y) - 1"\n'
        '[exact]\nlevels = [1]\nstate = "sin(pi*x)*sin(pi*y)"'
    )
    assert cli("sweep", tmp_path / "=sum.toml", "--cells", "8,16,32", "--out", tmp_path)[0] == 0
    rows = list(csv.DictReader((tmp_path / "errors.csv").read_text().splitlines()))
    assert list(rows[0])[:7] == ["example", "scheme", "cells", *NORMS]
    assert (rows[0]["example"], rows[0]["adjoint_max"]) == ("'=sum", "")
    assert float(rows[-1]["order_state_l2"]) == pytest.approx(2, abs=0.05)
    assert (tmp_path / "errors.png").read_bytes().startswith(b"\x89PNG")


def test_another_problem_is_never_resumed(tmp_path):
    def run(factor, out, **options):
        def problem(cells):
            return bv.EllipticProblem(bv.interval_mesh(cells), lambda x: factor * target_2(x))

        return bv.sweep(problem, [15, 31], out=out, **{"alpha": ALPHA} | options)

    assert (run(1, tmp_path).resumed, run(1, tmp_path).resumed) == ((), (15, 31))
    changed = run(2, tmp_path)
    assert changed.resumed == ()
    np.testing.assert_allclose(
        changed.errors["state_l2"], run(2, None).errors["state_l2"], rtol=1e-8
    )
    assert run(1, tmp_path, key="a").resumed == ()
    for options in (
        {"key": "b"},
        {"alpha": 2e-5},
        {"scheme": "piecewise_constant"},
        {"reference_cells": 99},
    ):
        assert run(1, tmp_path, **{"key": "a"} | options).resumed == ()
    next((tmp_path / "meshes").iterdir()).write_text("{")
    assert not run(1, tmp_path, key="a").failures


def test_an_edited_file_is_never_resumed(cli, tmp_path):
    resumed = []
    for target in ("x", "x", "x^2"):
        (tmp_path / "p.toml").write_text(f"alpha = 1e-4\ntarget = '{target}'")
        output = cli("sweep", tmp_path / "p.toml", "--cells", "15,31", "--out", tmp_path, "--json")[
            1
        ]
        resumed.append(json.loads(output)["resumed"])
    assert resumed == [[], [15, 31], []]


def test_an_exact_solution_holds_only_for_its_own_alpha():
    sizes = [bv.sweep(bv.example(1), [15], alpha=alpha).reference_cells for alpha in (ALPHA, 2e-5)]
    assert sizes == [None, 255]


def test_a_failing_reference_is_named():
    result = bv.sweep(lambda n: bv.example(2).problem(n if n < 99 else 1), [15], alpha=ALPHA)
    assert "reference failed" in result.failures[15] and "at least 2" in result.failures[255]


def test_meshes_are_shared_by_cost():
    assert share_by_cost([1, 2, 4, 8], 2) == [1, 1, 1, 0]
    assert sorted(share_by_cost([5, 5], 4)) == [0, 1]
