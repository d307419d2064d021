"""The public problem class: users' arguments in, an assembled model out."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem

from dolfinbv._checks import Array, integer
from dolfinbv._threads import one_blas_thread
from dolfinbv.conditions import Condition, Observations
from dolfinbv.control import StepFunction
from dolfinbv.fem.boundary import Boundary, boundary_terms, from_dirichlet_bcs
from dolfinbv.fem.cells import affine_cells
from dolfinbv.fem.coefficients import Coefficient, CoefficientLike, coefficient
from dolfinbv.fem.coupling import Coupling
from dolfinbv.fem.jit import compile_form
from dolfinbv.fem.meshes import interval_mesh
from dolfinbv.fem.misfits import Misfit, PointMisfit, TargetMisfit
from dolfinbv.fem.operator import Operator
from dolfinbv.fem.parallel import extent, largest, together, total
from dolfinbv.fem.projection import form_coefficient, project
from dolfinbv.fem.spaces import Space
from dolfinbv.problems.arguments import (
    control_limits,
    lagrange_space,
    part_of,
    tracked_region,
    weight_function,
)
from dolfinbv.problems.layer_model import EllipticModel

type Limits = tuple[float | None, float | None]


class EllipticProblem:
    """The state equation −div(a ∇u) + d₀ u = q(x[axis]) · weight + f, and what u should match.

    It is assembled and factored here, once, and then serves any number of `solve` calls. Every
    coefficient is a number, a callable on arrays of points, a UFL expression or a `fem.Function`.
    On a distributed mesh, all ranks must call this and everything that follows together.

    Args:
        mesh: A DOLFINx mesh of intervals, triangles, tetrahedra or axis-aligned boxes.
        target: The function u_d in the misfit ½‖u − u_d‖², or `Observations` at points.
        diffusion: a > 0.
        reaction: d₀ ≥ 0.
        source: f.
        boundary: Conditions by part of the boundary. What is not named has u = 0.
        degree: The degree of the Lagrange elements, 1 to 3.
        tracking: Where the misfit is measured: a pair (a, b) on the control axis, or a
            coefficient that is non-zero there. By default everywhere.
        control_axis: The coordinate on which the control depends.
        control_weight: The weight. Unless it is a number or a `fem.Function`, it is interpolated
            into the state's space.
        control_interval: The part of the axis on which the control acts. By default all of it.
        control_bounds: A lower and an upper bound on the control; None for no bound.
        petsc_options: Options for the KSP. By default it is a direct factorisation.
    """

    _arguments: Mapping[str, Any] = {}

    def __init__(
        self,
        mesh: Any,
        target: CoefficientLike | Observations,
        diffusion: CoefficientLike = 1.0,
        reaction: CoefficientLike = 0.0,
        *,
        source: CoefficientLike = 0.0,
        boundary: Condition | Sequence[Condition] = (),
        degree: int = 1,
        tracking: tuple[float, float] | CoefficientLike | None = None,
        control_axis: int = 0,
        control_weight: CoefficientLike = 1.0,
        control_interval: tuple[float, float] | None = None,
        control_bounds: Limits = (None, None),
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        with one_blas_thread():
            cells, degree = affine_cells(mesh), integer("degree", degree, 1, 3)
            a = coefficient("diffusion", diffusion, mesh, "positive")
            d0 = coefficient("reaction", reaction, mesh, "non-negative")
            f = coefficient("source", source, mesh)
            space = Space(fem.functionspace(mesh, ("Lagrange", degree)), cells)
            self._describe(space, target, tracking, control_axis, control_interval, control_bounds)
            conditions = list(boundary) if isinstance(boundary, Sequence) else [boundary]
            edges = boundary_terms(space, conditions)

            u, v = ufl.TrialFunction(space.function_space), ufl.TestFunction(space.function_space)
            gradient_degree = 2 * degree - 2 if cells.is_simplex else 2 * degree
            form = form_coefficient(a, cells, gradient_degree) * ufl.dot(ufl.grad(u), ufl.grad(v))
            if not (d0.is_number and d0.value == 0):
                form += form_coefficient(d0, cells, 2 * degree) * u * v
            form = sum(edges.bilinear, form * ufl.dx)

            loads = [] if f.is_number and f.value == 0 else [space.load(project(f, cells, degree))]
            loads += [space.assemble(compile_form(term, mesh)) for term in edges.linear]
            self._assemble(space, form, loads, edges, control_weight, petsc_options, definite=True)
        if any(not isinstance(c.on, str | None) for c in conditions):
            return  # Facet numbers would mean something else on a coarser mesh.
        self._arguments = {
            "target": target,
            "diffusion": diffusion,
            "reaction": reaction,
            "source": source,
            "boundary": boundary,
            "tracking": tracking,
            "control_weight": control_weight,
            "control_interval": control_interval,
            "control_bounds": control_bounds,
        }

    @classmethod
    def from_forms(
        cls,
        a: Any,
        L: Any = None,
        bcs: Sequence[Any] = (),
        *,
        target: CoefficientLike | Observations,
        tracking: tuple[float, float] | CoefficientLike | None = None,
        control_axis: int = 0,
        control_weight: CoefficientLike = 1.0,
        control_interval: tuple[float, float] | None = None,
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
            control_bounds: See the class.
            petsc_options: See the class.
        """
        functions = lagrange_space(a, L)
        problem = cls.__new__(cls)
        with one_blas_thread():
            space = Space(functions, affine_cells(functions.mesh))
            problem._describe(
                space, target, tracking, control_axis, control_interval, control_bounds
            )
            edges = from_dirichlet_bcs(space, bcs if isinstance(bcs, list | tuple) else [bcs])
            loads = [] if L is None else [space.assemble(compile_form(L, functions.mesh))]
            problem._assemble(space, a, loads, edges, control_weight, petsc_options, definite=False)
        return problem

    def _describe(
        self, space: Space, target: Any, tracking: Any, axis: int, where: Any, bounds: Limits
    ) -> None:
        """Check and keep the arguments that cost nothing, so that mistakes are reported at once."""
        self.mesh, self.function_space = space.cells.mesh, space.function_space
        self.control_axis = integer("control_axis", axis, 0, space.cells.dimension - 1)
        whole = extent(space.comm, self.mesh.geometry.x[:, axis])
        self.control_interval = (
            whole if where is None else part_of("control_interval", where, whole)
        )
        self.control_bounds = control_limits(bounds)
        self._tracking = tracked_region(tracking, self.mesh, axis)
        self._target: Coefficient | Observations = (
            target if isinstance(target, Observations) else coefficient("target", target, self.mesh)
        )
        if isinstance(target, Observations) and tracking is not None:
            raise ValueError("tracking applies to a target function, not to Observations")
        if isinstance(self._target, Coefficient) and self._target.is_pointwise and tracking is None:
            # A glance at the target, so that a NaN need not wait for the factorisation.
            inside = np.full((1, space.cells.dimension), 0.2718)
            with together(space.comm):
                self._target.at(
                    space.cells.points(inside, slice(None, None, len(space.cells) // 1000 + 1))
                )

    def _assemble(
        self,
        space: Space,
        form: Any,
        loads: list[Array],
        edges: Boundary,
        weight: CoefficientLike,
        options: Mapping[str, Any] | None,
        definite: bool,
    ) -> None:
        if not isinstance(options, Mapping | None):
            raise TypeError("petsc_options must be a dictionary")
        if not total(space.comm, int((~edges.fixed).sum())):
            raise ValueError("mesh has no unknown off the Dirichlet boundary; refine it")
        source = np.sum(loads, axis=0) if loads else None
        if source is not None and largest(space.comm, source) == np.inf:
            raise ValueError("the right-hand side has entries that are not finite")
        coupling = Coupling(
            space, self.control_axis, self.control_interval, weight_function(weight, space)
        )
        operator = Operator(space, form, edges.fixed, options or {}, definite)
        misfit: Misfit
        if isinstance(self._target, Observations):
            misfit = PointMisfit(space, self._target)
        else:
            misfit = TargetMisfit(space, self._target, self._tracking, operator.pattern)
        operator.pattern = None
        self._model = EllipticModel(
            space, operator, edges, source, coupling, misfit, self.control_bounds
        )

    def _coarsened(self, cells: int) -> "EllipticProblem | None":
        """Return the problem on every k-th node, with about this many cells, if it can be."""
        model, arguments = self._model, self._arguments
        if not (arguments and model.has_sparse_system):
            return None
        nodes = np.sort(self.mesh.geometry.x[:, 0])
        try:
            mesh = interval_mesh(np.union1d(nodes[:: max(len(nodes) // cells, 1)], nodes[-1:]))
            return EllipticProblem(mesh, **arguments)
        except (TypeError, ValueError):
            return None  # An argument is tied to the fine mesh.

    def state(self, control: StepFunction) -> Any:
        """Return the state of any control, as a `fem.Function`."""
        if not isinstance(control, StepFunction):
            raise TypeError(f"control must be a StepFunction, not {type(control).__name__}")
        return self._model.space.function(self._model.state(control)[0], "state")
