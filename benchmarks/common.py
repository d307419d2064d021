"""What the benchmarks share: a stopwatch, the plain solve to compare with, and the report."""

import gc
import json
import multiprocessing
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dolfinbv as bv
import dolfinbv.fem
from tests.cases import target_2
from tests.processes import launcher


def solve_on_interval(cells, alpha, scheme, target=target_2):
    """From the mesh to the certificate."""
    return bv.solve(bv.EllipticProblem(bv.interval_mesh(cells), target), alpha, scheme=scheme)


def best_time(action, repeats=3):
    times = []
    for _ in range(repeats):
        gc.collect()
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return min(times)


def best_times(actions, repeats=3):
    """Time several actions in turns, so that a machine whose speed drifts favours none."""
    rounds = [[best_time(action, 1) for action in actions] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def plain_solve(mesh, options):
    """Assemble, factor and solve -Δu = 1 once, as a DOLFINx user would."""
    import ufl
    from dolfinx import fem
    from dolfinx.fem.petsc import LinearProblem
    from dolfinx.mesh import exterior_facet_indices

    space, facet = fem.functionspace(mesh, ("Lagrange", 1)), mesh.topology.dim - 1
    mesh.topology.create_connectivity(facet, facet + 1)
    dofs = fem.locate_dofs_topological(space, facet, exterior_facet_indices(mesh.topology))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    return LinearProblem(
        ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        v * ufl.dx,
        bcs=[fem.dirichletbc(0.0, dofs, space)],
        petsc_options={"ksp_type": "preonly", **options},
        petsc_options_prefix="plain_",
    ).solve()


def peak_gigabytes():
    """Return this process's peak memory. Linux only: getrusage would count the parent's too."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9


def in_fresh_process(module, function, *arguments, ranks=0):
    """Call a benchmark's function in a new interpreter, so that its peak memory is its own."""
    code = (
        f"import json; from benchmarks.{module} import {function} as f; r = f(*{arguments!r}); "
        "r is None or print(json.dumps(r))"
    )
    output = subprocess.check_output([*launcher(ranks), sys.executable, "-c", code], text=True)
    return json.loads(output.splitlines()[-1])


def in_parallel(function, arguments):
    """Map over all cores, in processes that each start their own MPI."""
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(function, arguments))


def command(ranks, *arguments):
    """Run the command line under mpiexec, and insist on exit status 0."""
    with tempfile.TemporaryDirectory() as out:
        words = [*launcher(ranks), sys.executable, "-m", "dolfinbv", *arguments, "--out", out]
        subprocess.run(words, check=True, stdout=subprocess.DEVNULL)


def report(label, value, target=None, *, at_least=False, detail=""):
    verdict = ""
    if target is not None:
        met = value >= target if at_least else value <= target
        verdict = (
            f"({'at least' if at_least else 'at most'} {target:g}: {'met' if met else 'MISSED'})"
        )
    print(f"{label:<62}{value:>10.4g}  {verdict} {detail}", flush=True)
