"""Measuring the error of free outlines."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import shapely

from dolfinbv._checks import Array
from dolfinbv.fem.mesh.refinement import Nesting
from dolfinbv.optimiser.journal import Journal
from dolfinbv.optimiser.method import Solved
from dolfinbv.optimiser.outlines.drawing import Drawing
from dolfinbv.optimiser.outlines.method import OutlineMethod
from dolfinbv.optimiser.outlines.task import WANTED_GAP
from dolfinbv.optimiser.selection import Data
from dolfinbv.outcome import Outcome
from dolfinbv.problems.gauge import Distance, Gauge, negligible_levels, unseen_constants
from dolfinbv.problems.outlines.control import OutlineControl
from dolfinbv.problems.outlines.model import PolygonModel

_FEW = (
    "the gap is above 1%, so the best control may differ from these outlines by more than those "
    "of a finer mesh do: the estimate leaves that error out"
)
_SHARPER = 0.3
"""The share of the wanted gap that the finer solution aims at, if the coarse one has reached it."""
_SOLVES = 1500.0  # With the dual fields, as many as cost the same.


@dataclass(frozen=True, eq=False)
class _ReferenceMethod(OutlineMethod):
    """Starts afresh, and goes beyond a solution's own `gap`.

    From that solution, a search would end at once: it is within the wanted gap on any mesh.
    """

    gap: float = WANTED_GAP

    def solve(self, alpha: float, start: Drawing | None, journal: Journal) -> Solved:
        wanted = journal.wanted_gap or WANTED_GAP
        gap = wanted if self.gap > wanted else _SHARPER * wanted
        return super().solve(alpha, None, replace(journal, wanted_gap=gap))


class OutlineGauge(Gauge):
    """Measures a control of polygons. Their vertices are spaced by the cells."""

    needs_smaller_cells = True

    def __init__(self, model: PolygonModel, outcome: Outcome, data: Data | None) -> None:
        self.model = model
        self.outcome = outcome
        self._data = data

    def best_method(self, kind: Any) -> OutlineMethod:
        """Return that of free outlines."""
        return _ReferenceMethod(kind.model, gap=self.outcome.gap / (self.outcome.objective or 1.0))

    def states(self) -> Iterator[Array]:
        """Yield the state."""
        yield self.outcome.response.state

    def adjoints(self) -> Iterator[Array]:
        """Yield the adjoint."""
        yield self.outcome.response.adjoint

    def control_distance(self, finer: Self, nesting: Nesting) -> list[Distance]:
        """Return the L¹ distance."""
        model, control = self.model, finer.outcome.control
        distance = control.distance(self.outcome.control)
        norm = control.distance(OutlineControl(0.0, np.empty(0), ()))
        islands = np.bincount(model.domain.islands, shapely.area(model.domain.polygons))
        least = negligible_levels(model.offsets, model.scale) * islands
        return [Distance(distance, norm, least.min())]

    def ambiguity(self) -> str | None:
        """Say if there are more heights than readings, or an unseen constant."""
        count = len(self.outcome.control.heights)
        if self._data and count > self._data.distinct:
            return f"{self._data.distinct} point(s) with readings cannot determine {count} outlines"
        return unseen_constants(self.model.offsets)

    def blind_spots(self) -> tuple[str, ...]:
        """Say if the outlines may be far from the best control."""
        return (_FEW,) if self.outcome.gap > WANTED_GAP * self.outcome.objective else ()

    def effort(self) -> float:
        """Return a number that holds for most."""
        return _SOLVES
