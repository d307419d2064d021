"""Fitting profiles: how often the answer is right on synthetic ones, and how long a log takes."""

import numpy as np

from benchmarks.common import best_time, command, report
from tests.cases import PROFILES
from tests.synthetic import random_profile


def reliability(label, known_sigma, **options):
    surplus, covered = [], []
    for seed in range(100_000, 100_200):  # Lower seeds served for tuning.
        profile = random_profile(seed, **options)
        fit = profile.fit(sigma=profile.sigma if known_sigma else None)
        low, high = fit.integral_interval
        surplus.append(len(fit.levels) - len(profile.truth.levels))
        covered.append(low <= profile.truth.integral() <= high)
    fewer, right, more = np.bincount(np.sign(surplus) + 1, minlength=3) / 2
    report(f"{label}: % with the true zones", right, detail=f"{fewer:g}% fewer, {more:g}% more")
    report(f"{label}: % of intervals that cover", 100 * np.mean(covered), 90, at_least=True)


def long_logs():
    times = [best_time(random_profile(2, points).fit) for points in (25_000, 250_000)]
    report("seconds for 25,000 points", times[0])
    report("time, 250,000 / 25,000 points", times[1] / times[0], 15)


def workbook():
    """Fit the 180 measured profiles of Langlet et al., if their file is at hand."""
    path = PROFILES / "langlet2023_data_20210526.xlsx"
    if not path.exists():
        return print(f"skipped: no {path.name}; DOLFINBV_PROFILES names its folder")
    options = (
        "--group-by Echantillon,Profile --x Depth_cm --y Concentration --diffusion PHI^3*1.8538e-5 "
        "--from 0 --to Bot_cm --bottom value=0,flux=0 --rate-max 0"
    )
    seconds = best_time(lambda: command(2, "fit", path, *options.split()), 1)
    return report("seconds to certify and refit all 180 profiles on two ranks", seconds, 120)


if __name__ == "__main__":
    long_logs()
    workbook()
    reliability("1% of the maximum, sigma unknown", False)
    reliability("1% of the maximum, sigma known", True)
    reliability("the same on 30 points, sigma unknown", False, points=30)
    reliability("1% of each value, sigma unknown", False, relative=True)
    reliability("1% of each value, sigma known", True, relative=True)
