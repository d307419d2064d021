"""The banded level solver: every step costs a few factorisations, however many jumps there are."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinbv._checks import Array, Mask
from dolfinbv.control import StepFunction
from dolfinbv.optimiser import tolerances as tol
from dolfinbv.optimiser.jumps import solvers
from dolfinbv.optimiser.jumps.band_matrix import BandedSystem
from dolfinbv.optimiser.jumps.interior import Interior, interior_point
from dolfinbv.optimiser.jumps.model import JumpModel, SparseSystem
from dolfinbv.optimiser.jumps.solvers import NewtonStep, better_of
from dolfinbv.optimiser.jumps.task import JumpIterate, JumpTask, level_gradient
from dolfinbv.optimiser.task import improves

_NONE = np.empty(0)


@dataclass(frozen=True, eq=False)
class _Face:
    """A control with a guess of its active set.

    Attributes:
        control: The present control.
        gradient: The misfit's derivative with respect to its levels.
        psi: The value that Ψ should take at each jump; 0 drops the jump.
        pinned: The zones that should sit at a bound.
        compliance: How far each height may move per unit by which Ψ misses `psi`. A finite value
            keeps the step short where the control is not unique.
        slopes: The derivative with respect to point loads at the jumps, if these slide.
    """

    control: StepFunction
    gradient: Array
    psi: Array
    pinned: Mask
    compliance: Array
    slopes: Array


def _face_step(
    task: JumpTask, system: BandedSystem, face: _Face, curvature: Array, softenings: int = 0
) -> tuple[Array, Array]:
    """Take a Newton step on a face; return the new levels and the point loads.

    If heights change sign, the step is first retried with less compliance, up to `softenings`
    times. After that such jumps are dropped, and zones that cross a bound are pinned to it.
    """
    (lower,), (upper,) = task.axis.lower, task.axis.upper
    old, heights, weights = face.control.levels, face.control.heights, np.diff(face.control.edges)
    wanted = np.diff(np.concatenate(([0.0], face.psi, [0.0]))) - face.gradient
    levels, alive, pinned, compliance = old, face.psi != 0, face.pinned, face.compliance
    for attempt in range(softenings + 8):
        first, run = np.flatnonzero(np.append(True, alive)), np.cumsum(np.append(0, alive))
        held = np.logical_or.reduceat(pinned, first)
        bound = np.where(upper - levels[first] < levels[first] - lower, upper, lower)
        leaders, level_rhs = np.zeros(len(old), dtype=bool), wanted.copy()
        leaders[first[held]] = True
        level_rhs[leaders] = bound[held] - old[leaders]
        solve = system.factor(compliance * alive, task.gauges(face.control), curvature, leaders)
        try:
            change, _, loads = solve(level_rhs, np.where(alive, 0.0, -heights), -face.slopes)
        except np.linalg.LinAlgError:
            return np.clip(old, lower, upper), np.zeros(len(curvature))
        # Averaging the change, not the level, keeps the digits of a long run.
        offsets = np.add.reduceat(weights * (old - old[first][run] + change), first)
        levels = np.where(held, bound, old[first] + offsets / np.add.reduceat(weights, first))[run]
        flipped, outside = (
            alive & (face.psi * np.diff(levels) < 0),
            (levels < lower) | (levels > upper),
        )
        if not (flipped.any() or outside.any()):
            break
        if attempt < softenings and flipped.any():
            compliance = compliance / 1e3
        else:
            alive, pinned = alive & ~flipped, pinned | outside
    return np.clip(levels, lower, upper), loads


def _apart(chosen: Array, others: Array, nodes: Array) -> Array:
    """Add to `chosen` those `others` that are not within a sliver of a cell of it."""
    fence = np.union1d(chosen, nodes[[0, -1]])
    after = np.searchsorted(fence, others).clip(1, len(fence) - 1)
    distance = np.minimum(fence[after] - others, others - fence[after - 1])
    cell = np.searchsorted(nodes, others).clip(1, len(nodes) - 1)
    return np.union1d(chosen, others[distance > 1e-6 * (nodes[cell] - nodes[cell - 1])])


class Banded:
    """Steps through the banded optimality system of a model that offers its matrices."""

    def __init__(self, model: JumpModel) -> None:
        self._model = model

    @cached_property
    def _system(self) -> SparseSystem:
        return self._model.sparse_system()

    def step_cost(self, iterate: JumpIterate) -> float:
        """Estimate the work of one Newton step, for which the matrix is built anew."""
        return 4 * solvers.FACTORISATION * (self._model.size + iterate.jumps + solvers.CALL / 4)

    def round_cost(self, iterate: JumpIterate) -> float:
        """Estimate the work of an interior-point solve."""
        step = solvers.FACTORISATION * (self._model.size + solvers.CALL / 4)
        return solvers.INTERIOR_FACTORISATIONS * step

    def forget(self) -> None:
        """Do nothing, as no step is kept."""

    def _stepper(self, task: JumpTask, iterate: JumpIterate, sliding: bool) -> NewtonStep:
        control, (phi, z, _) = iterate.control, iterate.certificate.jet
        system = BandedSystem(self._system, control.positions, sliding)
        # At first, doubling a height costs a miss of 1e-12 α; at last, one of the imbalance.
        softenings = int(np.clip(np.log10(iterate.certificate.imbalance + 1e-30) / 3 + 5, 0, 3))
        face = _Face(
            control,
            np.diff(phi),
            task.alpha * np.sign(control.heights),
            np.isin(control.levels, (task.axis.lower, task.axis.upper)),
            np.abs(control.heights) / (1e-12 * task.alpha),
            z[1:-1] if sliding else _NONE,
        )
        return lambda curvature: _face_step(task, system, face, curvature, softenings)

    def newton(self, task: JumpTask, iterate: JumpIterate) -> NewtonStep:
        """Return the map from the jumps' curvatures to new levels and point loads at the jumps."""
        return self._stepper(task, iterate, True)

    def refit(self, task: JumpTask, iterate: JumpIterate) -> JumpIterate:
        """Take one Newton step on the levels alone."""
        levels, _ = self._stepper(task, iterate, False)(_NONE)
        return task.evaluate(iterate.control.with_levels(levels), iterate)

    def _polished(self, task: JumpTask, best: JumpIterate) -> JumpIterate:
        """Refit the levels for as long as they, and not missing jumps, are what is wrong."""
        for _ in range(tol.FACE_STEPS):
            certificate = best.certificate
            if certificate.imbalance <= max(
                task.tolerance / 2, tol.NEGLIGIBLE * certificate.excess
            ):
                break
            trial = self.refit(task, best)
            if not improves(trial, best, lambda it: it.violation):
                break
            best = trial
        return best

    def fit(self, task: JumpTask, iterate: JumpIterate, candidates: Array) -> JumpIterate:
        """Offer every node as a jump besides the `candidates`, and return the best levels."""
        nodes, old = self._system.nodes, iterate.control
        offered = nodes[1:-1]
        if not task.on_grid:
            # Twin positions would share one jump in any proportion, which no solve can resolve.
            offered = _apart(_apart(candidates, old.positions, nodes), offered, nodes)
        edges = np.concatenate((nodes[:1], offered, nodes[-1:]))
        control = StepFunction.from_levels(offered, old((edges[:-1] + edges[1:]) / 2), old.bounds)
        system, best = BandedSystem(self._system, offered, False), None
        for interior in interior_point(task, iterate, control, system):
            trial = self._cross_over(task, system, interior, iterate)
            best = trial if best is None or improves(trial, best) else best
            # Peaks between the offered positions are for the next round, and set the standard.
            standard = max(task.tolerance, trial.violation / tol.SLIDE_LEAD)
            if task.finished(trial) or _shortfall(task, trial, offered) <= standard:
                best = trial
                break
        assert best is not None
        return better_of(task, "interior point", best, iterate)

    def _cross_over(
        self, task: JumpTask, system: BandedSystem, interior: Interior, near: JumpIterate
    ) -> JumpIterate:
        """Turn an interior point into a control that has only its true jumps."""
        control = interior.control
        response = task.model.respond(control, near.response, 0.0)
        gradient = level_gradient(response, control)
        face = _Face(control, gradient, interior.psi, interior.pinned, interior.compliance, _NONE)
        control = task.normalised(control.with_levels(_face_step(task, system, face, _NONE, 1)[0]))
        return self._polished(
            task, task.assess(control, task.model.respond(control, response, 0.0))
        )


def _shortfall(task: JumpTask, iterate: JumpIterate, offered: Array) -> float:
    """Return the violation of the conditions if jumps could lie only at the `offered` positions."""
    if task.on_grid or np.isin(iterate.control.levels, (task.axis.lower, task.axis.upper)).any():
        return iterate.violation if task.on_grid else iterate.certificate.imbalance
    phi = iterate.response.reduced.jet(offered)[0]
    return max(iterate.certificate.imbalance, float(np.abs(phi).max(initial=0.0)) / task.alpha - 1)
