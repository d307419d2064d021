"""What every kind of problem offers the rest of dolfinbv."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinbv._backend import Note
from dolfinbv._checks import Array
from dolfinbv.conditions import Observations
from dolfinbv.control import StepFunction
from dolfinbv.fem.parallel import SERIAL, Comm
from dolfinbv.optimiser.model import Response
from dolfinbv.optimiser.selection import Data


@dataclass(frozen=True, eq=False)
class Fields:
    """Functions that return a solution's state and adjoint, and build them if need be."""

    state: Callable[[], Any]
    adjoint: Callable[[], Any]
    state_at: Callable[[float], Any] | None = None


class Problem:
    """A model for the optimiser, with the translation of what goes into it and comes out.

    A subclass must set `model`. The methods suit one step function, on the model's own axis.

    Attributes:
        model: What the optimiser sees.
        comm: The ranks that solve it together.
        observations: The measured data, if the target is such.
        notes: What the user should know about how the problem was understood.
        is_cellwise: Whether the control can only jump between cells.
    """

    model: Any
    comm: Comm = SERIAL
    observations: Observations | None = None
    notes: tuple[str, ...] = ()
    is_cellwise: bool = False

    def add_notes(self, *notes: str) -> None:
        """Keep notes for the results, and warn of them now."""
        self.notes += notes
        for note in notes if self.comm.rank == 0 else ():
            warnings.warn(note, Note, stacklevel=3)

    def controls(self, found: Any) -> tuple[Any, ...]:
        """Return the user's controls for one of the model's."""
        return (found,)

    def feasible(self, controls: tuple[Any, ...]) -> Any:
        """Return a control of the model's that is near the user's, which may be from any mesh."""
        if len(controls) != 1 or not isinstance(controls[0], StepFunction):
            raise TypeError("initial must be a StepFunction, or a Solution that has one")
        start = self.model.axis.constant().refined(controls[0].positions)
        return self.model.axis.clipped(start.with_levels(controls[0](start.edges[1:])))

    def origins(self) -> tuple[float, ...]:
        """Return, for each control, what must be added to a position to have it on the axis."""
        return (0.0,)

    def fields(self, response: Response) -> Fields:
        """Return the state and the adjoint as users get them. Collective."""
        return Fields(lambda: response.state, lambda: response.adjoint)

    def facts(self) -> Mapping[str, Any]:
        """Return what a saved result says of the discretisation."""
        return {}

    def data(self) -> Data | None:
        """Summarise the observations for the rules that choose α."""
        return None


def describe_data(
    data: Observations, places: Array, along: Array, nuisances: int, spacing: float
) -> Data:
    """Summarise observations that differ in their `places`, and lie `along` the control's axis."""
    along = np.unique(along)
    distinct = len(np.unique(places) if places.shape[1] == 1 else np.unique(places, axis=0))
    narrowest = 2 * float(np.median(np.diff(along))) if len(along) > 1 else spacing
    return Data(len(data.values), distinct, nuisances, narrowest, data.has_sigma)
