"""95% intervals that do not assume the rate to be a few steps.

An interval runs from the least to the greatest value of its quantity over all rates that vary
little more than the fit, and whose sum of squares is within t²σ² of the best such rate's. Both ends
are small second-order cone programs.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from dolfinbv._checks import Array
from dolfinbv.control import StepFunction
from dolfinbv.intervals.quantiles import quantile
from dolfinbv.profiles.noise import Noise

type Interval = tuple[float, float]

NO_INTERVAL = (np.nan, np.nan)

_CELLS = 24
_VARIATION, _LEVEL = 1.85, 0.25
"""The variation that is allowed: so many times the fit's, and so many times its largest level."""
_MOST_LEANING = 3.0
"""How many times that may grow for a zone that the data hint at, which may be a mere spike."""
_PINNED, _STEEPENING = 4, 4.0
"""The rate may go on steepening within a strongest zone at an end of a staircase of growing jumps.
With so many rows its sharp mean hides that, so this many times its jump is allowed besides."""
_UNSEEN = 3e-3  # Directions that move the rows by less than this share of σ are left out.


def _grid(noise: Noise, marks: Array) -> Array:
    """Return cells that follow the data, and shrink at the ends, where the data say least."""
    ends = noise.design.ends
    grid = noise.design.kernels.grid((1 - np.cos(np.linspace(0, np.pi, _CELLS + 1))) / 2)
    marks = np.union1d(marks.clip(*ends), ends)
    return np.union1d(grid[np.abs(grid[:, None] - marks).min(axis=1) > 1e-4 * np.ptp(ends)], marks)


def _solver(rows: Array, sides: Array, cones: list[Any]) -> Any:
    import clarabel

    settings = clarabel.DefaultSettings()
    size = rows.shape[1]
    settings.verbose = settings.presolve_enable = False
    settings.tol_gap_abs = settings.tol_gap_rel = 1e-6
    matrices = sparse.csc_matrix((size, size)), np.zeros(size), sparse.csc_matrix(rows)
    return clarabel.DefaultSolver(*matrices, sides, cones, settings)


def _minimiser(solver: Any, objective: Array) -> Array:
    solver.update(q=objective / np.abs(objective).max())
    solution = solver.solve()
    failed = (
        "Infeasible" in str(solution.status) or not max(solution.r_prim, solution.r_dual) < 1e-3
    )
    return np.array(solution.x) * (np.nan if failed else 1.0)


