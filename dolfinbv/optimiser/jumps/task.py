"""The task of finding a step function."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinbv._checks import Array
from dolfinbv.control import StepFunction
from dolfinbv.optimiser import tolerances as tol
from dolfinbv.optimiser.gram import solve_semidefinite
from dolfinbv.optimiser.jumps.axis import Axis
from dolfinbv.optimiser.jumps.certificate import Certificate, certify
from dolfinbv.optimiser.jumps.model import JumpModel
from dolfinbv.optimiser.model import Response
from dolfinbv.optimiser.task import Iterate, Task

type JumpIterate = Iterate[StepFunction, Certificate]

NO_CANDIDATES = np.empty(0)


@dataclass(frozen=True, eq=False)
class JumpTask(Task[StepFunction, Certificate]):
    """Minimise the misfit plus `alpha` times the variation, with jumps `on_grid` or free."""

    model: JumpModel
    on_grid: bool = False

    @property
    def axis(self) -> Axis:
        """Where the control lives."""
        return self.model.axis

    def assess(self, control: StepFunction, response: Response) -> JumpIterate:
        """Certify a control whose response is known."""
        certificate = certify(self.model, control, response, self.alpha, self.on_grid)
        heights = self.axis.heights(control)
        objective = response.misfit + self.alpha * float(np.abs(heights).sum())
        in_noise = 0 < certificate.violation * self.alpha <= tol.NOISE_MARGIN * response.noise
        if in_noise and certificate.gap > tol.NEGLIGIBLE * tol.ACCEPTED_GAP * objective:
            # Levels have a last digit, but a dual point need not.
            nudge = self._nudge(control, certificate)
            sharper = certify(self.model, control, response, self.alpha, self.on_grid, nudge)
            if sharper.gap < certificate.gap:
                certificate = replace(
                    certificate,
                    gap=sharper.gap,
                    peaks=sharper.peaks,
                    peak_excess=sharper.peak_excess,
                )
        return Iterate(control, response, certificate, objective, int(np.count_nonzero(heights)))

    def _nudge(self, control: StepFunction, own: Certificate) -> StepFunction:
        """Return the change of the levels that would balance Φ; in a crowd, of the offsets only."""
        axis, edges = self.axis, control.edges
        if len(control.positions) > tol.CROWD:
            shifts = -self.model.offsets.inverse @ own.leftovers
            return StepFunction.from_levels(axis.ends[1:-1], shifts, axis.interval)
        (lower, upper), model = axis.limits(control), self.model.guide or self.model
        free, change = (lower < control.levels) & (control.levels < upper), np.zeros(len(lower))
        if free.any():
            wanted = np.diff(self.alpha * np.sign(axis.heights(control)), prepend=0.0, append=0.0)
            zones, widths = model.observe(edges[:-1][free], edges[1:][free]), np.diff(edges)[free]
            hessian = model.inner(zones, zones) * np.outer(widths, widths)
            hessian += np.diag(self.gauges(control)[free])
            change[free] = solve_semidefinite(hessian, (wanted - np.diff(own.jet[0]))[free])
        return control.with_levels(change)

    def normalised(self, control: StepFunction) -> StepFunction:
        """Return the control without jumps of height zero, and with unseen constants centred."""
        axis, offsets = self.axis, self.model.offsets
        if offsets.unseen.size:
            first, levels = axis.first_zones(control), control.levels
            means = np.add.reduceat(levels * np.diff(control.edges), first) / np.diff(axis.ends)
            below = np.minimum.reduceat(levels, first) - axis.lower
            above = axis.upper - np.maximum.reduceat(levels, first)
            shifts = offsets.centring(means, below, above)
            if np.abs(shifts).max() > tol.OPTIMAL * np.abs(levels).max():
                control = axis.clipped(control.with_levels(levels + shifts[axis.spans(control)]))
        return axis.pruned(control)

    def gauges(self, control: StepFunction) -> Array:
        """Return the curvature that each level needs to keep unseen constants from drifting."""
        offsets, gauges = self.model.offsets, np.zeros(len(control.levels))
        gauges[self.axis.first_zones(control)[offsets.anchors]] = offsets.gauges
        return gauges

    def best_constant(self) -> JumpIterate:
        """Evaluate the control without jumps that has the least misfit, to a few digits."""
        return self.start(self.axis.constant(self.model.best_constants()), hope=1.0)


def level_gradient(response: Response, control: StepFunction) -> Array:
    """Return the derivative of the misfit with respect to each level."""
    return np.diff(response.reduced.jet(control.edges)[0])
