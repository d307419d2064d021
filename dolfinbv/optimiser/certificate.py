"""The optimality conditions and the duality gap, from Φ alone.

Without bounds on the control, Ψ below is Φ. With them, Ψ = Φ + Λ, where the multiplier Λ may
rise on zones at the upper bound and fall on zones at the lower one.
"""

from dataclasses import dataclass

import numpy as np

from dolfinbv._checks import Array, Indices, Mask
from dolfinbv.control import StepFunction
from dolfinbv.optimiser.model import Model, Reduced, Response


@dataclass(frozen=True, eq=False)
class Certificate:
    """How far a control is from optimal, and where.

    Attributes:
        gap: An upper bound on the objective minus its minimum.
        leftover: Ψ at the right end, which vanishes if the offset is optimal.
        imbalance: The largest of |Ψ ∓ α| at the jumps and |Ψ| at the right end, over α.
        excess: The largest |Ψ| / α − 1, or zero.
        turns: The extrema of Φ.
        peaks: Where new jumps would lower the objective.
        peak_excess: The excess that each of the peaks would remove.
        jet: The rows Φ, z and z′ at the control's edges.
    """

    gap: float
    leftover: float
    imbalance: float
    excess: float
    turns: Array
    peaks: Array
    peak_excess: Array
    jet: Array

    @property
    def violation(self) -> float:
        """The largest violation of any optimality condition, relative to α."""
        return max(self.imbalance, self.excess)


def extrema(reduced: Reduced, interval: tuple[float, float]) -> Array:
    """Return the interior extrema of Φ; a root of z at a Dirichlet end is none."""
    margin = 1e-13 * (interval[1] - interval[0]) + 4 * np.spacing(np.abs(interval).max())
    turns = reduced.sign_changes()
    return turns[(turns > interval[0] + margin) & (turns < interval[1] - margin)]


def _critical_points(reduced: Reduced, turns: Array, edges: Array, on_grid: bool) -> Array:
    """Return the edges, and enough admissible points that Φ is monotone between them."""
    return np.union1d(edges, reduced.neighbours(turns) if on_grid else turns)


def _sides(levels: Array, limits: tuple[float, float]) -> Array:
    """Return +1 for a level at the upper bound, −1 at the lower one, and 0 between."""
    return 1.0 * (levels >= limits[1]) - (levels <= limits[0])


def _add_multiplier(
    phi: Array, at_edges: Indices, wanted: Array, sides: Array, alpha: float
) -> tuple[Array, Indices]:
    """Return Ψ, and for each point the last one before it at which the multiplier acted.

    On each bound zone Λ moves as late as it can, and in all by what brings Ψ to its `wanted`
    value at the zone's end. A zone can only leave its bound between two new jumps, so a peak
    of Ψ there needs the second point as its partner.
    """
    increments, partner = np.zeros_like(phi), np.arange(len(phi))
    carried = 0.0
    for zone in np.flatnonzero(sides):
        side, span = sides[zone], slice(at_edges[zone] + 1, at_edges[zone + 1] + 1)
        psi = side * (phi[span] + carried)
        total = max(side * wanted[zone + 1] - psi[-1], 0.0)
        lift = np.clip(np.maximum.accumulate(-alpha - psi), 0.0, total)
        lift[-1] = total
        steps = np.diff(lift, prepend=0.0)
        increments[span] = side * steps
        partner[span] = np.maximum.accumulate(np.where(steps > 0, partner[span], at_edges[zone]))
        carried += side * total
    return phi + np.cumsum(increments), partner


def certify(
    model: Model,
    control: StepFunction,
    response: Response,
    alpha: float,
    on_grid: bool,
    shift: float = 0.0,
) -> Certificate:
    """Check the optimality conditions of a feasible control, and bound its distance to the best.

    The dual point is the residual scaled by θ = min(1, α / max|Ψ|). What is left of Ψ at the
    right end, and the error of unfinished linear solves, count as an uncertainty in Ψ. With a
    `shift`, the dual point is the residual of the control plus that constant, which can be
    smaller than the last digit of the levels.
    """
    reduced = model.shifted(response, shift) if shift else response.reduced
    edges, heights = control.edges, control.heights
    turns = extrema(reduced, control.bounds)
    points = _critical_points(reduced, turns, edges, on_grid)
    at_edges = np.searchsorted(points, edges)
    jet = reduced.jet(points)
    wanted = np.concatenate(([0.0], alpha * np.sign(heights), [0.0]))
    sides = _sides(control.levels, model.limits)
    psi, partner = _add_multiplier(jet[0], at_edges, wanted, sides, alpha)

    leftover, largest = abs(float(psi[-1])), float(np.abs(psi).max())
    doubt = leftover + response.error
    theta = alpha / (largest + doubt) if largest + doubt > alpha else 1.0
    # Shifting, and removing the leftover, move the residual by this much.
    moved = abs(shift) + (leftover / model.stiffness if model.stiffness > 0 else 0.0)
    moved *= np.sqrt(model.stiffness)
    gap = 0.5 * ((1 - theta) * np.sqrt(2 * response.misfit) + moved) ** 2
    gap += np.abs(heights) @ (alpha - theta * (np.sign(heights) * psi[at_edges[1:-1]] - doubt))
    gap = min(max(gap, 0.0), response.misfit + alpha * control.variation)

    # Far above alpha_max, α would be too coarse a yardstick for the offset.
    unit = max(min(alpha, largest) or alpha, min(alpha, 1e11 * response.noise)) or 1.0
    imbalance = float(np.abs(psi[at_edges] - wanted).max()) / unit
    excess = np.abs(psi) / alpha - 1 if alpha > 0 else np.zeros_like(psi)
    worth = np.zeros_like(excess)
    np.maximum.at(worth, partner, excess)
    worth = np.maximum(worth, excess)
    worth[at_edges] = 0.0
    chosen: Mask = worth > 0
    return Certificate(
        float(gap),
        float(psi[-1]),
        imbalance,
        max(float(excess.max()), 0.0),
        turns,
        points[chosen],
        worth[chosen],
        jet[:, at_edges],
    )


def vanishing_alpha(model: Model, control: StepFunction, reduced: Reduced, on_grid: bool) -> float:
    """Return the least α at which the best constant `control` is optimal."""
    turns = extrema(reduced, control.bounds)
    phi = reduced.jet(_critical_points(reduced, turns, control.edges, on_grid))[0]
    side = _sides(control.levels, model.limits)[0]
    if side == 0:
        return float(np.abs(phi).max())
    # Leaving the bound costs one jump from either end, and two in the interior.
    phi *= side
    rise = (phi - np.minimum.accumulate(phi)).max()
    return float(max(phi.max(), (phi[-1] - phi).max(), rise / 2))
