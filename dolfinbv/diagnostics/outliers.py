"""Readings that all the others contradict."""

from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from dolfinbv._checks import Array, Indices
from dolfinbv.diagnostics.readings import Readings
from dolfinbv.diagnostics.residuals import Residuals, typical
from dolfinbv.optimiser.spectrum import Spectrum, monomials

_LEVEL = 2e-3  # For all the readings together.
_MARGIN = 1.3  # Over what normal noise reaches, since real noise has longer tails.
_EFFICIENCY = 0.37  # Of a median, as an estimate of the deviation.
_LEAST_READINGS = 10
_SUSPECTS = 3  # So many of the oddest readings are looked at.
_LONGEST_RUN = 50  # Of equal values, that is still taken for one wrong reading.
_NEIGHBOURS = 8
_PATCH = 24  # For each dimension, so many neighbours predict a reading.
_SPIKE = 8.0  # So many standard errors off that prediction make it wrong, whatever the fit does.
_RESISTED = 6.5  # So many do, if the fit has not bent all the way.
_HINT = 3.0  # So many deviations are worth a look, and can refute what the residuals suggest.
_TAIL = 0.01  # The share of a long record that may be events, and not errors.
_BEYOND_TAIL = 3.0  # An error leaves so many times the residual of the least of those.


def oddness_limit(count: int, freedom: float, level: float) -> float:
    """Return the t value that any of `count` sound readings exceeds with this chance."""
    return float(stdtrit(freedom, 1 - level / 2 / count))


def outlier_warning(subject: str, consequence: str) -> str:
    """Return what the user is told."""
    return f"{subject} the result: {consequence}. Check for a wrong reading"


def _largest(sizes: Array, least: float) -> list[int]:
    large = np.flatnonzero(sizes > least)
    return large[np.argsort(-sizes[large], kind="stable")[:_SUSPECTS]].tolist()


