"""Your own form: finding layered sources in a channel with flow.

The concentration solves −0.05 Δu + b·∇u = q(x), with a parabolic flow b, u = 0 at the inlet and no
diffusive flux elsewhere. The form is not symmetric, so the adjoint needs the transposed solve;
dolfinbv does that itself. The target is synthetic: the state of a known source.
"""

import sys
from pathlib import Path

from mpi4py import MPI  # isort: skip  (the pip wheel of DOLFINx needs MPI loaded first)
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import create_rectangle

import dolfinbv as bv

mesh = create_rectangle(MPI.COMM_WORLD, [(0, 0), (2, 1)], (40, 20))
space = fem.functionspace(mesh, ("Lagrange", 2))
u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)
flow = ufl.as_vector([4 * x[1] * (1 - x[1]), 0])
a = (0.05 * ufl.dot(ufl.grad(u), ufl.grad(v)) + ufl.dot(flow, ufl.grad(u)) * v) * ufl.dx
inlet = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
bcs = [fem.dirichletbc(0.0, inlet, space)]

truth = bv.StepFunction.from_levels([0.43, 1.21], [0.0, 2.0, -1.0], bounds=(0, 2))
target = bv.EllipticProblem.from_forms(a, bcs=bcs, target=0.0).state(truth)

problem = bv.EllipticProblem.from_forms(a, bcs=bcs, target=target)
solution = bv.solve(problem, alpha=1e-4)
unshrunk = bv.refit(solution)
if mesh.comm.rank == 0:
    print(solution)
    print(f"L1 distance to the true source: {solution.control.distance(truth):.1e}")
    print(f"after a refit without the penalty: {unshrunk.distance(truth):.1e}")

solution.plot(Path(sys.argv[1] if len(sys.argv) > 1 else "out") / "advection.png")
