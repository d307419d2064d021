"""Measuring the error of step functions, in space or in time."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np

from dolfinbv._checks import Array, Mask
from dolfinbv.control import StepFunction
from dolfinbv.fem.mesh.refinement import Nesting
from dolfinbv.optimiser.finite.method import NearbyMethod
from dolfinbv.optimiser.finite.rules import Rules
from dolfinbv.optimiser.journal import Journal
from dolfinbv.optimiser.jumps.method import JumpMethod
from dolfinbv.optimiser.jumps.model import JumpModel
from dolfinbv.optimiser.jumps.search import JumpSearch, pdap
from dolfinbv.optimiser.jumps.task import JumpIterate, JumpTask
from dolfinbv.optimiser.method import Method, Solved
from dolfinbv.optimiser.task import OPTIMAL
from dolfinbv.outcome import Outcome
from dolfinbv.problems.gauge import Distance, Gauge, negligible_levels, unseen_constants

_FLAT = 1e-9
"""The change of Φ, over α, that the certificate cannot tell from none."""
_WOBBLE = 2.0
"""The same over the violation, if the search has ended early."""
_STRETCH = 4e-3
"""Over this share of the interval, Φ falls from a proper extremum by some 1e-4 of α."""
_STEEP = 1e-6
"""So a fall by more than this is no sign of a loose jump, however early the search has ended."""
_BARE_STRETCH = 3e-2
"""Φ is flat too where the state meets a target, and a staircase follows the one smooth control.
So with a target, only so long a stretch without other jumps counts."""
_SHARP = 1e-13
"""The violation, over α, at which a solution is worth comparing with when the two nearly agree."""
_ENOUGH = 1e-2
"""The gap, over what the search has gained, at which it is worth comparing with otherwise."""
_NEAR = 1e-6
"""Two nearly agree within this share of the control. The usual tolerance leaves 1e-9 open."""


def _norm(control: StepFunction) -> float:
    return float(np.abs(control.levels) @ np.diff(control.edges))


def _spread(control: StepFunction) -> float:
    widths = np.diff(control.edges)
    mean = np.average(control.levels, weights=widths)
    return float(np.abs(control.levels - mean) @ widths) if len(widths) > 1 else 0.0


def variation_between(control: StepFunction, starts: Array, ends: Array) -> Array:
    """Return the sum of the jumps' sizes inside each of some intervals."""
    sums = np.append(0.0, np.cumsum(np.abs(control.heights)))
    before_end = sums[np.searchsorted(control.positions, ends, side="left")]
    return (before_end - sums[np.searchsorted(control.positions, starts, side="right")]).clip(0)


class _RoughTask(JumpTask):
    """Ends once what is left to gain is little beside what has been gained."""

    def converged(self, iterate: JumpIterate) -> bool:
        steps = self.journal.steps
        gained = steps[0].objective - iterate.objective if steps else 0.0
        return iterate.gap < _ENOUGH * gained or super().converged(iterate)


@dataclass(frozen=True, eq=False)
class _ReferenceMethod(JumpMethod):
    """Solves as far as a comparison with the start needs.

    The last digits of a smooth control take most of the time, and tell nothing of a large error.
    With readings they show whether the control is unique. And where the start might pass for the
    solution, even the usual tolerance is too rough.
    """

    has_readings: bool = True
    tolerance: float = OPTIMAL

    def solve(self, alpha: float, start: StepFunction | None, journal: Journal) -> Solved:
        kind = JumpTask if self.has_readings else _RoughTask
        task = kind(self.model, alpha, journal=journal, tolerance=self.tolerance)
        iterate = pdap(task, start)
        if start is None or start.distance(iterate.control) > _NEAR * _norm(start):
            return task, iterate
        sharp = JumpTask(self.model, alpha, journal=journal, tolerance=_SHARP)
        sharper = sharp.settled(JumpSearch(sharp).slide(sharp.settled(iterate)))
        return task, sharper if task.prefers(sharper, iterate) else iterate


