"""The piecewise_constant problem posed for CVXPY and Clarabel: sparse, with fluxes as variables."""

import warnings

import cvxpy as cp
import numpy as np
from scipy import sparse

TOLERANCES = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}


def _tridiagonal(left, mixed, right):
    left, mixed, right = (np.asarray(part, float) for part in (left, mixed, right))
    return sparse.diags_array([mixed, np.r_[left, 0] + np.r_[0, right], mixed], offsets=[-1, 0, 1])


def minimise(misfit, q, constraints, alpha, bounds=(None, None), unit=None):
    """Return the objective, the levels on the cells, and Clarabel's own time.

    The objective is divided by `unit`. Alpha suits, unless bounds keep the misfit far above it.
    """
    unit = unit or alpha
    lower, upper = bounds
    constraints = constraints + ([] if lower is None else [q >= lower])
    constraints += [] if upper is None else [q <= upper]
    problem = cp.Problem(
        cp.Minimize(misfit / unit + alpha / unit * cp.norm1(cp.diff(q))), constraints
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        problem.solve(solver="CLARABEL", **TOLERANCES)
    return unit * problem.value, q.value, problem.solver_stats.solve_time


def solve_on_grid(oracle, alpha, bounds=(None, None), unit=None, centred=True):
    """Solve an oracle's problem, with the error as a variable if `centred`. See `minimise`."""
    n, h = oracle.n, oracle.h.astype(float)
    u, q, flux = cp.Variable(n + 1), cp.Variable(n), cp.Variable(n)
    difference = sparse.diags_array([-np.ones(n), np.ones(n)], offsets=[0, 1], shape=(n, n + 1))
    residual = difference.T @ flux - (abs(difference.T) @ sparse.diags_array(h / 2)) @ q
    if oracle.r[0].any():
        residual += _tridiagonal(*oracle.r) @ u
    constraints = [difference @ u == cp.multiply(1 / oracle.k.astype(float), flux)]
    mass = _tridiagonal(*oracle.mass).tocsr()
    # Centring on the projected target keeps the objective free of cancellation.
    near = sparse.linalg.spsolve(mass, oracle.hat_integrals(oracle.target).astype(float))
    rest = float(oracle.w @ (oracle.at_points(near) - oracle.target) ** 2)
    error = cp.Variable(oracle.n + 1)
    misfit = (cp.quad_form(error, cp.psd_wrap(mass)) + rest) / 2
    if not centred:
        misfit = (cp.quad_form(u, cp.psd_wrap(mass)) + rest + near @ mass @ near) / 2 - (
            mass @ near
        ) @ u
    constraints += [error == u - near] * centred + [residual[1:-1] == 0, u[0] == 0, u[-1] == 0]
    return minimise(misfit, q, constraints, alpha, bounds, unit)