def _standing_out(residuals: Residuals) -> dict[int, tuple[float, float]]:
    """Return the oddest readings, their residuals less their neighbours', and the noise there."""
    scaled = residuals.scaled
    least = (1 + _HINT) * residuals.noise
    is_large = np.abs(scaled) > least
    if not is_large.any():
        return {}
    pairs = residuals.readings.pairs
    pairs = pairs[:, is_large[pairs[0]] | is_large[pairs[1]]]
    suspects = np.unique(pairs[:, np.abs(scaled[pairs[0]] - scaled[pairs[1]]) > least])
    found = {}
    for reading in suspects[_largest(np.abs(scaled[suspects]), least)].tolist():
        near = scaled[residuals.readings.around(reading, _NEIGHBOURS)]
        if len(near) < _NEIGHBOURS / 2:
            continue
        # A smooth error, or noise that is larger here, shows in the neighbours too.
        excess = float(scaled[reading] - np.sort(near[:3])[1])
        noise = max(residuals.noise, typical(near - np.sort(near)[len(near) // 2]))
        if abs(excess) > _HINT * noise:
            found[reading] = excess, noise
    return found


def _missed(residuals: Residuals, odd: dict[int, tuple[float, float]]) -> list[int]:
    """Return those of the `odd` readings that neither noise nor a record's events explain."""
    sizes = np.abs(residuals.scaled)
    count = len(sizes)
    limit = _MARGIN * oddness_limit(count, max(_EFFICIENCY * count, _LEAST_READINGS), _LEVEL)
    least = limit * residuals.noise
    if (events := int(_TAIL * count)) > _SUSPECTS:
        least = max(least, _BEYOND_TAIL * np.partition(sizes, -events)[-events])
    return [
        reading
        for reading, (excess, noise) in odd.items()
        if sizes[reading] > least and abs(excess) > max(least, limit * noise)
    ]


class Outliers:
    """Finds wrong readings. A fit may bend to them, so their neighbours' readings are asked too."""

    def __init__(self, readings: Readings) -> None:
        self._readings = readings
        self._floor = Residuals(readings, readings.data.values).floor
        self._departures = dict[int, tuple[int, float, float] | None]()

    @cached_property
    def _peaks(self) -> list[int]:
        """Along a line, the readings that rise most above both neighbours, or fall below."""
        data = self._readings.data
        if (order := self._readings.order) is None:
            return []
        steps = np.diff(data.values[order])
        middles = order[1:]
        is_new = steps != 0
        if self._readings.series.any():
            follows = np.diff(self._readings.series[order]) == 0
            is_new |= ~follows
            steps *= follows
        # A sensor's error code repeats exactly, so a run of one value counts as one reading.
        if not is_new.all():
            steps = steps[is_new]
            middles = middles[is_new]
        if len(steps) < _LEAST_READINGS:
            return []
        sigma = data.sigma[middles[:-1]]
        noise = max(typical(np.diff(steps) / sigma) / np.sqrt(6), self._floor)
        sizes = np.abs(steps)
        heights = np.minimum(sizes[:-1], sizes[1:]) / sigma
        high = np.flatnonzero(heights > _RESISTED * noise)
        # Towards a peak of the state itself, the steps get smaller.
        flanks = np.minimum(sizes[(high - 1).clip(0)], sizes[(high + 2).clip(max=len(sizes) - 1)])
        high = high[
            (steps[high] * steps[high + 1] < 0) & (heights[high] > 2 * flanks / sigma[high])
        ]
        return middles[high[_largest(heights[high], 0.0)]].tolist()

    @cached_property
    def _bumps(self) -> list[int]:
        """The readings that are furthest from a quadratic through their neighbours."""
        readings = self._readings
        data = readings.data
        size = 6 * readings.places.shape[1] + 1
        counts = np.bincount(readings.series)
        if (counts.min() if readings.order is None else counts.max()) < size:
            return []
        near = readings.nearest(size)
        offsets = readings.places[near] - readings.places[near[:, :1]]
        offsets /= np.abs(offsets).max(axis=(1, 2), keepdims=True) + np.finfo(float).tiny
        design = monomials(offsets, 2)
        normal = design.mT @ design + 1e-9 * np.eye(design.shape[2])
        weights = np.eye(1, size) - (design @ np.linalg.solve(normal, design[:, :1].mT))[..., 0]
        rises = data.values[near] - data.values[near[:, :1]]
        errors = np.linalg.norm(weights * data.sigma[near], axis=1) + np.finfo(float).tiny
        sizes = np.abs((weights * rises).sum(axis=1)) / errors
        return near[_largest(sizes, _RESISTED * max(typical(sizes), self._floor)), 0].tolist()

    def _patch(self, suspect: int) -> Indices:
        """Return a reading and its neighbours, without those that are likely to be wrong too."""
        readings = self._readings
        values = readings.data.values
        size = _PATCH * readings.places.shape[1]
        near = readings.around(suspect, size + _LONGEST_RUN)
        is_kept = values[near] != values[suspect]
        for peak in self._peaks:
            if peak not in near[:2]:
                is_kept &= values[near] != values[peak]
        return np.append(suspect, near[is_kept][:size])

    def _departure(self, suspect: int) -> tuple[int, float, float] | None:
        """Return the oddest reading at or beside one, how far it is off, and the standard error."""
        if suspect not in self._departures:
            readings = self._readings
            data = readings.data
            patch = self._patch(suspect)
            self._departures[suspect] = None
            if spectrum := Spectrum.of(
                readings.places[patch], data.values[patch], data.sigma[patch]
            ):
                odd, departure, error = spectrum.oddest(3 + 2 * spectrum.dimension)
                rounding = readings.last_digit / data.sigma[suspect] / 2
                self._departures[suspect] = (
                    int(patch[odd]),
                    departure,
                    max(error, self._floor, rounding),
                )
        return self._departures[suspect]

    def _is_at_end(self, reading: int) -> bool:
        if self._readings.order is None:
            return False
        along = self._readings.places[:, 0]
        others = along[self._patch(reading)[1:]]
        return not (others < along[reading]).any() or not (others > along[reading]).any()

    def _contradicted(self, residuals: Residuals, suspects: list[int]) -> list[int]:
        """Return the readings at or beside these that their neighbours' readings contradict."""
        found = []
        for suspect in suspects:
            if suspect in found or (judged := self._departure(suspect)) is None:
                continue
            reading, departure, error = judged
            is_resisted = residuals.scaled[reading] * np.sign(departure) > _HINT * residuals.noise
            if abs(departure) <= (_RESISTED if is_resisted else _SPIKE) * error:
                continue
            # Beyond its last neighbour a state may turn sharply, and then the fit turns with it.
            if is_resisted or not self._is_at_end(reading):
                found.append(reading)
        return list(dict.fromkeys(found))

    def _is_backed(self, reading: int, excess: float) -> bool:
        """Whether the neighbours' readings side with one that the fit misses by this `excess`."""
        if (judged := self._departure(reading)) is None:
            return False
        odd, departure, error = judged
        # Unless it is the oddest itself, it is off by less than that one is.
        most = departure * np.sign(excess) if odd == reading else abs(departure)
        return abs(excess) - most > max(_HINT * error, abs(excess) / 2)

    def _subject(self, wild: list[int]) -> str:
        names = " and ".join(self._readings.name(reading) for reading in wild[:2])
        return f"the reading{'s' * (len(wild) > 1)} {names}{', and more,' * (len(wild) > 2)}"

    def warning(self, residuals: Residuals, is_crowded: bool) -> str | None:
        """Warn of readings that stand out from their neighbours, or else from the fit.

        A fit that `is_crowded` with levels may leave no residual at a wrong one.
        """
        if len(residuals.plain) < _LEAST_READINGS:
            return None
        odd = _standing_out(residuals)
        suspects = [*self._peaks, *odd]
        if is_crowded:
            suspects += [*self._bumps, int(np.abs(residuals.scaled).argmax())]
        if wild := self._contradicted(residuals, suspects):
            return outlier_warning(
                f"{self._subject(wild)} may decide",
                "the neighbours say otherwise, by far more than the noise, and least squares bend "
                "to that",
            )
        # A crowded fit leaves most residuals far below the noise, which then only a sigma tells.
        if not odd or (is_crowded and not self._readings.data.has_sigma):
            return None
        missed = _missed(residuals, odd)
        model = "check the model's conditions there, or refine the mesh or the time steps"
        if wild := [reading for reading in missed if not self._is_backed(reading, odd[reading][0])]:
            finding = "the fit misses the neighbours by far less"
            subject = f"{self._subject(wild)} may decide"
            return f"{outlier_warning(subject, finding)}; if there is none, {model}"
        if missed:
            return (
                f"the fit cannot follow {self._subject(missed)}, though the neighbouring "
                f"readings agree: {model}"
            )
        return None
