"""The course in time of a user's callable (x, t), which shows where it must be sampled.

It is one number for each time: a sum over a few hundred points, with weights that no pattern in
space is likely to cancel. Points and weights do not depend on the number of ranks.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinbv._checks import Array
from dolfinbv.fem.data.coefficients import Coefficient
from dolfinbv.fem.data.edges import find_jumps
from dolfinbv.fem.mesh.refinement import line_nodes
from dolfinbv.fem.mpi.parallel import Comm, extent, together, total
from dolfinbv.fem.spaces.points import locate
from dolfinbv.fem.spaces.space import Space
from dolfinbv.problems.schedules.tracing import keeps_times_apart

_POINTS = {1: 256, 2: 1024, 3: 1000}
"""By the mesh's dimension. A brief pulse that reaches none of them is seen only by chance."""
_FLOATS_AT_ONCE = 2**17
_TRIALS = 7
_SCOUTED_TIMES = 256
_SCOUTED_POINTS = 10_240
"""A layer of an interval is found at those times if it holds one of these points."""


def _scattered(x: Array) -> Array:
    """Return a number between 0 and 1 for each point, as if at random."""
    return (1e3 * np.sqrt([2.0, 3.0, 5.0])[: len(x)] @ x) % 1


def _box(space: Space) -> tuple[Array, Array]:
    """Return the mesh's least coordinates and its lengths, as columns."""
    axes = range(space.cells.dimension)
    low, high = np.array([extent(space.comm, space.cells.corners(k)) for k in axes]).T[:, :, None]
    return low, high - low


def _lattice(dimension: int) -> Array:
    """Return the points that are always watched, as shares of the mesh's box."""
    count = round(_POINTS[dimension] ** (1 / dimension))
    return (np.indices((count,) * dimension).reshape(dimension, -1) + 0.4814) / count


