"""A schedule whose optimum is known, on (-1, 1) or its square, for 0 < t < 2."""

import numpy as np
from dolfinx.mesh import create_rectangle
from mpi4py import MPI

import dolfinbv as bv

ALPHA, OBJECTIVE, OMEGA = 1e-3, 4.4629854218e-3, 3 * np.pi / 2
CONTROL = bv.StepFunction(0, [1 / 3, 1, 5 / 3], [1, -1, 1], (0, 2))


def mode(x, dimension):
    return np.prod(np.cos(np.pi * x[:dimension] / 2), axis=0)


def amplitude(t, rate):
    return CONTROL.heights @ -np.expm1(-rate * np.maximum(t - CONTROL.positions, 0)) / rate


def problem(cells, dimension=1, times=None, comm=MPI.COMM_SELF):
    rate, size = dimension * np.pi**2 / 4, 9 * np.pi * ALPHA / 8

    def target(x, t):
        zeta = size * (np.cos(OMEGA * t) - np.cos(3 * OMEGA * t))
        slope = size * OMEGA * (3 * np.sin(3 * OMEGA * t) - np.sin(OMEGA * t))
        return (amplitude(t, rate) + slope - rate * zeta) * mode(x, dimension)

    if dimension == 1:
        mesh = bv.interval_mesh(cells, (-1, 1), comm=comm)
    else:
        mesh = create_rectangle(comm, [(-1, -1), (1, 1)], (cells, cells))
    control = bv.Control("source", weight=lambda x: mode(x, dimension))
    times = np.linspace(0, 2, 4 * cells + 1) if times is None else times
    return bv.ParabolicProblem(mesh, target, times=times, controls=control)
