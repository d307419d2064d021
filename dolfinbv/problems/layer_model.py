"""The assembled problem, as the optimiser sees it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import ufl

from dolfinbv._checks import EPS, Array
from dolfinbv.control import StepFunction
from dolfinbv.fem.boundary import Boundary
from dolfinbv.fem.coupling import Coupling
from dolfinbv.fem.jit import compile_form
from dolfinbv.fem.misfits import Misfit
from dolfinbv.fem.operator import Operator
from dolfinbv.fem.parallel import largest, total
from dolfinbv.fem.spaces import Space
from dolfinbv.optimiser.model import Reduced, Response, SparseSystem
from dolfinbv.problems.open_ends import OpenEnds


class EllipticModel:
    """Implements `optimiser.model.Model`. States are arrays of owned values; all is collective."""

    def __init__(
        self,
        space: Space,
        operator: Operator,
        boundary: Boundary,
        source: Array | None,
        coupling: Coupling,
        misfit: Misfit,
        limits: tuple[float, float],
    ) -> None:
        self.space, self.operator, self.coupling, self.misfit = space, operator, coupling, misfit
        self._boundary, self._source, comm = boundary, source, space.comm
        self.interval, self.spacing, self.limits = coupling.interval, coupling.spacing, limits
        self.size: int = space.function_space.dofmap.index_map.size_global
        self.has_sparse_system = space.cells.dimension == 1 and coupling.is_tiled()

        # Nothing is of order one, so the responses to a unit control and to a unit state set
        # the scales on which errors are judged.
        load = coupling.load(np.empty(0), np.ones(1))
        acts = largest(comm, load[~operator.fixed]) > 0
        signed = total(comm, float(load.min(initial=0.0))) < 0 or not acts
        probe = operator.calibrate(np.abs(load) if acts else np.ones_like(load))
        self._ends = OpenEnds(comm, operator, boundary, misfit) if boundary.open_ends else None
        self._is_homogeneous = not (
            source is not None or self._ends or largest(comm, boundary.values)
        )
        unit = self.solve_changes([load.copy()])[0] if signed else self._completed(probe)
        self._unit = unit / (self.interval[1] - self.interval[0])
        self.stiffness = float(self.inner([unit], [unit])[0, 0])
        self._phi_per_adjoint = float(total(comm, np.abs(load).sum()))
        weights = np.abs(misfit.hessian(np.ones_like(load)))
        self._norm_per_state = float(np.sqrt(total(comm, weights.sum())))
        if not self._norm_per_state:
            raise ValueError("tracking selects no part of the mesh")
        adjoint = operator.solve(weights, accuracy=np.inf, transposed=True)[0]
        self._mean_state_per_level = coupling.reduce(adjoint / self._norm_per_state**2)
        # An open end passes the errors of one end on to the whole interval.
        gain = 1 + largest(comm, unit) / largest(comm, probe) if self._ends else 1.0
        self._phi_per_state = gain * largest(comm, adjoint) * self._phi_per_adjoint
        sizes = np.array(
            [misfit.size, self._norm_per_state, self._phi_per_state**0.5, self.stiffness**0.5]
        )
        if not (sizes < 1e70).all() or ((sizes > 0) & (sizes < 1e-70)).any():
            raise ValueError("the target or the coefficients are too large or small; rescale them")
        self.scale = 0.5 * (misfit.size * self._norm_per_state) ** 2

    def _completed(self, change: Array) -> Array:
        return self._ends.complete(change, homogeneous=True) if self._ends else change

    def _load(self, control: StepFunction) -> Array:
        load = self.coupling.load(control.positions, control.levels)
        return load if self._source is None else load + self._source

    def state(
        self, control: StepFunction, start: Array | None = None, accuracy: float = 0.0
    ) -> tuple[Array, float]:
        """Return the state of a control, and an estimate of its largest error."""
        if start is None and self._is_homogeneous and not control.levels.any():
            return np.zeros_like(self._boundary.values), 0.0
        start = self._boundary.values if start is None else start
        state, error = self.operator.solve(self._load(control), start, accuracy)
        return self._ends.complete(state) if self._ends else state, error

    def respond(self, control: StepFunction, near: Response | None, accuracy: float) -> Response:
        """Solve the state and adjoint equations."""
        state, state_error = self.state(
            control, near.state if near else None, accuracy / (self._phi_per_state or 1.0)
        )
        misfit, gradient = self.misfit.evaluate(state)
        adjoint, adjoint_error = self.operator.solve(
            self._ends.transpose(gradient) if self._ends else gradient,
            near.adjoint if near else None,
            accuracy / (self._phi_per_adjoint or 1.0),
            transposed=True,
        )
        # Large levels of alternating sign leave round-off in a state that is itself small.
        shares = control.levels * np.diff(self._mean_state_per_level.jet(control.edges)[0])
        size = largest(self.space.comm, state)
        state_noise = EPS * max(size, self.misfit.size, float(np.linalg.norm(shares)))
        misfit_per_state = self._norm_per_state * np.sqrt(2 * misfit)
        if state_error <= EPS * size:
            state_error = 0.0
        return Response(
            misfit,
            self.coupling.reduce(adjoint),
            state,
            adjoint,
            error=state_error * self._phi_per_state + adjoint_error * self._phi_per_adjoint,
            misfit_error=state_error * misfit_per_state,
            noise=state_noise * self._phi_per_state,
            misfit_noise=state_noise * misfit_per_state,
        )

    def best_constant(self) -> float:
        """Return the constant control of least misfit, which takes no adjoint solve."""
        state = self.state(StepFunction(0.0, bounds=self.interval), accuracy=np.inf)[0]
        slope = total(self.space.comm, self._unit @ self.misfit.evaluate(state)[1])
        length = self.interval[1] - self.interval[0]
        return -float(slope) * length / self.stiffness if self.stiffness else 0.0

    @cached_property
    def _unit_adjoint(self) -> Array:
        unit = self._completed(self.operator.solve(self.coupling.unit_load(*self.interval))[0])
        gradient = self.misfit.hessian(unit * (self.interval[1] - self.interval[0]))
        gradient = self._ends.transpose(gradient) if self._ends else gradient
        return self.operator.solve(gradient, transposed=True)[0]

    def shifted(self, response: Response, offset: float) -> Reduced:
        """Return the reduced adjoint after adding `offset` to the control."""
        return self.coupling.reduce(response.adjoint + offset * self._unit_adjoint)

    def solve_changes(self, loads: list[Array]) -> list[Array]:
        """Return the change of the state that each load causes, to a few digits."""
        return [self._completed(change) for change in self.operator.solve_roughly(loads)]

    def observe(self, starts: Array, ends: Array) -> list[Array]:
        """Return the change of the state under a unit load on each zone."""
        if len(starts) == 1 and (starts[0], ends[0]) == self.interval:
            return [self._unit]
        changes, batch = [], max(1, 4_000_000 // self.size)
        for first in range(0, len(starts), batch):
            zones = zip(starts[first : first + batch], ends[first : first + batch], strict=True)
            changes += self.solve_changes([self.coupling.unit_load(a, b) for a, b in zones])
        return changes

    def inner(self, first: Sequence[Array], second: Sequence[Array]) -> Array:
        """Return the misfit's inner products between two lists of changes of the state."""
        weighted = [self.misfit.hessian(change) for change in first]
        products = np.zeros((len(first), len(second)))
        step = max(2**10, 2**17 // (len(first) + len(second)))  # Blocks that stay in the cache.
        for start in range(0, len(weighted[0]), step):
            rows, columns = ([a[start : start + step] for a in side] for side in (weighted, second))
            products += np.array(rows) @ np.array(columns).T
        return total(self.space.comm, products)

    def sparse_system(self) -> SparseSystem:
        """Return the matrices on an interval that one rank holds."""
        boundary = self._boundary
        equations, unknowns = ~boundary.fixed, ~boundary.fixed
        for dof in boundary.open_ends:
            unknowns[dof] = True
        if boundary.matched is not None:
            unknowns[boundary.matched[0]] = False
        x = np.empty(len(equations))
        x[self.space.dofs] = self.space.cells.points(self.space.element.points)[0].T
        # Vertices keep their exact coordinates, so that they sort consistently with the jumps.
        x[self.space.dofs[:, :2]] = self.space.cells.corners(0).T
        rows, columns = np.flatnonzero(equations), np.flatnonzero(unknowns)
        return SparseSystem(
            self.operator.rows.matrix[rows][:, columns],
            self.misfit.matrix()[columns][:, columns],
            x[rows],
            x[columns],
            self.coupling.breaks,
            lambda a, b: self.coupling.unit_loads_within_cells(a, b).tocsr()[rows],
        )

    @property
    def fitted_modes(self) -> list[Array]:
        """The response to each boundary value that is fitted to the data."""
        return list(self._ends.modes) if self._ends and self._boundary.matched is None else []

    def end_inflows(self, control: StepFunction, state: Array) -> tuple[float, float]:
        """Return a ∂u/∂n at both ends of an interval that is numbered in order, in serial.

        These are what the discrete equation leaves over, so they balance the sources exactly.
        """
        boundary = self._boundary
        inflows = self.operator.apply(state) - self._load(control)
        inflows[~boundary.fixed] = 0.0
        for term in boundary.linear:
            inflows += self.space.assemble(compile_form(term, self.space.cells.mesh))
        for term in boundary.bilinear:
            exchange = ufl.action(term, self.space.function(state, "state"))
            inflows -= self.space.assemble(compile_form(exchange, self.space.cells.mesh))
        return float(inflows[0]), float(inflows[-1])
