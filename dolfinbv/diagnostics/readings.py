"""What the checks need of the observations alone, worked out once for all solutions."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from dolfinbv._checks import Array, Indices
from dolfinbv.conditions import Observations
from dolfinbv.files.clock import Clock
from dolfinbv.optimiser.noise import Scatter, scatter_of
from dolfinbv.optimiser.spectrum import Spectrum

_MOST_SOUGHT = 1000  # Beyond so many points, looking for each one's nearest would slow a solve.
_BITS = 15  # Of each coordinate, along the curve that then takes its place.


def _numbered(rows: Array) -> Indices:
    """Number the different rows."""
    order = np.lexsort(rows.T)
    labels = np.empty(len(rows), dtype=np.intp)
    labels[order] = np.cumsum(np.append(False, np.diff(rows[order], axis=0).any(axis=1)))
    return labels


def _pairs_along_curve(unit: Array, series: Indices) -> Indices:
    """Pair each point of the unit cube with the nearer of its two neighbours on Morton's curve."""
    dimension = unit.shape[1]
    digits = np.arange(8)
    spaced = (np.arange(256)[:, None] >> digits & 1) @ (1 << dimension * digits)
    keys = series.astype(np.int64) << dimension * _BITS
    for axis, own in enumerate((unit.T * (2**_BITS - 1)).astype(np.intp)):
        keys |= (spaced[own >> 8] << 8 * dimension | spaced[own & 255]) << axis
    order = np.argsort(keys)
    lengths = sum(np.diff(own[order]) ** 2 for own in unit.T)
    lengths = np.pad(lengths, 1, constant_values=np.inf)
    starts = np.flatnonzero(lengths[1:-1] <= np.maximum(lengths[:-2], lengths[2:]))
    return np.array([order[starts], order[starts + 1]])


class Readings:
    """Observations, arranged in series: by sensor or, if there are more sensors, by time.

    Attributes:
        data: The observations.
        clock: The dates of their times, if they have any.
        series: The number of each reading's series.
        places: Where it lies within that, with a column for each coordinate that varies.
        spread: The standard deviation of the values.
        extent: Their range.
    """

    def __init__(self, data: Observations, clock: Clock | None = None) -> None:
        self.data = data
        self.clock = clock
        self.spread = float(data.values.std())
        self.extent = float(np.ptp(data.values))
        self.series: Indices = np.zeros(len(data.values), dtype=np.intp)
        places = data.points
        if data.times is not None:
            sensors = _numbered(data.points)
            self.series = _numbered(data.times[:, None])
            if sensors.max() <= self.series.max():
                self.series = sensors
                places = data.times[:, None]
        varies = np.array([np.ptp(own) > 0 for own in places.T])
        self.places: Array = places[:, varies] if varies.any() else places[:, :1]

    @cached_property
    def order(self) -> Indices | None:
        """The readings by series and then by place, if each series runs along a line."""
        if self.places.shape[1] > 1:
            return None
        along = self.places[:, 0]
        order = np.argsort(along)
        if self.series.any():
            order = order[np.argsort(self.series[order], kind="stable")]
        if np.diff(along[order]).all():
            return order
        # Repeats are shuffled: in a sorted table their order would pass for correlation.
        ties = np.random.default_rng(0).random(len(self.series))
        return np.lexsort([ties, along, self.series])

    @cached_property
    def _unit(self) -> Array:
        """The places, within the unit cube."""
        shifted = np.array([own - own.min() for own in self.places.T])
        return (shifted / shifted.max()).T

    def nearest(self, count: int) -> Indices:
        """Return rows of so many readings: one first, and then its neighbours in its series.

        Along a line, the readings near the ends of a series have no row.
        """
        if (order := self.order) is not None:
            series = self.series[order]
            starts = np.flatnonzero(series[: 1 - count] == series[count - 1 :])
            return order[starts[:, None] + np.roll(np.arange(count), -(count // 2))]
        unit = self._unit
        apart = np.column_stack([unit, 2.0 * self.series]) if self.series.any() else unit
        return KDTree(apart, balanced_tree=False, compact_nodes=False).query(apart, count)[1]

    @cached_property
    def pairs(self) -> Indices:
        """Neighbours within a series, as two rows, each pair once."""
        if (order := self.order) is not None:
            pairs = np.array([order[:-1], order[1:]])
        elif len(self.series) > _MOST_SOUGHT:
            pairs = _pairs_along_curve(self._unit, self.series)
        else:
            nearest = self.nearest(2)
            own = np.arange(len(nearest))
            other = np.where(nearest[:, 0] == own, nearest[:, 1], nearest[:, 0])
            pairs = np.array([own, other])[:, (other[other] != own) | (own < other)]
        if not self.series.any():
            return pairs
        return pairs[:, self.series[pairs[0]] == self.series[pairs[1]]]

    def around(self, reading: int, count: int) -> Indices:
        """Return up to so many other readings of its series, the nearest first."""
        others: Indices
        if (order := self.order) is None:
            others = np.flatnonzero(self.series == self.series[reading])
            squares = [(own - own[reading]) ** 2 for own in self.places.T]
            distances = np.sum(squares, axis=0)[others]
        else:
            rank = int((order == reading).argmax())
            others = order[max(rank - count, 0) : rank + count + 1]
            others = others[self.series[others] == self.series[reading]]
            distances = np.abs(self.places[others, 0] - self.places[reading, 0])
        nearest = np.argpartition(distances, min(count, len(others) - 1))[: count + 1]
        others = others[nearest[np.argsort(distances[nearest], kind="stable")]]
        return others[others != reading][:count]

    @cached_property
    def spectrum(self) -> Spectrum | None:
        """That of a patch of them, unless the series are too short."""
        return Spectrum.of_errors(self.data, self.places, self.series)

    @cached_property
    def last_digit(self) -> float:
        """The step to which values are rounded, if that makes some neighbours equal; else zero."""
        first, second = self.data.values[self.pairs]
        steps = np.abs(first - second)
        return float(steps[steps > 0].min()) if steps.any() and not steps.all() else 0.0

    @cached_property
    def scatter(self) -> Scatter | None:
        """The noise that the readings show by themselves, even in series too short for waves."""
        return scatter_of(self.data)

    def moment(self, t: float) -> str:
        """Return a time as the user gave it."""
        return self.clock.texts(np.array([t]))[0] if self.clock else f"t = {t:.6g}"

    def name(self, reading: int) -> str:
        """Return the value of a reading, and where to find it."""
        point = ", ".join(f"{x:.6g}" for x in self.data.points[reading])
        place = f"x = {point}" if self.data.points.shape[1] == 1 else f"({point})"
        if self.data.times is not None:
            place += f", {self.moment(self.data.times[reading])}"
        return f"{self.data.values[reading]:.6g} at {place}"
