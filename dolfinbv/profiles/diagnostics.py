"""Reasons to distrust a fit that take rival fits to find, which only a profile can afford.

Each test has a level at which a sound profile rarely fails it.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import fdtrc

from dolfinbv._checks import Array, Indices
from dolfinbv.diagnostics.correlation import correlation_warning
from dolfinbv.diagnostics.outliers import oddness_limit, outlier_warning
from dolfinbv.diagnostics.sparseness import idle_warning
from dolfinbv.optimiser.jumps.selection import Candidates, zone_price
from dolfinbv.optimiser.jumps.zones import Design, Zones
from dolfinbv.profiles.intervals import Interval, intervals
from dolfinbv.profiles.kernels import ProfileKernels
from dolfinbv.profiles.noise import Noise, explained

ODD = "looks like a mark for a missing one"
POOLED = "several profiles seem to be pooled"

_OUTLIER_LEVEL = 0.02  # For the whole profile.
_SPIKE = 2.0  # The fit's variation, over the variation and size of the rate without the point.
_END_EVIDENCE = 5.0  # By how much free ends must beat the price of one zone.
_ROUND_OFF = 1e-9
_HIDDEN = 5.0  # A step that could be missed, over the largest level.
_POOLED_LEVEL = 1e-3
_ROUGH = 12, 1e-3  # Steps and tolerance for fits that only serve a comparison.


def correlated(noise: Noise) -> Iterator[str]:
    """Warn of residuals that follow each other."""
    if noise.correlation:
        yield correlation_warning(
            noise.correlation,
            "the model lacks something, or the noise drifts. Some zones may be spurious, and the "
            "intervals, though widened for it, too narrow",
        )


def idle(values: Array, fitted: Array) -> Iterator[str]:
    """Warn of a fit that leaves most of the values' spread, which then counts as noise."""
    left = float(np.sqrt(np.mean((values - fitted) ** 2)))
    spread = float(values.std())
    if spread > _ROUND_OFF * np.abs(values).max() and (text := idle_warning(left, spread)):
        yield text


def too_noisy(noise: Noise) -> Iterator[str]:
    """Warn if the noise could hide far more near an end than the fit shows anywhere."""
    missed = noise.missed_step
    if missed > _HIDDEN * np.abs(noise.fit.levels).max():
        yield (
            f"the noise could hide a change of {missed:.2g} in the rate near an end, which is far "
            "more than any rate found. If the rate steepens there, the intervals are too narrow"
        )


def _advantage(
    found: Candidates[ProfileKernels], noise: Noise, rival: Zones, lost: int, extras: int
) -> float:
    """Return by how much a rival beats the chosen fit in the test on zones.

    It has `lost` further degrees of freedom, and pays for `extras` as for so many zones.
    """
    zones = len(rival.levels) - len(noise.fit.levels)
    own = float(noise.fit.sse)
    floor = found.scatter * (noise.design is found.design) + 1e-3 * noise.variance
    evidence = own - float(rival.sse)
    if np.isfinite(noise.freedom):
        freedom = noise.freedom - max(2 * zones + lost, 0)
        evidence = freedom * np.log((own + floor) / (float(rival.sse) + floor))
    return evidence - zone_price(found.data) * (zones + extras)


def _outliers(design: Design[ProfileKernels], fit: Zones) -> Iterator[tuple[int, ...]]:
    """Yield the row, and then the pair of rows, whose removal would lower the misfit most."""
    basis = explained(design, fit)
    free = np.eye(len(fit.residuals)) - basis.T @ basis
    rest = free @ fit.residuals
    own = np.diag(free) + 1e-9
    yield (int(np.argmax(rest**2 / own)),)
    products = np.outer(rest**2, own)
    gains = (products + products.T - 2 * free * np.outer(rest, rest)) / (
        np.outer(own, own) - free**2
    )
    yield tuple(map(int, np.unravel_index(np.argmax(np.triu(gains, 1)), gains.shape)))


def _disagree(whole: Noise, interval: Interval, part: Noise) -> bool:
    """Whether the integral from all rows, or that from a part, lies outside the other's interval.

    An outlier can widen the `interval` of all rows until it holds anything, but not the other.
    """
    rate = part.fit.control()
    if not interval[0] <= rate.integral() <= interval[1]:
        return True
    low, high = intervals(part, [rate], None, [rate.bounds])[0][0]
    return not low <= whole.fit.control().integral() <= high


