"""The steady problem: users' arguments in, an assembled model out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Self

import numpy as np

from dolfinbv._checks import Array, Indices, Mask, integer
from dolfinbv._threads import one_blas_thread
from dolfinbv.conditions import Condition, Observations
from dolfinbv.control import StepFunction
from dolfinbv.fem.boundary import (
    Boundary,
    boundary_parts,
    boundary_terms,
    from_dirichlet_bcs,
    on_true_ends,
)
from dolfinbv.fem.cell_control import CellControl
from dolfinbv.fem.cells import affine_cells
from dolfinbv.fem.coefficients import Coefficient, CoefficientLike, coefficient
from dolfinbv.fem.coupling import Coupling, slices_of
from dolfinbv.fem.gathering import Gathering
from dolfinbv.fem.jit import compile_form
from dolfinbv.fem.matrices import Matrix, assemble_matrix
from dolfinbv.fem.misfits import Misfit, point_misfit, target_misfit, tracked_mass
from dolfinbv.fem.parallel import extent, largest, together, total
from dolfinbv.fem.projection import Tracked, project
from dolfinbv.fem.rows import Assembler
from dolfinbv.fem.spaces import Space
from dolfinbv.optimiser.model import Response
from dolfinbv.optimiser.regions.graph import Partition
from dolfinbv.optimiser.selection import Data
from dolfinbv.problems.arguments import (
    condition_list,
    control_limits,
    ksp_options,
    lagrange_space,
    part_of,
    tracked_region,
    weight_function,
)
from dolfinbv.problems.base import Fields, describe_data
from dolfinbv.problems.domain import INEXACT, MeshProblem, domain
from dolfinbv.problems.equation import Equation
from dolfinbv.problems.layer_model import LayerModel
from dolfinbv.problems.region_model import CellModel, chosen_cells
from dolfinbv.problems.steady import Steady

type Limits = tuple[float | None, float | None]


class EllipticProblem(MeshProblem):
    """The state equation −div(a ∇u − v u) + d₀ u = q · weight + f, and what u should match.

    It is assembled and factored here, once, and then serves any number of `solve` calls. Every
    coefficient is a number, a callable on arrays of points, a UFL expression or a `fem.Function`.
    On a distributed mesh, all ranks must call this and everything that follows together.

    Args:
        mesh: A DOLFINx mesh, or what `read_mesh` returns. Cells other than intervals, triangles,
            tetrahedra and axis-aligned boxes are cut into simplices, with a note.
        target: The function u_d in the misfit ½‖u − u_d‖², or `Observations` at points.
        diffusion: a > 0.
        reaction: d₀ ≥ 0.
        source: f.
        velocity: v: one coefficient for each coordinate, a vector-valued callable, or UFL vector.
        boundary: Conditions by part of the boundary. What is not named has u = 0.
        degree: The degree of the Lagrange elements, 1 to 3.
        tracking: Where the misfit is measured: a pair (a, b) on the control axis (x with
            "all"), or a coefficient that is non-zero there. By default everywhere.
        control_axis: The coordinate on which the control depends. With "all" it is constant on
            each cell, and penalised by the perimeters of its regions.
        control_weight: The weight. Unless it is a number or a `fem.Function`, it is interpolated
            into the state's space.
        control_interval: The part of the axis on which the control acts. By default all of it.
        control_region: With "all", a coefficient that is non-zero at the centres of the cells on
            which the control acts. Elsewhere the control is zero, at no cost.
        control_bounds: A lower and an upper bound on the control; None for no bound.
        petsc_options: Options for the KSP. By default it is a direct factorisation.
    """

    def __init__(
        self,
        mesh: Any,
        target: CoefficientLike | Observations,
        diffusion: CoefficientLike = 1.0,
        reaction: CoefficientLike = 0.0,
        *,
        source: CoefficientLike = 0.0,
        velocity: Any = 0.0,
        boundary: Condition | Sequence[Condition] = (),
        degree: int = 1,
        tracking: tuple[float, float] | CoefficientLike | None = None,
        control_axis: int | Literal["all"] = 0,
        control_weight: CoefficientLike = 1.0,
        control_interval: tuple[float, float] | None = None,
        control_region: CoefficientLike | None = None,
        control_bounds: Limits = (None, None),
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        conditions = condition_list(boundary)
        given = {"target": target, "diffusion": diffusion, "reaction": reaction, "source": source}
        given |= {"velocity": velocity, "boundary": conditions, "tracking": tracking}
        given |= {"control_weight": control_weight, "control_region": control_region}
        with one_blas_thread():
            where = domain(mesh, degree, [c.on for c in conditions], given)
            space, notes = where.space, list(where.notes)
            region = self._describe(
                space,
                target,
                tracking,
                control_axis,
                (control_interval, control_region),
                control_bounds,
            )
            f = coefficient("source", source, self.mesh)
            equation = Equation.of(space, diffusion, reaction, velocity)
            conditions = [replace(c, on=on) for c, on in zip(conditions, where.places, strict=True)]
            edges = boundary_terms(space, boundary_parts(space, conditions, notes))
            loads = [space.assemble(compile_form(term, self.mesh)) for term in edges.linear]
            if not f.is_zero:
                loads.append(space.load(project(f, space.cells, space.element.degree)))
            weight = weight_function(control_weight, space)
            operator = partial(equation.assembled_quickly, edges.bilinear)
            self._attach(self._assemble(operator, loads, edges, region, petsc_options), weight)
        self.add_notes(*notes, *equation.notes())

    @classmethod
    def from_forms(
        cls,
        a: Any,
        L: Any = None,
        bcs: Sequence[Any] = (),
        *,
        target: CoefficientLike | Observations,
        tracking: tuple[float, float] | CoefficientLike | None = None,
        control_axis: int | Literal["all"] = 0,
        control_weight: CoefficientLike = 1.0,
        control_interval: tuple[float, float] | None = None,
        control_region: CoefficientLike | None = None,
        control_bounds: Limits = (None, None),
        petsc_options: Mapping[str, Any] | None = None,
    ) -> Self:
        """Build the problem with the state equation a(u, v) = L(v) + ∫ q · weight · v.

        Args:
            a: A bilinear UFL form on a scalar Lagrange space. It need not be symmetric.
            L: A linear UFL form, or None.
            bcs: `dolfinx.fem.dirichletbc` objects.
            target: As for the class, like all that follow.
            tracking: See the class.
            control_axis: See the class.
            control_weight: See the class.
            control_interval: See the class.
            control_region: See the class.
            control_bounds: See the class.
            petsc_options: See the class.
        """
        functions = lagrange_space(a, L)
        if (cells := affine_cells(functions.mesh)) is None:
            raise ValueError(
                f"{INEXACT}; write the forms on a mesh from read_mesh, which converts it"
            )
        problem, space = cls.__new__(cls), Space(functions, cells)
        with one_blas_thread():
            region = problem._describe(
                space,
                target,
                tracking,
                control_axis,
                (control_interval, control_region),
                control_bounds,
            )
            edges = from_dirichlet_bcs(space, bcs if isinstance(bcs, list | tuple) else [bcs])
            loads = (
                []
                if L is None
                else [space.assemble(compile_form(on_true_ends(L, space), functions.mesh))]
            )
            weight = weight_function(control_weight, space)
            operator = partial(assemble_matrix, space, on_true_ends(a, space), symmetric=False)
            steady = problem._assemble(operator, loads, edges, region, petsc_options)
            problem._attach(steady, weight)
        return problem

    def _describe(
        self, space: Space, target: Any, tracking: Any, axis: Any, where: Any, bounds: Limits
    ) -> tuple[Coefficient | None, Coefficient | None]:
        """Check what costs nothing, so that mistakes are reported at once.

        Returns the target function and the tracked region.
        """
        self.space, self.comm, mesh = space, space.comm, space.cells.mesh
        self._place_control(axis, *where)
        axis = 0 if self.is_cellwise else axis
        self.control_bounds = control_limits(bounds)
        self.known_target: Coefficient | None = None
        if isinstance(target, Observations):
            if tracking is not None:
                raise ValueError("tracking applies to a target function, not to Observations")
            if target.times is not None:
                raise ValueError("Observations with times need a ParabolicProblem")
            self.observations = target
            return None, None
        function, region = coefficient("target", target, mesh), tracked_region(tracking, mesh, axis)
        if function.within(region).is_pointwise:
            self.known_target = function.within(region)
            # A glance at the target, so that a NaN need not wait for the factorisation.
            inside, some = np.full((1, space.cells.dimension), 0.2718), len(space.cells) // 1000 + 1
            with together(space.comm):
                self.known_target.at(space.cells.points(inside, slice(None, None, some)))
        return function, region

    def _place_control(self, axis: Any, interval: Any, region: Any) -> None:
        space, self.is_cellwise = self.space, isinstance(axis, str)
        if self.is_cellwise and axis != "all":
            raise TypeError(f'control_axis must be an integer or "all", not {axis!r:.40}')
        self._chosen: Mask | None = None
        self.control_axis: Any = axis
        if self.is_cellwise and space.cells.dimension > 1:
            if interval is not None:
                raise ValueError(
                    'control_interval does not apply to control_axis="all"; use control_region'
                )
            if isinstance(region, tuple | list):
                raise TypeError("control_region must be a coefficient, such as a condition on x")
            self._chosen = chosen_cells(
                space, tracked_region(region, self.mesh, 0, "control_region")
            )
            return
        if region is not None:
            raise ValueError(
                'control_region needs control_axis="all" in 2D or 3D; use control_interval'
            )
        self.control_axis = integer(
            "control_axis", 0 if self.is_cellwise else axis, 0, space.cells.dimension - 1
        )
        whole = extent(space.comm, self.mesh.geometry.x[:, self.control_axis])
        self.control_interval = (
            whole if interval is None else part_of("control_interval", interval, whole)
        )

    def _assemble(
        self,
        operator: Callable[[], tuple[Matrix, Assembler | None]],
        loads: list[Array],
        edges: Boundary,
        wanted: tuple[Coefficient | None, Coefficient | None],
        options: Mapping[str, Any] | None,
    ) -> Steady:
        space, (target, region), options = self.space, wanted, ksp_options(options)
        if not total(space.comm, int((~edges.constraints.fixed).sum())):
            raise ValueError("mesh has no unknown off the Dirichlet boundary; refine it")
        source = np.sum(loads, axis=0) if loads else None
        if source is not None and largest(space.comm, source) == np.inf:
            raise ValueError("the right-hand side has entries that are not finite")
        matrix, assemble = operator()
        misfit: Misfit
        if target is None:
            assert self.observations is not None
            misfit = point_misfit(space, self.observations)
        else:
            mass = tracked_mass(space, region, assemble)
            del assemble  # Its memory is better used for the projection.
            projection = Tracked(region, space.cells, space.element.degree).project(target)
            misfit = target_misfit(space, projection, mass, region is not None)
        return Steady(
            matrix, edges.constraints, source, misfit, space.cells.dimension == 1, options
        )

    def _attach(self, steady: Steady, weight: Any) -> None:
        """Couple the control to the assembled problem."""
        self._owned: Indices | slice = slice(None)
        if self._chosen is not None:
            self.model = CellModel(steady, self.space, weight, self._chosen, self.control_bounds)
            return
        space, interval = self.space, self.control_interval
        slices, halo = slices_of(space, self.control_axis, interval, weight), space.halo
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
            slices, positions = whole.slices(slices, interval), whole.vector(positions)
            halo, self._owned = whole.halo, whole.owned
        self.model = LayerModel(
            steady, Coupling(halo, interval, slices), self.control_bounds, positions
        )

    def owned(self, values: Array) -> Array:
        """Return this rank's part of one of the model's states."""
        return values[self._owned]

    def controls(self, found: Any) -> tuple[Any, ...]:
        """Return the user's control for the model's."""
        return (self.model.published(found) if isinstance(found, Partition) else found,)

    def feasible(self, controls: tuple[Any, ...]) -> Any:
        """Return a control of the model's that is near the user's, which may be from any mesh."""
        if not isinstance(self.model, CellModel):
            return super().feasible(controls)
        values = self.model.sampled(controls[0] if len(controls) == 1 else controls)
        return self.model.graph.partition(values.clip(*self.control_bounds))

    def facts(self) -> Mapping[str, Any]:
        """Return what a saved result says of the discretisation."""
        return {**super().facts(), **({} if self._chosen is None else {"kind": "regions"})}

    def state(self, control: StepFunction | CellControl) -> Any:
        """Return the state of any control, as a `fem.Function`."""
        own: Any = control
        if isinstance(self.model, CellModel):
            own = self.model.graph.partition(self.model.sampled(control))
        elif not isinstance(control, StepFunction):
            raise TypeError(f"control must be a StepFunction, not {type(control).__name__}")
        return self.space.function(self.owned(self.model.state(own)[0]), "state")

    def fields(self, response: Response) -> Fields:
        """Return the state and the adjoint as `fem.Function`s. Collective."""
        state = self.space.kept_function(self.owned(response.state), "state")
        return Fields(
            state.get, self.space.kept_function(self.owned(response.adjoint), "adjoint").get
        )

    def data(self) -> Data | None:
        """Summarise the observations for the rules that choose α."""
        if (data := self.observations) is None:
            return None
        if isinstance(self.model, CellModel):
            return replace(
                describe_data(data, data.points, np.empty(0), 0, 0.0), counts_zones=False
            )
        along, nuisances = data.points[:, self.control_axis], len(self.model.fitted_modes)
        return describe_data(data, data.points, along, nuisances, self.model.axis.spacing)
