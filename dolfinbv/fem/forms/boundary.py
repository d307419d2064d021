"""From boundary conditions to terms of the forms and fixed unknowns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from dolfinbv._checks import Array, Indices, Mask, one_of, real
from dolfinbv.conditions import (
    SIDES,
    Condition,
    Dirichlet,
    Flux,
    Neumann,
    Robin,
    Unknown,
    ValueAndFlux,
)
from dolfinbv.fem.data.coefficients import Coefficient, Sign, coefficient
from dolfinbv.fem.mpi.halo import Halo
from dolfinbv.fem.mpi.parallel import extent, shared_comm, together, total
from dolfinbv.fem.spaces.nodal import Trace
from dolfinbv.fem.spaces.space import Space

_ON_SIDE = 1e-9  # The share of the mesh by which a mesher's round-off may move a vertex off a side.


@dataclass(frozen=True, eq=False)
class Constraints:
    """The owned unknowns that the linear solver does not compute.

    Attributes:
        fixed: Which they are.
        values: Their values, and zero elsewhere.
        open_ends: For each fixed value that is still to be determined, its unknown.
        matched: With `ValueAndFlux`, the unknown and the value that determine the open end.
    """

    fixed: Mask
    values: Array
    open_ends: list[Indices] = field(default_factory=list)
    matched: tuple[Indices, float] | None = None


@dataclass(frozen=True, eq=False)
class Boundary:
    """What the boundary contributes: constraints, and terms of the two forms."""

    constraints: Constraints
    bilinear: list[Any] = field(default_factory=list)
    linear: list[Any] = field(default_factory=list)


def cells_per_facet(mesh: Any) -> Array:
    """Return how many cells on all ranks touch each owned facet. Collective."""
    topology = mesh.topology
    dimension = mesh.topology.dim
    topology.create_connectivity(dimension, dimension - 1)
    halo = Halo.of(topology.index_map(dimension - 1), shared_comm(mesh.comm))
    facets = topology.connectivity(dimension, dimension - 1)
    owned = facets.array[: facets.offsets[topology.index_map(dimension).size_local]]
    return halo.collect(np.bincount(owned, minlength=halo.size).astype(float))


def false_ends(mesh: Any) -> Indices:
    """Return the owned vertices that DOLFINx takes for ends of an interval, but that are not.

    Without ghost cells, it does so with those between two ranks. Collective.
    """
    if mesh.topology.dim > 1 or mesh.comm.size == 1:
        return np.empty(0, dtype=np.int32)
    mesh.topology.create_connectivity(0, 1)
    facets = dmesh.exterior_facet_indices(mesh.topology)
    return facets[cells_per_facet(mesh)[facets] > 1]


def on_true_ends(form: Any, space: Space) -> Any:
    """Keep a form's boundary integrals off the `false_ends`. Collective."""
    functions = space.function_space
    mesh = space.cells.mesh
    if not total(space.comm, len(false := false_ends(mesh))):
        return form
    indicator = fem.Function(functions)
    indicator.x.array[:] = 1.0
    indicator.x.array[fem.locate_dofs_topological(functions, 0, false)] = 0.0
    return ufl.Form(
        [
            integral.reconstruct(integrand=indicator * integral.integrand())
            if integral.integral_type() == "exterior_facet"
            else integral
            for integral in form.integrals()
        ]
    )


def own_form(form: Any, space: Space) -> Any:
    """Return a user's form as it must be assembled, on any ranks. Collective."""
    mesh = space.cells.mesh
    kinds = {(own.integral_type(), own.subdomain_id()) for own in form.integrals()}
    if space.halo.is_shared and any(kind == "interior_facet" for kind, _ in kinds):
        mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
        held = np.diff(mesh.topology.connectivity(mesh.topology.dim - 1, mesh.topology.dim).offsets)
        touching = cells_per_facet(mesh)
        if total(space.comm, int((held[: len(touching)] < touching).sum())):
            raise ValueError(
                "a form with dS needs ghost cells on a distributed mesh; create the mesh with "
                "ghost_mode=GhostMode.shared_facet"
            )
    if len(form.arguments()) == 2 and ("cell", "everywhere") not in kinds:
        # The misfit is assembled on the same pattern, so that must have every cell.
        v, u = form.arguments()
        form += fem.Constant(mesh, 0.0) * u * v * ufl.dx(degree=1)
    return on_true_ends(form, space)


