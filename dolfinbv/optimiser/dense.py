"""The few-jumps regime: second derivatives from one PDE solve per zone and per sliding jump."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinbv._checks import Array
from dolfinbv.control import StepFunction
from dolfinbv.optimiser.iterate import Iterate, Task, level_gradient
from dolfinbv.optimiser.model import Model
from dolfinbv.optimiser.semismooth import Subproblem, best_levels, solve_semidefinite

# A load that moved by less than this share of its surroundings keeps its observation.
_REUSE = 2e-4


class Dense:
    """Newton steps from the Gram matrix of the observed loads, kept while the loads hardly move.

    Zones are used rather than Heaviside steps: the steps of neighbouring jumps are nearly equal,
    and their Gram matrix would lose h⁻².

    Attributes:
        solves: The number of observations computed so far.
    """

    name = "insert"

    def __init__(self, model: Model) -> None:
        self._model = model
        self._loads = np.empty((0, 2))
        self._observations: list[Any] = []
        self._gram = np.empty((0, 0))
        self.solves = 0

    def gram(self, starts: Array, ends: Array, slack: Array) -> Array:
        """Return the Gram matrix of unit loads whose ends may be off by `slack`."""
        loads = np.column_stack([starts, ends])
        match = np.full(len(loads), -1)
        if len(self._loads):
            distance = np.abs(loads[:, None] - self._loads).max(axis=2)
            match = np.where(distance.min(axis=1) <= slack, distance.argmin(axis=1), -1)
        old, new = np.flatnonzero(match >= 0), np.flatnonzero(match < 0)
        gram = np.empty((len(loads), len(loads)))
        gram[np.ix_(old, old)] = self._gram[np.ix_(match[old], match[old])]
        loads[old] = self._loads[match[old]]
        self._observations = [self._observations[i] if i >= 0 else None for i in match]
        if new.size:
            fresh = self._model.observe(starts[new], ends[new])
            for i, observation in zip(new, fresh, strict=True):
                self._observations[i] = observation
            gram[new] = self._model.inner(fresh, self._observations)
            gram[:, new] = gram[new].T
            self.solves += new.size
        self._loads, self._gram = loads, (gram + gram.T) / 2
        return self._gram

    def forget(self) -> None:
        """Drop the kept observations."""
        self._loads, self._observations = np.empty((0, 2)), []

    def hessian(self, control: StepFunction, sliding: bool) -> Array:
        """Return the Gram matrix of the zones' indicators, then of point loads at the jumps."""
        edges = control.edges
        widths = np.diff(edges)
        # Crowded zones are nearly dependent, so a small error in one of them matters more.
        reuse = _REUSE / max(1.0, len(widths) / 8) ** 2
        if not sliding:
            return self.gram(edges[:-1], edges[1:], reuse * widths) * np.outer(widths, widths)
        points = control.positions
        slack = reuse * np.append(widths, np.minimum(widths[:-1], widths[1:]))
        gram = self.gram(np.append(edges[:-1], points), np.append(edges[1:], points), slack)
        mass = np.append(widths, np.ones(len(points)))
        return gram * np.outer(mass, mass)

    def correct(self, task: Task, iterate: Iterate, candidates: Array) -> Iterate:
        """Offer new jumps at `candidates`, and find the best levels."""
        control = iterate.control.refined(candidates)
        gradient = level_gradient(iterate.response, control)
        problem = Subproblem(
            self.hessian(control, False), gradient, control.levels, task.alpha, task.model.limits
        )
        return task.evaluate(control.with_levels(best_levels(problem)), iterate)

    def newton(self, task: Task, iterate: Iterate) -> Callable[[Array], tuple[Array, Array]]:
        """Return the map from the jumps' curvatures to new levels and point loads at the jumps."""
        control, (phi, z, _) = iterate.control, iterate.certificate.jet
        zones = len(control.levels)
        hessian = self.hessian(control, True)

        def step(curvature: Array) -> tuple[Array, Array]:
            # The point loads are free variables, so they can be eliminated.
            coupling = hessian[zones:, :zones]
            eliminated = solve_semidefinite(
                hessian[zones:, zones:] + np.diag(curvature), np.column_stack([coupling, z[1:-1]])
            )
            problem = Subproblem(
                hessian[:zones, :zones] - coupling.T @ eliminated[:, :-1],
                np.diff(phi) - coupling.T @ eliminated[:, -1],
                control.levels,
                task.alpha,
                task.model.limits,
            )
            levels = best_levels(problem)
            return levels, -eliminated @ np.append(levels - control.levels, 1.0)

        return step
