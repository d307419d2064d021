"""The size of the noise in readings, from the readings alone.

A state is smooth, and noise is not. So what a polynomial through a reading's neighbours fails to
predict is noise, and a little signal. The estimate errs upwards where the readings are too sparse
for the state, and downwards where the errors of neighbours are correlated.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from scipy.special import chdtri

from dolfinbv._checks import EPS, Array, Indices
from dolfinbv.conditions import Observations
from dolfinbv.optimiser.spectrum import Spectrum, monomials

_DEGREES = (1, 3, 5)  # Higher ones leave less signal, but need more neighbours.
_MOST_TERMS = 21  # Of a polynomial: degree 5 in the plane, and 3 in space.
_MOST_STENCILS = 4000  # So many give the deviation to 2%.
_OVERLAP = 3.0  # Stencils share readings, so it takes about so many to make a degree of freedom.
_AGREED = 1.3  # Estimates of pure noise mostly agree within this factor.
_PATCHES = 4  # Clusters that each span more of the readings than one in so many agree by chance.
_LEAST_FREEDOM = 3.0
FAR = 1.5  # A variance of so many times that of sigma is more than a rough statement of it.
DOUBT = 1e-3  # The chance that the noise lies beyond an end of its range.
_DIGITS = 6  # Of the extent, to which places are compared, so that no unit decides a tie.


@dataclass(frozen=True)
class Scatter:
    """An estimate of the variance of the readings, each over its sigma if that was given.

    Attributes:
        variance: The estimate.
        freedom: The degrees of freedom behind it.
        is_pure: Whether it seems free of signal: it is from repeats, or other estimates agree.
    """

    variance: float
    freedom: float
    is_pure: bool = True

    @property
    def least(self) -> float:
        """The smallest variance of independent errors that could have scattered so."""
        return self.is_pure * float(self.variance * self.freedom / chdtri(self.freedom, DOUBT))

    @property
    def most(self) -> float:
        """The largest."""
        return float(self.variance * self.freedom / chdtri(self.freedom, 1 - DOUBT))


def _labels(rows: Array) -> Indices:
    """Number the different rows, in their sorted order."""
    order = np.lexsort(rows.T[::-1])
    labels = np.empty(len(rows), dtype=np.intp)
    labels[order] = np.cumsum(np.append(False, np.diff(rows[order], axis=0).any(axis=1)))
    return labels


def _thinned(count: int) -> Indices:
    return np.linspace(0, count - 1, min(count, _MOST_STENCILS)).round().astype(np.intp)


def _runs(along: Array, series: Indices, length: int) -> Indices:
    """Return, as rows, runs of consecutive readings of one series, with the middle one first."""
    order = np.lexsort([along, series])
    starts = np.arange(len(order) - length + 1)
    starts = starts[series[order[starts]] == series[order[starts + length - 1]]]
    return order[starts[_thinned(len(starts)), None] + np.roll(np.arange(length), -(length // 2))]


def _clusters(places: Array, series: Indices, size: int) -> Indices:
    """Return, as rows, readings with their nearest neighbours in one series."""
    unit = ((places - places.min(axis=0)) / np.ptp(places, axis=0).max()).round(_DIGITS)
    apart = np.column_stack([unit, 2.0 * series])
    centres = np.flatnonzero(np.bincount(series)[series] >= size)
    return KDTree(apart).query(apart[centres[_thinned(len(centres))]], size)[1]


def _stencil_scatters(
    places: Array, series: Indices, values: Array, sigma: Array
) -> Iterator[Scatter]:
    """Yield an estimate for each degree, from how far readings are from their local polynomials."""
    places = places[:, np.ptp(places, axis=0) > 0]
    dimension = places.shape[1]
    before = math.inf
    for degree in _DEGREES if dimension else ():
        terms = math.comb(degree + dimension, degree)
        size = terms + 1 if dimension == 1 else 3 * terms // 2
        if terms > _MOST_TERMS or size > np.bincount(series).max():
            return
        near = (
            _runs(places[:, 0], series, size) if dimension == 1 else _clusters(places, series, size)
        )
        offsets = places[near] - places[near[:, :1]]
        offsets /= np.abs(offsets).max(axis=(1, 2), keepdims=True) + np.finfo(float).tiny
        design = monomials(offsets, degree)
        # Where neighbours lie on a line the basis has spare columns, which cost only freedom.
        basis = np.linalg.qr(design / sigma[near][..., None])[0]
        weights = np.eye(1, size) - np.einsum("st,snt->sn", basis[:, 0], basis)
        contrasts = (weights * (values[near] - values[near[:, :1]]) / sigma[near]).sum(axis=1)
        shares = (weights**2).sum(axis=1) + EPS
        variance = float(contrasts @ contrasts / shares.sum())
        # Kinks in the state raise the mean of the squares, but hardly their median.
        typical = float(np.median(contrasts**2 / shares) / chdtri(1, 0.5))
        is_pure = max(before, variance) <= _AGREED * min(variance, typical)
        is_pure = is_pure and (dimension == 1 or len(near) >= _PATCHES * size)
        yield Scatter(variance, len(near) / _OVERLAP, is_pure)
        before = variance


def scatter_of(data: Observations) -> Scatter | None:
    """Estimate the noise from repeats, along each sensor's series, and among neighbours in space.

    Signal can only add to each of these, so the one that bounds the noise most tightly is taken.
    None means that there are too few readings to tell.
    """
    times = np.zeros(len(data.values)) if data.times is None else data.times
    places = np.column_stack([times, data.points])
    labels = _labels(places)
    places = places[np.unique(labels, return_index=True)[1]]
    precisions = np.bincount(labels, data.sigma**-2.0)
    means = np.bincount(labels, data.values * data.sigma**-2.0) / precisions
    found = [
        scatter
        for along, fixed in itertools.permutations([places[:, :1], places[:, 1:]])
        for scatter in _stencil_scatters(along, _labels(fixed), means, precisions**-0.5)
    ]
    # A row that was entered twice is no repeat.
    distinct = np.unique(_labels(np.column_stack([labels, data.values])), return_index=True)[1]
    if repeats := len(distinct) - len(means):
        deviations = ((data.values - means[labels]) / data.sigma)[distinct]
        found.append(Scatter(float(deviations @ deviations) / repeats, repeats))
    usable = [scatter for scatter in found if scatter.freedom >= _LEAST_FREEDOM]
    if not usable:
        return None
    best = min(usable, key=lambda scatter: scatter.most)
    is_pure = any(other.is_pure and other.variance <= _AGREED * best.variance for other in usable)
    best = replace(best, is_pure=is_pure)
    if data.has_sigma and best.least <= FAR < best.variance:
        # Stencils cannot tell whether that is signal or noise, but a spectrum may.
        for along, fixed in itertools.permutations([times[:, None], data.points]):
            spectrum = Spectrum.of_errors(data, along, _labels(fixed))
            if spectrum and (noise := spectrum.noise_above(FAR)) and noise[0] < best.most:
                return Scatter(*noise)
    return best