def _exterior(mesh: Any) -> tuple[Indices, Array]:
    """Return the owned boundary facets, and their vertices; shape (dimension, facets, corners)."""
    dimension = mesh.topology.dim
    mesh.topology.create_connectivity(dimension - 1, dimension)
    facets = np.setdiff1d(dmesh.exterior_facet_indices(mesh.topology), false_ends(mesh))
    vertices = dmesh.entities_to_geometry(mesh, dimension - 1, facets)
    return facets, mesh.geometry.x[vertices, :dimension].transpose(2, 0, 1)


def _faces_along(corners: Array, axis: int) -> Mask:
    """Return the facets whose normal is nearest to an axis. A tiny one of the next side is not."""
    if len(corners) == 1:
        return np.ones(corners.shape[1], dtype=bool)
    edges = corners[:, :, 1:] - corners[:, :, :1]
    normals = (
        edges[::-1, :, 0] if len(corners) == 2 else np.cross(edges[..., 0], edges[..., 1], axis=0)
    )
    return np.abs(normals).argmax(axis=0) == axis


def _select(mesh: Any, facets: Indices, corners: Array, on: Any, notes: list[str]) -> Mask:
    """Return which of the boundary facets a condition's `on` means. Collective."""
    if isinstance(on, int):
        raise ValueError(f"boundary on = {on} is a tag, but only a mesh from a file has tags")
    if isinstance(on, str):
        axis, upper = divmod(SIDES.index(one_of("boundary side", on, SIDES[: 2 * len(corners)])), 2)
        ends = extent(mesh.comm, corners[axis])
        is_near = np.abs(corners[axis] - ends[upper]) <= _ON_SIDE * (ends[1] - ends[0])
        return is_near.all(axis=1) & _faces_along(corners, axis)
    with together(mesh.comm):
        if callable(on):
            return (Coefficient("boundary marker", on).at(corners) != 0).all(axis=1)
        indices = np.asarray(on)
        if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
            raise TypeError(f"boundary: on must be a side, a callable or facets, not {on!r:.60}")
    owned = mesh.topology.index_map(mesh.topology.dim - 1).size_local
    chosen = np.isin(facets, indices)
    inside = total(mesh.comm, len(np.setdiff1d(indices[indices < owned], facets)))
    if total(mesh.comm, int(chosen.sum())) and inside:
        notes.append(
            f"a boundary condition is not applied on its {inside} facet(s) inside the mesh"
        )
    return chosen


def select_facets(mesh: Any, on: Any, notes: list[str]) -> Indices:
    """Return the owned boundary facets that an `on` means. Collective."""
    facets, corners = _exterior(mesh)
    return facets[_select(mesh, facets, corners, on, notes)]


def boundary_parts(
    space: Space, conditions: Sequence[Condition], notes: list[str]
) -> list[tuple[Condition, Indices]]:
    """Share the boundary facets out. What no condition takes gets u = 0."""
    _check(space, conditions)
    mesh = space.cells.mesh
    facets, corners = _exterior(mesh)
    named = [condition for condition in conditions if condition.on is not None]
    rest = [condition for condition in conditions if condition.on is None]
    if len(rest) > 1:
        raise ValueError("boundary: only one condition can do without `on`")
    taken = np.zeros(len(facets), dtype=bool)
    parts = []
    for condition in named:
        chosen = _select(mesh, facets, corners, condition.on, notes)
        on = "a group of facets" if np.ndim(condition.on) else f"{condition.on!r:.40}"
        label = f"boundary: {type(condition).__name__}(on={on})"
        if not total(mesh.comm, int(chosen.sum())):
            hint = "; facets inside the mesh take no condition" * np.ndim(condition.on)
            raise ValueError(f"{label} selects no facet of the boundary{hint}")
        if total(mesh.comm, int((chosen & taken).sum())):
            raise ValueError(f"{label} overlaps an earlier condition")
        taken |= chosen
        parts.append((condition, facets[chosen]))
    if any(isinstance(condition, ValueAndFlux) for condition in conditions):
        if len(conditions) > 1:
            raise ValueError("boundary: with ValueAndFlux at one end, the other takes no condition")
        rest = [Unknown()]
    return [*parts, (rest[0] if rest else Dirichlet(), facets[~taken])]


