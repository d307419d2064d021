"""A 3D problem on a distributed mesh. Run it with: mpiexec -n 2 python demos/box.py.

The state solves −Δu = q(x) w in the unit cube, with w = sin πy sin πz and u = 0 on the boundary.
The target is U(x) w. Then u = v(x) w with −v″ + 2π² v = q, and since w² has the mean ¼, the
control tends to that of this 1D problem with 4α.
"""

import sys
from pathlib import Path

from mpi4py import MPI  # isort: skip  (the pip wheel of DOLFINx needs MPI loaded first)
import numpy as np
from dolfinx.mesh import CellType, create_unit_cube

import dolfinbv as bv

alpha = 1e-6


def profile(x):
    return (1 - np.cos(2 * np.pi * x[0])) / (2 * np.pi**2)


def weight(x):
    return np.sin(np.pi * x[1]) * np.sin(np.pi * x[2])


mesh = create_unit_cube(MPI.COMM_WORLD, 24, 24, 24, CellType.hexahedron)
problem = bv.EllipticProblem(
    mesh,
    target=lambda x: profile(x) * weight(x),
    control_weight=weight,
    petsc_options={"ksp_type": "cg", "pc_type": "gamg"},
)
solution = bv.solve(problem, alpha)

if mesh.comm.rank == 0:
    line = bv.EllipticProblem(bv.interval_mesh(4095), profile, reaction=2 * np.pi**2)
    limit = bv.solve(line, 4 * alpha).control
    print(f"{solution}\nL1 distance to the 1D limit: {solution.control.distance(limit):.3e}")

out = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
solution.save(out / "box")
solution.plot(out / "box.png")
