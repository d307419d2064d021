"""Oxygen consumption in sediment, from a SYNTHETIC microprofile.

In steady state −(a C′)′ = R, where a is the porosity cubed times the diffusivity in water. Oxygen
and its flux both vanish at the bottom, and R ≤ 0. The data are the exact profile of three known
zones plus seeded noise. Rounded, they are the table synthetic_oxygen.csv.
"""

import sys
from pathlib import Path

import numpy as np

import dolfinbv as bv

porosity, in_water, bottom = 0.8, 1.2e-5, 0.3
a = porosity**3 * in_water
truth = bv.StepFunction.from_levels([0.07, 0.21], [-0.06, -0.015, -0.05], bounds=(0, bottom))

depth = np.linspace(0, bottom, 61)
oxygen = -truth.levels[-1] * (bottom - depth) ** 2 / (2 * a)
for edge, height in zip(truth.positions, truth.heights, strict=True):
    oxygen += height * np.maximum(edge - depth, 0) ** 2 / (2 * a)
oxygen += np.random.default_rng(0).normal(scale=0.8, size=depth.size)

fit = bv.fit_profile(
    depth,
    oxygen,
    diffusion=a,
    boundary=bv.ValueAndFlux(0.0, 0.0, on="right"),
    control_bounds=(None, 0),
)
print(f"Synthetic data; the true integral is {truth.integral():.6g}\n\n{fit}")

out = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
fit.save(out / "synthetic_fit")
fit.plot(out / "synthetic_fit.png")
