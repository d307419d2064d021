"""Errors of a solution against an exact one, or against one on a finer, non-nested mesh."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dolfinbv._checks import Array
from dolfinbv.case import ExactSolution
from dolfinbv.control import PiecewisePolynomial, StepFunction
from dolfinbv.control.polynomial import horner
from dolfinbv.fem.coefficients import Coefficient
from dolfinbv.fem.fields import CellField, as_cell_field, as_polynomial
from dolfinbv.fem.points import sample
from dolfinbv.fem.spaces import Space
from dolfinbv.solution import Solution

NORMS = ("control_l1", "control_l2", "state_l2", "adjoint_max")
JUMP_ERRORS = ("position_max", "height_max", "offset")

_CHUNK = 2**15
_PARTS = 2**14  # An interval is cut into at least this many parts, to find a maximum.

type Field = PiecewisePolynomial | CellField | Callable[[Array], Any]
type Samples = Iterator[tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class Approximation:
    """What the errors need of a solution. It does not keep the factorisation alive."""

    control: StepFunction
    space: Space
    state: Array
    adjoint: Array

    @classmethod
    def of(cls, solution: Solution) -> Self:
        """Take the parts of a solution."""
        return cls(
            solution.control,
            solution.problem.space,
            solution.state.x.array.copy(),
            solution.adjoint.x.array.copy(),
        )


@dataclass(frozen=True, eq=False)
class Truth:
    """What errors are measured against. A reference is plain arrays, and can be broadcast."""

    control: StepFunction
    state: Field | None
    adjoint: Field | None

    @classmethod
    def of(cls, source: ExactSolution | Approximation) -> Self:
        """Take an exact solution, or detach a reference from its mesh."""
        if isinstance(source, ExactSolution):
            return cls(source.control, source.state, source.adjoint)
        space, functions = source.space, (source.state, source.adjoint)
        if space.cells.dimension == 1:
            return cls(source.control, *(as_polynomial(space, f) for f in functions))
        return cls(
            source.control, *(as_cell_field(space, f, 2 * space.element.degree) for f in functions)
        )


def _on_interval(ours: PiecewisePolynomial, truth: Field, kinks: Array) -> Samples:
    """Yield weights and differences on the parts between the breaks of both functions."""
    order = len(ours.coefficients)
    if isinstance(truth, PiecewisePolynomial):
        cuts, count = truth.breaks, order  # The Gauss rule is then exact.
    else:
        cuts, count = kinks, order + 1
    if len(cuts) + len(ours.breaks) < _PARTS:
        cuts = np.append(cuts, np.linspace(ours.breaks[0], ours.breaks[-1], _PARTS))
    breaks = np.sort(np.append(ours.breaks, cuts), kind="stable")
    xi, weights = np.polynomial.legendre.leggauss(count)
    xi, weights = np.append((xi + 1) / 2, 0.0)[:, None], np.append(weights / 2, 0.0)[:, None]
    for start in range(0, len(breaks) - 1, _CHUNK):
        ends = breaks[start : start + _CHUNK + 1]
        starts, widths = ends[:-1], np.diff(ends)
        difference = horner(ours.restated(starts), xi * widths)
        if isinstance(truth, PiecewisePolynomial):
            difference -= horner(truth.restated(starts), xi * widths)
        else:
            difference -= Coefficient("exact", truth).at((starts + xi * widths)[None])
        yield weights * widths, difference


def _on_cells(space: Space, function: Any, truth: Field) -> Samples:
    """Yield weights and differences at the quadrature points of the finer mesh."""
    finer = truth
    if not isinstance(finer, CellField):
        finer = as_cell_field(space, function, 2 * space.element.degree + 4)
    for start in range(0, len(finer.jacobians), _CHUNK):
        x, weights, values = finer.samples(slice(start, start + _CHUNK))
        if finer is truth:
            yield weights, sample(space, x.T, function)[0] - values
        else:
            yield weights, values - Coefficient("exact", truth).at(x)


def _norms(
    ours: Approximation, function: Any, truth: Field | None, kinks: Array
) -> tuple[float, float]:
    """Return the L² and the L∞ norm of the difference."""
    if truth is None:
        return np.nan, np.nan
    if ours.space.cells.dimension == 1:
        samples = _on_interval(as_polynomial(ours.space, function), truth, kinks)
    else:
        samples = _on_cells(ours.space, function, truth)
    parts = np.array([(np.vdot(w, d**2), np.abs(d).max()) for w, d in samples])
    return float(np.sqrt(parts[:, 0].sum())), float(parts[:, 1].max())


def measure_errors(ours: Approximation, truth: Truth, free_jumps: bool) -> dict[str, float]:
    """Return `NORMS` and `JUMP_ERRORS`. The latter are NaN unless the jumps pair up."""
    control, wanted = ours.control, truth.control
    values = [
        control.distance(wanted, 1),
        control.distance(wanted, 2),
        _norms(ours, ours.state, truth.state, wanted.positions)[0],
        _norms(ours, ours.adjoint, truth.adjoint, wanted.positions)[1],
    ]
    if free_jumps and len(control.positions) == len(wanted.positions):
        values.append(float(np.abs(control.positions - wanted.positions).max(initial=0.0)))
        values.append(float(np.abs(control.heights - wanted.heights).max(initial=0.0)))
        values.append(abs(control.offset - wanted.offset))
    else:
        values += [np.nan] * len(JUMP_ERRORS)
    return dict(zip(NORMS + JUMP_ERRORS, values, strict=True))
