"""Controls in time, as the optimiser sees them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from dolfinbv._checks import EPS, Array
from dolfinbv.control import PiecewisePolynomial, StepFunction
from dolfinbv.fem.mpi.parallel import largest, total
from dolfinbv.optimiser.gram import products
from dolfinbv.optimiser.jumps.certificate import largest_phi
from dolfinbv.optimiser.model import Response
from dolfinbv.optimiser.offsets import Offsets
from dolfinbv.problems.schedules.marches import Marches
from dolfinbv.problems.schedules.misfits import Readings, SeriesMisfit
from dolfinbv.problems.schedules.spans import AxisLoads
from dolfinbv.problems.schedules.structure import WindowStructure
from dolfinbv.problems.schedules.targets import Target

_MOST_OBSERVED = 150
"""After so many zones have each cost a convolution, the reduced equation is worth setting up."""
_FLOATS_AT_ONCE = 2**22
_REDUCTION_ERROR = 1e-10
"""The usual error of the reduced Hessian. It only says when to march, so it need not be a bound."""


class Propagator(Protocol):
    """The linear map from the controls' loads on the steps between `times` to a series."""

    @property
    def times(self) -> Array:
        """The grid."""

    @property
    def noise(self) -> float:
        """Units of round-off in a series."""

    def forward(self, loads: Array) -> Array:
        """Return the series."""

    def forward_with_peak(self, loads: Array) -> tuple[Array, float]:
        """Return the series for one control that is 1, and about the largest state on the way."""

    def backward(self, gradient: Array) -> Array:
        """Apply the transpose."""


@dataclass(frozen=True, eq=False)
class Marching:
    """The propagator for any grid: a march there, and one back."""

    marches: Marches
    target: Target

    @property
    def times(self) -> Array:
        """The grid."""
        return self.marches.times

    @property
    def noise(self) -> float:
        """Units of round-off in a series, which gather from step to step."""
        return 4 * float(np.sqrt(len(self.times)))

    def forward(self, loads: Array) -> Array:
        """Return the series."""
        return np.array([self.target.record(state) for state in self.marches.states(loads, False)])

    def forward_with_peak(self, loads: Array) -> tuple[Array, float]:
        """Return the series, and the largest state on the way."""
        series, peak = [], 0.0
        for state in self.marches.states(loads, False):
            series.append(self.target.record(state))
            peak = max(peak, np.abs(state).max(initial=0.0))
        return np.array(series), largest(self.marches.comm, np.array([peak]))

    def backward(self, gradient: Array) -> Array:
        """Apply the transpose."""
        return self.marches.back(lambda step: self.target.spread(gradient[step]))[0]


@dataclass(eq=False)
class Zone:
    """A unit load on a part of the axis, and what is `seen` of it if that has been needed."""

    start: float
    end: float
    seen: Array | None = None


