"""How often sound problems get a warning and planted faults get theirs, and what the checks cost.

Usage: python -m benchmarks.warnings [PLAIN [FAULTY [FIRST SEED]]], with the number of synthetic
problems without a planted fault, and of those that get each fault in turn. Seeds below 500,000
served for tuning.

A fault is tried with the α that the data then choose, and with the one that they chose without it.
It counts as named if a warning gives it as a cause. Problems that get a warning even without a
fault are left out of that count.

A problem without a fault is sound if its mesh and steps are fine enough for its noise: for the true
control, the model misses the generator's exact readings by less than the noise, by
root mean square.
"""

import functools
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from unittest import mock

from mpi4py import MPI  # isort: skip  (the wheel of DOLFINx needs it first)
import numpy as np
from dolfinx.mesh import create_unit_cube

import dolfinbv as bv
from benchmarks.common import report
from benchmarks.planted import FAULTS, KINDS, applies, planted
from dolfinbv.estimating import solve_by_rule
from dolfinbv.optimiser.regions.graph import Partition
from dolfinbv.problems.base import Problem
from tests import noisy_problems
from tests.soil import soil_file

MODEL = "the model lacks", "model does not explain", "the model's conditions"
CAUSES = {
    "sigma": ("too small",),
    "alpha": ("alpha is probably too large",),
    "drift": ("noise drifts", "errors are correlated"),
    "start": ("initial state contradicts",),
    "end": ("barely determine",),
    "boundary": (*MODEL, "boundary value"),
    "diffusion": MODEL,
}


def with_exact_readings(seed):
    """Return a noisy problem, and its readings before the noise was added."""
    kind = KINDS[seed % 3]
    exact = []

    @functools.wraps(kind)
    def overheard(rng, shape, count, observed):
        def noting(points, values, **times):
            exact.append(values)
            return observed(points, values, **times)

        return kind(rng, shape, count, noting)

    with mock.patch.object(noisy_problems, kind.__name__, overheard):
        return noisy_problems.noisy_problem(seed), exact[0]


def true_control(case, solution):
    """Return the truth as a control of the model's: for regions, its mean on each cell."""
    kind = case.problem.kind
    if case.points.ndim == 1:
        steps = []
        for truth in case.truths:
            jumps = np.flatnonzero(np.diff(truth))
            steps.append(bv.StepFunction(truth[0], (jumps + 1) / len(truth), np.diff(truth)[jumps]))
        return kind.feasible(tuple(steps))
    cells = np.arange(len(kind.feasible(solution.controls).labels))
    (numbering,) = kind.published(Partition(cells, cells.astype(float)))
    owners = numbering(case.points).round().astype(int).ravel()
    return Partition(cells, np.bincount(owners, case.truths.ravel()) / np.bincount(owners))


def discretisation_error(case, exact, solution):
    """Return the root mean square of the model's error for the true control, over the noise."""
    kind = case.problem.kind
    response = kind.model.respond(true_control(case, solution), None, 0.0)
    residuals = kind.evidence(replace(solution, response=response)).residuals
    fitted = case.problem.observations.values - residuals
    return np.sqrt(np.mean((fitted - exact) ** 2)) / case.noise


def by_kind(rows):
    """Return the percentage of true ones among pairs of a seed and a truth, and their counts."""
    counts = []
    for k, kind in enumerate(KINDS):
        if own := [is_true for seed, is_true in rows if seed % 3 == k]:
            counts.append(f"{kind.__name__} {sum(own)} of {len(own)}")
    return 100 * np.mean([is_true for _, is_true in rows]), ", ".join(counts)


def false_alarms(seeds):
    rows = defaultdict(list)
    for seed in seeds:
        case, exact = with_exact_readings(seed)
        chosen = solve_by_rule(case.problem)
        # The checks know an α that the data chose, and so take this one for the user's own.
        fixed = bv.solve(case.problem, (1 + 1e-9) * chosen.alpha, initial=chosen)
        error = discretisation_error(case, exact, chosen)
        for how, solution in (("chosen", chosen), ("fixed", fixed)):
            for among in ("sound", "all") if error < 1 else ("all",):
                rows[among, how].append((seed, bool(solution.warnings)))
            for text in solution.warnings:
                print(f"{seed}: {case.label}, error {error:.2f}, {how}: {text[:150]}", flush=True)
    for (among, how), own in sorted(rows.items(), reverse=True):
        share, detail = by_kind(own)
        target = 5 if among == "sound" else None
        report(f"% of {among} problems with a warning, {how} alpha", share, target, detail=detail)


