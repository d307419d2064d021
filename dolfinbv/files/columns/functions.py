"""Columns as functions of position and time, and formulas of them. All can be pickled."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dolfinbv._checks import Array
from dolfinbv.files.formula import Formula


@dataclass(frozen=True, eq=False)
class Curve:
    """Lines between sorted knots on one axis, and constant beyond. A double knot is a jump."""

    axis: str
    knots: Array
    values: Array

    def at(self, place: Mapping[str, Any]) -> Array:
        """Evaluate; on a jump, the later value holds."""
        return np.asarray(np.interp(place[self.axis], self.knots, self.values))

    def rows(self) -> dict[str, Array]:
        """Return, for each axis, where the values are known."""
        return {self.axis: np.unique(self.knots)}

    def jumps(self) -> Array:
        """Return where it jumps."""
        return self.knots[1:][(np.diff(self.knots) == 0) & (np.diff(self.values) != 0)]


@dataclass(frozen=True, eq=False)
class Surface:
    """A curve for each of some sorted `knots` on another axis, and lines between them."""

    axis: str
    knots: Array
    curves: tuple[Curve, ...]

    def at(self, place: Mapping[str, Any]) -> Array:
        """Evaluate."""
        other = self.curves[0].axis
        across, along = np.broadcast_arrays(place[self.axis], place[other])
        after = np.searchsorted(self.knots, across).clip(1, len(self.knots) - 1)
        shares = ((across - self.knots[after - 1]) / np.diff(self.knots)[after - 1]).clip(0, 1)
        result = np.empty(across.shape)
        for k in np.unique(after):
            own = after == k
            low, high = (curve.at({other: along[own]}) for curve in self.curves[k - 1 : k + 1])
            result[own] = low + shares[own] * (high - low)
        return result

    def rows(self) -> dict[str, Array]:
        """Return, for each axis, where values are known."""
        along = np.unique(np.concatenate([curve.knots for curve in self.curves]))
        return {self.axis: self.knots, self.curves[0].axis: along}


@dataclass(frozen=True)
class Coordinate:
    """The column of the positions or the times themselves, which go on beyond the table."""

    axis: str

    def at(self, place: Mapping[str, Any]) -> Array:
        """Evaluate."""
        return np.asarray(place[self.axis])

    def rows(self) -> dict[str, Array]:
        """Return nothing: it has no kinks."""
        return {}


type ColumnFunction = float | Curve | Surface | Coordinate


def axes_of(column: ColumnFunction) -> set[str]:
    """Return those of x, y, z and t on which a column depends."""
    if isinstance(column, Surface):
        return {column.axis, column.curves[0].axis}
    return {column.axis} if isinstance(column, Curve | Coordinate) else set()


@dataclass(frozen=True, eq=False)
class _OfColumns:
    """Each column is interpolated first, so that the formula also holds between the rows."""

    formula: Formula
    columns: Mapping[str, ColumnFunction]

    def _evaluate(self, x: Array, t: Any) -> Array:
        place = dict(zip("xyz", x, strict=False)) | {"t": t}
        values = {
            name: own if isinstance(own, float) else own.at(place)
            for name, own in self.columns.items()
        }
        capitals = {name.upper(): value for name, value in place.items()}
        return self.formula.evaluate(place | capitals | values) + np.zeros(x.shape[1:])


class Unchanging(_OfColumns):
    """A formula of position and columns, as a coefficient."""

    def __call__(self, x: Array) -> Array:
        """Evaluate at points of shape (dimension, n)."""
        return self._evaluate(x, None)


class Changing(_OfColumns):
    """A formula of position, time and columns."""

    takes_many_times = True

    def __call__(self, x: Array, t: Any) -> Array:
        """Evaluate at points of shape (dimension, n), and a time."""
        return self._evaluate(x, t)

    @cached_property
    def breaks(self) -> Array:
        """The sorted times of its columns' rows, at which it may have kinks and jumps."""
        varying = [own for own in self.columns.values() if not isinstance(own, float)]
        return np.unique(np.concatenate([[], *(own.rows().get("t", []) for own in varying)]))
