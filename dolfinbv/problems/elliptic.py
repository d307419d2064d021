"""The steady problem: users' arguments in, an assembled model out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal, Self

import ufl

from dolfinbv.conditions import Condition, Observations
from dolfinbv.control import StepFunction
from dolfinbv.fem.data.agreement import agree, agree_on_mesh
from dolfinbv.fem.data.coefficients import CoefficientLike
from dolfinbv.fem.forms.boundary import (
    boundary_parts,
    boundary_terms,
    from_dirichlet_bcs,
    own_form,
)
from dolfinbv.fem.forms.matrices import assemble_matrix
from dolfinbv.fem.mesh.cells import affine_cells
from dolfinbv.fem.mesh.seams import seam_notes
from dolfinbv.fem.spaces.space import Space
from dolfinbv.optimiser.visibility import unseen_note
from dolfinbv.problems.arguments import computing, condition_list, lagrange_space
from dolfinbv.problems.domain import INEXACT, MeshProblem, domain
from dolfinbv.problems.equation import Equation, right_hand_side
from dolfinbv.problems.layers.kind import Layers
from dolfinbv.problems.regions.control import CellControl
from dolfinbv.problems.regions.kind import Regions
from dolfinbv.problems.restating import Statement
from dolfinbv.problems.steady.kind import SteadyKind
from dolfinbv.problems.steady.model import Steady
from dolfinbv.problems.steady.statement import Goal, Placement

if TYPE_CHECKING:
    from dolfinbv.problems.outlines.control import OutlineControl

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
        advection: "conservative" is div(v u), as above, and "convective" is v·∇u in its place. By
            default it is the first, with a warning if the two differ.
        boundary: Conditions by part of the boundary. What is not named has u = 0.
        degree: The degree of the Lagrange elements, 1 to 3.
        tracking: Where the misfit is measured: a pair (a, b) on the control axis (x with
            "all"), or a mask, which is non-zero there and no weight. By default everywhere.
        control_axis: The coordinate on which the control depends. With "all" it is constant on
            each cell, or in 2D within free outlines, and penalised by their perimeters.
        control_weight: The weight. Unless it is a number or a `fem.Function`, it is interpolated
            on each cell, with the degree of the elements.
        control_interval: The part of the axis on which the control acts. By default all of it.
        control_region: With "all", a mask that is non-zero at the centres of the cells on
            which the control acts. Elsewhere the control is zero, at no cost.
        control_bounds: A lower and an upper bound on the control; None for no bound.
        control_levels: For layers, the only values that the control may take.
        min_dwell: With `control_levels`, the least distance between two jumps.
        max_jumps: With `control_levels`, the most jumps.
        petsc_options: Options for the KSP. By default it is a direct factorisation.
    """

    kind: SteadyKind

    def __init__(
        self,
        mesh: Any,
        target: CoefficientLike | Observations,
        diffusion: CoefficientLike = 1.0,
        reaction: CoefficientLike = 0.0,
        *,
        source: CoefficientLike = 0.0,
        velocity: Any = 0.0,
        advection: Literal["conservative", "convective"] | None = None,
        boundary: Condition | Sequence[Condition] = (),
        degree: int = 1,
        tracking: tuple[float, float] | CoefficientLike | None = None,
        control_axis: int | Literal["all"] = 0,
        control_weight: CoefficientLike = 1.0,
        control_interval: tuple[float, float] | None = None,
        control_region: CoefficientLike | None = None,
        control_bounds: Limits = (None, None),
        control_levels: Sequence[float] | None = None,
        min_dwell: float | None = None,
        max_jumps: int | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name not in ("self", "mesh")}
        agree_on_mesh(mesh, given)
        conditions = condition_list(boundary)
        placement = Placement.of(given)
        with computing():
            where = domain(mesh, degree, [c.on for c in conditions], given)
            space = where.space
            notes = list(where.notes)
            equation = Equation.of(space, diffusion, reaction, velocity, advection)
            conditions = [replace(c, on=on) for c, on in zip(conditions, where.places, strict=True)]
            parts = boundary_parts(space, conditions, notes)

            def assemble(goal: Goal) -> Steady:
                edges = boundary_terms(space, parts)
                load = right_hand_side(space, edges.linear, source)
                operator = partial(equation.assembled, edges.bilinear)
                return goal.assembled(operator, load, edges, petsc_options, notes)

            self._attach(space, target, tracking, placement, assemble, notes)
            stated = given | {"boundary": conditions}
            self.statement = self.statement or Statement.of(space.cells, stated, parts)
        self.passing_notes += tuple(equation.notes())
        self.add_notes(*notes, *self.passing_notes)
        self.add_warnings(*equation.warnings())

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
        control_levels: Sequence[float] | None = None,
        min_dwell: float | None = None,
        max_jumps: int | None = None,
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
            control_levels: See the class.
            min_dwell: See the class.
            max_jumps: See the class.
            petsc_options: See the class.
        """
        given = {name: value for name, value in locals().items() if name != "cls"}
        if isinstance(a, ufl.Form) and a.arguments():
            agree_on_mesh(a.arguments()[0].ufl_function_space(), given)
        functions = lagrange_space(a, L)
        if (cells := affine_cells(functions.mesh)) is None:
            raise ValueError(
                f"{INEXACT}; write the forms on a mesh from read_mesh, which converts it"
            )
        problem = cls.__new__(cls)
        space = Space(functions, cells)
        notes: list[str] = []

        def assemble(goal: Goal) -> Steady:
            edges = from_dirichlet_bcs(space, bcs if isinstance(bcs, list | tuple) else [bcs])
            operator = partial(assemble_matrix, space, own_form(a, space), symmetric=False)
            load = right_hand_side(space, [] if L is None else [own_form(L, space)])
            return goal.assembled(operator, load, edges, petsc_options, notes)

        with computing():
            problem._attach(space, target, tracking, Placement.of(given), assemble, notes)
        problem.add_notes(*notes, *problem.passing_notes, *seam_notes(cells))
        return problem

    def _attach(
        self,
        space: Space,
        target: Any,
        tracking: Any,
        placement: Placement,
        assemble: Callable[[Goal], Steady],
        notes: list[str],
    ) -> None:
        """Couple the kind of control that is asked for, which checks its arguments first."""
        goal = Goal.of(space, target, tracking, placement.coordinate(space.cells.dimension))
        self.space = space
        notes += self._mask_notes("tracking", tracking)
        notes += self._mask_notes("control_region", placement.region)
        self.comm = space.comm
        self.observations = goal.observations
        self.control_bounds = placement.limits
        self.control_axis = placement.axis
        if placement.axis == "all" and self.space.cells.dimension > 1:
            self.kind = Regions(goal, placement, partial(assemble, goal))
        else:
            self.kind = layers = Layers(goal, placement, partial(assemble, goal))
            self.control_axis, self.control_interval = layers.axis, layers.interval
        self.passing_notes = self.kind.notes
        if self.kind.model.is_blind:
            self.passing_notes += (unseen_note("the control"),)

    @cached_property
    def _outlines(self) -> SteadyKind:
        from dolfinbv.problems.outlines.kind import Outlines

        assert isinstance(self.kind, Regions)
        return Outlines(self.kind)

    def kind_for(self, scheme: str | None) -> SteadyKind:
        """Return the kind of control that a scheme finds. Collective."""
        is_plane = isinstance(self.kind, Regions) and self.space.cells.dimension == 2
        return self._outlines if is_plane and scheme == "variational" else self.kind

    def state(self, control: "StepFunction | CellControl | OutlineControl") -> Any:
        """Return the state of any control, as a `fem.Function`."""
        agree(self.comm, {"control": control})
        return self.kind_for("variational" if hasattr(control, "outlines") else None).state(control)
