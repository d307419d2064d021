"""A patch of readings split into waves, which tell signal, noise and drift apart.

The waves are the eigenvectors of a cubic spline's kernel, which exist for any places in any
dimension. A state's share of them falls as a power of their frequency, and independent errors give
all the same share. Every test compares the likelihoods of such spectra, each at its best.
"""

import functools
import itertools
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh, qr
from scipy.special import chdtri

from dolfinbv._checks import Array, Indices
from dolfinbv.conditions import Observations

_PATCH = 100  # So many readings tell noise from signal, and take only a millisecond or two.
_LEAST_READINGS = 12  # For each dimension. Fewer leave too few waves beside the polynomial.
_SURE = 9.5  # A fall of the deviance that chance gives once in 1,000, in one direction.
_ROUGH = (1, 2)  # Twice the number of a signal's derivatives. A random walk has half of one.
_SMOOTH = (3, 5, 8)  # A state has a derivative more than a step function, or several.
_CORNERS = 16  # Frequencies that are tried for where the signal sinks into the noise.
_JITTER = 0.1  # The independent errors on top of a drift, over its share of the middle wave.
_UNEVEN = 8.0
"""Noise is spread evenly, over the waves and over the places: the logarithm of the median of n
squares is within this over √n, or 3.5 standard errors, of what their mean suggests. A cycle sits in
few waves, and a kink in few places."""
_UNRESOLVED = 1e-14  # Smaller eigenvalues, over the largest, are those of repeated places.


@functools.cache
def _powers(dimension: int, degree: int) -> Array:
    powers = itertools.product(range(degree + 1), repeat=dimension)
    return np.array([power for power in powers if sum(power) <= degree])


def monomials(offsets: Array, degree: int) -> Array:
    """Return all monomials up to a degree, along the axis that held the coordinates."""
    ladder = np.ones((*offsets.shape, degree + 1))
    for power in range(degree):
        ladder[..., power + 1] = ladder[..., power] * offsets
    powers = _powers(offsets.shape[-1], degree)
    return functools.reduce(np.multiply, (ladder[..., k, own] for k, own in enumerate(powers.T)))


