"""Algorithm 1 of Hafemeyer, Mannel, Neitzel and Vexler: jump at the roots of the last adjoint."""

import numpy as np

from dolfinbv._checks import Array
from dolfinbv.control import StepFunction
from dolfinbv.optimiser.dense import Dense
from dolfinbv.optimiser.iterate import Iterate, Task, improves

_OUTER_TOLERANCE = 1e-10
_INNER_TOLERANCE = 1e-12
_MOST_ROOTS = 200


def _fit_levels(task: Task, dense: Dense, iterate: Iterate, roots: Array) -> Iterate:
    """Solve the subproblem with jumps at the roots or, on a grid, at the nodes next to them."""
    a, b = task.model.interval
    positions = np.unique(iterate.response.reduced.neighbours(roots) if task.on_grid else roots)
    positions = positions[(a < positions) & (positions < b)]
    edges = np.concatenate(([a], positions, [b]))
    guess = iterate.control((edges[:-1] + edges[1:]) / 2)
    iterate = task.evaluate(StepFunction.from_levels(positions, guess, (a, b)), iterate)
    # The Hessian carries the round-off of single solves, so the step is repeated.
    for repeat in range(5):
        trial = task.settled(dense.correct(task, iterate, positions))
        if repeat and trial.certificate.imbalance >= iterate.certificate.imbalance:
            break
        iterate = trial
        if iterate.certificate.imbalance <= _INNER_TOLERANCE:
            break
    return iterate


def roots_method(task: Task, iterate: Iterate, iterations: int) -> Iterate:
    """Iterate until the roots keep their number and move by at most 1e-10 of the interval.

    If their number stays and the move did not shrink, old and new roots are averaged. This
    stopping rule does not test optimality; the caller does. Without convergence the best iterate
    is returned.
    """
    dense, length = Dense(task.model), task.model.interval[1] - task.model.interval[0]
    roots, last_move, best = iterate.control.positions, np.inf, None
    for _ in range(iterations):
        iterate = _fit_levels(task, dense, iterate, roots)
        task.record("roots", iterate)
        best = iterate if best is None or improves(iterate, best) else best
        new, move = iterate.certificate.turns, np.inf
        if len(new) > _MOST_ROOTS:
            break
        if len(new) == len(roots):
            move = float(np.linalg.norm(new - roots))
            if move <= _OUTER_TOLERANCE * length:
                return iterate if task.converged(iterate) else best
            if move >= last_move:
                new, move = (new + roots) / 2, move / 2
        roots, last_move = new, move
    return best or iterate
