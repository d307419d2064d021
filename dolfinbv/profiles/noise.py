"""What the residuals say of the noise: its size, its growth with the values, and correlation."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dolfinbv._checks import Array
from dolfinbv.diagnostics.correlation import chain, neighbour_correlation
from dolfinbv.intervals.quantiles import exceeds_sigma
from dolfinbv.optimiser.jumps.selection import zone_price
from dolfinbv.optimiser.jumps.zones import Design, Zones
from dolfinbv.optimiser.selection import Data
from dolfinbv.profiles.kernels import ProfileKernels

_FLOORS = (0.3, 0.1, 0.03, 0.01, 0.003, 0.001)  # The noise at zero, over that at the largest value.
_EVIDENCE = 6.0  # Twice the log-likelihood ratio that it takes to believe in growing noise.
_CORRELATION_LEVEL = 0.0125
_RESOLUTION = 1e-6
"""Below this share of the data, residuals tell more about the mesh than the noise."""
_NEAR_END, _MISSED = 1 / 6, 3.0
"""A further step of so many standard errors is allowed, this share of the data from an end."""
_BLIND = 1e-6  # A step with this share of the zones' effect has no standard error to speak of.


@dataclass(frozen=True, eq=False)
class Noise:
    """A weighting under which the rows have one variance, and the fit that goes with it.

    Attributes:
        design: The weighting.
        fit: The fit.
        variance: The variance of a weighted row.
        freedom: The degrees of freedom behind it; infinite if it was given.
        correlation: That of neighbouring residuals, if it is significant, and else zero.
    """

    design: Design[ProfileKernels]
    fit: Zones
    variance: float
    freedom: float
    correlation: float = 0.0

    @property
    def inflation(self) -> float:
        """The factor by which the correlation raises the variance of a smooth sum of rows."""
        return (1 + self.correlation) / (1 - self.correlation)

    @cached_property
    def missed_step(self) -> float:
        """The height of a step near an end that the noise could have kept out of the fit."""
        kernels, weights = self.design.kernels, self.design.weights
        edges = kernels.grid(np.array([0, _NEAR_END, 1 - _NEAR_END, 1]))
        zones = np.diff(kernels.rows(edges)[0], axis=0) * weights
        known = np.vstack([zones.sum(axis=0), kernels.modes * weights]).T
        steps = zones[[0, -1]].T
        seen = np.linalg.norm(steps - known @ np.linalg.lstsq(known, steps)[0], axis=0)
        seen = seen[seen > _BLIND * np.linalg.norm(zones)]
        return _MISSED * np.sqrt(self.variance * self.inflation) / seen.min(initial=np.inf)


def explained(design: Design[ProfileKernels], fit: Zones) -> Array:
    """Return an orthonormal basis, as rows, of what the fit's parameters can change."""
    rows = np.vstack([design.jacobian(fit), design.modes])
    sizes = np.linalg.norm(rows, axis=1)
    _, singular, basis = np.linalg.svd(
        rows[sizes > 0] / sizes[sizes > 0, None], full_matrices=False
    )
    return basis[singular > 1e-9]


def _growth_evidence(basis: Array, residuals: Array, spreads: Array) -> Array:
    """Return, for each row of spreads, twice its restricted log-likelihood ratio to equal ones."""
    weighted = np.vstack([basis, residuals]) / spreads[:, None, :]
    pivots = np.abs(np.einsum("fkk->fk", np.linalg.qr(weighted.transpose(0, 2, 1), mode="r")))
    rest = residuals - basis @ residuals @ basis
    fit = (len(residuals) - len(basis)) * np.log(pivots[:, -1] ** 2 / (rest @ rest))
    return -(fit + 2 * np.log(spreads).sum(axis=1) + 2 * np.log(pivots[:, :-1]).sum(axis=1))


def _growing(
    design: Design[ProfileKernels], fits: list[Zones], values: Array, data: Data
) -> tuple[Design[ProfileKernels], Zones]:
    """Weigh the rows for noise that grows with the `values`, if the residuals call for it.

    Extra zones can absorb large errors at large values, so the simpler fits get a hearing too.
    """
    spreads = np.array(_FLOORS)[:, None] + np.abs(values) / np.abs(values).max()
    best, choice = _EVIDENCE, None
    for simpler, fit in enumerate(fits[::-1]):
        basis = explained(design, fit)
        if (freedom := len(values) - len(basis)) < 3:
            continue
        handicap = freedom * np.log(fit.sse / fits[-1].sse) - simpler * zone_price(data)
        evidence = _growth_evidence(basis, fit.residuals, spreads) - max(handicap, 0.0)
        if evidence.max() > best:
            best = evidence.max()
            choice = (fit, spreads[evidence.argmax()])
    if choice is None:
        return design, fits[-1]
    weighted = Design(design.kernels, design.narrowest, 1 / choice[1])
    return weighted, weighted.polished(choice[0], 10, 1e-3)


def _correlation(residuals: Array, basis: Array | None = None) -> float:
    return neighbour_correlation(residuals, chain(len(residuals)), _CORRELATION_LEVEL, basis)


def estimate_noise(
    design: Design[ProfileKernels],
    fits: list[Zones],
    data: Data,
    scatter: float,
    values: Array,
    residuals: Array,
) -> Noise:
    """Describe the noise about the last of the `fits`, which have ever more zones.

    `scatter` is the sum of squares within the rows, and `values` the fitted ones, by row.
    `residuals` are weighted, one for each different position.
    """
    fit = fits[-1]
    kernels = design.kernels
    freedom = data.count - data.nuisances - 2 * len(fit.levels) + 1
    least = _RESOLUTION**2 * float(np.mean((values / kernels.deviations) ** 2)) + 1e-200
    if freedom < 1 and not data.calibrated:
        return Noise(design, fit, np.nan, 0.0)
    variance = (float(fit.sse) + scatter) / max(freedom, 1)
    if variance <= least and not data.calibrated:
        return Noise(design, fit, least, freedom)
    noise = Noise(design, fit, variance, freedom)
    if data.calibrated and not exceeds_sigma(variance, freedom):
        noise = replace(noise, variance=1.0, freedom=np.inf)
    elif values.any() and fit.sse > 0:
        weighted, refit = _growing(design, fits, values, data)
        if weighted is not design:
            freedom = len(values) - len(explained(weighted, refit))
            noise = Noise(weighted, refit, float(refit.sse) / freedom, freedom)
    correlation = _correlation(noise.fit.residuals, explained(noise.design, noise.fit))
    if len(residuals) > len(values):  # Bins hide what is correlated within them.
        correlation = max(correlation, _correlation(residuals))
    return replace(noise, correlation=correlation if variance > least else 0.0)