@dataclass(frozen=True, eq=False)
class Spectrum:
    """What a low polynomial leaves of some readings, each over its sigma.

    Attributes:
        waves: Orthonormal columns, with a row for each reading.
        lengths: The logarithm of each one's wavelength, which is 0 for the longest.
        amplitudes: The readings' share of each.
        dimension: That of the places.
    """

    waves: Array
    lengths: Array
    amplitudes: Array
    dimension: int

    @classmethod
    def of(cls, places: Array, values: Array, sigma: Array) -> "Spectrum | None":
        """Return None if the readings are too few, or show nothing beyond the polynomial."""
        places = places[:, np.ptp(places, axis=0) > 0]
        dimension = places.shape[1]
        if len(values) < _LEAST_READINGS * dimension or not dimension:
            return None
        unit = (places - places.mean(axis=0)) / np.ptp(places, axis=0).max()
        weights = sigma.min() / sigma
        design = monomials(unit, 3 if dimension == 1 else 2) * weights[:, None]
        rest = qr(design, check_finite=False)[0][:, design.shape[1] :]
        squares = sum((own[:, None] - own) ** 2 for own in unit.T)
        kernel = squares * np.sqrt(squares) * np.outer(weights, weights)
        sizes, turn = eigh(rest.T @ kernel @ rest, driver="evd", check_finite=False)
        waves = rest @ turn
        amplitudes = (values - values[0]) / sigma @ waves
        if not (sizes[-1] > _UNRESOLVED and 0 < amplitudes @ amplitudes < np.inf):
            return None
        lengths = np.log((sizes / sizes[-1]).clip(_UNRESOLVED)) / (3 + dimension)
        return cls(waves, lengths, amplitudes, dimension)

    @classmethod
    def of_errors(cls, data: Observations, places: Array, series: Indices) -> "Spectrum | None":
        """Return that of the patch that shows the errors best: amid the quietest long series."""
        counts = np.bincount(series)
        own = np.arange(len(series))
        if len(counts) > 1:
            changes = data.values - (np.bincount(series, data.values) / counts)[series]
            loudness = np.bincount(series, (changes / data.sigma) ** 2) / counts
            is_long = counts >= min(0.8 * counts.max(), _PATCH)
            own = own[series == np.where(is_long & (loudness > 0), loudness, np.inf).argmin()]
        if len(own) > _PATCH:
            distances = sum((along - along.mean()) ** 2 for along in places[own].T)
            own = np.sort(own[np.argpartition(distances, _PATCH)[:_PATCH]])
        return cls.of(places[own], data.values[own], data.sigma[own])

    def _signals(self, orders: tuple[int, ...]) -> Array:
        """Return spectra of signals as rows, each of size 1 at its corner."""
        slopes = self.dimension + np.array(orders)[:, None]
        # From far above the noise in nearly all waves to below it in all.
        lowest = slopes * self.lengths[len(self.lengths) // 20] - 9
        corners = lowest + (2 - lowest) * np.linspace(0, 1, _CORNERS)
        shapes = np.exp(slopes * self.lengths)[:, None] * np.exp(-corners)[..., None]
        return shapes.reshape(-1, len(self.lengths))

    def _best(
        self, spectra: Array, least: float = 0.0, most: float = np.inf
    ) -> tuple[float, float, Array]:
        """Return the least deviance of a row times a factor in a range, the factor, and the row."""
        means = (self.amplitudes**2 / spectra).mean(axis=1)
        factors = means.clip(least, most)
        deviances = len(self.lengths) * (np.log(factors) + means / factors)
        deviances += np.log(spectra).sum(axis=1)
        best = deviances.argmin()
        return float(deviances[best]), float(factors[best]), spectra[best]

    def _is_even(self, spectrum: Array, errors: Array | float) -> bool:
        """Whether the readings are spread like noise, in the waves where `errors` prevail."""
        prevail = spectrum < 2 * errors
        if not prevail.any():
            return False
        white = (self.amplitudes / np.sqrt(spectrum))[prevail]
        both = white**2, (self.waves[:, prevail] @ white) ** 2
        medians = (np.sort(own)[len(own) // 2] / own.mean() for own in both)
        return bool(min(medians) > chdtri(1, 0.5) * np.exp(-_UNEVEN / np.sqrt(len(white))))

    def noise_above(self, bar: float) -> tuple[float, float] | None:
        """Return the variance of independent errors and its freedom, if it surely exceeds a bar."""
        spectra = 1 + self._signals(_ROUGH + _SMOOTH)
        deviance, variance, spectrum = self._best(spectra)
        if variance <= bar or self._best(spectra, most=bar)[0] - deviance < _SURE:
            return None
        return (variance, float((spectrum**-2).sum())) if self._is_even(spectrum, 1.0) else None

    def is_noise_below(self, bar: float) -> bool:
        """Whether the variance of independent errors is surely below a bar."""
        spectra = 1 + self._signals(_SMOOTH)
        return self._best(spectra, least=bar)[0] - self._best(spectra)[0] > _SURE

    def drift(self) -> float:
        """Return by how much the deviance falls if the errors are a random walk."""
        signals = self._signals(_SMOOTH)
        walk = np.exp((self.dimension + 1) * (self.lengths - self.lengths[len(self.lengths) // 2]))
        deviance, _, spectrum = self._best(signals + walk + _JITTER)
        gain = self._best(1 + signals)[0] - deviance
        return gain if gain > 0 and self._is_even(spectrum, np.inf) else 0.0

    def oddest(self, count: int) -> tuple[int, float, float]:
        """Of the first so many readings, find the one that the others predict worst.

        Returns it, how far it is off, and the standard error of that. Where the rest of them are
        hard to predict too, that error is raised.
        """
        weights = 1 / (1 + self._signals(_SMOOTH))
        precisions = weights @ self.waves[:count].T ** 2
        pulls = weights * self.amplitudes @ self.waves[:count].T
        squares = (weights @ self.amplitudes**2)[:, None]
        freedom = len(self.lengths) - 1
        variances = (squares - pulls**2 / precisions).clip(_UNRESOLVED * squares) / freedom
        deviances = freedom * np.log(variances) + np.log(precisions)
        deviances -= np.log(weights).sum(axis=1, keepdims=True)
        best = np.unravel_index(np.nan_to_num(deviances, nan=np.inf).argmin(), deviances.shape)
        row, odd = map(int, best)
        departure = pulls[best] / precisions[best]
        # What the others' departures are once that one is left out.
        coupling = self.waves[:count] @ (weights[row] * self.waves[odd])
        others = np.arange(count) != odd
        left = (pulls[row] - coupling * departure)[others] ** 2
        local = np.mean(left / (precisions[row] - coupling**2 / precisions[best])[others])
        variance = max(variances[best], local)
        return odd, float(departure), float(np.sqrt(variance / precisions[best]))
