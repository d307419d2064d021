"""The problem in time: users' arguments in, an assembled model out."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import ufl

from dolfinbv._checks import Array
from dolfinbv._threads import one_blas_thread
from dolfinbv.conditions import Condition, Control, Observations
from dolfinbv.control import StepFunction
from dolfinbv.fem.boundary import boundary_terms
from dolfinbv.fem.coefficients import CoefficientLike, Piecewise, coefficient
from dolfinbv.fem.jit import compile_form
from dolfinbv.fem.operator import Operator
from dolfinbv.fem.parallel import largest, total
from dolfinbv.fem.projection import form_coefficient
from dolfinbv.fem.rows import Assembler
from dolfinbv.fem.stepping import Stepper
from dolfinbv.optimiser.model import Response
from dolfinbv.optimiser.selection import Data
from dolfinbv.problems.arguments import condition_list, ksp_options, tracked_region
from dolfinbv.problems.base import Fields, describe_data
from dolfinbv.problems.domain import MeshProblem, domain
from dolfinbv.problems.equation import Equation
from dolfinbv.problems.time.arguments import (
    check_memory,
    control_interval,
    laid_end_to_end,
    named_controls,
    nodal_values,
    time_grid,
)
from dolfinbv.problems.time.convolution import convolution
from dolfinbv.problems.time.data import (
    Forcing,
    control_vector,
    forcing,
    share_boundary,
    takes_time,
    without_changes,
)
from dolfinbv.problems.time.marches import Inputs, Marches
from dolfinbv.problems.time.model import Marching, ScheduleModel
from dolfinbv.problems.time.outputs import lazy_fields, state_at, trajectory
from dolfinbv.problems.time.targets import check_readings, function_target, reading_target

_LIGHT_IN_3D = 5000  # Up to so many unknowns, PETSc's own factorisation beats MUMPS's there too.
_GUIDE_STEPS = 4  # The most equal steps of a guide, for each of the problem's own.


class ParabolicProblem(MeshProblem):
    """The equation c ∂u/∂t − div(a ∇u − v u) + d₀ u = f plus controls, and what u should match.

    The controls are step functions of time. Coefficients are as for `EllipticProblem`, and constant
    in time; the target, the source and boundary values may also be callables (x, t). On a
    distributed mesh, all ranks must call this and everything that follows together.

    Args:
        mesh: A DOLFINx mesh, or what `read_mesh` returns.
        target: The function u_d in the misfit ½ ∫ ‖u − u_d‖² dt, or `Observations` with times.
        diffusion: a > 0.
        reaction: d₀ ≥ 0.
        times: The time grid, increasing. Equal steps are much the fastest.
        controls: A `Control`, or a list of them. By default one source, everywhere.
        initial: The state at the first time, or "steady": at rest under the controls' first levels.
        capacity: c > 0.
        velocity: v.
        source: f.
        boundary: Conditions by part of the boundary. With no condition or control, it has u = 0.
        degree: The degree of the Lagrange elements, 1 to 3.
        tracking: Where the misfit is measured: a pair (a, b) on the first axis, or a coefficient
            that is non-zero there. By default everywhere.
        petsc_options: Options for the KSP. By default it is a direct factorisation.

    Attributes:
        times: The time grid.
        names: The controls' names.
    """

    def __init__(
        self,
        mesh: Any,
        target: Any,
        diffusion: CoefficientLike = 1.0,
        reaction: CoefficientLike = 0.0,
        *,
        times: Any,
        controls: Control | Sequence[Control] = Control("source"),  # noqa: B008
        initial: CoefficientLike | str = 0.0,
        capacity: CoefficientLike = 1.0,
        velocity: Any = 0.0,
        source: Any = 0.0,
        boundary: Condition | Sequence[Condition] = (),
        degree: int = 1,
        tracking: tuple[float, float] | CoefficientLike | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        self.times, named, conditions = (
            time_grid(times),
            named_controls(controls),
            condition_list(boundary),
        )
        self.names, at_rest = tuple(named), isinstance(initial, str)
        self._kinds = [control.kind for control in named.values()]
        self._intervals = [control_interval(*item, self.times) for item in named.items()]
        steady = {
            "diffusion": diffusion,
            "reaction": reaction,
            "capacity": capacity,
            "velocity": velocity,
        }
        steady |= {"initial": initial, "tracking": tracking}
        if changing := [name for name, value in steady.items() if takes_time(value)]:
            raise TypeError(f"{changing[0]} must be constant in time: a function of x alone")
        if at_rest and initial != "steady":
            raise ValueError(f'initial must be a coefficient or "steady", not {initial!r:.40}')
        if isinstance(target, Observations):
            self.observations = target
            check_readings(target, self.times)
            if tracking is not None:
                raise ValueError("tracking applies to a target function, not to Observations")
        self._spans = laid_end_to_end(named, self._intervals, self.times[0] if at_rest else None)
        options = ksp_options(petsc_options)

        with one_blas_thread():
            placed: list[Any] = [*conditions, *named.values()]
            given = steady | {"target": target, "source": source, "a condition or control": placed}
            where = domain(mesh, degree, [part.on for part in placed], given)
            self.space, self.comm, notes = where.space, where.space.comm, list(where.notes)
            space = self.space
            check_memory(space, len(self.times), 1 if self.observations else 5)
            placed = [replace(part, on=on) for part, on in zip(placed, where.places, strict=True)]
            named = dict(zip(named, placed[len(conditions) :], strict=True))
            parts, places = share_boundary(space, placed[: len(conditions)], named, notes)
            equation = Equation.of(space, diffusion, reaction, velocity)
            edges = boundary_terms(space, without_changes(parts))
            if not total(self.comm, int((~edges.constraints.fixed).sum())):
                raise ValueError("mesh has no unknown off the Dirichlet boundary; refine it")
            matrix, assemble = equation.assembled(edges.bilinear)
            light = space.cells.dimension < 3 or space.halo.count < _LIGHT_IN_3D
            stepper = Stepper(
                self._mass(capacity, assemble), matrix, edges.constraints.fixed, options, light
            )
            vectors = [
                control_vector(space, own, parts, places.get(name)) for name, own in named.items()
            ]
            drive = forcing(space, source, parts, self.times, assemble)
            rest = Operator(matrix, stepper.fixed, options, light) if at_rest else None
            self.marches = self._marches(stepper, vectors, drive, rest or initial)
            if isinstance(target, Observations):
                self.target = reading_target(space, target, self.marches)
            else:
                region = tracked_region(tracking, self.mesh, 0)
                self.target = function_target(space, target, region, self.marches, assemble)
            self.model = self._model()
        self.add_notes(*notes, *equation.notes())

    def _mass(self, capacity: CoefficientLike, assemble: Assembler) -> Any:
        c, space = coefficient("capacity", capacity, self.mesh, "positive"), self.space
        u, v = ufl.TrialFunction(self.function_space), ufl.TestFunction(self.function_space)
        form = form_coefficient(c, space.cells, 2 * space.element.degree) * u * v * ufl.dx
        return assemble(compile_form(form, self.mesh))

    def _marches(
        self, stepper: Stepper, vectors: list[Array], drive: Forcing, start: Any
    ) -> Marches:
        """Set up the marches. They `start` from a coefficient, or at rest under an operator."""
        loads, lifts, rests = np.zeros((3, len(vectors), self.space.halo.owned))
        at_rest = np.array([span.starts_at_rest for span in self._spans])
        for name, kind, vector, load, lift in zip(
            self.names, self._kinds, vectors, loads, lifts, strict=True
        ):
            if kind == "dirichlet":
                lift[:] = vector - stepper.solve(0.0, stepper.mass.times(vector))
                vector = -stepper.operator.rows.times(lift)
            load[~stepper.fixed] = vector[~stepper.fixed]
            if not 0 < largest(self.comm, load) < np.inf:
                raise ValueError(
                    f"{name} acts on nothing: its weight must be finite, and not zero wherever "
                    "the state is free"
                )
        if isinstance(start, Operator):
            start.calibrate(np.ones(self.space.halo.owned))
            for k in np.flatnonzero(at_rest):
                rests[k] = start.solve(loads[k])[0]
            initial = start.solve(*drive.at(self.times[0]))[0]
        else:
            function = coefficient("initial", start, self.mesh)
            if isinstance(function.value, Piecewise):
                initial = nodal_values(self.space, function)
            else:
                initial = (
                    function.interpolate(self.function_space)
                    .x.array[: self.space.halo.owned]
                    .copy()
                )
        return Marches(stepper, self.times, Inputs(loads, lifts, rests, at_rest), drive, initial)

    def _model(self) -> ScheduleModel:
        """Return the convolution if the steps are equal, and else marches with that as a guide."""
        times, lengths, target = self.times, self.marches.lengths, self.target
        if np.ptp(lengths):
            steps = min(np.ptp(times) / np.quantile(lengths, 0.1), _GUIDE_STEPS * len(lengths))
            times = np.linspace(times[0], times[-1], int(steps) + 2)
        kernel, misfit = convolution(self.marches, target, times)
        unit = [
            target.misfit.observe(
                np.tile(target.record(np.ones(self.space.halo.owned)), (len(self.times), 1))
            )
        ]
        sizes = kernel.peaks * np.sqrt(
            total(target.misfit.comm, target.misfit.weigh(unit[0]) @ unit[0])
        )
        model = ScheduleModel(self._spans, kernel, misfit, target.scale, sizes)
        if times is self.times:
            return model
        return ScheduleModel(
            self._spans, Marching(self.marches, target), target.misfit, target.scale, sizes, model
        )

    def controls(self, found: StepFunction) -> tuple[StepFunction, ...]:
        """Cut the axis into the controls, in time."""
        controls, cuts = [], np.searchsorted(found.edges, self.model.axis.ends)
        for span, ends, (a, b) in zip(self._spans, self._intervals, pairwise(cuts), strict=True):
            # By way of the nodes, so that a jump on one is exactly on it.
            positions = (
                np.interp(found.edges[a + 1 : b], self.times + span.origin, self.times)
                if span.origin
                else found.edges[a + 1 : b]
            )
            controls.append(StepFunction.from_levels(positions, found.levels[a:b], ends))
        return tuple(controls)

    def _joined(self, controls: Sequence[Any]) -> StepFunction:
        if len(controls) != len(self._spans) or not all(
            isinstance(q, StepFunction) for q in controls
        ):
            raise TypeError(
                f"this problem takes {len(self._spans)} StepFunction(s), one for each control"
            )
        edges, levels = [self.model.axis.ends[:1]], []
        for span, ends, q in zip(self._spans, self._intervals, controls, strict=True):
            moved = np.unique(q.positions + span.origin)
            inside = moved[(span.ends[0] < moved) & (moved < span.ends[1]) & (not span.is_constant)]
            own = np.concatenate([span.ends[:1], inside, span.ends[1:]])
            edges.append(own[1:])
            levels.append(q(((own[:-1] + own[1:]) / 2 - span.origin).clip(*ends)))
        return StepFunction.from_levels(
            np.concatenate(edges)[1:-1], np.concatenate(levels), self.model.axis.interval
        )

    def feasible(self, controls: tuple[Any, ...]) -> StepFunction:
        """Return the model's control that is nearest to the user's."""
        return self.model.axis.clipped(self._joined(controls))

    def origins(self) -> tuple[float, ...]:
        """Return, for each control, what must be added to a time to have it on the axis."""
        return tuple(span.origin for span in self._spans)

    def state(self, controls: StepFunction | Sequence[StepFunction], t: float | None = None) -> Any:
        """Return the state of any controls at a time, by default the last, as a `fem.Function`."""
        loads = self.model.loads(
            self._joined(controls if isinstance(controls, Sequence) else [controls])
        )
        return state_at(
            self.space, self.times, lambda: trajectory(self.space, self.marches, loads), t
        )

    def fields(self, response: Response) -> Fields:
        """Return the state and the adjoint, which take their marches when first asked for."""
        return lazy_fields(self.space, self.marches, self.target, response.state)

    def facts(self) -> Mapping[str, Any]:
        """Return what a saved result says of the discretisation and the controls."""
        kinds = zip(self.names, self._kinds, self._spans, strict=True)
        controls = [
            {"name": name, "kind": kind, "constant": bool(s.is_constant)} for name, kind, s in kinds
        ]
        return {
            **super().facts(),
            "kind": "schedules",
            "steps": len(self.times) - 1,
            "controls": controls,
        }

    def data(self) -> Data | None:
        """Summarise the readings for the rules that choose α."""
        if (data := self.observations) is None or data.times is None:
            return None
        places, step = np.column_stack([data.points, data.times]), self.model.axis.spacing
        summary = describe_data(data, places, data.times, len(self._spans) - 1, step)
        return replace(summary, narrowest=min(summary.narrowest, 2 * step), counts_zones=False)
