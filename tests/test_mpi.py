"""Real mpiexec runs, with two and three ranks."""

import json
import time

import numpy as np
import openpyxl
import pytest

from tests.processes import ROOT, UNCROWDED, run, started

PROGRAMS = ("-m", "tests.mpi_programs")


def program(*arguments, **options):
    return json.loads(run(*PROGRAMS, *arguments, **options)[0])


def test_distributed_meshes_agree_with_one_rank(tmp_path):
    serial = program("distributed", tmp_path / "1")
    assert serial["raised"] == [True] and len(serial["unstructured, variational"]) > 1
    for ranks in (2, 3):
        parallel = program("distributed", tmp_path / str(ranks), ranks=ranks)
        for name, values in serial.items():
            np.testing.assert_allclose(parallel[name], values, rtol=1e-9, atol=1e-9, err_msg=name)


def test_schedules_and_regions_agree_with_one_rank(tmp_path):
    serial = program("other_kinds", tmp_path / "1")
    for ranks in UNCROWDED:
        parallel = program("other_kinds", tmp_path / str(ranks), ranks=ranks)
        for name, values in serial.items():
            np.testing.assert_allclose(parallel[name], values, rtol=1e-7, atol=1e-9, err_msg=name)


def test_a_distributed_interval_takes_as_many_jumps():
    (objective, jumps), shared = program("many_jumps"), program("many_jumps", ranks=2)
    assert jumps > 2500 and shared == [
        pytest.approx(objective, rel=1e-10),
        pytest.approx(jumps, rel=0.03),
    ]


@pytest.fixture
def quadratic(tmp_path):
    """A problem file with forms to compile: linear elements on a line have none."""
    (tmp_path / "p.toml").write_text('alpha = 1e-5\ncells = 15\ndegree = 2\ntarget = "sin(pi*x)^2"')
    return tmp_path / "p.toml"


@pytest.mark.parametrize(("ranks", "cells"), [(2, "15,31,63,127"), (3, "15")])
def test_a_sweep_equals_the_serial_one_even_with_a_cold_cache(
    cli, tmp_path, quadratic, ranks, cells
):
    arguments = ("sweep", quadratic, "--cells", cells, "--out")
    expected = cli(*arguments, tmp_path / "serial")[1].replace("/serial\n", "/mpi\n")
    variables = {"XDG_CACHE_HOME": tmp_path / "cache"}
    assert (
        run("-m", "dolfinbv", *arguments, tmp_path / "mpi", ranks=ranks, **variables)[0] == expected
    )
    assert (tmp_path / "mpi/errors.csv").read_text() == (tmp_path / "serial/errors.csv").read_text()
    assert list(tmp_path.rglob("*.c.cached"))


def test_a_failing_mesh_is_named_and_the_others_finish(tmp_path):
    result = program("sweep", tmp_path, 127, 0, ranks=3)
    assert result["failures"] == {"127": "out of luck"}
    assert [row["cells"] for row in result["rows"]] == [15, 31, 63, 255]
    assert all(result["built"])


def test_a_killed_sweep_resumes(tmp_path):
    def measured():
        return sum(
            '"control_l1"' in path.read_text() for path in tmp_path.glob("out/meshes/*.json")
        )

    with started(*PROGRAMS, "sweep", tmp_path / "out", 0, 255, ranks=2) as process:
        deadline = time.monotonic() + 90
        while measured() < 4:
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.1)
    resumed = program("sweep", tmp_path / "out", 0, 0, ranks=3)
    assert resumed["resumed"] == [15, 31, 63, 127]
    assert {cells for built in resumed["built"] for cells in built} <= {15, 255}
    assert str(resumed["rows"]) == str(program("sweep", tmp_path / "fresh", 0, 0)["rows"])


def test_a_compilation_that_was_killed_does_not_block_the_next(tmp_path, quadratic):
    command = ("-m", "dolfinbv", "solve", quadratic)
    first = run(*command, XDG_CACHE_HOME=tmp_path)[0]
    finished = list(tmp_path.rglob("*.c.cached"))
    for marker in finished:
        marker.unlink()
    assert finished and run(*command, ranks=2, XDG_CACHE_HOME=tmp_path)[0] == first


def test_bad_input_is_reported_once():
    errors = run("-m", "dolfinbv", "sweep", "--example", 1, "--alpha", -1, ranks=2, status=2)[1]
    assert errors.count("alpha must be positive") == 1 and "Traceback" not in errors


def test_groups_are_fitted_in_parallel(cli, tmp_path):
    lines = (ROOT / "demos/synthetic_oxygen.csv").read_text().splitlines()[2:]
    groups = {"=1+1": lines, "../up": lines[::2], "007": lines[:2], "NA": lines[1::3]}
    rows = [f"{name},{line}" for name, part in groups.items() for line in part]
    (tmp_path / "long.csv").write_text("\n".join(["core,depth,phi,o2", *rows]))
    arguments = ("fit", tmp_path / "long.csv", "--group-by", "core", "--diffusion", "phi^3*1.2e-5")
    status, expected, _ = cli(*arguments)
    assert status == 1 and "REFUSED 007: 2 different positions are too few" in expected
    out = tmp_path / "out"
    assert (
        run("-m", "dolfinbv", *arguments, "--out", out, "--figures", ranks=3, status=1)[0]
        == expected
    )
    summary = [line.split(",")[:2] for line in (out / "summary.csv").read_text().splitlines()[1:]]
    assert summary == [
        ["'=1+1", "certified"],
        ["../up", "certified"],
        ["007", "refused"],
        ["NA", "certified"],
    ]
    names = openpyxl.load_workbook(out / "summary.xlsx").active["A"][1:]
    assert [(cell.value, cell.data_type) for cell in names] == [(name, "s") for name in groups]
    assert [path.parent for path in tmp_path.rglob("*.png")] == [out / "figures"] * 3
