"""A user's mesh and the space on it, which steady and unsteady problems share."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinbv._checks import Array, integer
from dolfinbv.fem.data.coefficients import Piecewise
from dolfinbv.fem.data.groups import NamedMesh
from dolfinbv.fem.data.remembered import NotRefinableError
from dolfinbv.fem.mesh.blocks import Label, blocks_of, plain_mesh
from dolfinbv.fem.mesh.cells import affine_cells
from dolfinbv.fem.mesh.refinement import Nesting
from dolfinbv.fem.mesh.seams import seam_notes
from dolfinbv.fem.spaces.space import Space
from dolfinbv.problems.arguments import mask_notes
from dolfinbv.problems.base import Problem
from dolfinbv.problems.restating import Resolution, Statement
from dolfinbv.problems.unfitted import Means, with_means

INEXACT = (
    "mesh has curved cells, prisms, or boxes that are not axis-aligned, over which a step cannot "
    "be integrated exactly"
)


class MeshProblem(Problem):
    """A problem whose state is a finite element function on `space`.

    Attributes:
        times: The time grid; None if the problem is steady.
        statement: The user's arguments; None if there were forms in their place.
        ancestry: If the problem was restated, how its mesh lies in the user's.
        means: Which coefficients then got their means on cells that they jump in.
        passing_notes: Those notes and warnings that need not hold on another mesh or time grid.
    """

    space: Space
    times: Array | None = None
    statement: Statement | None = None
    ancestry: Nesting | None = None
    means: Means = "none"
    passing_notes: tuple[str, ...] = ()

    def remembered(self) -> Statement:
        """Return the statement, or refuse a problem that cannot be refined. Collective."""
        if self.statement is None:
            raise NotRefinableError(
                "the forms a and L of from_forms cannot be restated on a finer mesh; state the "
                "problem by its coefficients, or write the forms on a finer mesh and compare"
            )
        cells = self.space.cells
        if cells.dimension == 1 and self.mesh.topology.index_map(0).size_global > cells.count + 1:
            raise NotRefinableError("mesh cannot be refined: it is a line in several pieces")
        return self.statement

    def _within_users(self, nesting: Nesting) -> Nesting:
        return self.ancestry.then(nesting) if self.ancestry else nesting

    def arguments(self, nesting: Nesting | None = None) -> dict[str, Any]:
        """Return the user's arguments on this mesh, or on a refinement of it. Collective."""
        nesting = nesting or Nesting.unchanged(self.space.cells)
        return self.remembered().arguments(self._within_users(nesting))

    def restated(self, resolution: Resolution) -> "MeshProblem":
        """Return the same problem on another mesh, degree or time grid. Collective."""
        statement = self.remembered()
        nesting = self._within_users(resolution.nesting)
        arguments = statement.arguments(nesting) | {"degree": resolution.degree}
        arguments = with_means(arguments, nesting.fine, resolution.means)
        if resolution.times is not None:
            arguments["times"] = resolution.times
        classes = type(self).__mro__
        ours: Any = classes[classes.index(MeshProblem) - 1]  # A subclass has other arguments.
        finer = ours.__new__(ours)
        finer.statement = statement
        finer.ancestry = nesting
        finer.means = resolution.means
        with warnings.catch_warnings(action="ignore"):  # The user has had them all.
            finer.__init__(nesting.fine.mesh, **arguments)
        passing = self.passing_notes
        finer.notes = (*(text for text in self.notes if text not in passing), *finer.passing_notes)
        finer.warnings = tuple(text for text in self.warnings if text not in passing)
        finer.clock = self.clock
        finer.alpha_notes = self.alpha_notes
        return finer

    def _mask_notes(self, name: str, value: Any) -> list[str]:
        """Check a user's mask. On a finer mesh, its ramps would pass for a weight."""
        return [] if self.ancestry else mask_notes(name, value, self.space.cells)

    @property
    def mesh(self) -> Any:
        """The DOLFINx mesh."""
        return self.space.cells.mesh

    @property
    def function_space(self) -> Any:
        """The state's function space."""
        return self.space.function_space


def discretisation(space: Space) -> dict[str, Any]:
    """Return what a saved result says of a space."""
    return {"cells": space.cells.count, "degree": space.element.degree}


@dataclass(frozen=True, eq=False)
class Domain:
    """A function space on a user's mesh, or on what that was converted to.

    Attributes:
        space: The space.
        places: The parts of the boundary that were given, with facets numbered as in its mesh.
        notes: What was converted, and where the mesh has a seam.
    """

    space: Space
    places: list[Any]
    notes: tuple[str, ...]


def _is_tied(value: Any) -> bool:
    """Whether an argument, or anything in it, lives on a mesh."""
    if isinstance(value, list | tuple):
        return any(map(_is_tied, value))
    if hasattr(value, "on"):
        return _is_tied(list(vars(value).values()))
    symbolic = isinstance(value, ufl.core.expr.Expr) and bool(ufl.domain.extract_domains(value))
    return symbolic or isinstance(value, Piecewise)


def domain(mesh: Any, degree: int, places: Sequence[Any], arguments: Mapping[str, Any]) -> Domain:
    """Set up the space, cutting the cells into straight simplices if they need it. Collective."""
    places = list(places)
    notes = tuple[str, ...]()
    if isinstance(mesh, NamedMesh):
        places = [mesh.facets(on) for on in places]
        notes = mesh.notes
        mesh = mesh.mesh
    degree = integer("degree", degree, 1, 3)
    cells = affine_cells(mesh)
    if cells is None:
        if tied := [name for name, value in arguments.items() if _is_tied(value)]:
            raise ValueError(
                f"{INEXACT}. It can be cut into simplices only if {tied[0]} is a number or a "
                "callable; or read the mesh with read_mesh, which converts it first"
            )
        listed: dict[Label, Any] = {i: np.asarray(on) for i, on in enumerate(places) if np.ndim(on)}
        plain = plain_mesh(*blocks_of(mesh, listed))
        mesh, facets, _ = (plain if mesh.comm.rank == 0 else plain.emptied()).build(mesh.comm)
        places = [facets.get(i, on) for i, on in enumerate(places)]
        cells = affine_cells(mesh)
        notes += plain.notes
        assert cells is not None
    notes += seam_notes(cells)
    return Domain(Space(fem.functionspace(mesh, ("Lagrange", degree)), cells), places, notes)
