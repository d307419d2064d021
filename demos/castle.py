"""The castle of Cristinelli, Iglesias and Walter: a source that varies in both directions.

Minimise ½‖u − u_d‖² + α TV(q) subject to −Δu = q on (−1, 1)² and u = 0 on the boundary, where u_d
is 1 on the middle square and 0 around it. TV(q) is the length of each outline times its jump.
"""

import sys
from pathlib import Path

from mpi4py import MPI  # isort: skip  (the pip wheel of DOLFINx needs MPI loaded first)
import numpy as np
from dolfinx import fem
from dolfinx.mesh import DiagonalType, create_rectangle

import dolfinbv as bv

mesh = create_rectangle(MPI.COMM_WORLD, [(-1, -1), (1, 1)], (48, 48), diagonal=DiagonalType.crossed)
target = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
target.interpolate(lambda x: np.abs(x).max(axis=0) <= 0.5 + 1e-12)

solution = bv.solve(bv.EllipticProblem(mesh, target, control_axis="all"), alpha=1e-4)
if mesh.comm.rank == 0:
    print(f"The castle\n\n{solution}")

out = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
solution.save(out / "castle")  # Open fields.pvd in ParaView.
solution.plot(out / "castle.png")
