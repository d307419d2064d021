"""Seeded synthetic profiles with known zones, from the closed-form solution."""

from dataclasses import dataclass

import numpy as np

import dolfinbv as bv

DIFFUSION = 1e-5


def exact_profile(control, x):
    """Solve -a u'' = q with value and flux zero at the bottom."""
    bottom = control.bounds[1]
    u = -control.levels[-1] * (bottom - x) ** 2
    for position, height in zip(control.positions, control.heights, strict=True):
        u += height * np.maximum(position - x, 0) ** 2
    return u / (2 * DIFFUSION)


@dataclass(frozen=True)
class Profile:
    truth: bv.StepFunction
    x: np.ndarray
    y: np.ndarray
    sigma: np.ndarray

    def fit(self, **options):
        boundary = bv.ValueAndFlux(0, 0, on="right")
        model = {"diffusion": DIFFUSION, "boundary": boundary, "control_bounds": (None, 0)}
        return bv.fit_profile(self.x, self.y, **model | options)


def random_profile(seed, points=100, noise=0.01, relative=False):
    """One to three zones of consumption; neighbours differ by a factor of 2 to 5.

    The noise is a share of the largest value or, if `relative`, of each value.
    """
    rng = np.random.default_rng(seed)
    zones = 1 + seed % 3
    edges = 0.3 * np.cumsum(0.2 + (1 - 0.2 * zones) * rng.dirichlet(np.ones(zones)))[:-1]
    factors = rng.uniform(2, 5, zones) ** (rng.choice([-1, 1]) * (-1) ** np.arange(zones))
    truth = bv.StepFunction.from_levels(edges, -0.03 * np.cumprod(factors), (0, 0.3))
    x = np.linspace(0, 0.3, points)
    clean = exact_profile(truth, x)
    sigma = noise * (np.maximum(clean, 1e-3 * clean.max()) if relative else clean.max() + 0 * x)
    return Profile(truth, x, clean + sigma * rng.normal(size=points), sigma)
