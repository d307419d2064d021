"""The protocol through which the optimiser sees a PDE."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from dolfinbv._checks import Array
from dolfinbv.control import StepFunction

type SparseMatrix = Any


class Reduced(Protocol):
    """The adjoint z reduced to the control interval. Its integral is Φ.

    `PiecewisePolynomial` is one; a distributed model spreads one over its ranks. The breaks
    are the nodes of the grid scheme.
    """

    def jet(self, x: Array) -> Array:
        """Return the rows Φ(x), z(x) and z′(x)."""

    def sign_changes(self) -> Array:
        """Return the points where z changes sign, which are the extrema of Φ."""

    def neighbours(self, x: Array) -> Array:
        """Return the nodes next to x, as two rows."""


@dataclass(frozen=True, eq=False)
class Response:
    """What the PDE makes of one control.

    Attributes:
        misfit: ½‖r‖², where r is the observed state minus the data.
        reduced: The derivative of the misfit with respect to the control.
        state: The model's own business, as is `adjoint`.
        adjoint: See `state`.
        error: An estimate of the error that unfinished linear solves leave in Φ.
        misfit_error: The same for the misfit.
        noise: The size of one unit of round-off in the state, carried over to Φ.
        misfit_noise: The same for the misfit.
    """

    misfit: float
    reduced: Reduced
    state: Any
    adjoint: Any
    error: float
    misfit_error: float
    noise: float
    misfit_noise: float


@dataclass(frozen=True, eq=False)
class SparseSystem:
    """A model's matrices, banded once rows and columns are sorted by position.

    A change δq moves the state by `operator @ δu = load(δq)`, and the adjoint by
    `operator.T @ δz = hessian @ δu`. The operator has more columns than rows if boundary values
    are unknown.

    Attributes:
        operator: Equations by unknowns.
        hessian: The second derivative of the misfit with respect to the unknowns.
        equations: The position of each equation.
        unknowns: The position of each unknown.
        nodes: The grid, with both ends of the control interval.
        loads: Maps the starts and ends of zones, each within one cell, to a sparse matrix whose
            columns are their unit loads, as in `Model.observe`.
    """

    operator: SparseMatrix
    hessian: SparseMatrix
    equations: Array
    unknowns: Array
    nodes: Array
    loads: Callable[[Array, Array], SparseMatrix]


class Model(Protocol):
    """An affine map from controls to observations, with a least-squares misfit."""

    @property
    def interval(self) -> tuple[float, float]:
        """Where the control lives."""

    @property
    def limits(self) -> tuple[float, float]:
        """The lower and upper bound on the control; either may be infinite."""

    @property
    def spacing(self) -> float:
        """The mean distance between nodes."""

    @property
    def size(self) -> int:
        """The number of floats in one observation, summed over all ranks."""

    @property
    def scale(self) -> float:
        """Half the squared norm of the data, against which a misfit counts as zero."""

    @property
    def stiffness(self) -> float:
        """The second derivative of the misfit with respect to the offset."""

    @property
    def has_sparse_system(self) -> bool:
        """Whether `sparse_system` may be called."""

    def respond(self, control: StepFunction, near: Response | None, accuracy: float) -> Response:
        """Apply a control.

        The solves start from `near`, and stop once Φ is within `accuracy` or at round-off.
        """

    def best_constant(self) -> float:
        """Return the constant control of least misfit, ignoring the limits, to a few digits."""

    def shifted(self, response: Response, offset: float) -> Reduced:
        """Return the reduced adjoint after adding `offset` to the control, however tiny it is."""

    def observe(self, starts: Array, ends: Array) -> Sequence[Any]:
        """Return the linear response to a unit load spread evenly over each (start, end).

        Equal ends give a point load. Only second derivatives are made of these, so a few
        correct digits are enough.
        """

    def inner(self, first: Sequence[Any], second: Sequence[Any]) -> Array:
        """Return the matrix of inner products between two lists of observations."""

    def sparse_system(self) -> SparseSystem:
        """Return the matrices for the many-jumps regime."""