class ScheduleModel:
    """Implements `optimiser.jumps.model.JumpModel`. A response's state is its loads.

    Args:
        loads: How the controls enter.
        propagator: The PDE.
        misfit: The misfit of its series.
        structure: The reduced equation.
        scale: Half the squared norm of the data.
        unit: The norm of the observation of a state that is 1 everywhere.

    Attributes:
        peaks: For each control, about the largest state that it causes if it is 1.
    """

    coarse_model = None

    def __init__(
        self,
        loads: AxisLoads,
        propagator: Propagator,
        misfit: SeriesMisfit,
        structure: WindowStructure,
        scale: float,
        unit: float,
    ) -> None:
        self.loads = loads
        self.axis = axis = loads.axis
        self.propagator = propagator
        self.misfit = misfit
        self.structure = structure
        self.scale = scale
        self.size = len(loads.nodes) * len(propagator.times)
        self._marches = isinstance(propagator, Marching)
        if not self._marches:
            self.size = max(self.size, misfit.size)
        self._observed = 0
        self._latest: tuple[Array, Array] | None = None

        responses, reach, peaks = [], [], []
        for levels in np.eye(len(loads.nodes)):
            unit_loads = loads.of(StepFunction.from_levels(axis.ends[1:-1], levels, axis.interval))
            series, peak = propagator.forward_with_peak(unit_loads)
            responses.append(series)
            # The reach only weighs round-off, so it is not worth a march.
            if self._marches and structure.reduction.is_accurate:
                by_load = self._reduced_hessian_times(unit_loads)
            else:
                by_load = propagator.backward(misfit.hessian(series))
            reach.append(largest_phi(loads.reduce(by_load), axis))
            peaks.append(peak)
        self.peaks = np.array(peaks)
        observations = [misfit.observe(own) for own in responses]
        gram, sizes = self._products(observations, observations), unit * self.peaks
        self.offsets = Offsets.of(gram, sizes, np.array(reach))
        idle, gradient = misfit.evaluate(0 * series)
        slopes = total(misfit.comm, np.array([np.vdot(gradient, own) for own in responses]))
        self._constants = -self.offsets.inverse @ slopes
        self._idle = float(np.sqrt(2 * idle))
        self._norms = np.maximum(np.sqrt(np.diag(gram)), np.sqrt(EPS) * sizes)

    def _norm(self, loads: Array) -> float:
        """Estimate the norm that the loads' observation would have if nothing cancelled."""
        return float(np.sqrt(np.mean(loads**2, axis=1)) @ self._norms)

    def respond(self, control: StepFunction, near: Response | None, accuracy: float) -> Response:
        """Apply a control. In place of two marches, a trial step takes the reduced equation."""
        loads = self.loads.of(control)
        noise = EPS * self.propagator.noise * max(self._idle, self._norm(loads))
        # Rounding errors are independent, so only a part of them lines up with any one response.
        noise /= max(self.misfit.size**0.25 / 2, 1.0)
        if self._marches and near and accuracy and self.structure.reduction.is_accurate:
            trial = self._updated(near, loads, noise)
            if trial.error <= max(accuracy, trial.noise):
                return trial
        series = self.propagator.forward(loads)
        if isinstance(self.misfit, Readings):
            self._latest = loads, series
        misfit, gradient = self.misfit.evaluate(series)
        return self._response(loads, misfit, self.propagator.backward(gradient), noise)

    def series(self, loads: Array) -> Array:
        """Return the series of a response's loads. That of the latest readings costs no march."""
        if self._latest and self._latest[0] is loads:
            return self._latest[1]
        return self.propagator.forward(loads)

    def _response(self, loads: Array, misfit: float, by_load: Array, noise: float) -> Response:
        return Response(
            misfit,
            self.loads.reduce(by_load),
            loads,
            by_load,
            error=0.0,
            misfit_error=0.0,
            noise=noise * self._norms.max(),
            misfit_noise=noise * np.sqrt(2 * misfit),
        )

    def _reduced_hessian_times(self, loads: Array) -> Array:
        return self.structure.hessian.times(loads.T.reshape(-1, 1)).reshape(-1, len(loads)).T

    def _updated(self, near: Response, loads: Array, noise: float) -> Response:
        """Return the response that the reduced equation predicts from another."""
        change = loads - near.state
        shift = self._reduced_hessian_times(change)
        curvature = max(float(np.vdot(shift, change)), 0.0)
        misfit = max(near.misfit + float(np.vdot(near.adjoint, change)) + curvature / 2, 0.0)
        error = _REDUCTION_ERROR * np.sqrt(curvature)
        slope_error = (near.error + near.noise) / self._norms.max()
        misfit_error = (error + slope_error) * np.sqrt(curvature) + EPS * near.misfit
        return replace(
            self._response(loads, misfit, near.adjoint + shift, noise),
            error=near.error + error * self._norms.max(),
            misfit_error=near.misfit_error + misfit_error,
            is_checked=False,
        )

    def best_constants(self) -> Array:
        """Return the constants of least misfit."""
        return self._constants

    def corrected(
        self, response: Response, change: StepFunction
    ) -> tuple[PiecewisePolynomial, float]:
        """Return the reduced adjoint after a change, however tiny, and the norm of its response."""
        series = self.propagator.forward(self.loads.of(change))
        observed = [self.misfit.observe(series)]
        by_load = response.adjoint + self.propagator.backward(self.misfit.hessian(series))
        square = max(self._products(observed, observed)[0, 0], 0.0)
        return self.loads.reduce(by_load), float(np.sqrt(square))

    def observe(self, starts: Array, ends: Array) -> list[Zone]:
        """Return the observation of a unit load on each zone, for `inner` to work out."""
        return [Zone(a, b) for a, b in zip(starts.tolist(), ends.tolist(), strict=True)]

    def _unit_loads(self, zones: Sequence[Zone]) -> Any:
        return self.loads.of_unit_masses(*np.array([(zone.start, zone.end) for zone in zones]).T)

    def inner(self, first: Sequence[Zone], second: Sequence[Zone]) -> Array:
        """Return the misfit's inner products between two lists of observations."""
        is_dear = self._marches or self._observed + len(first) > _MOST_OBSERVED
        if is_dear and self.structure.reduction.is_accurate:
            return self._reduced_inner(first, second)
        if fresh := [zone for zone in dict.fromkeys([*first, *second]) if zone.seen is None]:
            for zone, row in zip(fresh, self._unit_loads(fresh), strict=True):
                loads = row.toarray().reshape(-1, len(self.loads.nodes)).T
                zone.seen = self.misfit.observe(self.propagator.forward(loads))
            self._observed += len(fresh)
        return self._products([zone.seen for zone in first], [zone.seen for zone in second])

    def _reduced_inner(self, first: Sequence[Zone], second: Sequence[Zone]) -> Array:
        rows, columns = self._unit_loads(first), self._unit_loads(second)
        batch = max(_FLOATS_AT_ONCE // rows.shape[1], 1)
        parts = (rows[start : start + batch].toarray().T for start in range(0, len(first), batch))
        return np.hstack([columns @ self.structure.hessian.times(part) for part in parts]).T

    def _products(self, first: Sequence[Any], second: Sequence[Any]) -> Array:
        return total(self.misfit.comm, products([self.misfit.weigh(own) for own in first], second))
