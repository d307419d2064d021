"""The default method: which regime works when, and how the grid scheme gets its start."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dolfinbv.optimiser.crowded import Crowded
from dolfinbv.optimiser.dense import Dense
from dolfinbv.optimiser.grid import joined_across_cells, split_onto_grid
from dolfinbv.optimiser.iterate import Iterate, Task
from dolfinbv.optimiser.rounds import descend, tidy

ROUNDS = 200
"""The default limit on rounds of insertion in each regime."""

# The few-jumps regime gives way at this many jumps, or once it has spent on observations about a
# quarter of what an interior-point solve costs.
_FEW_JUMPS = 40
_FEW_SOLVES = 300
# Limits on the dense Hessian, and on the floats in the observations behind it.
_MOST_JUMPS = 1500
_MOST_FLOATS = 400_000_000


def _has_had_its_share(dense: Dense, few: int) -> Callable[[Iterate], bool]:
    def is_spent(iterate: Iterate) -> bool:
        nearly_done = iterate.violation < 1e-3 and iterate.jumps < _FEW_JUMPS / 2
        return iterate.jumps >= few or dense.solves > _FEW_SOLVES * (3 if nearly_done else 1)

    return is_spent


def _grid_start(task: Task, dense: Dense, iterate: Iterate, rounds: int, few: int) -> Iterate:
    """Return a start on the grid, by way of free jumps, which need not creep node by node."""
    positions, reduced = iterate.control.positions, iterate.response.reduced
    if np.array_equal(reduced.neighbours(positions)[0], positions) and task.finished(iterate):
        return iterate
    if iterate.jumps < few:
        one_cell = task.model.spacing / (task.model.interval[1] - task.model.interval[0])
        free = replace(task, on_grid=False, tolerance=max(one_cell, task.tolerance))
        control = joined_across_cells(iterate.control, reduced)
        if control is iterate.control:
            iterate = free.assess(control, iterate.response)
        else:
            iterate = free.evaluate(control, iterate)
        iterate = tidy(free, dense, iterate)
        iterate = descend(free, dense, iterate, min(rounds, 12), _has_had_its_share(dense, few))
    iterate = task.evaluate(split_onto_grid(iterate.control, reduced), iterate)
    task.record("snap", iterate)
    return iterate


def _thin_out(task: Task, dense: Dense, iterate: Iterate) -> Iterate:
    """Remove the tiny or twin jumps that an interior point may leave beside the true ones."""
    trial = dense.correct(task, iterate, np.empty(0))
    if trial.jumps < iterate.jumps and task.finished(trial):
        task.record(dense.name, iterate := trial)
    # At the round-off floor, fewer jumps are worth more than a luckier draw of the noise.
    return iterate if task.on_grid else tidy(task, dense, iterate, slack=1.0)


def pdap(task: Task, iterate: Iterate, rounds: int, is_snapped: bool = False) -> Iterate:
    """Minimise from `iterate`, in whichever regime is cheaper, and return the best iterate.

    Each regime makes at most `rounds` rounds of insertion. The caller judges the result.
    `is_snapped` says that the start is a free solution, already split onto the grid.
    """
    model, dense = task.model, Dense(task.model)
    most = min(_MOST_JUMPS, max(_MOST_FLOATS // (4 * model.size), 12))
    few = min(_FEW_JUMPS, most)
    if iterate.jumps >= most and not model.has_sparse_system:
        iterate = task.start(task.constant())  # No regime could work from so many jumps.
    task.record("start", iterate)
    if task.on_grid and not is_snapped:
        iterate = _grid_start(task, dense, iterate, rounds, few)
    elif not task.on_grid and iterate.jumps < few:
        iterate = tidy(task, dense, iterate)
    if not model.has_sparse_system:
        return task.settled(descend(task, dense, iterate, rounds, lambda it: it.jumps >= most))

    iterate = descend(task, dense, iterate, rounds, _has_had_its_share(dense, few))
    if not task.finished(iterate):
        dense.forget()
        iterate = descend(task, Crowded(model), iterate, rounds)
        if iterate.jumps < min(4 * few, most):
            iterate = _thin_out(task, dense, iterate)
    # The regimes lose digits in different ways, so the first may still finish what is left.
    weak = iterate.certificate.gap > 1e-8 * iterate.objective
    if not task.finished(iterate, slack=1.0) and (weak or iterate.jumps < few):
        most = min(most, 10 * _FEW_JUMPS)
        iterate = descend(task, dense, iterate, min(rounds, 30), lambda it: it.jumps >= most)
    return task.settled(iterate)
