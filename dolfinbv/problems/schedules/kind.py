"""Schedules, coupled to a problem in time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinbv.conditions import Observations
from dolfinbv.control import StepFunction
from dolfinbv.diagnostics.checks import Evidence
from dolfinbv.diagnostics.start import Start
from dolfinbv.fem.mpi.parallel import on_root, total
from dolfinbv.fem.spaces.space import Space
from dolfinbv.files.clock import Clock
from dolfinbv.files.output import write_csv
from dolfinbv.files.paraview import Frame, write_for_paraview
from dolfinbv.optimiser.finite.rules import spaced
from dolfinbv.optimiser.model import Response
from dolfinbv.optimiser.readout import Readout
from dolfinbv.optimiser.selection import Data
from dolfinbv.optimiser.visibility import blur
from dolfinbv.outcome import Outcome
from dolfinbv.problems.base import Fields, describe_data
from dolfinbv.problems.domain import discretisation
from dolfinbv.problems.schedules.convolution import convolution
from dolfinbv.problems.schedules.gauge import ScheduleGauge
from dolfinbv.problems.schedules.marches import Marches
from dolfinbv.problems.schedules.model import Marching, ScheduleModel
from dolfinbv.problems.schedules.outputs import (
    fitted_readings,
    lazy_fields,
    state_at,
    tracked_norms,
    trajectory,
    weak_schedules,
)
from dolfinbv.problems.schedules.readout import schedules_readout
from dolfinbv.problems.schedules.spans import AxisLoads, Span
from dolfinbv.problems.schedules.structure import WindowStructure
from dolfinbv.problems.schedules.targets import Target
from dolfinbv.problems.steps import Steps

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_FRAMES = 129


def _model(space: Space, marches: Marches, target: Target, spans: list[Span]) -> ScheduleModel:
    """Return the model: a convolution if the steps are equal, and else marches."""
    loads = AxisLoads(spans, marches.times)
    structure = WindowStructure(marches, target, loads)
    ones = np.tile(target.record(np.ones(space.halo.owned)), (len(marches.times), 1))
    seen = target.misfit.observe(ones)
    unit = float(np.sqrt(total(target.misfit.comm, target.misfit.weigh(seen) @ seen)))
    unit *= blur(space.cells.resolution())
    if np.ptp(marches.lengths):
        marching = Marching(marches, target)
        return ScheduleModel(loads, marching, target.misfit, structure, target.scale, unit)
    return ScheduleModel(loads, *convolution(marches, target), structure, target.scale, unit)


class Schedules(Steps[ScheduleModel]):
    """Step functions of time, which the model sees end to end on one axis."""

    def __init__(
        self,
        space: Space,
        marches: Marches,
        target: Target,
        spans: list[Span],
        observations: Observations | None,
    ) -> None:
        self.space = space
        self.marches = marches
        self.times = marches.times
        self.target = target
        self.observations = observations
        self._spans = spans
        self.level_sets = tuple(span.levels for span in spans)
        super().__init__(_model(space, marches, target, spans))

    def published(self, found: StepFunction) -> tuple[StepFunction, ...]:
        """Cut the axis into the controls, in time."""
        controls = []
        cuts = np.searchsorted(found.edges, self.model.axis.ends)
        for span, nodes, (a, b) in zip(
            self._spans, self.model.loads.nodes, pairwise(cuts), strict=True
        ):
            # By way of the nodes, so that a jump on one is exactly on it.
            positions = np.interp(found.edges[a + 1 : b], nodes, self.times)
            edges = np.concatenate([span.interval[:1], positions, span.interval[1:]])
            edges = edges.clip(*span.interval)
            is_wide = np.diff(edges) > 0  # A clock that starts far from 0 has fewer digits.
            levels = found.levels[a:b][is_wide]
            control = StepFunction.from_levels(edges[1:][is_wide][:-1], levels, span.interval)
            controls.append(spaced(control, span.levels))
        return tuple(controls)

    def _joined(self, controls: Sequence[Any]) -> StepFunction:
        if len(controls) != len(self._spans) or not all(
            isinstance(q, StepFunction) for q in controls
        ):
            raise TypeError(
                f"this problem takes {len(self._spans)} StepFunction(s), one for each control"
            )
        edges = [self.model.axis.ends[:1]]
        levels = []
        for span, q in zip(self._spans, controls, strict=True):
            moved = np.unique(q.positions + span.origin)
            inside = moved[(span.ends[0] < moved) & (moved < span.ends[1]) & (not span.is_constant)]
            own = np.concatenate([span.ends[:1], inside, span.ends[1:]])
            edges.append(own[1:])
            levels.append(q(((own[:-1] + own[1:]) / 2 - span.origin).clip(*span.interval)))
        return StepFunction.from_levels(
            np.concatenate(edges)[1:-1], np.concatenate(levels), self.model.axis.interval
        )

    def feasible(self, controls: tuple[Any, ...]) -> StepFunction:
        """Return the model's control that is nearest to the user's."""
        return self.model.axis.clipped(self._joined(controls))

    def origins(self) -> tuple[float, ...]:
        """Return, for each control, what must be added to a time to have it on the axis."""
        return tuple(span.origin for span in self._spans)

    def state(self, controls: Sequence[StepFunction], t: float | None) -> Any:
        """Return the state of any controls at a time, as a `fem.Function`."""
        loads = self.model.loads.of(self._joined(controls))
        return state_at(
            self.space, self.times, lambda: trajectory(self.space, self.marches, loads), t
        )

    def fields(self, response: Response) -> Fields:
        """Return the state and the adjoint, which take their marches when first asked for."""
        return lazy_fields(self.space, self.marches, self.target, response.state)

    def facts(self) -> Mapping[str, Any]:
        """Return what a saved result says of the discretisation and the controls."""
        controls = [
            {"name": span.name, "kind": span.kind, "constant": bool(span.is_constant)}
            for span in self._spans
        ]
        own = {"kind": "schedules", "steps": len(self.times) - 1, "controls": controls}
        return discretisation(self.space) | own

    def readout(self) -> Readout | None:
        """Return the readings one by one."""
        if (data := self.observations) is None:
            return None
        return schedules_readout(self.model, data, self._spans, self.space.halo.count)

    def data(self) -> Data | None:
        """Summarise the readings for the rules that choose α."""
        if (data := self.observations) is None or data.times is None:
            return None
        places = np.column_stack([data.points, data.times])
        step = self.model.axis.spacing
        summary = describe_data(data, places, data.times, len(self._spans) - 1, step)
        return replace(summary, narrowest=min(summary.narrowest, 2 * step), counts_zones=False)

    def evidence(self, outcome: Outcome) -> Evidence | None:
        """Return how a solution meets the readings, if there are any."""
        if (data := self.observations) is None:
            return None
        residuals = data.values - fitted_readings(self.model, data, outcome.response.state)
        driven = -residuals - data.sigma * self.model.misfit.offset
        first = self.target.record(next(self.marches.states(outcome.response.state, True)))
        initial = data.sigma * self.target.misfit.observe(np.tile(first, (len(self.times), 1)))
        is_given = not any(span.starts_at_rest for span in self._spans)
        return Evidence(
            residuals,
            partial(weak_schedules, self.model, self._spans, outcome),
            Start(self.times, is_given, driven, initial),
        )

    def gauge(self, outcome: Outcome) -> ScheduleGauge:
        """Return what measures the error of a solution."""
        control = self._joined(outcome.controls)
        return ScheduleGauge(
            self.model,
            outcome,
            self.space,
            self.marches,
            self.target,
            lambda times: AxisLoads(self._spans, times).of(control),
        )

    def write_fields(self, outcome: Outcome, folder: Path) -> None:
        """Write the state at evenly chosen steps for ParaView, and the readings."""
        chosen = set(np.linspace(0, len(self.times) - 1, _MOST_FRAMES).round().astype(int).tolist())
        states = enumerate(self.marches.states(outcome.response.state, True))
        frames = (Frame(float(self.times[n]), {"state": u}) for n, u in states if n in chosen)
        write_for_paraview(folder, self.space, frames, as_text=False)
        if data := self.observations:
            assert data.times is not None
            fitted = fitted_readings(self.model, data, outcome.response.state)
            header = ("t", *"xyz"[: data.points.shape[1]], "value", "fitted", "residual")
            columns = [data.times, data.points, data.values, fitted, data.values - fitted]
            rows = np.column_stack(columns).tolist()
            if clock := Clock.of(outcome.facts):
                header += ("date",)
                rows = [
                    [*row, date] for row, date in zip(rows, clock.texts(data.times), strict=True)
                ]
            on_root(self.space.comm, lambda: write_csv(folder / "readings.csv", header, rows))

    def figure(self, outcome: Outcome, for_file: bool) -> "Figure":
        """Draw a row for each control that may jump, and one for the data."""
        from dolfinbv.plots.levels import draw_levels
        from dolfinbv.problems.schedules.figure import draw_norms, draw_readings, schedules_figure

        figure, panels = schedules_figure(self.times, outcome, for_file)
        shown = [k for k, span in enumerate(self._spans) if not span.is_constant] or [0]
        for row, index in enumerate(shown):
            draw_levels(figure.axes[2 * row], figure.axes[2 * row + 1], outcome, index)
        loads = outcome.response.state
        if data := self.observations:
            draw_readings(
                data,
                fitted_readings(self.model, data, loads),
                *panels,
                clock=Clock.of(outcome.facts),
            )
        else:
            draw_norms(self.times, tracked_norms(self.marches, self.target, loads), *panels)
        return figure
