"""Synthetic problems with one planted fault each. A seed's problems differ in nothing else."""

from dataclasses import dataclass
from unittest import mock

import numpy as np

import dolfinbv as bv
from tests import noisy_problems

KINDS = noisy_problems.layers, noisy_problems.schedules, noisy_problems.regions
FAULTS = {
    "sigma": "sigma is a third of the noise",
    "alpha": "alpha is 100 times the chosen one",
    "drift": "the noise drifts, with a correlation of 0.8",
    "wild": "one reading is off by 30 deviations",
    "start": "the start is off by 30 deviations",
    "end": "the readings end at 60% of the span",
    "boundary": "the boundary value is off by 30 deviations",
    "diffusion": "the diffusion is twice the true one",
}


@dataclass(frozen=True)
class Planted:
    """A problem, the deviation of its noise, and the reading that the fault "wild" spoils."""

    problem: object
    noise: float
    wild: int


def applies(fault, problem):
    """Whether the fault can be planted in such a problem."""
    data = problem.observations
    if fault == "diffusion":
        # A control can make up for any diffusion, unless more sensors than controls see it.
        return data.times is not None and len(np.unique(data.points)) > 2
    if fault in ("start", "end", "boundary"):
        return (data.times is None) == (fault == "boundary")
    return True


def drifting(white, points, times):
    """Give unit noise a correlation of 0.8 at the usual distance of nearest neighbours."""
    places = points if times is None else np.column_stack([times, 1e3 * points])
    places = places.reshape(len(white), -1)
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    usual = np.median(np.sort(distances, axis=1)[:, 1])
    covariance = 0.8 ** (distances / usual) + 1e-9 * np.eye(len(places))
    return np.linalg.cholesky(covariance) @ white


def planted(seed, fault=None):
    """Any 18 seeds in a row have each kind with each shape, with and without sigma."""
    rng = np.random.default_rng([20, seed])
    count = round(noisy_problems.log_uniform(rng, 30, 500))
    share = noisy_problems.log_uniform(rng, 1e-3, 1e-1)
    has_sigma = seed // 9 % 2 == 1
    facts = {}

    def observed(points, values, times=None):
        sigma = share * values.std()
        noise = rng.normal(size=len(values))
        facts.update(noise=sigma, wild=int(rng.integers(len(values))))
        if fault == "drift":
            noise = drifting(noise, points, times)
        if fault == "wild":
            noise[facts["wild"]] += 30
        # A state plus a constant solves the same equation, from another start or boundary value.
        values = values + sigma * (noise + 30 * (fault in ("start", "boundary")))
        if fault == "end":
            points, values, times = (part[times < 0.6] for part in (points, values, times))
        stated = sigma / 3 if fault == "sigma" else sigma if has_sigma else None
        return bv.Observations(points, values, stated, times=times)

    parabolic = bv.ParabolicProblem

    def stated_in_time(*arguments, **options):
        return parabolic(*arguments, diffusion=2.0 if fault == "diffusion" else 1.0, **options)

    shape = noisy_problems.SHAPES[seed // 3 % 3]
    with mock.patch.object(bv, "ParabolicProblem", stated_in_time):
        problem = KINDS[seed % 3](rng, shape, count, observed)[0]
    return Planted(problem, **facts)
