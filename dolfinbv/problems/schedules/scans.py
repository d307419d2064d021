"""A course at so many times that no pulse is missed, and what a time grid makes of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from dolfinbv._checks import EPS, Array
from dolfinbv.fem.data.coefficients import Coefficient
from dolfinbv.fem.data.edges import THINNEST, find_jumps

THOROUGH = math.ceil(1 / (0.99 * THINNEST))
"""Of so many times, every pulse that is to be found holds one."""
ON_NODE = 1e-10
"""A jump this share of a step from a node is on it, and is read from within the step."""

_TOLERANCE = 1e-4
"""The error in a piece's integral, over the course's mean deviation times the length of a step."""
_NARROWEST = THINNEST / 16
"""No piece is halved below this share of the span. Jumps are found by bisection instead."""
_UNSEEN = 3.0
"""At a jump, halved steps miss up to twice what they add; of a smooth course, a quarter of it."""
_FAINT = 1e-6
"""The share of a course's range that may be rounding in the user's data."""
_OFFSET = 0.4814  # No node is likely to lie there, where a user's function may have a pole.
_FIVE = legendre.leggauss(5)[0]
_TO_SERIES = np.linalg.inv(legendre.legvander(_FIVE, 4))


def _is_rough(
    course: Callable[[Array], Array], a: Array, b: Array, scan: Array, values: Array, allowed: Array
) -> np.ndarray:
    """Whether sorted pieces have a quartic part, or miss what the scan saw in them."""
    samples = course((a + (b - a) * (_FIVE[:, None] + 1) / 2).ravel())
    series = _TO_SERIES @ samples.reshape(5, -1)
    errors = np.abs(series[-1])
    piece = (np.searchsorted(a, scan) - 1).clip(0)
    inside = np.flatnonzero((a[piece] < scan) & (scan < b[piece]))
    piece = piece[inside]
    s = 2 * (scan[inside] - a[piece]) / (b - a)[piece] - 1
    misses = np.abs(values[inside] - legendre.legval(s, series[:, piece], tensor=False))
    np.maximum.at(errors, piece, misses)
    return errors * (b - a) > allowed


def _scanned(start: float, end: float, count: int) -> Array:
    times = start + (end - start) * (np.arange(count) + _OFFSET) / count
    # A clock that starts far from 0 has too few digits to keep them all apart.
    return times[(np.diff(times, prepend=start) > 0) & (times < end)]


@dataclass(frozen=True, eq=False)
class Scan:
    """It serves any grid of its span. All is collective.

    Attributes:
        course: The course.
        span: The first and the last time, and how many lie between.
        values: The course at the `times`.
        breaks: Where it jumps, or is known to kink.
    """

    course: Callable[[Array], Array]
    span: tuple[float, float, int]
    values: Array
    breaks: Array

    @classmethod
    def of(
        cls, course: Callable[[Array], Array], grid: Array, breaks: Array, count: int = THOROUGH
    ) -> "Scan":
        """Scan the span of a grid, and add the jumps to the known `breaks`."""
        span = float(grid[0]), float(grid[-1]), count
        times = _scanned(*span)
        values = course(times)
        jumps = find_jumps(Coefficient("the forcing", lambda t: course(t[0])), times, values)
        return cls(course, span, values, np.union1d(breaks, jumps))

    @property
    def times(self) -> Array:
        """The times of the `values`. They are not kept, as they would double a small problem."""
        return _scanned(*self.span)

    def pieces(self, times: Array) -> Array:
        """Return a grid's nodes, and the times between them at which its steps must be cut."""
        span, lengths = np.ptp(times), np.diff(times)
        cuts, scan, values = self.breaks, self.times, self.values
        step = np.searchsorted(times[1:-1], cuts)
        margin = ON_NODE * lengths[step] + 2 * np.spacing(np.abs(cuts))
        cuts = np.union1d(
            times, cuts[(times[step] + margin < cuts) & (cuts < times[step + 1] - margin)]
        )
        deviation = np.abs(values - np.median(values)).mean()
        level = _TOLERANCE * deviation + 1e3 * EPS * np.abs(values).max()
        narrowest = _NARROWEST * span + 64 * np.spacing(np.abs(times).max())
        a, b, found = cuts[:-1], cuts[1:], [cuts]
        while (is_wide := b - a > narrowest).any():
            a, b = a[is_wide], b[is_wide]
            allowed = level * lengths[np.searchsorted(times[1:-1], a, side="right")]
            is_rough = _is_rough(self.course, a, b, scan, values, allowed)
            a, b = a[is_rough], b[is_rough]
            found.append(middles := (a + b) / 2)
            a, b = np.sort(np.append(a, middles)), np.sort(np.append(middles, b))
        return np.unique(np.concatenate(found))

    def _missed(self, times: Array, sampled: Array) -> Array:
        """Return how far each of the values is from the lines between samples, beyond rounding."""
        values = self.values
        noise = _FAINT * np.ptp(values) + 1e3 * EPS * np.abs(values).max()
        missed = np.abs(values - np.interp(self.times, times, sampled))
        return missed * (missed > noise)

    def _shares(self, times: Array, missed: Array) -> Array:
        """Add up what is missed on each step, as a share of the course's changes."""
        whole = max(np.abs(self.values - np.median(self.values)).sum(), missed.sum())
        steps = np.searchsorted(times[1:-1], self.times)
        return np.bincount(steps, missed, len(times) - 1) / (whole or 1.0)

    def between(self, times: Array) -> Array:
        """Return, for each step of a grid, the share of the course that lies between its times."""
        # The course itself is not asked, as it may have a pole on a node.
        return self._shares(times, self._missed(times, np.interp(times, self.times, self.values)))

    def unsampled(self, times: Array, finer: Array) -> Array:
        """Return, for each step of a grid, the share of the course that a finer grid misses too.

        That has equal parts of the steps. What it misses counts only where that is far more than
        it adds, since elsewhere the difference between the two grids tells of it.
        """
        sampled = self.course(finer)
        each = (len(finer) - 1) // (len(times) - 1)
        added = np.abs(sampled - np.interp(finer, finer[::each], sampled[::each]))
        added = np.pad(added[:-1].reshape(-1, each).max(axis=1), 1)
        nearby = np.max([added[:-2], added[1:-1], added[2:]], axis=0)
        missed = self._missed(finer, sampled)
        missed[missed <= _UNSEEN * nearby[np.searchsorted(times[1:-1], self.times)]] = 0.0
        return self._shares(times, missed)
