"""Measuring the error of regions that follow the cells."""

from collections.abc import Iterator
from typing import Any, Self

import basix
import numpy as np

from dolfinbv._checks import Array
from dolfinbv.fem.mesh.refinement import Nesting
from dolfinbv.fem.mpi.parallel import joined, total
from dolfinbv.optimiser.regions.method import RegionMethod
from dolfinbv.optimiser.selection import Data
from dolfinbv.outcome import Outcome
from dolfinbv.problems.gauge import Distance, Gauge, negligible_levels, unseen_constants
from dolfinbv.problems.regions.model import CellModel

_PERIMETER = (
    "regions follow the cells, so their perimeters are measured along facets and do not converge "
    "to the true ones on any finer mesh: the estimate leaves that error out, which can reach a "
    "fifth of the control"
)
_SOLVES = 100.0  # With the cuts, as many as cost the same.


class RegionGauge(Gauge):
    """Measures a control that is constant on each cell."""

    needs_smaller_cells = True
    follows_facets = True

    def __init__(self, model: CellModel, outcome: Outcome, data: Data | None) -> None:
        self.model = model
        self.outcome = outcome
        self._data = data

    def best_method(self, kind: Any) -> RegionMethod:
        """Return the cell scheme's."""
        return RegionMethod(kind.model)

    def states(self) -> Iterator[Array]:
        """Yield the state."""
        yield self.outcome.response.state

    def adjoints(self) -> Iterator[Array]:
        """Yield the adjoint."""
        yield self.outcome.response.adjoint

    def owned_values(self) -> Array:
        """Return the control on this rank's cells."""
        return self.model.owned_cells(self.outcome.control)[0]

    def control_distance(self, finer: Self, nesting: Nesting) -> list[Distance]:
        """Return the L¹ distance."""
        cells = nesting.fine
        volumes = cells.jacobians * basix.cell.volume(cells.shape)
        values = finer.owned_values()
        both = np.array([values - nesting.inherited(self.owned_values()), values])
        distance, norm = total(cells.comm, np.abs(both) @ volumes)
        islands = np.bincount(self.model.islands, self.model.volumes)
        least = negligible_levels(self.model.offsets, self.model.scale) * islands
        return [Distance(distance, norm, least.min())]

    def jumps_in_cells(self, finer: Self, nesting: Nesting) -> Array:
        """Return each finer cell's size times the control's range at its vertices."""
        cells = nesting.fine
        values = joined(cells.comm, finer.owned_values())[:, None]
        corners = finer.model.mesh.corners
        high = np.full(corners.max() + 1, -np.inf)
        low = -high
        np.maximum.at(high, corners, values)
        np.minimum.at(low, corners, values)
        first = sum(cells.comm.allgather(len(cells))[: cells.comm.rank])
        return cells.jacobians * (high - low)[corners[first : first + len(cells)]].mean(axis=1)

    def ambiguity(self) -> str | None:
        """Say if there are more free levels than readings, or an unseen constant."""
        free = int((~np.isin(self.outcome.control.levels, self.model.limits)).sum())
        if self._data and free > self._data.distinct:
            return (
                f"{self._data.distinct} point(s) with readings cannot determine its {free} levels"
            )
        return unseen_constants(self.model.offsets)

    def blind_spots(self) -> tuple[str, ...]:
        """Say that perimeters do not converge, if there are any."""
        return (_PERIMETER,) if self.outcome.control.variation else ()

    def effort(self) -> float:
        """Return a number that holds for most."""
        return _SOLVES