def _check(space: Space, conditions: Sequence[Condition]) -> None:
    for condition in conditions:
        if isinstance(condition, Flux | ValueAndFlux | Unknown):
            name = type(condition).__name__
            if space.cells.dimension > 1:
                raise ValueError(f"boundary: {name} is for the ends of an interval only")
            if not (isinstance(condition.on, str) and condition.on in SIDES[:2]):
                raise ValueError(f'boundary: {name} needs on="left" or on="right"')


def boundary_terms(space: Space, parts: Sequence[tuple[Condition, Indices]]) -> Boundary:
    """Translate conditions, each with its facets. Collective."""
    mesh = space.cells.mesh
    functions = space.function_space
    owned = space.halo.owned
    dimension = space.cells.dimension - 1
    facets = np.concatenate([part for _, part in parts]).astype(np.int32)
    labels = np.repeat(np.arange(len(parts), dtype=np.int32), [len(part) for _, part in parts])
    order = np.argsort(facets)
    tags = dmesh.meshtags(mesh, dimension, facets[order], labels[order])
    ds = ufl.Measure("ds", domain=mesh, subdomain_data=tags)
    u, v = ufl.TrialFunction(functions), ufl.TestFunction(functions)
    fixed = np.zeros(owned, dtype=bool)
    values = np.zeros(owned)
    bilinear = []
    linear = []
    open_ends = []
    matched = None

    def datum(name: str, value: Any, part: Indices, sign: Sign = "any") -> Any:
        data = coefficient(name, value, mesh, sign)
        if data.is_number:
            return fem.Constant(mesh, data.value)
        if isinstance(data.value, ufl.core.expr.Expr) and sign == "any":
            return data.value  # It may use the normal, which cannot be sampled in a cell.
        trace = Trace(space, part)
        return trace.interpolant(trace.values(data))

    # Where two parts meet, the earlier condition is applied last and so has the final word.
    for label, (condition, part) in reversed(list(enumerate(parts))):
        dofs = fem.locate_dofs_topological(functions, dimension, part.astype(np.int32))
        mine = dofs[dofs < owned]
        name = type(condition).__name__
        if isinstance(condition, Dirichlet):
            data = coefficient("Dirichlet value", condition.value, mesh)
            fixed[mine] = True
            if data.is_number:
                values[mine] = data.value
            else:
                trace = Trace(space, part)
                values[mine] = trace.means(trace.values(data))[mine]
        elif isinstance(condition, Unknown):
            fixed[mine] = True
            open_ends.append(mine)
        elif isinstance(condition, Neumann | Robin):
            linear.append(datum(f"{name} value", condition.value, part) * v * ds(label))
            if isinstance(condition, Robin):
                transfer = datum("Robin coefficient", condition.coefficient, part, "non-negative")
                bilinear.append(transfer * u * v * ds(label))
        else:
            inflow = real("flux", condition.flux) * (1.0 if condition.on == "left" else -1.0)
            linear.append(fem.Constant(mesh, inflow) * v * ds(label))
            if isinstance(condition, ValueAndFlux):
                matched = mine, real("ValueAndFlux value", condition.value)
    return Boundary(Constraints(fixed, values, open_ends, matched), bilinear, linear)


def from_dirichlet_bcs(space: Space, bcs: Sequence[Any]) -> Boundary:
    """Translate DOLFINx's own `dirichletbc` objects."""
    fixed = np.zeros(space.halo.size, dtype=bool)
    values = np.zeros(space.halo.size)
    for bc in bcs:
        if not isinstance(bc, fem.DirichletBC):
            raise TypeError(f"bcs must hold dolfinx.fem.dirichletbc objects, not {bc!r:.60}")
        if not space.function_space._cpp_object.contains(bc.function_space):  # noqa: SLF001
            raise ValueError("bcs must be on the function space of the bilinear form")
        fixed[bc.dof_indices()[0]] = True
        bc.set(values)
    with together(space.comm):
        if not np.isfinite(values).all():
            raise ValueError("bcs must have finite values")
    if total(space.comm, len(false := false_ends(space.cells.mesh))):
        pinned = fixed[fem.locate_dofs_topological(space.function_space, 0, false)]
        if not total(space.comm, int((~pinned).sum())):
            raise ValueError(
                "bcs fix the vertices between the ranks, which DOLFINx counts as exterior on an "
                "interval without ghost cells; locate the ends by their coordinates"
            )
    return Boundary(Constraints(fixed[: space.halo.owned], values[: space.halo.owned]))
