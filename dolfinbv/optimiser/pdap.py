"""The default method: insert jumps at the peaks of Φ, fit the levels, and slide the positions."""

import contextlib
from dataclasses import replace

import numpy as np

from dolfinbv._checks import Array
from dolfinbv.control import StepFunction
from dolfinbv.optimiser.crowded import Crowded
from dolfinbv.optimiser.dense import Dense
from dolfinbv.optimiser.iterate import Iterate, Task, improves
from dolfinbv.optimiser.model import Reduced
from dolfinbv.optimiser.sliding import Regime, join, merged, slide

# The few-jumps regime gives way at this many jumps, or once it has spent on observations about a
# quarter of what an interior-point solve costs.
_FEW_JUMPS = 40
_FEW_SOLVES = 300
# Limits on the dense Hessian, and on the floats in the observations behind it.
_MOST_JUMPS = 1500
_MOST_FLOATS = 400_000_000


def _candidates(task: Task, iterate: Iterate) -> Array:
    """Return the peaks that are worth a new jump, highest first."""
    certificate = iterate.certificate
    least = max(1e-3 * certificate.excess, 1e-13)
    if task.finished(iterate):
        least = max(least, 0.1 * iterate.response.noise / task.alpha)
    order = np.argsort(-certificate.peak_excess, kind="stable")
    return certificate.peaks[order[certificate.peak_excess[order] > least]]


def _tidy(task: Task, regime: Regime, iterate: Iterate) -> Iterate:
    """Merge and slide the jumps, unless that ends up worse than leaving them alone."""
    steps = 12 if isinstance(regime, Dense) else 6
    mark, control = len(task.history), merged(iterate)
    with contextlib.suppress(np.linalg.LinAlgError):
        if control is not iterate.control:
            trial = task.evaluate(control, iterate)
            task.record("merge", trial)
            trial = slide(task, regime, trial, steps)
            if task.finished(trial) or (not task.finished(iterate) and improves(trial, iterate)):
                return trial
            del task.history[mark:]
        if control is iterate.control or isinstance(regime, Dense):
            trial = slide(task, regime, iterate, steps)
            if task.finished(trial) or not task.finished(iterate):
                return trial
    del task.history[mark:]
    return iterate


def _descend(
    task: Task, regime: Regime, iterate: Iterate, rounds: int, most_jumps: float = np.inf
) -> Iterate:
    """Run rounds of insertion in one regime, never raising the objective.

    Stops at the tolerance, when rounds bring nothing, or when the regime has had its share.
    """
    idle, bonus, least = 0, 3 if task.on_grid and isinstance(regime, Dense) else 0, np.inf
    safest = iterate
    for _ in range(rounds):
        candidates = _candidates(task, iterate)
        if task.finished(iterate):
            # On a fine grid even a jump that is a few nodes off meets the tolerance.
            iterate, bonus = task.settled(iterate), bonus - 1
            if task.finished(iterate) and (bonus < 0 or not candidates.size):
                break
        if isinstance(regime, Dense):
            if iterate.jumps >= most_jumps:
                break
            if most_jumps <= _FEW_JUMPS and regime.solves > _FEW_SOLVES * (
                3 if iterate.violation < 1e-3 and iterate.jumps < 20 else 1
            ):
                break
            # At most doubling the jumps keeps a noisy Φ from flooding the Hessian.
            candidates = candidates[: max(iterate.jumps, 16)]
        try:
            trial = regime.correct(task, iterate, candidates)
        except np.linalg.LinAlgError:
            break
        mark = len(task.history)
        task.record(regime.name, trial)
        if not task.on_grid:
            trial = _tidy(task, regime, trial)
        if improves(trial, iterate) and (task.finished(trial) or not task.finished(iterate)):
            gained = improves(trial, iterate, lambda _: 0.0) or trial.violation < 0.7 * least
            iterate, idle = trial, 0 if gained else idle + 1
        elif isinstance(regime, Dense):
            # Inexact solves or a stale Hessian may be to blame, so try once more without.
            del task.history[mark:]
            iterate, idle = task.settled(iterate), idle + 2
            regime.forget()
        else:
            del task.history[mark:]
            idle = 4
        least = min(least, iterate.violation)
        safest = min(safest, iterate, key=lambda it: it.certificate.gap)
        if idle >= (2 if iterate.violation <= task.floor(iterate) else 4):
            # The last digits of the objective can be gained at the certificate's expense.
            return iterate if task.finished(iterate) else safest
    return iterate


