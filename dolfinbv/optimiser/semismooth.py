"""The inner solver: the best levels on fixed zones, by a safeguarded semismooth Newton method."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from dolfinbv._checks import Array, Mask


def solve_semidefinite(matrix: Array, rhs: Array) -> Array:
    """Solve with a Gram matrix, shifted just enough to have a Cholesky factor.

    A direction without curvature gets a very long step, which the caller cuts short.
    """
    if not len(matrix):
        return rhs
    diagonal = np.diag(matrix)
    floor = 1e-100 * diagonal.max() if diagonal.max() > 0 else 1.0
    shift = np.diag(np.maximum(diagonal, floor))
    for size in 10.0 ** np.arange(-15, 200):
        factor, failed = dpotrf(matrix + size * shift)
        if not failed:
            return dpotrs(factor, rhs)[0]
    raise FloatingPointError("the observations overflow: rescale the problem")


@dataclass(frozen=True, eq=False)
class Subproblem:
    """Minimise gradient·d + ½ d·hessian·d + α Σ|v[i+1] − v[i]|, v = levels + d in the limits."""

    hessian: Array
    gradient: Array
    levels: Array
    alpha: float
    limits: tuple[float, float]


def _newton_step(
    problem: Subproblem, levels: Array, signs: Array, tied: Mask, pinned: Mask
) -> tuple[Array, Array, Array]:
    """Solve the optimality system for one guess of the active set.

    Jumps that are `tied` stay zero, the others keep their `signs`, and each `pinned` zone holds
    its whole run of tied zones at a bound. Returns the new levels, Ψ at the jumps, and the
    multipliers of the pins.
    """
    first = np.flatnonzero(np.append(True, ~tied))
    run = np.cumsum(np.append(0, ~tied))
    free = ~np.logical_or.reduceat(pinned, first)
    wanted = problem.alpha * np.concatenate(([0.0], signs[~tied], [0.0]))

    def gradient(at: Array) -> Array:
        return problem.gradient + problem.hessian @ (at - problem.levels)

    hessian = np.add.reduceat(np.add.reduceat(problem.hessian, first, axis=0), first, axis=1)
    residual = np.diff(wanted) - np.add.reduceat(gradient(levels), first)
    change = np.zeros(len(first))
    change[free] = solve_semidefinite(hessian[free][:, free], residual[free])
    target = levels + change[run]

    slopes = gradient(target)
    multipliers = np.where(pinned, (np.diff(wanted) - np.add.reduceat(slopes, first))[run], 0.0)
    total = np.cumsum(slopes + multipliers)
    psi = total - np.append(0.0, total)[first][run] + wanted[run]
    return target, psi[:-1], multipliers


def _room(slack: Array, rate: Array) -> Array:
    """Return the step length at which each slack, shrinking at `rate`, is used up."""
    return np.divide(np.maximum(slack, 0.0), rate, out=np.full(len(rate), np.inf), where=rate > 0)


def best_levels(problem: Subproblem, threshold: float = 1e-13) -> Array:
    """Solve the subproblem. Jumps that vanish do so exactly, and bounds are met exactly.

    Each Newton step solves the system of the current active set. The safeguard cuts it at the
    first sign change or bound, so the objective never rises. After a full step, every tied jump
    with |Ψ| > α (1 + threshold) and every pin that pulls the wrong way is released. The method
    stops when there is none, or when an active set comes back, which only round-off can cause.
    """
    lower, upper = problem.limits
    levels = problem.levels.copy()
    signs = np.sign(np.diff(levels))
    tied = (signs == 0) & (problem.alpha > 0)
    pinned = np.zeros(len(levels), dtype=bool)
    seen: set[bytes] = set()
    cautious = False
    for _ in range(10 * len(levels) + 50):
        target, psi, multipliers = _newton_step(problem, levels, signs, tied, pinned)
        step = target - levels
        to_zero = _room(signs * np.diff(levels), -signs * np.diff(step) * (problem.alpha > 0))
        to_bound = np.minimum(_room(upper - levels, step), _room(levels - lower, -step))
        length = min(to_zero.min(initial=np.inf), to_bound.min())
        if length < 1:
            levels = levels + length * step
            tied |= to_zero <= length
            hit = to_bound <= length
            levels[hit] = np.where(step[hit] > 0, upper, lower)
            levels, pinned = _level_runs(levels, tied, pinned | hit)
            continue

        levels = np.clip(target, lower, upper)
        state = (signs * ~tied).tobytes() + pinned.tobytes()
        if state in seen:
            if cautious:
                break
            cautious, seen = True, set()
        seen.add(state)
        push = np.where(tied, np.abs(psi) - problem.alpha, 0.0)
        pull = np.where(levels >= upper, -multipliers, multipliers)
        least = threshold * (problem.alpha or np.abs(problem.gradient).max())
        worst = max(push.max(initial=0.0), pull.max())
        if worst <= least:
            break
        # Releasing one constraint at a time breaks the cycles that degenerate pins allow.
        least = np.nextafter(worst, 0.0) if cautious else least
        signs = np.where(push > least, np.sign(psi), signs)
        tied &= push <= least
        pinned &= pull <= least
    return np.clip(levels, lower, upper)


def _level_runs(levels: Array, tied: Mask, pinned: Mask) -> tuple[Array, Mask]:
    """Make each run of tied zones exactly level, with one pin at most."""
    run = np.cumsum(np.append(0, ~tied))
    leader = np.flatnonzero(np.append(True, ~tied))
    leader[run[pinned]] = np.flatnonzero(pinned)
    return levels[leader][run], pinned & (leader[run] == np.arange(len(levels)))
