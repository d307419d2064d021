"""The paper's Example 1, whose solution is known.

Minimise ½‖u − u_d‖² + α|q′| subject to −u″ = q on (0, 1) and u(0) = u(1) = 0.

A control is optimal exactly when Φ, the integral of the adjoint z, stays within ±α, ends at zero,
and touches +α at each upward jump and −α at each downward one. The example is built backwards:
choose such a Φ and a control that jumps at its extrema, and set u_d = u + z″.
"""

import sys
from pathlib import Path

import numpy as np

import dolfinbv as bv

alpha = 1e-5

# Φ = α/(2c) [(1 − cos 4πx) − c (1 − cos 2πx)] has the extrema +α, −α, +α at peak, ½ and 1 − peak.
c = 12 - 4 * np.sqrt(8)
peak = np.arccos(c / 4) / (2 * np.pi)
exact = bv.StepFunction(offset=0.5, positions=[peak, 0.5, 1 - peak], heights=[1, -2, 1.5])


def target(x):
    state = exact.offset * x * (1 - x) / 2
    for t, height in zip(exact.positions, exact.heights, strict=True):
        state += height / 2 * ((1 - t) ** 2 * x - np.maximum(x - t, 0) ** 2)
    waves = 8 * np.sin(4 * np.pi * x) - c * np.sin(2 * np.pi * x)
    return state - 4 * alpha * np.pi**3 / c * waves


problem = bv.EllipticProblem(bv.interval_mesh(1023), target)
solution = bv.solve(problem, alpha)

print(f"Example 1\n\n{solution}")
print(f"L1 error     {solution.control.distance(exact):.3e}")

out = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
solution.save(out / "example1")
solution.plot(out / "example1.png")
print(f"figure       {out / 'example1.png'}\n")