def split_onto_grid(control: StepFunction, reduced: Reduced) -> StepFunction:
    """Share each jump between the nodes on either side, which keeps the mean on every cell."""
    fine = control.refined(reduced.neighbours(control.positions).ravel())
    edges = fine.edges
    on_node = reduced.neighbours(edges)[0] == edges
    on_node[[0, -1]] = True
    first, widths = np.flatnonzero(on_node)[:-1], np.diff(edges)
    base = fine.levels[first]
    excess = widths * (fine.levels - base[np.cumsum(on_node[:-1]) - 1])
    levels = base + np.add.reduceat(excess, first) / np.add.reduceat(widths, first)
    levels = np.clip(levels, control.levels.min(), control.levels.max())
    return StepFunction.from_levels(edges[first[1:]], levels, control.bounds)


def joined_across_cells(control: StepFunction, reduced: Reduced) -> StepFunction:
    """Undo `split_onto_grid`: merge jumps of one sign that are one cell apart."""
    positions, signs = control.positions, np.sign(control.heights)
    below, above = reduced.neighbours((positions[:-1] + positions[1:]) / 2)
    return join(
        control, (signs[:-1] == signs[1:]) & (below == positions[:-1]) & (above == positions[1:])
    )


def _free_start(task: Task, dense: Dense, iterate: Iterate, rounds: int, few: int) -> Iterate:
    """Return a start on the grid, by way of free jumps, which need not creep node by node."""
    length = task.model.interval[1] - task.model.interval[0]
    free = replace(task, on_grid=False, tolerance=max(task.model.spacing / length, task.tolerance))
    if iterate.jumps < few:
        control = joined_across_cells(iterate.control, iterate.response.reduced)
        if control is iterate.control:
            iterate = free.assess(control, iterate.response)
        else:
            iterate = free.evaluate(control, iterate)
        iterate = _descend(free, dense, _tidy(free, dense, iterate), min(rounds, 12), few)
    snapped = split_onto_grid(iterate.control, iterate.response.reduced)
    iterate = task.evaluate(snapped, iterate)
    task.record("snap", iterate)
    return iterate


def _thin_out(task: Task, dense: Dense, iterate: Iterate) -> Iterate:
    """Remove the tiny or twin jumps that an interior point may leave beside the true ones."""
    trial = dense.correct(task, iterate, np.empty(0))
    if trial.jumps < iterate.jumps and task.finished(trial):
        task.record(dense.name, iterate := trial)
    return iterate if task.on_grid else _tidy(task, dense, iterate)


def pdap(task: Task, iterate: Iterate, rounds: int) -> Iterate:
    """Minimise from `iterate`, in whichever regime is cheaper, and return the best iterate.

    Each regime makes at most `rounds` rounds of insertion. The caller judges the result.
    """
    model, dense = task.model, Dense(task.model)
    most = min(_MOST_JUMPS, max(_MOST_FLOATS // (4 * model.size), 12))
    few = min(_FEW_JUMPS, most)
    task.record("start", iterate)
    if task.on_grid:
        positions = iterate.control.positions
        on_nodes = np.array_equal(iterate.response.reduced.neighbours(positions)[0], positions)
        if not (on_nodes and task.finished(iterate)):
            iterate = _free_start(task, dense, iterate, rounds, few)
    elif iterate.jumps < few:
        iterate = _tidy(task, dense, iterate)
    iterate = _descend(task, dense, iterate, rounds, few if model.has_sparse_system else most)

    if model.has_sparse_system and not task.finished(iterate):
        dense.forget()
        iterate = _descend(task, Crowded(model), iterate, rounds)
        if iterate.jumps < min(4 * few, most):
            iterate = _thin_out(task, dense, iterate)
        weak = iterate.certificate.gap > 1e-8 * iterate.objective
        if not task.finished(iterate) and (weak or iterate.jumps < few):
            iterate = _descend(task, dense, iterate, min(rounds, 30), min(most, 400))
    return task.settled(iterate)
