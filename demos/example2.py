"""The paper's Example 2, whose solution is not known in closed form.

Minimise ½‖u − u_d‖² + α|q′| subject to −u″ = q on (0, 1) and u(0) = u(1) = 0, for
u_d = (1 − cos 2πx)/(2π²). The control −2 cos 2πx would reach this target, at a variation of 8.
With the penalty, two jumps are the best bargain.
"""

import sys
from pathlib import Path

import numpy as np

import dolfinbv as bv

mesh = bv.interval_mesh(1023)
problem = bv.EllipticProblem(mesh, target=lambda x: (1 - np.cos(2 * np.pi * x)) / (2 * np.pi**2))
solution = bv.solve(problem, alpha=1e-5)
print(f"Example 2\n\n{solution}")

# The same factorisation serves the scheme whose jumps must lie on nodes.
on_nodes = bv.solve(problem, alpha=1e-5, scheme="piecewise_constant", initial=solution)
print(f"on nodes     {on_nodes.objective:.10g}")

out = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
solution.save(out / "example2")
solution.plot(out / "example2.png")
print(f"figure       {out / 'example2.png'}\n")
