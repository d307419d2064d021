"""Whole marches through time: without the controls, with them alone, and back."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dolfinbv._checks import Array, Mask
from dolfinbv.fem.linalg.stepping import Stepper
from dolfinbv.fem.mpi.parallel import Comm, largest, total
from dolfinbv.problems.schedules.forcing import Forcing
from dolfinbv.problems.schedules.grids import step_lengths

_FADED = 1e-20


@dataclass(frozen=True, eq=False)
class Inputs:
    """How unit controls act, one in each row.

    The state is y + Σ lifts · q, where y is zero on the Dirichlet boundary and M y′ + A y =
    Σ loads · q. A Dirichlet control's lift is M-orthogonal to all y, so its jumps need no q′.

    Attributes:
        loads: See above.
        lifts: See above.
        rests: The initial y for each unit of the first step's load.
        at_rest: Which controls the initial state is at rest under.
    """

    loads: Array
    lifts: Array
    rests: Array
    at_rest: Mask


@dataclass(frozen=True, eq=False)
class Marches:
    """The states on a time grid, as owned values. Loads have the shape (controls, steps).

    All methods are collective.
    """

    stepper: Stepper
    times: Array
    inputs: Inputs
    forcing: Forcing
    initial: Array

    @property
    def comm(self) -> Comm:
        """The ranks."""
        return self.stepper.mass.halo.comm

    @cached_property
    def lengths(self) -> Array:
        """The length of each step."""
        return step_lengths(self.times)

    @cached_property
    def is_forced(self) -> bool:
        """Whether anything but the controls moves the state."""
        own = self.forcing
        return bool(
            own.loads
            or own.changes
            or largest(self.comm, np.r_[own.load, own.values, self.initial])
        )

    def on(self, times: Array) -> "Marches":
        """Return the marches on another grid of the same span."""
        stepper, forcing = self.stepper.anew(), self.forcing.on(times)
        return replace(self, stepper=stepper, times=times, forcing=forcing)

    def states(self, loads: Array | None, forced: bool) -> Iterator[Array]:
        """Yield the state at every time, under the controls' loads, the forcing, or both."""
        inputs = self.inputs
        forced = forced and self.is_forced
        loads = np.zeros((len(inputs.loads), len(self.lengths))) if loads is None else loads
        is_lifted = inputs.lifts.any()
        at_rest = inputs.at_rest
        y = loads[:, 0] @ inputs.rests + (self.initial if forced else 0.0)
        yield y + (loads[:, 0] * at_rest) @ inputs.lifts
        is_still = not (forced or (loads[:, 0] * at_rest).any())
        stages = self.forcing.by_step(len(self.lengths))
        steps = zip(self.lengths.tolist(), loads.T, loads.any(axis=0).tolist(), strict=True)
        for step, (tau, q, is_loaded) in enumerate(steps):
            load = q.dot(inputs.loads) if is_loaded else None
            is_still = is_still and load is None
            if forced:
                known, values = next(stages)
                moves = self.forcing.changes or step == 0
                both = known if load is None else known + load
                y = self.stepper.step(y, tau, both, values if moves else (None, None))
            elif not is_still:
                y = self.stepper.step(y, tau, (load, load))
            yield y + q.dot(inputs.lifts) if is_lifted else y

    def impulse(self, control: int, tau: float, steps: int) -> Iterator[Array]:
        """Yield the state after each of so many equal steps, for a unit load on the first.

        It ends early once the state has faded.
        """
        load = self.inputs.loads[control]
        y = self.stepper.step(np.zeros_like(load), tau, (load, load))
        yield y + self.inputs.lifts[control]
        first = largest(self.comm, y)
        for step in range(1, steps):
            yield (y := self.stepper.step(y, tau, (None, None)))
            if step % 16 == 0 and largest(self.comm, y) < _FADED * first:
                return

    def back(self, gradient: Callable[[int], Array]) -> tuple[Array, Array]:
        """Turn the gradient by the state at each time into that by the loads.

        Also returns the adjoint's mean over the first step.
        """
        inputs = self.inputs
        count = len(self.lengths)
        result = np.empty((len(inputs.loads), count))
        later = np.zeros(inputs.loads.shape[1])
        is_lifted = inputs.lifts.any()
        for step, tau in reversed(list(enumerate(self.lengths.tolist()))):
            direct = gradient(step + 1)
            later, by_load = self.stepper.step_back(later + direct, tau)
            result[:, step] = inputs.loads.dot(by_load)
            if is_lifted:
                result[:, step] += inputs.lifts.dot(direct)
        direct = gradient(0)
        result[:, 0] += inputs.rests @ (later + direct) + inputs.at_rest * (inputs.lifts @ direct)
        return total(self.comm, result), by_load / self.lengths[0]
