"""What a problem remembers of its arguments, so that it can be stated again more finely."""

import copy
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dolfinbv._checks import Array, Indices
from dolfinbv.conditions import Condition, Dirichlet, Observations
from dolfinbv.fem.data.coefficients import coefficient
from dolfinbv.fem.data.crossings import NO_CROSSINGS, Crossings, crossings
from dolfinbv.fem.data.features import abrupt_changes
from dolfinbv.fem.data.remembered import Memory, Recall
from dolfinbv.fem.mesh.cells import Cells
from dolfinbv.fem.mesh.refinement import Nesting
from dolfinbv.fem.spaces.nodal import facet_cells
from dolfinbv.fem.spaces.points import locate
from dolfinbv.fem.spaces.rims import onto_rim
from dolfinbv.problems.unfitted import Means

_RESOLUTION = ("degree", "times")
_COEFFICIENTS = ("reaction", "capacity", "source", "control_weight", "target", "initial")
_RANGES = ("tracking", "control_interval")


@dataclass(frozen=True, eq=False)
class Resolution:
    """How finely a problem is to be stated.

    Attributes:
        nesting: Its mesh, within that of the problem that is restated.
        degree: The degree of its elements.
        times: Its time grid, if it has one.
        means: Which coefficients get their means on cells that they jump in.
    """

    nesting: Nesting
    degree: int
    times: Array | None
    means: Means = "none"


@dataclass(frozen=True, eq=False)
class Landmarks:
    """The points of an interval at which state or adjoint are not smooth, whatever the control.

    Attributes:
        interfaces: Where the diffusion or the velocity change abruptly, and so the slope does.
        others: Sets of milder points: the jumps of each other coefficient, and the sensors.
    """

    interfaces: Array
    others: list[Array]


class Findings:
    """What was found out about a problem's callables, for it to share with its restatements.

    A callable that takes one time at a time is scanned for longer than a small problem is solved.
    """

    def __init__(self) -> None:
        self._found: dict[Hashable, Any] = {}

    def once[T](self, key: Hashable, find: Callable[[], T]) -> T:
        """Return what `find` gave for this key the first time."""
        if key not in self._found:
            self._found[key] = find()
        return self._found[key]


@dataclass(frozen=True, eq=False)
class Statement:
    """The arguments of a problem as its user gave them, on these `cells`. All is collective.

    Conditions and controls are recalled with facets for their `on`. Where that was a callable, it
    is among the `markers`, with the argument's name and the place in its list.
    """

    cells: Cells
    _arguments: Mapping[str, Recall]
    markers: tuple[tuple[str, int, Callable[[Array], Any]], ...]
    findings: Findings
    _held: Indices

    @classmethod
    def of(
        cls,
        cells: Cells,
        given: Mapping[str, Any],
        parts: Sequence[tuple[Condition, Indices]],
        times: Array | None = None,
        findings: Findings | None = None,
    ) -> "Statement":
        """Remember arguments that have been checked, and whose boundaries are on these cells.

        `parts` are the conditions that hold, with their facets.
        """
        memory = Memory(cells, times)
        kept = (name for name in given if name not in _RESOLUTION)
        markers = tuple(
            (name, index, part.on)
            for name in ("boundary", "controls")
            for index, part in enumerate(given.get(name, ()))
            if callable(part.on)
        )
        arguments = {name: memory.of(name, given[name]) for name in kept}
        held = [facets for condition, facets in parts if isinstance(condition, Dirichlet)]
        facets = np.concatenate([np.empty(0, dtype=np.int32), *held])
        return cls(cells, arguments, markers, findings or Findings(), facets)

    def arguments(self, nesting: Nesting) -> dict[str, Any]:
        """Return the arguments for a refinement of the cells, but for degree and times."""
        arguments = {name: recall(nesting) for name, recall in self._arguments.items()}
        if isinstance(arguments["target"], Observations):
            arguments["target"] = self._within_mesh(arguments["target"])
        return arguments

    def _within_mesh(self, data: Observations) -> Observations:
        """Move points onto a round rim as the user's mesh did. A finer one shows no roundness."""
        if self.cells.dimension == 1:
            return data
        points, rows = np.unique(
            data.points[:, : self.cells.dimension], axis=0, return_inverse=True
        )
        if not (outside := ~locate(self.cells, points).found).any():
            return data
        points[outside] = onto_rim(self.cells, points[outside])
        moved = copy.copy(data)
        moved.points = points[rows.ravel()]
        return moved

    @cached_property
    def crossings(self) -> Crossings:
        """Where materials meet crosswise, in 2D and 3D."""
        if self.cells.dimension == 1:
            return NO_CROSSINGS
        diffusion = self._arguments["diffusion"](Nesting.unchanged(self.cells))
        held = facet_cells(self.cells.mesh, self._held)
        return crossings(coefficient("diffusion", diffusion, self.cells.mesh), self.cells, held)

    @cached_property
    def landmarks(self) -> Landmarks:
        """The points that deserve a node, on an interval."""
        given = self.arguments(Nesting.unchanged(self.cells))

        def changes(name: str, value: Any) -> Array:
            if isinstance(value, Observations):
                return np.unique(value.points[:, 0])
            if isinstance(value, str | None):
                return np.empty(0)
            shape = getattr(value, "ufl_shape", getattr(value, "shape", ()))
            if isinstance(value, list) or shape:
                if name in _RANGES:
                    return np.array(value, dtype=float)
                value = value[0]  # A velocity's one component.
            return abrupt_changes(name, value, self.cells, name == "diffusion")

        others = [changes(name, given.get(name)) for name in (*_COEFFICIENTS, *_RANGES)]
        for control in given.get("controls", ()):
            others.append(changes("weight", control.weight if control.kind == "source" else None))
        steep = (changes(name, given[name]) for name in ("diffusion", "velocity"))
        return Landmarks(np.union1d(*steep), others)