def _in_small_cells(nodes: Array) -> Array:
    """Return some centres of cells, where a mesh is graded to far below the lattice's spacing."""
    widths = np.diff(nodes)
    is_small = 2 * widths < min(np.ptp(nodes) / _POINTS[1], widths.max())
    centres = (nodes[:-1] + widths / 2)[is_small]
    return centres[:: len(centres) // _POINTS[1] + 1]


def _finite(function: Callable[..., Any], t: float) -> Coefficient:
    """Return a callable (x, t) at one time, with 0 where it has no value."""
    own = Coefficient(f"source at t = {t:g}", lambda x: function(x, t))
    return Coefficient(own.name, lambda x: np.where(np.isfinite(y := own.unchecked(x)), y, 0.0))


def scouted(space: Space, function: Callable[..., Any], times: Array) -> tuple[Array, list[float]]:
    """Return points to watch besides the lattice, and times that show a narrow layer. Collective.

    On an interval, the points lie in small cells, and in layers of a source that hold no other.
    """
    if space.cells.dimension > 1:
        return np.empty((space.cells.dimension, 0)), []
    nodes = line_nodes(space.cells)
    start, length = nodes[0], np.ptp(nodes)
    lattice = start + length * _lattice(1)[0]
    scan = start + length * (np.arange(_SCOUTED_POINTS) + 0.5) / _SCOUTED_POINTS
    found = np.empty(0)
    moments = []
    with together(space.comm):
        for t in times[0] + np.ptp(times) * (np.arange(_SCOUTED_TIMES) + 0.618) / _SCOUTED_TIMES:
            own = _finite(function, float(t))
            jumps = find_jumps(own, scan, own.unchecked(scan[None]))
            edges = np.union1d(nodes[[0, -1]], jumps)
            is_unwatched = np.diff(np.searchsorted(np.union1d(lattice, found), edges)) == 0
            if is_unwatched.any():
                found = np.append(found, ((edges[:-1] + edges[1:]) / 2)[is_unwatched])
                moments.append(float(t))
            if len(found) >= _POINTS[1]:
                break
    return np.append(found[: _POINTS[1]], _in_small_cells(nodes))[None], moments


class Course:
    """Maps times to the course. All is collective."""

    def __init__(self, comm: Comm, function: Callable[..., Any], x: Array, weights: Array) -> None:
        self._comm = comm
        self._function = function
        self._x = x
        self._weights = weights
        self._takes_many: bool | None = None

    @classmethod
    def inside(cls, space: Space, function: Callable[..., Any], further: Array) -> "Course":
        """Watch a lattice of points in the mesh, and some further ones."""
        low, lengths = _box(space)
        shares = np.hstack([_lattice(space.cells.dimension), (further - low) / lengths])
        own = shares[:, locate(space.cells, (low + lengths * shares).T).own]
        return cls(space.comm, function, low + lengths * own, 1 + _scattered(own))

    @classmethod
    def among(
        cls, space: Space, function: Callable[..., Any], x: Array, thinning: int = 1
    ) -> "Course":
        """Watch some of this rank's points, or all if they are few."""
        low, lengths = _box(space)
        draws = _scattered((x - low) / lengths)
        share = _POINTS[space.cells.dimension] / thinning / max(total(space.comm, len(draws)), 1)
        kept = draws < share
        return cls(space.comm, function, x[:, kept], 1 + draws[kept] / min(share, 1.0))

    def _summed(self, values: Any, count: int) -> Array:
        values = np.asarray(values, dtype=float)
        if values.ndim == 3:
            values = values[0]  # On an interval, plain x may stand for x[0].
        sums = self._weights @ np.broadcast_to(values, (len(self._weights), count))
        if np.isfinite(sums).all():
            return sums
        return self._summed(
            np.nan_to_num(values, posinf=0.0, neginf=0.0).clip(-1e300, 1e300), count
        )

    def _one_by_one(self, times: Array) -> Array:
        values = np.empty((len(times), len(self._weights)))
        for row, t in zip(values, times.tolist(), strict=True):
            own = self._function(self._x, t)
            row[:] = own[0] if np.ndim(own) == 2 else own
        return self._summed(values.T[None], len(times))

    def _at_once(self, times: Array) -> Array:
        return self._summed(self._function(self._x[:, :, None], times), len(times))

    def _choose_rows(self, times: Array) -> None:
        """Give the points the rows that `Coefficient` would: on an interval one, if that works."""
        with contextlib.suppress(IndexError, ValueError):
            if len(self._x) == 1:
                self._one_by_one(times)
                return
        self._x = np.pad(self._x, ((0, 3 - len(self._x)), (0, 0)))

    def _tried_at_once(self, times: Array, checked: list[int] | slice) -> Array | None:
        """Return the course from one call, if at the `checked` times single calls agree."""
        with contextlib.suppress(Exception):  # It was not written for this, so anything may happen.
            course = self._at_once(times)
            slack = 1e-12 * np.abs(course).max()
            if np.abs(course[checked] - self._one_by_one(times[checked])).max() <= slack:
                return course
        return None

    def _agrees(self, times: Array) -> bool:
        """Whether the callable takes an array of times, which is up to a hundred times as fast."""
        some = times[:: len(times) // _TRIALS + 1]
        is_alike = self._tried_at_once(some, slice(None)) is not None
        return is_alike and keeps_times_apart(self._function, self._x[:, :, None], some)

    def _batch(self, times: Array) -> Array:
        # A callable that adds up over the times after all shows it once a pulse is among them.
        course = self._tried_at_once(times, [0, len(times) // 2, -1]) if self._takes_many else None
        return self._one_by_one(times) if course is None else course

    def _get_to_know(self, times: Array) -> None:
        if self._takes_many is None:
            self._choose_rows(times[:1])
            self._takes_many = self._agrees(times)

    def takes_many(self, times: Array) -> bool:
        """Whether the callable can be given many of these times at once, on all ranks."""
        with together(self._comm), np.errstate(all="ignore"):
            if len(self._weights):
                self._get_to_know(times)
        return not total(self._comm, int(self._takes_many is False))

    def __call__(self, times: Array) -> Array:
        """Return the course at these times."""
        course = np.zeros(len(times))
        with together(self._comm), np.errstate(all="ignore"):
            if len(self._weights) and len(times):
                self._get_to_know(times)
                batch = max(_FLOATS_AT_ONCE // len(self._weights), 1)
                for start in range(0, len(times), batch):
                    course[start : start + batch] = self._batch(times[start : start + batch])
        return total(self._comm, course)
