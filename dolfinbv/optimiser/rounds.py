"""Rounds of the default method within one regime: insert, fit the levels, merge and slide."""

import contextlib
from collections.abc import Callable

import numpy as np

from dolfinbv._checks import Array
from dolfinbv.optimiser.dense import Dense
from dolfinbv.optimiser.iterate import Iterate, Task, improves
from dolfinbv.optimiser.sliding import Regime, merged, slide


def _candidates(task: Task, regime: Regime, iterate: Iterate) -> Array:
    """Return the peaks that are worth a new jump, highest first."""
    certificate = iterate.certificate
    least = max(1e-3 * certificate.excess, 1e-13)
    if task.finished(iterate):
        least = max(least, 0.1 * iterate.response.noise / task.alpha)
    order = np.argsort(-certificate.peak_excess, kind="stable")
    peaks = certificate.peaks[order[certificate.peak_excess[order] > least]]
    # At most doubling the jumps keeps a noisy Φ from flooding a dense Hessian.
    return peaks[: max(iterate.jumps, 16)] if isinstance(regime, Dense) else peaks


def _replaces(task: Task, new: Iterate, old: Iterate) -> bool:
    """Whether `new` is better, and gives up no certificate that `old` has."""
    return improves(new, old) and (task.finished(new) or not task.finished(old))


def tidy(task: Task, regime: Regime, iterate: Iterate, slack: float = 0.1) -> Iterate:
    """Merge and slide the jumps, unless that ends up worse than leaving them alone."""
    cheap = isinstance(regime, Dense)
    steps, mark, control = 12 if cheap else 6, len(task.history), merged(iterate)
    with contextlib.suppress(np.linalg.LinAlgError):
        if control is not iterate.control:
            trial = task.evaluate(control, iterate)
            task.record("merge", trial)
            trial = slide(task, regime, trial, steps, iterate.certificate.excess)
            if task.finished(trial, slack) or _replaces(task, trial, iterate):
                return trial
            del task.history[mark:]
        if control is iterate.control or cheap:
            trial = slide(task, regime, iterate, steps)
            if task.finished(trial) or not task.finished(iterate):
                return trial
    del task.history[mark:]
    return iterate


def _round(task: Task, regime: Regime, iterate: Iterate, candidates: Array) -> Iterate | None:
    """Return the iterate after one round, or None if that is no better."""
    mark = len(task.history)
    with contextlib.suppress(np.linalg.LinAlgError):
        trial = regime.correct(task, iterate, candidates)
        task.record(regime.name, trial)
        trial = trial if task.on_grid else tidy(task, regime, trial)
        if _replaces(task, trial, iterate):
            return trial
    del task.history[mark:]
    return None


def descend(
    task: Task,
    regime: Regime,
    iterate: Iterate,
    rounds: int,
    is_spent: Callable[[Iterate], bool] = lambda _: False,
) -> Iterate:
    """Run at most `rounds` rounds, never raising the objective.

    Stops when the task is finished, when the regime `is_spent`, or after four rounds that lower
    neither the objective nor the violation; at the round-off floor, after two.
    """
    # On a fine grid even a jump that is a few nodes off meets the tolerance, so while rounds are
    # cheap a few more are taken.
    extra = 3 if task.on_grid and isinstance(regime, Dense) else 0
    idle, least, safest = 0, np.inf, iterate
    for _ in range(rounds):
        candidates = _candidates(task, regime, iterate)
        if task.finished(iterate):
            iterate, extra = task.settled(iterate), extra - 1
            if task.finished(iterate) and (extra < 0 or not candidates.size):
                break
        if is_spent(iterate):
            break
        if trial := _round(task, regime, iterate, candidates):
            gained = improves(trial, iterate, lambda _: 0.0) or trial.violation < 0.7 * least
            iterate, idle = trial, 0 if gained else idle + 1
        elif isinstance(regime, Dense):
            # Inexact solves or a stale Hessian may be to blame, so try once more without.
            iterate, idle = task.settled(iterate), idle + 2
            regime.forget()
        else:
            idle = 4
        least = min(least, iterate.violation)
        safest = min(safest, iterate, key=lambda it: it.certificate.gap)
        if idle >= (2 if iterate.violation <= task.floor(iterate) else 4):
            # The last digits of the objective can be gained at the certificate's expense.
            return iterate if task.finished(iterate) else safest
    return iterate