def decisive_points(
    found: Candidates[ProfileKernels], noise: Noise, count: int, interval: Interval
) -> Iterator[str]:
    """Warn of one or two rows that the others contradict, if the integral hangs on them.

    An outlier buys itself a zone or two, so it shows in the simpler fits.
    """
    design = noise.design
    rows = len(noise.design.data)
    fits = [design.fit(fit.edges[None])[0] for fit in found.rough[max(count - 3, 0) : count]]
    best = -zone_price(found.data) / 2
    message = None
    variation = noise.fit.control().variation
    for fit in fits:
        before = fit.sse
        for dropped in _outliers(design, fit):
            freedom = rows - len(dropped) - len(design.modes) - 2 * len(fit.levels) + 1
            if freedom < 3:
                break
            weights = np.where(np.isin(range(rows), dropped), 0.0, design.weights)
            others = Design(design.kernels, design.narrowest, weights)
            without = others.polished(fit, *_ROUGH)
            spread = max(float(without.sse) / freedom, 1e-3 * noise.variance)
            t = np.sqrt(max(float(before - without.sse), 0.0) / spread)
            oddness = t / oddness_limit(rows, freedom, _OUTLIER_LEVEL)
            before = without.sse
            # The first point of a steep, sparse profile is odd by rights, but needs no spike.
            rate = without.control()
            is_spike = variation > _SPIKE * (rate.variation + np.abs(rate.levels).max())
            advantage = _advantage(found, noise, without, len(dropped), len(dropped))
            if oddness <= (1 if is_spike else 2) or advantage <= best:
                continue
            if _disagree(noise, interval, Noise(others, without, spread, freedom)):
                places = " and ".join(f"{design.kernels.positions[row]:.6g}" for row in dropped)
                subject = "point at x = {} decides"
                if len(dropped) > 1:
                    subject = "points at x = {} decide"
                best = advantage
                message = outlier_warning(
                    f"the {subject.format(places)}",
                    f"the others alone give an integral of {rate.integral():.4g}, with "
                    f"{len(without.levels)} zone(s)",
                )
    if message:
        yield message


def contradicted_ends(found: Candidates[ProfileKernels], noise: Noise, count: int) -> Iterator[str]:
    """Warn if the data are explained far better, or more simply, with both ends left free."""
    design = noise.design
    kernels = noise.design.kernels
    if len(kernels.modes) == 2 or len(design.data) < 2 * len(noise.fit.levels) + 4:
        return
    free = Design(kernels, design.narrowest, design.weights, kernels.homogeneous)
    starts = [*found.rough[: min(count + 1, len(design.data) // 2 - 2)]]
    fits = [free.polished(fit, *_ROUGH) for fit in starts]
    scores = [_advantage(found, noise, fit, 2 - len(kernels.modes), 1) for fit in fits]
    if fits and max(scores) > _END_EVIDENCE:
        best = fits[int(np.argmax(scores))]
        yield (
            "a fixed end contradicts the data: with both ends unknown, "
            f"{len(best.levels)} zone(s) leave {best.sse / noise.fit.sse:.2g} times the sum of "
            "squares. Check the boundary conditions, and that x grows from the top to the bottom"
        )


def differ(x: Array, fitted: Array, residuals: Array, groups: Indices) -> bool:
    """Whether groups of points that share a range of x have their own offsets or scales."""
    labels, groups, counts = np.unique(groups, return_inverse=True, return_counts=True)
    freedom = len(x) - 2 * len(labels)
    if len(labels) < 2 or freedom < len(x) / 3 or np.median(counts) < 3:
        return False
    low, high = np.full(len(labels), np.inf), np.full(len(labels), -np.inf)
    np.minimum.at(low, groups, x)
    np.maximum.at(high, groups, x)
    if (high - low).sum() < 1.5 * np.ptp(x):
        return False  # These are stretches of one profile.
    centred = fitted - (np.bincount(groups, fitted) / counts)[groups]
    slopes = np.bincount(groups, centred * residuals) ** 2 / (
        np.bincount(groups, centred**2) + 1e-300
    )
    between = (np.bincount(groups, residuals) ** 2 / counts).sum() + slopes.sum()
    within = max(float(residuals @ residuals - between), 0.0) + 1e-12 * (fitted @ fitted) + 1e-300
    ratio = between / (2 * len(labels) - 2) / (within / freedom)
    return bool(fdtrc(2 * len(labels) - 2, freedom, ratio) < _POOLED_LEVEL)


def pooled(x: Array, fitted: Array, residuals: Array) -> Iterator[str]:
    """Warn of several profiles in points that are in the user's order.

    They show as runs that start again from the top, or as repeats of the same positions.
    """
    steps = np.diff(x)
    direction = 1.0 if (steps > 0).sum() >= (steps < 0).sum() else -1.0
    runs = np.append(0, np.cumsum(direction * steps < 0))
    order = np.argsort(x, kind="stable")
    repeats = np.empty_like(order)
    repeats[order] = np.arange(len(x)) - np.searchsorted(x[order], x[order])
    is_orderly = runs[-1] < len(x) / 4
    if any(differ(x, fitted, residuals, groups) for groups in (runs, repeats)[not is_orderly :]):
        yield f"{POOLED}: passes through the same positions differ. Fit each by itself"