class StepGauge(Gauge):
    """What the gauges of layers and schedules share."""

    def __init__(self, model: JumpModel, outcome: Outcome, has_readings: bool) -> None:
        self._has_readings = has_readings
        self.model = model
        self.outcome = outcome

    @property
    def is_on_grid(self) -> bool:
        """Whether the jumps are tied to nodes."""
        return self.outcome.scheme == "piecewise_constant"

    def _tolerance(self) -> float:
        """Return the violation, over α, at which a finer solution is good to compare with."""
        return OPTIMAL

    @property
    def _flat(self) -> float:
        """The change of Φ that the certificate cannot tell from none."""
        # A failed search, or one among finite levels, has not made its violation small.
        is_settled = self.outcome.status not in ("not converged", "bounded")
        violation = self.outcome.violation if is_settled else 0.0
        return max(_FLAT, _WOBBLE * violation) * self.outcome.alpha

    def best_method(self, kind: Any) -> Method:
        """Return that with free jumps. Both schemes have the same limit."""
        if any(kind.level_sets):
            rules = Rules.of(kind.model.axis, kind.level_sets, "variational", kind.origins())
            return NearbyMethod(JumpMethod(kind.model, "variational"), rules, kind.published)
        return _ReferenceMethod(
            kind.model, "variational", has_readings=self._has_readings, tolerance=self._tolerance()
        )

    def _measured(self, distances: list[float], finer: Self) -> list[Distance]:
        """Return the controls' distances, each with the finer one's norm."""
        least = negligible_levels(self.model.offsets, self.model.scale)
        return [
            Distance(
                distance, _norm(control), level * np.ptp(control.bounds), spread=_spread(control)
            )
            for distance, control, level in zip(
                distances, finer.outcome.controls, least, strict=True
            )
        ]

    def control_distance(self, finer: Self, nesting: Nesting) -> list[Distance]:
        """Return the controls' L¹ distances."""
        distances = [
            max(own.distance(other), slack)
            for own, other, slack in zip(
                self.outcome.controls, finer.outcome.controls, finer.slacks, strict=True
            )
        ]
        return self._measured(distances, finer)

    def stairs(self, index: int) -> Mask:
        """Return between which neighbouring jumps of a control Φ is flat, if there is a target."""
        positions = self.outcome.controls[index].positions
        x = positions[:-1] + np.diff(positions) * np.linspace(0, 1, 4)[:, None]
        return (np.ptp(self.outcome.phi(x, index), axis=0) <= self._flat) & (not self._has_readings)

    @cached_property
    def slacks(self) -> list[float]:
        """Each control's L¹ distance from a ramp, on its stairs along which Φ is flat.

        Where the state meets a target, the one best control is smooth. A staircase that is near it
        gets certified, and then stays as it is on a finer mesh.
        """
        slacks = []
        for index, control in enumerate(self.outcome.controls):
            widths, heights = np.diff(control.positions), control.heights
            rises = np.minimum(np.abs(heights[:-1]), np.abs(heights[1:]))
            slacks.append(float((rises * widths) @ self.stairs(index)) / 4)
        return slacks

    def looseness(self) -> float:
        """Return the largest relative one of the `slacks`."""
        return max(own.relative for own in self._measured(self.slacks, self))

    def _loose_jumps(self, index: int, side: int) -> Array:
        """Return a control's jumps on one side of which Φ is flat."""
        control = self.outcome.controls[index]
        a, b = control.bounds
        stretch = side * (b - a) * (_STRETCH if self._has_readings else _BARE_STRETCH)
        x = control.positions + stretch * np.linspace(0, 1, 4)[:, None]
        x = x[:, (a < x[-1]) & (x[-1] < b)]
        if not self._has_readings:
            x = x[:, variation_between(control, x.min(axis=0), x.max(axis=0)) == 0]
        flat = min(self._flat, _STEEP * self.outcome.alpha)
        return x[0, np.ptp(self.outcome.phi(x, index), axis=0) <= flat]

    def ambiguity(self) -> str | None:
        """Look for a jump that can move or spread at no cost, and for unseen constants."""
        for index, side in product(range(len(self.outcome.controls)), (-1, 1)):
            if (loose := self._loose_jumps(index, side)).size:
                return (
                    f"its jump at {loose[0]:.6g} can be moved or spread with no effect on the "
                    "objective that the certificate could tell"
                )
        return unseen_constants(self.model.offsets)
