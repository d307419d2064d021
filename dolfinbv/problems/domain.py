"""A user's mesh and the spatial part of the equation, which steady and unsteady problems share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from dolfinbv._checks import integer
from dolfinbv.fem.blocks import Label, blocks_of, plain_mesh
from dolfinbv.fem.boundary import on_true_ends
from dolfinbv.fem.cells import Cells, affine_cells
from dolfinbv.fem.coefficients import Coefficient, Piecewise, coefficient
from dolfinbv.fem.groups import NamedMesh
from dolfinbv.fem.parallel import largest, together
from dolfinbv.fem.projection import form_coefficient
from dolfinbv.fem.spaces import Space
from dolfinbv.problems.base import Problem

INEXACT = (
    "mesh has curved cells, prisms, or boxes that are not axis-aligned, over which a "
    "step cannot be "
    "integrated exactly"
)


class MeshProblem(Problem):
    """A problem whose state is a finite element function on `space`."""

    space: Space

    @property
    def mesh(self) -> Any:
        """The DOLFINx mesh."""
        return self.space.cells.mesh

    @property
    def function_space(self) -> Any:
        """The state's function space."""
        return self.space.function_space

    def facts(self) -> Mapping[str, Any]:
        """Return what a saved result says of the discretisation."""
        return {"cells": self.space.cells.count, "degree": self.space.element.degree}


@dataclass(frozen=True, eq=False)
class Domain:
    """A function space on a user's mesh, or on what that was converted to.

    Attributes:
        space: The space.
        places: The parts of the boundary that were given, with facets numbered as in its mesh.
        notes: What was converted.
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
    places, notes = list(places), tuple[str, ...]()
    if isinstance(mesh, NamedMesh):
        places, notes, mesh = [mesh.facets(on) for on in places], mesh.notes, mesh.mesh
    degree, cells = integer("degree", degree, 1, 3), affine_cells(mesh)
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
        cells, notes = affine_cells(mesh), plain.notes
        assert cells is not None
    return Domain(Space(fem.functionspace(mesh, ("Lagrange", degree)), cells), places, notes)


def _components(velocity: Any, cells: Cells) -> list[Coefficient]:
    """Return a velocity's components; none if it is zero."""
    count, mesh = cells.dimension, cells.mesh
    parts = velocity
    if isinstance(velocity, ufl.core.expr.Expr):
        parts = [velocity[k] for k in range(len(velocity))] if velocity.ufl_shape else [velocity]
    elif callable(velocity) and count > 1:
        with together(cells.comm):
            rows = velocity(np.pad(cells.origins[:, :1], ((0, 3 - count), (0, 0))))
            if len(cells) and (np.isscalar(rows) or len(rows) < count):
                raise ValueError(f"velocity must return {count} rows, one for each coordinate")
        parts = [lambda x, k=k: velocity(x)[k] for k in range(count)]
    elif not (isinstance(velocity, list | tuple) or np.ndim(velocity)):
        parts = [velocity]
    components = [coefficient("velocity", part, mesh) for part in parts]
    if all(part.is_number and part.value == 0 for part in components):
        return []
    if len(components) != count:
        raise ValueError(f"velocity must have {count} component(s), as the mesh has dimensions")
    return components


def _peclet(space: Space, diffusion: Coefficient, velocity: list[Coefficient]) -> float:
    """Return the largest cell Péclet number, |v| h / 2a, with h the nodes' spacing along v."""
    cells = space.cells
    centre = basix.cell.geometry(cells.shape).mean(axis=0, keepdims=True)
    samplers = [part.sampler(cells, centre) for part in (diffusion, *velocity)]
    with together(cells.comm):
        a, *v = (sample(slice(None))[0] for sample in samplers)
    along = np.abs(np.einsum("kdc,dc->kc", cells.spans, np.array(v))).max(axis=0)
    return largest(cells.comm, along / (2 * space.element.degree * a))


def spatial_form(
    space: Space, diffusion: Any, reaction: Any, velocity: Any
) -> tuple[Any, bool, list[str]]:
    """Return the form of −div(a ∇u − v u) + d₀ u, whether it is symmetric, and notes. Collective.

    Its natural boundary condition is on the diffusive flux alone.
    """
    cells, degree, mesh = space.cells, space.element.degree, space.cells.mesh
    a = coefficient("diffusion", diffusion, mesh, "positive")
    d0, flow = coefficient("reaction", reaction, mesh, "non-negative"), _components(velocity, cells)
    u, v = ufl.TrialFunction(space.function_space), ufl.TestFunction(space.function_space)
    gradient_degree = 2 * degree - 2 if cells.is_simplex else 2 * degree
    form = form_coefficient(a, cells, gradient_degree) * ufl.dot(ufl.grad(u), ufl.grad(v))
    if not (d0.is_number and d0.value == 0):
        form += form_coefficient(d0, cells, 2 * degree) * u * v
    if not flow:
        return form * ufl.dx, True, []
    w = ufl.as_vector([form_coefficient(part, cells, 2 * degree) for part in flow])
    outflow = on_true_ends(ufl.dot(w, ufl.FacetNormal(mesh)) * u * v * ufl.ds, space)
    notes = []
    if (peclet := _peclet(space, a, flow)) > 1:
        notes.append(
            f"the mesh is too coarse for the velocity: the cell Péclet number is {peclet:.3g}, and "
            f"above 1 the state may oscillate; make the cells {peclet:.3g} times smaller"
        )
    return (form - u * ufl.dot(w, ufl.grad(v))) * ufl.dx + outflow, False, notes
