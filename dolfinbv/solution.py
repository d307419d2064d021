"""What a solve returns."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import numpy.typing as npt

from dolfinbv._checks import Array
from dolfinbv.control import StepFunction
from dolfinbv.optimiser.iterate import Status, Step
from dolfinbv.optimiser.model import Reduced

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dolfinbv.problems.elliptic import EllipticProblem

type PathLike = str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class Solution:
    """A control, its state and adjoint, and the certificate of its optimality.

    Attributes:
        control: The step function q.
        objective: The misfit plus α times the control's variation.
        misfit: Half the squared distance between the state and the target or data.
        gap: The duality gap: no admissible control has an objective below `objective - gap`.
        violation: The largest violation of an optimality condition, relative to α.
        status: "optimal" if the violation is at most 1e-9; "round-off" if floating point stops it
            short of that; "near-optimal" if the gap alone certifies the control, to 1e-6 of the
            objective; "not converged" only in a `ConvergenceError`.
        alpha: The weight of the penalty.
        scheme: "variational" or "piecewise_constant".
        method: "pdap" or "roots".
        state: The state u, a `dolfinx.fem.Function`.
        adjoint: The adjoint z, likewise.
        history: One `Step` for each iterate.
        problem: The problem that was solved.
    """

    control: StepFunction
    objective: float
    misfit: float
    gap: float
    violation: float
    status: Status
    alpha: float
    scheme: str
    method: str
    state: Any = field(repr=False)
    adjoint: Any = field(repr=False)
    history: tuple[Step, ...] = field(repr=False)
    problem: "EllipticProblem" = field(repr=False)
    _reduced: Reduced = field(repr=False)

    def phi(self, x: npt.ArrayLike) -> Array:
        """Evaluate Φ, the integral of the reduced adjoint, at points of the control interval."""
        points = np.clip(np.asarray(x, dtype=float), *self.control.bounds)
        return self._reduced.jet(points.ravel())[0].reshape(points.shape)

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the control, the state with its target, the adjoint, and Φ between ±α.

        With a `path` the figure is saved there; without, `matplotlib.pyplot.show()` shows it.
        """
        from dolfinbv.plots.solution import plot_solution

        return plot_solution(self, path)

    def save(self, folder: PathLike) -> Path:
        """Write `result.json`, CSV tables and, in 2D and 3D, fields for ParaView.

        Files that dolfinbv did not write are never replaced. Returns the folder.
        """
        from dolfinbv.files.results import save_solution

        return save_solution(self, folder)

    def __str__(self) -> str:
        from dolfinbv.files.reports import describe_solution

        return describe_solution(self)


@dataclass(frozen=True, eq=False)
class SolutionPath(Sequence[Solution]):
    """The solutions for several α, in the order in which those were given."""

    solutions: tuple[Solution, ...]

    @property
    def alphas(self) -> Array:
        """The α of each solution."""
        return np.array([solution.alpha for solution in self.solutions])

    def __len__(self) -> int:
        return len(self.solutions)

    @overload
    def __getitem__(self, index: int) -> Solution: ...
    @overload
    def __getitem__(self, index: slice) -> "SolutionPath": ...
    def __getitem__(self, index: int | slice) -> "Solution | SolutionPath":
        if isinstance(index, slice):
            return SolutionPath(self.solutions[index])
        return self.solutions[index]

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the misfit against the variation, and the jump positions against α."""
        from dolfinbv.plots.path import plot_path

        return plot_path(self, path)


class ConvergenceError(RuntimeError):
    """No control could be certified.

    Attributes:
        solution: The best iterate, with the gap that it reached.
    """

    def __init__(self, message: str, solution: Solution | None = None) -> None:
        super().__init__(message)
        self.solution = solution

    def __reduce__(self) -> tuple[Any, ...]:
        # DOLFINx objects cannot be pickled, so between processes only the message travels.
        return ConvergenceError, self.args
