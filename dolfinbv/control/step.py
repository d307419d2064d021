"""Step functions, with exact integrals and distances."""

from typing import Self

import numpy as np
import numpy.typing as npt

from dolfinbv._checks import Array, finite_array, interval, positive, real


class StepFunction:
    """The function q(x) = offset + Σ heights[i] · 1(x > positions[i]) on an interval.

    Instances are immutable. The levels are what is stored, because a running sum of thousands
    of heights loses digits that the certificate needs.

    Attributes:
        positions: Where q jumps: strictly increasing, and inside `bounds`.
        levels: The value of q on each of the `len(positions) + 1` zones.
        bounds: The ends of the interval.
    """

    __slots__ = ("bounds", "levels", "positions")
    positions: Array
    levels: Array
    bounds: tuple[float, float]

    def __init__(
        self,
        offset: float,
        positions: npt.ArrayLike = (),
        heights: npt.ArrayLike = (),
        bounds: tuple[float, float] = (0.0, 1.0),
    ) -> None:
        steps = finite_array("heights", heights)
        if steps.shape != np.shape(positions):
            raise ValueError("heights must have one entry for each of the positions")
        self._store(positions, np.cumsum(np.append(real("offset", offset), steps)), bounds)

    @classmethod
    def from_levels(
        cls,
        positions: npt.ArrayLike,
        levels: npt.ArrayLike,
        bounds: tuple[float, float] = (0.0, 1.0),
    ) -> Self:
        """Build the function from its value on each zone."""
        function = cls.__new__(cls)
        function._store(positions, levels, bounds)
        return function

    def _store(
        self, positions: npt.ArrayLike, levels: npt.ArrayLike, bounds: tuple[float, float]
    ) -> None:
        where, values = finite_array("positions", positions), finite_array("levels", levels)
        ends = interval("bounds", bounds)
        if where.ndim != 1 or values.shape != (where.size + 1,):
            raise ValueError("levels must have one entry more than positions")
        if where.size and not (
            ends[0] < where[0] and where[-1] < ends[1] and (where[:-1] < where[1:]).all()
        ):
            raise ValueError(f"positions must increase strictly and lie inside {ends}")
        where.flags.writeable = values.flags.writeable = False
        for name, value in (("positions", where), ("levels", values), ("bounds", ends)):
            object.__setattr__(self, name, value)

    @property
    def offset(self) -> float:
        """The value left of the first jump."""
        return float(self.levels[0])

    @property
    def heights(self) -> Array:
        """The signed size of each jump."""
        return self.levels[1:] - self.levels[:-1]

    @property
    def edges(self) -> Array:
        """The ends of the zones: the positions between the two bounds."""
        return np.concatenate(([self.bounds[0]], self.positions, [self.bounds[1]]))

    @property
    def variation(self) -> float:
        """The total variation, Σ|heights|."""
        return float(np.abs(self.heights).sum())

    def __call__(self, x: npt.ArrayLike) -> Array:
        """Evaluate elementwise. At a jump this is the value on its left."""
        return self.levels[np.searchsorted(self.positions, np.asarray(x, dtype=float))]

    def integral(self, a: float | None = None, b: float | None = None) -> float:
        """Integrate over the part of (a, b) within the bounds; by default over all of it."""
        if a is not None and b is not None and a > b:
            return -self.integral(b, a)
        edges = np.clip(self.edges, -np.inf if a is None else a, np.inf if b is None else b)
        return float(self.levels @ np.diff(edges))

    def distance(self, other: "StepFunction", p: float = 1) -> float:
        """Return the exact Lᵖ distance to a step function on the same interval."""
        if not np.allclose(self.bounds, other.bounds, rtol=0, atol=1e-12 * np.ptp(self.bounds)):
            raise ValueError(f"other lives on {other.bounds}, not on {self.bounds}")
        edges = np.union1d(self.edges, other.positions)
        difference = np.abs(self(edges[1:]) - other(edges[1:]))
        if p == np.inf:
            return float(difference.max())
        return float(difference ** positive("p", p) @ np.diff(edges)) ** (1 / p)

    def pruned(self) -> Self:
        """Return the same function without its jumps of height zero."""
        keep = self.heights != 0
        levels = self.levels[np.append(True, keep)]
        return self.from_levels(self.positions[keep], levels, self.bounds)

    def refined(self, positions: Array) -> Self:
        """Return the same function with jumps of height zero added at `positions`."""
        inside = positions[(self.bounds[0] < positions) & (positions < self.bounds[1])]
        merged = np.union1d(self.positions, inside)
        return self.from_levels(merged, self(np.append(merged, self.bounds[1])), self.bounds)

    def with_levels(self, levels: Array) -> Self:
        """Return the function with these levels on the same zones."""
        return self.from_levels(self.positions, levels, self.bounds)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a StepFunction is immutable")

    def __reduce__(self) -> tuple[object, ...]:
        return self.from_levels, (self.positions, self.levels, self.bounds)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, StepFunction)
            and self.bounds == other.bounds
            and np.array_equal(self.positions, other.positions)
            and np.array_equal(self.levels, other.levels)
        )

    def __hash__(self) -> int:
        return hash((self.bounds, *self.positions, *self.levels))

    def __repr__(self) -> str:
        with np.printoptions(threshold=12):
            return (
                f"StepFunction(positions={self.positions}, levels={self.levels}, "
                f"bounds={self.bounds})"
            )