class Plausible:
    """The rates that the data cannot rule out, as changes of the fit on a grid.

    The unknowns are the changes of the levels and of the boundary values, a bound on each jump,
    and a bound on the residual's norm.
    """

    def __init__(self, noise: Noise, variation: float, marks: Array) -> None:
        import clarabel

        design = noise.design
        kernels = noise.design.kernels
        centre = noise.fit.control()
        self.edges = edges = _grid(noise, np.append(marks, centre.edges))
        self._levels = centre(edges[1:])
        count = len(edges) - 1
        sigma = np.sqrt(noise.variance * noise.inflation)
        columns = np.diff(kernels.rows(edges)[0], axis=0)
        modes = kernels.modes * design.weights
        rest = (kernels.data - self._levels @ columns) * design.weights
        self._values = np.linalg.lstsq(modes.T, rest)[0]
        # Even a fit without any rate leaves room for the least one that the data could show.
        faint = sigma / np.linalg.norm(columns.sum(axis=0) * design.weights)
        self._unit = max(variation, faint)
        self._mode_units = sigma / np.linalg.norm(modes, axis=1)
        effects = np.vstack(
            [self._unit * columns * design.weights, self._mode_units[:, None] * modes]
        )
        left, singular, right = np.linalg.svd(effects.T / sigma, full_matrices=False)
        seen = singular > _UNSEEN
        observed = singular[seen, None] * right[seen]
        residual = (rest - self._values @ modes) / sigma @ left[:, seen]

        self._size = len(effects) + count
        levels = np.eye(count, self._size)
        bounds = np.eye(count - 1, self._size, len(effects))
        jumps = np.diff(levels, axis=0)
        heights = np.diff(self._levels) / self._unit
        rows = [jumps - bounds, -jumps - bounds, bounds.sum(axis=0, keepdims=True)]
        sides = [-heights, heights, np.ones(1)]
        for sign, limit in zip((-1, 1), kernels.limits, strict=True):
            if np.isfinite(limit):
                rows.append(sign * levels)
                sides.append(np.minimum(sign * (limit - self._levels) / self._unit, 1e6))
        cones = [
            clarabel.NonnegativeConeT(sum(map(len, sides))),
            clarabel.SecondOrderConeT(len(residual) + 1),
        ]
        norm = np.eye(1, self._size, self._size - 1)
        observed = np.pad(observed, ((0, 0), (0, count)))
        solver = _solver(
            np.vstack([*rows, -norm, observed]), np.concatenate([*sides, [0], residual]), cones
        )
        least = np.fmin(_minimiser(solver, norm[0])[-1], np.linalg.norm(residual))
        sides += [np.array([np.hypot(least, quantile(noise.freedom))]), residual]
        self._solver = _solver(
            np.vstack([*rows, 0 * norm, observed])[:, :-1], np.concatenate(sides), cones
        )
        self._known: dict[bytes, Interval] = {}

    def interval(
        self, by_level: Array, by_value: Array | float = 0.0, constant: float = 0.0
    ) -> Interval:
        """Return the range of an affine function of the levels and the unknown boundary values."""
        centre = by_level @ self._levels + np.sum(by_value * self._values) + constant
        slopes = np.concatenate([self._unit * by_level, self._mode_units * by_value])
        if not (size := np.abs(slopes).max()):
            return float(centre), float(centre)
        # Without reaction, an end's flux is often the integral again, or its negative.
        size *= np.sign(slopes[np.abs(slopes) > size / 3][0])
        key = ((slopes / size).round(7) + 0.0).tobytes()
        if key not in self._known:
            objective = np.pad(slopes / size, (0, self._size - 1 - len(slopes)))
            low, high = (
                float(objective @ _minimiser(self._solver, s * objective)) for s in (1, -1)
            )
            self._known[key] = low, high
        low, high = centre + size * np.array(self._known[key])[:: int(np.sign(size))]
        return float(low), float(high)


def _hidden_at_ends(noise: Noise) -> float:
    """Return the variation that the end zones may hide, as the data show only their means."""
    positions = noise.design.kernels.positions
    hidden = 0.0
    for inwards in (1, -1) if len(noise.fit.levels) > 1 else ():
        levels = noise.fit.levels[::inwards]
        a, b = np.sort(noise.fit.edges[::inwards][:2])
        outer, *inner = np.diff(levels)
        is_pinned = np.count_nonzero((a <= positions) & (positions <= b)) >= _PINNED
        steepens = bool(inner) and 0 < inner[0] * outer < outer**2
        if is_pinned and steepens and abs(levels[0]) == np.abs(levels).max():
            hidden += _STEEPENING * abs(outer)
    return hidden


def intervals(
    noise: Noise,
    rates: Sequence[StepFunction],
    runner_up: StepFunction | None,
    spans: Sequence[Interval],
) -> tuple[list[Interval], list[Interval]]:
    """Return intervals for the rate's integral over each span, and for the two end fluxes."""
    if not noise.freedom:
        return [NO_INTERVAL] * len(spans), [NO_INTERVAL] * 2
    variation = least = max(
        _VARIATION * q.variation + _LEVEL * np.abs(q.levels).max() for q in rates
    )
    if runner_up is not None:
        variation = float(
            np.clip(_VARIATION * runner_up.variation, variation, _MOST_LEANING * variation)
        )
    variation = max(variation, least + _hidden_at_ends(noise)) + noise.missed_step
    plausible = Plausible(noise, variation, np.ravel(spans))
    kernels = noise.design.kernels
    integrals = []
    for span in spans:
        widths = np.diff(plausible.edges.clip(*span))
        limits = np.multiply(kernels.limits, widths.sum()) if widths.any() else (0.0, 0.0)
        low, high = np.clip(plausible.interval(widths), *limits)
        integrals.append((float(low), float(high)))
    by_level = np.diff(kernels.fluxes(plausible.edges)[0], axis=0)
    ends = zip(by_level.T, kernels.mode_fluxes.T, kernels.base_fluxes, strict=True)
    return integrals, [plausible.interval(*end) for end in ends]
