"""Two heaters on a plate: when should each be switched, and to what power?

The temperature solves ∂u/∂t − 0.05 Δu = q₁(t) g₁ + q₂(t) g₂, and the edges lose heat. The target is
SYNTHETIC: a warm spot that moves from the first heater to the second. Powers lie between 0 and 6,
and every switch costs α times its size.
"""

import sys
from pathlib import Path

from mpi4py import MPI  # isort: skip  (the pip wheel of DOLFINx needs MPI loaded first)
import numpy as np
from dolfinx.mesh import create_rectangle

import dolfinbv as bv


def spot(centre, width):
    return lambda x: np.exp(-((x[0] - centre) ** 2 + (x[1] - 0.5) ** 2) / width**2)


problem = bv.ParabolicProblem(
    create_rectangle(MPI.COMM_WORLD, [(0, 0), (2, 1)], (40, 20)),
    target=lambda x, t: spot(0.5 if t < 2 else 1.5, 0.35)(x) * (0.5 < t < 3.5),
    diffusion=0.05,
    times=np.linspace(0, 4, 161),
    controls=[
        bv.Control("source", weight=spot(centre, 0.2), bounds=(0, 6), name=name)
        for name, centre in (("left heater", 0.5), ("right heater", 1.5))
    ],
    boundary=bv.Robin(0.2, 0.0),
)
solution = bv.solve(problem, alpha=1e-3)
if problem.comm.rank == 0:
    print(f"Two heaters, with a synthetic target\n\n{solution}")

out = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
solution.save(out / "heaters")  # fields.pvd is a time series for ParaView.
solution.plot(out / "heaters.png")
