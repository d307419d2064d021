"""Measuring the error of schedules."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import batched, islice
from typing import Self

import numpy as np

from dolfinbv._checks import Array
from dolfinbv.fem.mesh.refinement import divided
from dolfinbv.fem.mpi.parallel import total
from dolfinbv.fem.spaces.space import Space, accumulate
from dolfinbv.outcome import Outcome
from dolfinbv.problems.gauge import Oversight
from dolfinbv.problems.schedules.marches import Marches
from dolfinbv.problems.schedules.model import Marching, ScheduleModel
from dolfinbv.problems.schedules.targets import Target
from dolfinbv.problems.schedules.transients import between_steps, loose_jumps
from dolfinbv.problems.step_gauge import StepGauge, variation_between

_MARCHES_ON_UNEQUAL_STEPS = 12  # Those that certify iterates, which a convolution spares.
_TOLERANCE = 1e-7
"""Long marches on graded meshes are hardly more exact, and time steps leave far larger errors."""
_KEPT_FLOATS = 10_000_000


def _bends(states: Iterator[Array]) -> Iterator[tuple[Array, Array]]:
    """Yield how far every second state is from the line through its neighbours, and the state."""
    start = next(states)
    for middle, end in batched(states, 2):
        yield middle - (start + end) / 2, middle
        start = end


class ScheduleGauge(StepGauge):
    """Measures schedules. `loads_on` gives the solution's loads on any time grid."""

    model: ScheduleModel

    def __init__(
        self,
        model: ScheduleModel,
        outcome: Outcome,
        space: Space,
        marches: Marches,
        target: Target,
        loads_on: Callable[[Array], Array],
    ) -> None:
        super().__init__(model, outcome, target.sensors is not None)
        self._space = space
        self._loads_on = loads_on
        self._marches = marches
        self._target = target

    def _tolerance(self) -> float:
        """Return a loose one, unless the control is smooth in parts and so hangs on every digit."""
        is_smooth = any(self.stairs(k).any() for k in range(len(self.outcome.controls)))
        return super()._tolerance() if is_smooth else _TOLERANCE

    def states(self) -> Iterator[Array]:
        """Yield the state at each time. Unless they are few, that takes a march."""
        marches = self._marches
        if len(marches.times) * marches.stepper.mass.halo.count > _KEPT_FLOATS:
            return marches.states(self.outcome.response.state, True)
        return iter(self._trajectory)

    @cached_property
    def _trajectory(self) -> list[Array]:
        return list(self._marches.states(self.outcome.response.state, True))

    def adjoints(self) -> Iterator[Array]:
        """Yield the adjoint's mean on each step, from the last to the first."""
        marches = self._marches
        series = Marching(marches, self._target).forward(self.outcome.response.state)
        gradient = self._target.misfit.evaluate(series)[1]
        later = np.zeros_like(marches.initial)
        for tau, row in zip(marches.lengths[::-1], gradient[:0:-1], strict=True):
            later, by_load = marches.stepper.step_back(later + self._target.spread(row), tau)
            yield by_load / tau

    def _variation_in(self, times: Array) -> Array:
        """Return the jumps within each step, with each control on its own scale."""
        inside = [
            variation_between(control, times[:-1], times[1:]) / (np.abs(control.levels).max() or 1)
            for control in self.outcome.controls
        ]
        return np.sum(inside, axis=0)

    def jumps_in_steps(self, finer: Self) -> Array | None:
        """Return each step's length times the free jumps within it."""
        times = self._marches.times
        return np.diff(times) * finer._variation_in(times) if self.is_on_grid else None

    @cached_property
    def _volumes(self) -> Array:
        """Weights with which owned values sum to about their integral, up to a factor."""
        space = self._space
        sizes = np.repeat(space.cells.jacobians, space.element.dim)
        return space.halo.collect(accumulate(space.dofs, sizes, space.halo.size))

    def roughness(self, times: Array) -> list[Array]:
        """Return how far the state and the readings or the target bend, and how controls jump."""
        own = self._marches.times
        half = (len(own) - 1) // (len(times) - 1) // 2
        in_state, in_data = np.zeros((2, len(times) - 1))
        for step, (bend, _) in enumerate(_bends(islice(self.states(), 0, None, half))):
            in_state[step] = bend**2 @ self._volumes
            if self._target.sensors:
                in_data[step] = np.linalg.norm(self._target.record(bend))
        if self._target.scan:
            in_data = np.abs(np.diff(self._target.scan().course(own[::half]), 2)[::2])
        jumps = np.diff(times) * self._variation_in(times)
        return [np.sqrt(total(self._space.comm, in_state)), in_data, jumps]

    def state_errors(self, times: Array) -> Array:
        """March on the halved steps."""
        halved = divided(times, 2)
        states = self._marches.on(halved).states(self._loads_on(halved), True)
        squares = np.array([np.square(both).dot(self._volumes) for both in _bends(states)])
        bends, whole = total(self._space.comm, np.diff(times) * squares.T)
        # Over a step, a parabola's square is 8/15 of that at its vertex.
        return 8 / 15 * bends / (whole.sum() or 1.0)

    def oversights(self, finer: Self) -> list[Oversight]:
        """Look for features of the target and the forcing between the finer solution's times."""
        times = self._marches.times
        of_state = between_steps(finer._marches, finer._loads_on, finer._volumes)
        by_step = of_state.reshape(len(times) - 1, -1).sum(axis=1)
        found = [self._oversight("the state", "the source or the boundary data have", by_step)]
        if finer._target.sensors and not finer.ambiguity():
            found.append(self._unresolved_jumps(finer))
        if finer._target.scan:
            shares = finer._target.scan().unsampled(times, finer._marches.times)
            found.append(self._oversight("the target's change in time", "it has", shares))
        return [own for own in found if own.share]

    def _unresolved_jumps(self, finer: Self) -> Oversight:
        """Look for jumps whose times rest on a response that the finer steps do not resolve."""
        times = self._marches.times
        shares = np.zeros(len(times) - 1)
        for index, control in enumerate(finer.outcome.controls):
            peak = finer.model.peaks[index]
            own = loose_jumps(finer._marches, finer._target, index, control, peak)
            shares += np.bincount(np.searchsorted(times[1:-1], control.positions), own, len(shares))
        cause = (
            f"a sensor follows it within one time step, so jumps such as that near t = "
            f"{times[shares.argmax() + 1]:.6g} may belong anywhere after the reading before; take "
            "shorter steps, or ask for an accuracy"
        )
        return Oversight("the control", min(shares.sum(), 1.0), cause, steps=shares)

    def _oversight(self, name: str, subject: str, shares: Array) -> Oversight:
        when = self._marches.times[shares.argmax() :][:2].mean()
        cause = (
            f"{subject} features between the time steps, as near t = {when:.6g}; choose times that "
            "follow them, or ask for an accuracy"
        )
        return Oversight(name, shares.sum(), cause, steps=shares)

    def effort(self) -> float:
        """Count a march for each control, one without them, and two to compare."""
        is_unequal = bool(np.ptp(self._marches.lengths))
        return 3.0 + len(self.outcome.controls) + _MARCHES_ON_UNEQUAL_STEPS * is_unequal
