"""One optimisation task, its evaluated iterates, and the rules for comparing them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from dolfinbv._checks import EPS, Array
from dolfinbv.control import StepFunction
from dolfinbv.optimiser.certificate import Certificate, certify
from dolfinbv.optimiser.model import Model, Response

TOLERANCE = 1e-9
"""The violation of the optimality conditions, relative to α, at which the solver stops."""

ACCEPTED_GAP = 1e-6
"""The relative duality gap that certifies a control when the tolerance is out of reach."""

type Status = Literal["optimal", "round-off", "near-optimal", "not converged"]


@dataclass(frozen=True)
class Step:
    """One line of a solution's history.

    Attributes:
        kind: What produced the iterate: "start", "insert", "merge", "slide", "interior point",
            "snap", "roots" or "final".
        objective: Its objective.
        gap: Its duality gap.
        violation: Its largest violation of an optimality condition, relative to α.
        jumps: Its number of jumps.
    """

    kind: str
    objective: float
    gap: float
    violation: float
    jumps: int


@dataclass(frozen=True, eq=False)
class Iterate:
    """A feasible control with its response and certificate."""

    control: StepFunction
    response: Response
    certificate: Certificate
    objective: float

    @property
    def violation(self) -> float:
        """The largest violation of an optimality condition, relative to α."""
        return self.certificate.violation

    @property
    def jumps(self) -> int:
        """The number of jumps."""
        return len(self.control.positions)


@dataclass(frozen=True, eq=False)
class Task:
    """Minimise the misfit plus `alpha` times the variation, with jumps `on_grid` or free."""

    model: Model
    alpha: float
    on_grid: bool
    tolerance: float = TOLERANCE
    history: list[Step] = field(default_factory=list)

    def assess(self, control: StepFunction, response: Response) -> Iterate:
        """Certify a control whose response is known."""
        certificate = certify(self.model, control, response, self.alpha, self.on_grid)
        objective = response.misfit + self.alpha * control.variation
        in_noise = self.alpha > 0 and certificate.violation * self.alpha <= 8 * response.noise
        if in_noise and certificate.gap > 1e-2 * ACCEPTED_GAP * objective and self.model.stiffness:
            # Most of the noise in Φ is the response to a constant, which the dual point can shed.
            shift = -certificate.leftover / self.model.stiffness
            sharper = certify(self.model, control, response, self.alpha, self.on_grid, shift)
            certificate = replace(certificate, gap=min(certificate.gap, sharper.gap))
        return Iterate(control, response, certificate, objective)

    def evaluate(self, control: StepFunction, near: Iterate | None = None) -> Iterate:
        """Apply and certify a control, as exactly as the progress made by `near` deserves."""
        control = control.pruned()
        # Newton's method squares the violation, and can use no more accuracy than that.
        distance = 1.0 if near is None else min(near.violation, 1.0)
        accuracy = 1e-3 * self.alpha * max(distance**2, self.tolerance)
        return self.assess(
            control, self.model.respond(control, near.response if near else None, accuracy)
        )

    def start(self, control: StepFunction, near: Response | None = None) -> Iterate:
        """Apply and certify a first control. One with jumps may be nearly optimal already."""
        control = control.pruned()
        accuracy = self.alpha * (0.1 * self.tolerance if len(control.positions) else 1e-3)
        return self.assess(control, self.model.respond(control, near, accuracy))

    def settled(self, iterate: Iterate) -> Iterate:
        """Finish the linear solves if their error could matter to the certificate."""
        response = iterate.response
        if response.error <= max(1e-2 * self.tolerance * self.alpha, response.noise):
            return iterate
        return self.assess(iterate.control, self.model.respond(iterate.control, response, 0.0))

    def constant(self) -> StepFunction:
        """Return the feasible constant nearest to zero."""
        return StepFunction(float(np.clip(0.0, *self.model.limits)), bounds=self.model.interval)

    def record(self, kind: str, iterate: Iterate) -> None:
        """Add an iterate to the history."""
        gap = iterate.certificate.gap
        self.history.append(Step(kind, iterate.objective, gap, iterate.violation, iterate.jumps))

    def floor(self, iterate: Iterate) -> float:
        """Return the violation that round-off alone could explain."""
        return 8 * iterate.response.noise / self.alpha

    def converged(self, iterate: Iterate) -> bool:
        """Whether the conditions hold to the tolerance, or the objective is zero to round-off."""
        exact_fit = iterate.objective <= (8 * EPS) ** 2 * self.model.scale
        return iterate.violation <= self.tolerance or exact_fit

    def finished(self, iterate: Iterate, slack: float = 0.1) -> bool:
        """Whether it has converged, or so nearly that further rounds would only chase noise.

        The floor is an upper estimate, so the search goes on to `slack` times it.
        """
        small = iterate.certificate.gap <= 0.1 * ACCEPTED_GAP * iterate.objective
        return self.converged(iterate) or (
            small and iterate.violation <= slack * self.floor(iterate)
        )

    def status(self, iterate: Iterate) -> Status:
        """Judge a final iterate by its certificate, however the search ended."""
        gap, objective = iterate.certificate.gap, iterate.objective
        if self.converged(iterate):
            return "optimal"
        if iterate.violation <= self.floor(iterate) and (
            gap <= 1e-3 * objective or gap <= 100 * EPS * self.model.scale
        ):
            return "round-off"
        return "near-optimal" if gap <= ACCEPTED_GAP * objective else "not converged"


def improves(
    new: Iterate, old: Iterate, defect: Callable[[Iterate], float] = lambda it: it.certificate.gap
) -> bool:
    """Whether `new` has a lower objective or, where round-off hides that, a lower `defect`.

    The objective changes with the square of the defect, so it goes blind long before the
    optimality conditions do.
    """
    blur = 8 * EPS * old.objective + sum(
        it.response.misfit_error + it.response.misfit_noise for it in (new, old)
    )
    if abs(new.objective - old.objective) > blur:
        return new.objective < old.objective
    return defect(new) < defect(old)


def level_gradient(response: Response, control: StepFunction) -> Array:
    """Return the derivative of the misfit with respect to each level."""
    return np.diff(response.reduced.jet(control.edges)[0])
