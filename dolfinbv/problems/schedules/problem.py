"""The problem in time: users' arguments in, an assembled model out."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, Literal

import numpy as np

from dolfinbv._checks import Array, check_sizes
from dolfinbv.conditions import Condition, Control
from dolfinbv.control import StepFunction
from dolfinbv.fem.data.agreement import agree, agree_on_mesh
from dolfinbv.fem.data.coefficients import (
    CoefficientLike,
    coefficient,
    expects_time_first,
    takes_time,
)
from dolfinbv.fem.data.projection import form_coefficient
from dolfinbv.fem.forms.boundary import boundary_terms
from dolfinbv.fem.forms.matrices import Assembler
from dolfinbv.fem.forms.misfits import mass_matrix
from dolfinbv.fem.linalg.operator import Operator
from dolfinbv.fem.linalg.rows import Rows
from dolfinbv.fem.linalg.stepping import Stepper
from dolfinbv.fem.mpi.parallel import largest
from dolfinbv.fem.spaces.nodal import nodal_means
from dolfinbv.optimiser.visibility import unseen_note, unseen_spans
from dolfinbv.problems.arguments import (
    computing,
    condition_list,
    ksp_options,
    observations_of,
    tracked_region,
)
from dolfinbv.problems.domain import MeshProblem, domain
from dolfinbv.problems.equation import Equation, check_unknowns
from dolfinbv.problems.restating import Findings, Statement
from dolfinbv.problems.schedules.arguments import (
    check_size,
    control_interval,
    laid_end_to_end,
    named_controls,
    time_grid,
    vertices_and_dimension,
)
from dolfinbv.problems.schedules.forcing import (
    Forcing,
    control_vector,
    forcing,
    share_boundary,
    without_changes,
)
from dolfinbv.problems.schedules.grids import grid_notes
from dolfinbv.problems.schedules.kind import Schedules
from dolfinbv.problems.schedules.marches import Inputs, Marches
from dolfinbv.problems.schedules.spans import Span
from dolfinbv.problems.schedules.targets import (
    Target,
    check_readings,
    function_target,
    reading_target,
)

_STEADY = ("diffusion", "reaction", "capacity", "velocity", "initial", "tracking")
_LIGHT_IN_3D = 5000  # Up to so many unknowns, PETSc's own factorisation beats MUMPS's there too.


def _mistaken_times(
    given: Mapping[str, Any], conditions: Sequence[Condition], controls: Mapping[str, Control]
) -> list[str]:
    """Warn of callables whose first argument has the name of the time."""
    values = {name: given[name] for name in ("target", "source", *_STEADY)}
    values |= {f"the weight of {name}": own.weight for name, own in controls.items()}
    for index, condition in enumerate(conditions):
        values |= {f"the {key} of boundary[{index}]": own for key, own in vars(condition).items()}
    return [
        f"{name} is a callable whose first argument is named like the time, but that argument is "
        "the position; write what changes in time as a function (x, t)"
        for name, value in values.items()
        if expects_time_first(value)
    ]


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
        times: The time grid, increasing. Equal steps are the fastest.
        controls: A `Control`, or a list of them. By default one source, everywhere.
        initial: The state at the first time, or "steady": at rest under the controls' first levels.
        capacity: c > 0.
        velocity: v.
        advection: As for `EllipticProblem`.
        source: f.
        boundary: Conditions by part of the boundary. With no condition or control, it has u = 0.
        degree: The degree of the Lagrange elements, 1 to 3.
        tracking: Where the misfit is measured: a pair (a, b) on the first axis, or a mask, which
            is non-zero there and no weight. By default everywhere.
        petsc_options: Options for the KSP. By default it is a direct factorisation.

    Attributes:
        times: The time grid.
        names: The controls' names.
    """

    kind: Schedules
    times: Array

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
        advection: Literal["conservative", "convective"] | None = None,
        source: Any = 0.0,
        boundary: Condition | Sequence[Condition] = (),
        degree: int = 1,
        tracking: tuple[float, float] | CoefficientLike | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name not in ("self", "mesh")}
        self.comm = agree_on_mesh(mesh, given)
        self.times = time_grid(times)
        check_size(self.comm, *vertices_and_dimension(mesh), given, len(self.times) - 1)
        named = named_controls(controls)
        conditions = condition_list(boundary)
        self.names = tuple(named)
        at_rest = isinstance(initial, str)
        intervals = [control_interval(*item, self.times) for item in named.items()]
        if changing := [name for name in _STEADY if takes_time(given[name])]:
            raise TypeError(f"{changing[0]} must be constant in time: a function of x alone")
        if at_rest and initial != "steady":
            raise ValueError(f'initial must be a coefficient or "steady", not {initial!r:.40}')
        self.observations = observations_of(target, tracking)
        if self.observations:
            check_readings(self.observations, self.times)
        spans = laid_end_to_end(named, intervals, self.times[0] if at_rest else None)
        options = ksp_options(petsc_options)
        findings = self.statement.findings if self.statement else Findings()

        with computing():
            placed: list[Any] = [*conditions, *named.values()]
            where = domain(mesh, degree, [part.on for part in placed], given)
            self.space = where.space
            notes = list(where.notes)
            space = self.space
            notes += self._mask_notes("tracking", tracking)
            placed = [replace(part, on=on) for part, on in zip(placed, where.places, strict=True)]
            named = dict(zip(named, placed[len(conditions) :], strict=True))
            parts, places = share_boundary(space, placed[: len(conditions)], named, notes)
            equation = Equation.of(space, diffusion, reaction, velocity, advection)
            edges = boundary_terms(space, without_changes(parts))
            check_unknowns(space, edges)
            matrix, assemble = equation.assembled(edges.bilinear)
            light = space.cells.dimension < 3 or space.halo.count < _LIGHT_IN_3D
            stepper = Stepper(
                self._mass(capacity, assemble), matrix, edges.constraints.fixed, options, light
            )
            vectors = [
                control_vector(space, own, parts, places.get(name)) for name, own in named.items()
            ]
            drive = forcing(space, source, parts, edges, self.times, findings)
            rest = Operator(matrix, stepper.fixed, options, light) if at_rest else None
            marches = self._marches(spans, stepper, vectors, drive, rest or initial)
            if self.observations:
                goal = reading_target(space, self.observations, marches, notes)
            else:
                region = tracked_region(tracking, self.mesh, 0)
                goal = function_target(space, target, region, marches, assemble, findings)
            unseen = self._attach(marches, goal, spans)
            stated = given | {"boundary": placed[: len(conditions)], "controls": [*named.values()]}
            self.statement = self.statement or Statement.of(
                space.cells, stated, parts, self.times, findings
            )
        self.passing_notes = (*unseen, *equation.notes(), *grid_notes(self.times, marches.lengths))
        self.add_notes(*notes, *self.passing_notes)
        self.add_warnings(*equation.warnings(), *_mistaken_times(given, conditions, named))

    def _attach(self, marches: Marches, goal: Target, spans: list[Span]) -> list[str]:
        """Couple the controls, and return a note for each that the data do not see."""
        self.kind = Schedules(self.space, marches, goal, spans, self.observations)
        check_sizes(self.kind.model.offsets.sizes**0.5)
        unseen = unseen_spans(self.kind.model)
        if self.observations:
            # A step is blurred in time, which must not show a control to earlier readings.
            last = check_readings(self.observations, self.times).max()
            unseen |= np.array([s.interval[0] >= last and not s.starts_at_rest for s in spans])
        if unseen.any():
            own = marches.inputs
            loads, lifts, rests = ~unseen[:, None] * np.array([own.loads, own.lifts, own.rests])
            muted = replace(marches, inputs=Inputs(loads, lifts, rests, own.at_rest))
            self.kind = Schedules(self.space, muted, goal, spans, self.observations)
            self.kind.marches = marches  # They still move the state.
        return [unseen_note(name) for name in compress(self.names, unseen)]

    def _mass(self, capacity: CoefficientLike, assemble: Assembler) -> Rows:
        c = coefficient("capacity", capacity, self.mesh, "positive")
        density = form_coefficient(c, self.space.cells, 2 * self.space.element.degree)
        return mass_matrix(self.space, density, assemble)

    def _marches(
        self, spans: list[Span], stepper: Stepper, vectors: list[Array], drive: Forcing, start: Any
    ) -> Marches:
        """Set up the marches. They `start` from a coefficient, or at rest under an operator."""
        loads, lifts, rests = np.zeros((3, len(vectors), self.space.halo.owned))
        at_rest = np.array([span.starts_at_rest for span in spans])
        for span, vector, load, lift in zip(spans, vectors, loads, lifts, strict=True):
            if span.kind == "dirichlet":
                lift[:] = vector - stepper.solve(0.0, stepper.mass.times(vector))
                vector = -stepper.operator.rows.times(lift)
            load[~stepper.fixed] = vector[~stepper.fixed]
            if not 0 < largest(self.comm, load) < np.inf:
                raise ValueError(
                    f"{span.name} acts on nothing: its weight must be finite, and not zero "
                    "wherever the state is free"
                )
            check_sizes([], [largest(self.comm, load)])
        if isinstance(start, Operator):
            start.calibrate(np.ones(self.space.halo.owned))
            for k in np.flatnonzero(at_rest):
                rests[k] = start.solve(loads[k])[0]
            initial = start.solve(*drive.at(self.times[0]))[0]
        else:
            initial = nodal_means(coefficient("initial", start, self.mesh), self.space)
        return Marches(stepper, self.times, Inputs(loads, lifts, rests, at_rest), drive, initial)

    def state(self, controls: StepFunction | Sequence[StepFunction], t: float | None = None) -> Any:
        """Return the state of any controls at a time, by default the last, as a `fem.Function`."""
        agree(self.comm, {"controls": controls, "t": t})
        return self.kind.state(controls if isinstance(controls, Sequence) else [controls], t)
