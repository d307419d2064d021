"""Measuring the error of layers."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from dolfinbv._checks import Array, Indices
from dolfinbv.fem.forms.misfits import PointMisfit
from dolfinbv.fem.mesh.refinement import Nesting
from dolfinbv.outcome import Outcome
from dolfinbv.problems.layers.model import LayerModel
from dolfinbv.problems.step_gauge import StepGauge, variation_between

_NEWTON_STEPS = 5  # From a warm start.


class LayerGauge(StepGauge):
    """Measures layers along the coordinate `axis`, of whose states this rank has the `owned`."""

    def __init__(
        self, model: LayerModel, outcome: Outcome, axis: int, owned: Indices | slice
    ) -> None:
        super().__init__(model, outcome, isinstance(model.misfit, PointMisfit))
        self._axis = axis
        self._owned = owned

    def states(self) -> Iterator[Array]:
        """Yield the state."""
        yield self.outcome.response.state[self._owned]

    def adjoints(self) -> Iterator[Array]:
        """Yield the adjoint."""
        yield self.outcome.response.adjoint[self._owned]

    def jumps_in_space(self, with_stairs: bool = True) -> Array:
        """Return where the control jumps."""
        positions = self.outcome.control.positions
        if with_stairs or not len(positions):
            return positions
        is_stair = np.pad(self.stairs(0), 1)
        return positions[~(is_stair[:-1] & is_stair[1:])]

    def jumps_in_cells(self, finer: Self, nesting: Nesting) -> Array | None:
        """Return each finer cell's size times the free jumps that cut it."""
        cells = nesting.fine
        if not self.is_on_grid or cells.dimension == 1:  # There, nodes are put on the jumps.
            return None
        corners = cells.corners(self._axis)
        inside = variation_between(finer.outcome.control, corners.min(axis=0), corners.max(axis=0))
        return np.asarray(cells.jacobians * inside)

    def effort(self) -> float:
        """Each Newton step takes two solves, and without a band structure two for each jump."""
        jumps = 0 if self.model.structure else len(self.outcome.control.positions)
        return 2.0 * _NEWTON_STEPS * (1 + jumps)