def faulty_solutions(seed, fault, sound):
    """Yield the warnings for a fault with each α, and the words that would name it."""
    case = planted(seed, fault)
    data = case.problem.observations
    causes = CAUSES.get(fault) or (f"{data.values[case.wild]:.6g} at",)
    alpha = sound.alpha * (100 if fault == "alpha" else 1)
    if data.has_sigma and not sound.problem.observations.has_sigma:
        alpha /= case.noise**2  # The right sigma would have divided the misfit by this.
    yield "fixed", bv.solve(case.problem, alpha, initial=sound).warnings, causes
    if fault != "alpha":
        yield "chosen", solve_by_rule(case.problem).warnings, causes


def catches(seeds):
    named, warned = defaultdict(list), defaultdict(int)
    for seed in seeds:
        sound = solve_by_rule(planted(seed).problem)
        for fault in () if sound.warnings else FAULTS:
            if not applies(fault, sound.problem):
                continue
            for how, texts, causes in faulty_solutions(seed, fault, sound):
                if fault == "wild":
                    is_named = any(causes[0] in text and "may decide" in text for text in texts)
                else:
                    is_named = any(cause in text for cause in causes for text in texts)
                named[fault, how].append((seed, is_named))
                warned[fault, how] += bool(texts)
    for fault, label in FAULTS.items():
        for how in ("chosen", "fixed"):
            if own := named[fault, how]:
                share, detail = by_kind(own)
                detail += f"; any warning {warned[fault, how]} of {len(own)}"
                report(f"% named, {how}: {label}", share, detail=detail)


def cost(action):
    """Return the time in the checks over the rest of an action's."""
    checked = Problem.checked
    spent = []

    def timed(problem, outcome):
        start = time.process_time()
        outcome = checked(problem, outcome)
        spent.append(time.process_time() - start)
        return outcome

    with mock.patch.object(Problem, "checked", timed):
        start = time.process_time()
        action()
        return sum(spent) / (time.process_time() - start - sum(spent))


def cube(axis):
    rng = np.random.default_rng(0)
    points = rng.uniform(size=(2000, 3))
    values = np.sin(np.pi * points).prod(axis=1) + rng.normal(0, 0.02, len(points))
    mesh = create_unit_cube(MPI.COMM_SELF, 12, 12, 12)
    return bv.EllipticProblem(mesh, bv.Observations(points, values, 0.02), control_axis=axis)


def costs(seeds):
    def solving(problem, shares):
        alphas = (bv.alpha_max(problem) or 1.0) * np.array(shares)
        return cost(lambda: bv.solve_path(problem, alphas))

    for k in range(len(KINDS)):
        for name, shares in (("a solve", [0.01]), ("a path", np.geomspace(0.5, 0.01, 8))):
            own = [solving(noisy_problems.noisy_problem(s).problem, shares) for s in seeds[k::3]]
            label = f"checks over {name}, {KINDS[seeds[k] % 3].__name__}: median"
            report(label, np.median(own), 0.1, detail=f"at most {max(own):.2f}")
    for name, axis in (("layers", 0), ("regions", "all")):
        report(f"checks over a solve, {name} in 3D", solving(cube(axis), [0.1]), 0.1)
    with tempfile.TemporaryDirectory() as folder:
        problem = bv.read_problem(soil_file(Path(folder), 3650)).problem()
    ratio = cost(lambda: bv.solve(problem, 1.0, scheme="piecewise_constant"))
    report("checks over a solve, 87,601 readings", ratio, 0.1)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    plain, faulty, first = map(int, [*sys.argv[1:], *(144, 90, 500_000)[len(sys.argv) - 1 :]])
    false_alarms(range(first, first + plain))
    catches(range(first, first + faulty))
    costs(range(first, first + 36))
