"""Where a solution's error comes from, and how often to halve each cell or step to remove it."""

from dataclasses import dataclass

import numpy as np

from dolfinbv._checks import Array, Indices, Mask
from dolfinbv.resolution.distances import Pair, Squares

AIM = 0.5
"""The share of the accuracy that a round aims at, since one more round costs more than a margin."""
_CROWDED = 1 / 8
_BISECTIONS = 40


@dataclass(frozen=True, eq=False)
class Indicator:
    """Each cell's or step's share of an error, on all ranks.

    Attributes:
        shares: In any unit.
        order: The power of the size with which a share falls.
        dimension: That with which the number of parts rises.
    """

    shares: Array
    order: int
    dimension: int

    def crowded(self) -> Mask:
        """Return those that hold much of the error. It is singular there, and falls slowly."""
        return self.shares > max(_CROWDED * self.shares.sum(), self.shares.mean() / _CROWDED / 2)

    def halvings(self, goal: float, most: int) -> Indices:
        """Return how often to halve each, to leave the share `goal` of the error with fewest parts.

        All parts then have about the same error. The goal is cut to what `most` halvings give.
        """
        counts = np.zeros(len(self.shares), dtype=int)
        if goal >= 1 or not self.shares.any():
            return counts
        shares = self.shares / self.shares.sum()
        goal = max(goal, 1.5 * 2.0 ** (-self.order * most))
        logs = np.log2(shares.clip(1e-300)) / (self.order + self.dimension)
        low, high = logs.min() - most, logs.max()
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            trial = np.ceil(logs - middle).clip(0, most)
            is_enough = shares @ 2 ** (-self.order * trial) <= goal
            low, high = (middle, high) if is_enough else (low, middle)
        return np.ceil(logs - low).clip(0, most).astype(int)


def goal_for(error: float, allowed: float) -> float:
    """Return the share of an error to leave; 1 if it is small enough as it is."""
    return AIM * allowed / error if error > AIM * allowed else 1.0


def parts(counts: Indices, dimension: int) -> float:
    """Return the number of cells or steps after so many halvings of each."""
    return float((2.0 ** (dimension * counts)).sum())


def _unit(squares: Array) -> Array:
    return np.sqrt(squares / (squares.sum() or 1.0))


def in_space(pair: Pair, states: Squares) -> Indicator:
    """Locate the error on the coarse cells, for a pair with the same times. Collective.

    The errors of control and objective are products of two errors in energy: the state's or the
    adjoint's, and that of a response to a change of the control, which is taken to be either like
    the state or smooth. Unlike an error in L², that in energy stays near its cause.
    """
    nesting = pair.nesting
    cells = nesting.fine
    sizes = cells.jacobians ** (1 / cells.dimension)
    degree = pair.coarse.degree
    state, adjoint = (
        _unit(nesting.summed(own.difference[1:].sum(axis=0) / sizes**2))
        for own in (states, pair.adjoints())
    )
    volumes = nesting.summed(cells.jacobians)
    smooth = _unit((volumes / volumes.max()) ** (1 + 2 * degree / cells.dimension))
    return Indicator((state + smooth / 4) * (state + adjoint), 2 * degree, cells.dimension)


def in_time(pair: Pair) -> tuple[Indicator, Indicator]:
    """Locate the errors on the coarse steps: the state's, squared, and the others. Collective."""
    times = pair.coarse.times
    assert times is not None
    lengths = np.diff(times)
    measures = pair.fine.gauge.roughness(times)
    shares = (lengths * own for own in (*measures, (lengths / lengths.max()) ** 2))
    others = np.sum([own / (own.sum() or 1.0) for own in shares], axis=0)
    # The order is 4 where the state is smooth, but only 2.5 just after a flux has jumped.
    return Indicator(lengths * measures[0] ** 2, 3, 1), Indicator(others, 2, 1)
