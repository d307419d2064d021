"""Heating a tapered plate in strips, so that its middle part is at temperature 1.

The temperature solves −Δu = q(x). The wide end is clamped at u = 0, and the other edges lose heat
by ∂u/∂n + 4u = 0. Heaters cannot cool, so q ≥ 0. Only 0.5 < x < 1.6 is tracked.
"""

import sys
from pathlib import Path

from mpi4py import MPI  # isort: skip  (the pip wheel of DOLFINx needs MPI loaded first)
from dolfinx.mesh import create_rectangle

import dolfinbv as bv

mesh = create_rectangle(MPI.COMM_WORLD, [(0, -0.5), (2, 0.5)], (80, 40))
x = mesh.geometry.x
x[:, 1] *= 1 - 0.3 * x[:, 0]

problem = bv.EllipticProblem(
    mesh,
    target=1.0,
    tracking=(0.5, 1.6),
    boundary=[bv.Dirichlet(0.0, on="left"), bv.Robin(4.0, 0.0)],
    control_bounds=(0, None),
)
solution = bv.solve(problem, alpha=2e-5)
if mesh.comm.rank == 0:
    print(solution)

out = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
solution.save(out / "plate")  # Open fields.pvd in ParaView.
solution.plot(out / "plate.png")
