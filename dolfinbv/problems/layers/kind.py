"""Layers, coupled to a steady problem."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinbv._checks import Array
from dolfinbv.control import StepFunction
from dolfinbv.diagnostics.levels import Sight, strained_ends, weak_constants, weak_steps
from dolfinbv.fem.loads.coupling import Coupling, slices_of
from dolfinbv.fem.mpi.parallel import extent
from dolfinbv.files.output import write_csv
from dolfinbv.files.paraview import Frame, write_for_paraview
from dolfinbv.optimiser.method import Method
from dolfinbv.optimiser.readout import Readout
from dolfinbv.optimiser.selection import Data
from dolfinbv.optimiser.visibility import unseen_spans
from dolfinbv.outcome import Outcome
from dolfinbv.problems.arguments import check_cellwise, part_of, weight_function
from dolfinbv.problems.base import describe_data
from dolfinbv.problems.layers.gathering import Gathering
from dolfinbv.problems.layers.gauge import LayerGauge
from dolfinbv.problems.layers.model import LayerModel
from dolfinbv.problems.layers.readout import layers_readout
from dolfinbv.problems.steady.kind import SteadyKind
from dolfinbv.problems.steady.model import Steady
from dolfinbv.problems.steady.statement import Goal, Placement
from dolfinbv.problems.steps import Steps

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Layers(Steps[LayerModel], SteadyKind):
    """A step function of the coordinate `axis`, on `interval`."""

    def __init__(self, goal: Goal, placement: Placement, assemble: Callable[[], Steady]) -> None:
        self.goal = goal
        self.level_sets = (placement.levels,)
        space = goal.space
        if placement.region is not None:
            raise ValueError(
                'control_region needs control_axis="all" in 2D or 3D; use control_interval'
            )
        self._is_cellwise = isinstance(placement.axis, str)
        self.axis = placement.coordinate(space.cells.dimension)
        self.interval = extent(space.comm, space.cells.mesh.geometry.x[:, self.axis])
        if placement.interval is not None:
            self.interval = part_of("control_interval", placement.interval, self.interval)
        weight = weight_function(placement.weight, space)
        super().__init__(self._coupled(assemble(), weight, placement.limits))
        self.model.is_blind |= bool(unseen_spans(self.model).all())

    def _coupled(self, steady: Steady, weight: Any, limits: tuple[float, float]) -> LayerModel:
        space, halo = self.space, self.space.halo
        slices = slices_of(space, self.axis, self.interval, weight)
        positions = space.positions() if steady.is_line else None
        if steady.is_line and halo.is_shared:
            whole = Gathering(space)
            steady = replace(
                steady,
                matrix=whole.matrix(steady.matrix),
                constraints=whole.constraints(steady.constraints),
                source=whole.vector(steady.source),
                misfit=whole.misfit(steady.misfit),
            )
            slices = whole.slices(slices, self.interval)
            positions = whole.vector(positions)
            halo, self.owned = whole.halo, whole.owned
        return LayerModel(steady, Coupling(halo, self.interval, slices), limits, positions)

    def method(self, scheme: str | None, name: str) -> Method:
        """Return the optimiser. On an interval, control_axis="all" is the grid scheme."""
        return super().method(check_cellwise(scheme, name) if self._is_cellwise else scheme, name)

    def applied(self, control: Any) -> StepFunction:
        """Return the user's control, which is the model's."""
        if not isinstance(control, StepFunction):
            raise TypeError(f"control must be a StepFunction, not {type(control).__name__}")
        return control

    def readout(self) -> Readout | None:
        """Return the observations one by one."""
        data = self.goal.observations
        return layers_readout(self.model, data.points, self.axis) if data else None

    def data(self) -> Data | None:
        """Summarise the observations for the rules that choose α."""
        if (data := self.goal.observations) is None:
            return None
        along = data.points[:, self.axis]
        nuisances = len(self.model.fitted_modes)
        return describe_data(data, data.points, along, nuisances, self.model.axis.spacing)

    def weak_levels(self, outcome: Outcome, sight: Sight) -> Iterable[str]:
        """Warn of the constant, the ends and the levels that the data barely determine."""
        model = self.model
        name = "the control"
        levels = [outcome.control.levels]
        if weak := weak_constants(sight, model.offsets, [name], levels, np.array([model.peak])):
            return filter(None, weak.values())
        place = f"{'xyz'[self.axis]} = {{:.6g}}".format
        if texts := list(weak_steps(sight, model, outcome, 0, name, model.peak, place)):
            return texts
        along = sight.readings.data.points[:, self.axis]
        return filter(None, [strained_ends(outcome.control, along, place)])

    def gauge(self, outcome: Outcome) -> LayerGauge:
        """Return what measures the error of a solution."""
        return LayerGauge(self.model, outcome, self.axis, self.owned)

    def write_fields(self, outcome: Outcome, folder: Path) -> None:
        """Write a table for an interval on one rank, and otherwise files for ParaView."""
        x = self.space.positions(self.axis)
        state, adjoint = outcome.response.state[self.owned], outcome.response.adjoint[self.owned]
        if self.space.cells.dimension == 1 and self.space.comm.size == 1:
            table = np.column_stack([x, state, adjoint, outcome.phi(x)])
            rows = (row.tolist() for row in table[np.argsort(x)])
            write_csv(folder / "fields.csv", ("x", "state", "adjoint", "phi"), rows)
            return
        a, b = outcome.control.bounds

        def control(points: Array) -> Array:
            along = points[self.axis]
            return np.where((a <= along) & (along <= b), outcome.control(along), 0.0)

        frame = Frame(0.0, {"state": state, "adjoint": adjoint, "control": control})
        write_for_paraview(folder, self.space, [frame], as_text=True)

    def figure(self, outcome: Outcome, for_file: bool) -> "Figure":
        """Draw the control, the state with its target, the adjoint, and Φ."""
        from dolfinbv.plots.levels import draw_levels
        from dolfinbv.problems.layers.figure import layers_figure

        figure = layers_figure(self, self.axis, outcome, for_file)
        draw_levels(figure.axes[0], figure.axes[3], outcome)
        return figure
