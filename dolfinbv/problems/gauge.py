"""What a kind of control must tell, for the error of its solutions to be estimated."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dolfinbv._checks import Array
from dolfinbv.fem.mesh.refinement import Nesting
from dolfinbv.optimiser.method import Method
from dolfinbv.optimiser.offsets import Offsets

NEGLIGIBLE = 1e-5
"""The share of the data below which an effect may be none. The error of what is truly zero is
measured against this, or it would be 100% on any mesh."""
SPREADS = 3.0
"""What is more than so many times its spread is mostly an offset, as kelvins are."""
_ROUND_OFF = 1e-5
"""The share of a negligible effect that cannot be told from round-off in the data."""
_SETTLED = 0.5
"""What two solutions agree on to this share is not zero, however small it is beside the data."""


@dataclass(frozen=True)
class Distance:
    """How far a quantity is from that of a finer solution.

    Attributes:
        absolute: The distance.
        size: The norm of the finer one.
        negligible: The norm at which its effect is `NEGLIGIBLE`.
        power: That with which the norm grows with the effect.
        spread: The norm of the finer one less its mean, if that is known.
    """

    absolute: float
    size: float
    negligible: float
    power: int = 1
    spread: float = 0.0

    def without_offset(self, dilution: float) -> "Distance":
        """Return it beside the spread, but beside no less than this share of the size."""
        size = min(max(SPREADS * self.spread, dilution * self.size), self.size)
        return replace(self, size=size) if self.spread else self

    @property
    def _is_round_off(self) -> bool:
        return self.size <= _ROUND_OFF**self.power * self.negligible

    @property
    def _may_be_zero(self) -> bool:
        is_unsettled = self.absolute > _SETTLED * self.size
        return self._is_round_off or (is_unsettled and self.size < self.negligible)

    @property
    def relative(self) -> float:
        """The distance over the size or, if that may be zero, over a negligible one."""
        return share(self.absolute, self.negligible if self._may_be_zero else self.size)

    @property
    def is_understated(self) -> bool:
        """Whether it is taken for zero, though it is more than round-off."""
        return self._may_be_zero and not self._is_round_off


@dataclass(frozen=True, eq=False)
class Oversight:
    """A part of the user's data that the finer problem misses too, so that no distance shows it.

    Attributes:
        name: The argument.
        share: How much of it is missed.
        cause: Why, and what helps.
        cells: How that is spread over the coarser problem's cells, on all ranks.
        steps: Or else over its time steps.
    """

    name: str
    share: float
    cause: str
    cells: Array | None = None
    steps: Array | None = None

    def __str__(self) -> str:
        percent = float(f"{100 * self.share:.2g}")
        return (
            f"the estimate of the error misses about {percent:g}% of {self.name}, so "
            f"the true error may be far larger: {self.cause}"
        )


class Gauge(ABC):
    """Measures one solution. All methods are collective.

    Attributes:
        needs_smaller_cells: Whether even the `best_method` ties the control to the cells.
        follows_facets: Whether the control's perimeters are measured along them.
    """

    needs_smaller_cells = False
    follows_facets = False

    @abstractmethod
    def best_method(self, kind: object) -> Method:
        """Return the optimiser that comes nearest to the truth, for the kind of a finer problem."""

    @abstractmethod
    def states(self) -> Iterator[Array]:
        """Yield the owned values of the state at each time; of a steady one, once."""

    @abstractmethod
    def adjoints(self) -> Iterator[Array]:
        """Yield those of the adjoint on each step, from the last to the first."""

    @abstractmethod
    def control_distance(self, finer: Self, nesting: Nesting) -> list[Distance]:
        """Return the L¹ distance of each control from a finer solution's."""

    def jumps_in_space(self, with_stairs: bool = True) -> Array:
        """Return where the control jumps, if the mesh is an interval.

        Stairs follow a smooth control. They are no kinks of the true state, and come anew on any
        finer mesh.
        """
        return np.empty(0)

    def jumps_in_cells(self, finer: Self, nesting: Nesting) -> Array | None:
        """Return, for each finer cell, what the control loses there by following the cells.

        That is in proportion to the L¹ error. It is None for a control that is free of them.
        """
        return None

    def jumps_in_steps(self, finer: Self) -> Array | None:
        """Return the same for each of this solution's own time steps."""
        return None

    def roughness(self, times: Array) -> list[Array]:
        """Return what is unresolved within each step of a coarser grid, in a few measures.

        Each is in proportion to an error during the step. The first is the state's, in L².
        """
        return []

    def state_errors(self, times: Array) -> Array:
        """Return each step's part of the squared relative error in the state, on any time grid.

        That is for this control and mesh, so it takes one march and no optimisation.
        """
        return np.zeros(len(times) - 1)

    def looseness(self) -> float:
        """Return the relative error in the control that its certificate allows on any mesh."""
        return 0.0

    def ambiguity(self) -> str | None:
        """Say why other controls are as good as this one, if they are."""
        return None

    def blind_spots(self) -> tuple[str, ...]:
        """Say what error no finer solution of this kind would show."""
        return ()

    def oversights(self, finer: Self) -> list[Oversight]:
        """Return what a finer solution misses of the data that only this kind has."""
        return []

    @abstractmethod
    def effort(self) -> float:
        """Return about how many solves of the equation, or marches, a warm start takes."""


def negligible_levels(offsets: Offsets, scale: float) -> Array:
    """Return, for each part of the control, the level whose effect is `NEGLIGIBLE`."""
    sizes = offsets.sizes
    return NEGLIGIBLE * np.sqrt(2 * scale) / np.where(sizes > 0, sizes, np.inf)


def unseen_constants(offsets: Offsets) -> str | None:
    """Say if constants can be added to the controls at no cost."""
    if not offsets.unseen.size:
        return None
    return "a constant can be added to it without changing the objective"


def share(part: float, whole: float) -> float:
    """Return a relative error; 0 if there is nothing of either."""
    return float(part / max(whole, part)) if part else 0.0
