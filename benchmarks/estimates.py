"""How near `estimate_error` is to the true error, and whether `accuracy=` keeps its word.

    python -m benchmarks.estimates [FIRST_SEED [COUNT [FOLDER]]]

Seeds below 4,000 served for tuning. With a folder, a run that was stopped goes on where it was.
"""

import json
import pickle
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from tabulate import tabulate

import dolfinbv as bv
from tests.error_generator import FAMILIES, error_case, true_errors, truth

QUANTITIES = ("control", "state", "objective")
NOISE = 1e-9  # A relative error below this is the fine solution's own.


def cached(path, compute):
    if path and path.exists():
        return pickle.loads(path.read_bytes())
    value = compute()
    if path:
        path.with_suffix(".part").write_bytes(pickle.dumps(value))
        path.with_suffix(".part").replace(path)
    return value


def measured(seed, folder=None):
    case = error_case(seed)
    exact = cached(folder and folder / f"truth-{seed}.pickle", lambda: truth(case))
    clock = [time.process_time()]
    try:
        problem = case.coarse()
    except ValueError as error:  # The coarse mesh can miss the whole of a control's weight.
        return {"seed": seed, "label": case.label, "refused": str(error)}
    solution = bv.solve(problem, exact.alpha, scheme=case.scheme)
    clock.append(time.process_time())
    error = bv.estimate_error(solution)
    clock.append(time.process_time())
    refined = bv.solve(problem, exact.alpha, scheme=case.scheme, accuracy=case.accuracy)
    clock.append(time.process_time())
    absolute, relative = true_errors(solution, exact)
    return {
        "seed": seed,
        "family": case.family,
        "label": case.label,
        "estimates": [error.control_l1, error.state_l2, error.objective],
        "errors": absolute.tolist(),
        "relative": relative.tolist(),
        "is_unique": not any("not unique" in text for text in error.warnings + refined.warnings),
        "over_request": (true_errors(refined, exact)[1] / case.accuracy).tolist(),
        "reached": refined.facts["refinement"]["reached"],
        "refined": refined.notes[-1],
        "seconds": np.diff(clock).tolist(),
    }


def ratios(rows):
    """Return estimate over error; NaN where there is no error to speak of."""
    estimates, errors, relative = (
        np.array([row[key] for row in rows]) for key in ("estimates", "errors", "relative")
    )
    return np.where(relative > NOISE, estimates / errors.clip(1e-300), np.nan)


def report(rows):
    for row in rows:
        if "refused" in row:
            print(f"Seed {row['seed']} ({row['label']}) was refused: {row['refused']}")
    rows = [row for row in rows if "refused" not in row]
    groups = {name: [row for row in rows if row["family"] == name] for name in FAMILIES}
    groups = {name: own for name, own in (groups | {"all": rows}).items() if own}
    lines = []
    for name, own in groups.items():
        for quantity, column in zip(QUANTITIES, ratios(own).T, strict=True):
            known = column[~np.isnan(column)]
            within = np.mean((known >= 0.5) & (known <= 2))
            quantiles = np.quantile(known, [0, 0.05, 0.5, 0.95, 1]).tolist()
            lines.append([name, quantity, len(known), within, (known < 0.1).sum(), *quantiles])
    header = ["", "", "count", "within 2", "under 0.1", "least", "5%", "median", "95%", "most"]
    print("Estimate over true error", tabulate(lines, header, floatfmt=".3g"), sep="\n")
    lines = []
    for name, own in groups.items():
        over = np.array([max(row["over_request"]) for row in own])
        warned = np.array([not (row["reached"] and row["is_unique"]) for row in own])
        costs = [row["seconds"][1] / row["seconds"][0] for row in own]
        counts = len(own), np.mean(over <= 2), ((over > 2) & ~warned).sum(), warned.sum()
        lines.append([name, *counts, np.median(over), *np.quantile(costs, [0.5, 0.9, 1]).tolist()])
    header = ["", "count", "within 2", "silent misses", "warned", "median", "cost", "90%", "most"]
    print("\nTrue error over accuracy; cost of an estimate in solves")
    print(tabulate(lines, header, floatfmt=".3g"))


def main(first=4000, count=300, folder=None):
    warnings.simplefilter("ignore")
    if folder := folder and Path(folder):
        folder.mkdir(exist_ok=True)
    rows = []
    for seed in range(int(first), int(first) + int(count)):
        path = folder and folder / f"row-{seed}.pickle"
        rows.append(cached(path, lambda seed=seed: measured(seed, folder)))
        print(json.dumps(rows[-1]), file=sys.stderr, flush=True)
    report(rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
