"""Integrating known forcing over each time step, so that a pulse between two nodes is not lost.

Steps are cut into pieces on which the forcing's course is smooth, and each piece gets Gauss's
two-point rule. A smooth step is one piece, and costs what sampling its two stages would.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinbv._checks import Array, Indices
from dolfinbv.fem.linalg.stepping import GAMMA
from dolfinbv.problems.schedules.scans import ON_NODE, Scan

type InTime = Callable[[Array], Array]
"""Maps times to values, with a row for each time."""


@dataclass(frozen=True, eq=False)
class Stages:
    """What the two stages of each step take of a function, as sums over samples of it.

    Attributes:
        points: The times of the samples.
        steps: The step that each belongs to, increasing.
        weights: For each, its weights in the two stages.
    """

    points: Array
    steps: Indices
    weights: Array

    def of(self, function: InTime, steps: range, batch: int) -> Array:
        """Return the shape (steps, 2, values), from a `batch` of samples at a time."""
        first, last = np.searchsorted(self.steps, [steps.start, steps.stop])
        result = None
        for start in range(first, last, batch):
            own = slice(start, min(start + batch, last))
            terms = self.weights[own, :, None] * function(self.points[own])[:, None]
            if result is None:
                result = np.zeros((len(steps), *terms.shape[1:]))
            rows = self.steps[own] - steps.start
            heads = np.flatnonzero(np.diff(rows, prepend=-1))
            result[rows[0] : rows[-1] + 1] += np.add.reduceat(terms, heads)
        assert result is not None
        return result


@dataclass(frozen=True, eq=False)
class TimeRule:
    """A quadrature rule on each step.

    Attributes:
        times: The time grid.
        points: The times of the samples.
        steps: The step that each belongs to.
        weights: Those for the step's mean.
        tilts: Those for what the line nearest to the forcing has above that mean at the end.
        extremes: A few times at which the course is far from its usual value.
    """

    times: Array
    points: Array
    steps: Indices
    weights: Array
    tilts: Array
    extremes: Array

    @classmethod
    def of(cls, scan: Scan, times: Array) -> "TimeRule":
        """Return the rule for a course on a grid."""
        cuts = scan.pieces(times)
        shares = (1 + np.array([-1, 1]) / np.sqrt(3)) / 2
        points = (cuts[:-1, None] + np.diff(cuts)[:, None] * shares).ravel()
        starts = 2 * np.searchsorted(cuts, times)
        step = np.repeat(np.arange(len(times) - 1), np.diff(starts))
        lengths = np.diff(times)[step]
        weights = np.repeat(np.diff(cuts), 2) / (2 * lengths)
        # Far from 0 a clock has too few digits for the shares to be taken from the points.
        along = (cuts[:-1] - times[step[::2]])[:, None] + np.diff(cuts)[:, None] * shares
        tilts = 3 * weights * (2 * along.ravel() / lengths - 1)
        # The line through a pulse would cross zero, and stiff modes would follow it there.
        values, first = scan.course(points), starts[:-1]
        mean, tilt = (np.add.reduceat(own * values, first) for own in (weights, tilts))
        low, high = np.minimum.reduceat(values, first), np.maximum.reduceat(values, first)
        room = np.minimum(mean - low, high - mean).clip(0)
        is_limited = (np.diff(starts) > 2) & (np.abs(tilt) > room)
        tilts *= np.divide(room, np.abs(tilt), np.ones(len(room)), where=is_limited)[step]
        return cls(times, points, step, weights, tilts, points[[values.argmin(), values.argmax()]])

    def for_loads(self) -> Stages:
        """Return stages that deliver each step's integral."""
        weights = self.weights[:, None] + np.outer(self.tilts, [2 * GAMMA - 1, 1])
        return Stages(self.points, self.steps, weights)

    def for_values(self) -> Stages:
        """Return stages for Dirichlet values: the true one at the end, and the true mean."""
        starts, ends = self.times[:-1], self.times[1:]
        is_cut = np.bincount(self.steps) > 2
        whole, inside = np.flatnonzero(~is_cut), is_cut[self.steps]
        lasts = np.minimum(ends - ON_NODE * (ends - starts), np.nextafter(ends, starts))
        parts: list[tuple[Array | Indices | float, ...]] = [
            ((starts + GAMMA * (ends - starts))[whole], whole, 1.0, 0.0),
            (self.points[inside], self.steps[inside], self.weights[inside] / (1 - GAMMA), 0.0),
            (lasts, np.arange(len(ends)), is_cut * -GAMMA / (1 - GAMMA), 1.0),
        ]
        columns = zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
        points, steps, first, second = map(np.concatenate, columns)
        order = np.argsort(steps, kind="stable")
        return Stages(points[order], steps[order], np.column_stack([first, second])[order])
