"""Users' coefficients (numbers, callables, UFL expressions, functions), checked and sampled."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import ufl
from dolfinx import fem

from dolfinbv._checks import EPS, Array, Indices, real
from dolfinbv.fem.data.symbolic import as_callable
from dolfinbv.fem.jit import compile_expression
from dolfinbv.fem.mesh.cells import Cells

type CoefficientLike = float | Callable[[Array], Any] | ufl.core.expr.Expr | Piecewise
type Sign = Literal["any", "positive", "non-negative"]
type Sampler = Callable[[slice | Indices], Array]

_ROUND_OFF = 64 * EPS  # The share of its size by which a function that touches zero may cross it.
_TIME = ("t", "time")


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A coefficient that is `parts[choice[c]]` on the owned cell c of the mesh with this domain.

    One that `has_any_sign` is the projection of a coefficient whose sign was checked.
    """

    domain: Any
    choice: Indices
    parts: "tuple[Coefficient, ...]"
    has_any_sign: bool = False


@dataclass(frozen=True, eq=False)
class Coefficient:
    """A scalar function of position, with the name and the rule that its errors cite.

    Attributes:
        name: The argument that the user gave it as.
        value: A float, a callable, a UFL expression or a `Piecewise`.
        sign: What its values must satisfy besides being finite.
        mask: A second coefficient; where that is zero, this one is zero too, unchecked.
        edges: The ends of a slab outside which it is zero, if there is one.
        axis: The coordinate that `edges` are values of.
        is_cellwise_smooth: Whether it is known to have no features inside cells.
    """

    name: str
    value: Any
    sign: Sign = "any"
    mask: "Coefficient | None" = None
    edges: tuple[float, ...] = ()
    axis: int = 0
    is_cellwise_smooth: bool = False

    def within(self, region: "Coefficient | None") -> "Coefficient":
        """Return the coefficient that is zero wherever `region` is."""
        if region is None:
            return self
        smooth = self.is_cellwise_smooth and region.is_cellwise_smooth
        return replace(
            self, mask=region, edges=region.edges, axis=region.axis, is_cellwise_smooth=smooth
        )

    def on_interval(self, cells: Cells) -> "Coefficient | None":
        """Return it as a pointwise coefficient on this rank's cells of a line, if it can be."""
        mask = self.mask and self.mask.on_interval(cells)
        value = self.value
        if isinstance(value, Piecewise):
            value = _joined(value, cells)
        elif isinstance(value, ufl.core.expr.Expr):
            value = as_callable(value)
        if value is None or (self.mask and not mask):
            return None
        return replace(self, value=value, mask=mask)

    @property
    def is_number(self) -> bool:
        """Whether it is the same everywhere."""
        return isinstance(self.value, float) and self.mask is None

    @property
    def is_zero(self) -> bool:
        """Whether it is the number zero."""
        return self.is_number and self.value == 0

    @property
    def is_pointwise(self) -> bool:
        """Whether `at` can evaluate it anywhere, without being told the cell."""
        tied = isinstance(self.value, ufl.core.expr.Expr | Piecewise)
        return not tied and (self.mask is None or self.mask.is_pointwise)

    @property
    def function_degrees(self) -> list[int]:
        """The degrees of the finite element functions that it is made of."""
        if isinstance(self.value, Piecewise):
            return [degree for part in self.value.parts for degree in part.function_degrees]
        if not isinstance(self.value, ufl.core.expr.Expr):
            return []
        functions = ufl.algorithms.extract_coefficients(self.value)
        return [function.ufl_element().embedded_superdegree for function in functions]

    def unchecked(self, x: Array) -> Array:
        """Call the user's function on points of shape (dimension, n), whatever values it gives."""
        if isinstance(self.value, float) or not x.shape[1]:
            return np.full(x.shape[1], self.value if x.shape[1] else 0.0)
        with np.errstate(all="ignore"):
            try:
                try:
                    # One row serves both x[0] and plain x, at a third of the cost.
                    result = self.value(x if len(x) == 1 else _padded(x))
                except (IndexError, ValueError):
                    if len(x) > 1:
                        raise
                    result = self.value(_padded(x))
            except (TypeError, ValueError, IndexError) as error:
                kind = TypeError if isinstance(error, TypeError) else ValueError
                raise kind(f"{self.name} failed on an array of points: {error}") from error
        if np.ma.is_masked(result):  # What lies under a mask is no value.
            result = result.astype(float).filled(np.nan)
        values = np.asarray(result)
        if values.dtype.kind not in "fiub":
            raise TypeError(f"{self.name} must return real numbers, not {values.dtype} values")
        if values.ndim == 2 and (len(values) == 1 or (len(x) == 1 and len(values) == 3)):
            values = values[0]
        if values.shape not in ((), (1,), x.shape[1:]):
            raise ValueError(
                f"{self.name} must return one value per point: got shape {values.shape} for "
                f"{x.shape[1]} points"
            )
        values = values.astype(float, copy=False)
        return values if values.shape == x.shape[1:] else np.broadcast_to(values, x.shape[1:])

    def checked(self, values: Array, where: Callable[[], Array]) -> Array:
        """Return its values, or refuse them and say `where` they were taken."""
        low, high = values.min(initial=1.0), values.max(initial=1.0)
        least = {"any": -np.finfo(float).max, "non-negative": 0.0, "positive": 5e-324}[self.sign]
        if low >= least and high < np.inf:
            return values
        if self.sign == "non-negative" and 0 < -low <= _ROUND_OFF * values.max() < np.inf:
            return values.clip(0)
        bad = np.flatnonzero(~((values >= least) & (values < np.inf)))[0]
        value = values.flat[bad]
        x = where()
        place = ", ".join(f"{c:.6g}" for c in x.reshape(len(x), -1)[:, bad])
        rule = self.sign if np.isfinite(value) else "finite"
        shown = "NaN" if np.isnan(value) else f"{value:g}"
        raise ValueError(f"{self.name} must be {rule}, but is {shown} at x = {place}")

    def at(self, x: Array) -> Array:
        """Evaluate a pointwise coefficient at points of shape (dimension, ...)."""
        flat = x.reshape(len(x), -1)
        values = self.unchecked(flat)
        if self.mask is not None:
            values = np.where(self.mask.at(flat) != 0, values, 0.0)
        return self.checked(values, lambda: flat).reshape(x.shape[1:])

    def unchecked_sampler(self, cells: Cells, reference: Array) -> Sampler:
        """Return `sampler` without the mask, whatever values it gives. Collective."""
        value = self.value
        if isinstance(value, ufl.core.expr.Expr):
            mesh = cells.mesh
            numbers = np.arange(len(cells), dtype=np.int32)
            compiled = compile_expression(value, reference, mesh)
            return lambda chosen: compiled.eval(mesh, numbers[chosen]).T
        if isinstance(value, Piecewise):
            samplers = [part.unchecked_sampler(cells, reference) for part in value.parts]

            def by_part(chosen: slice | Indices) -> Array:
                numbers = np.arange(len(cells))[chosen]
                choice = value.choice[chosen]
                values = np.empty((len(reference), len(numbers)))
                for k in np.unique(choice):
                    values[:, choice == k] = samplers[k](numbers[choice == k])
                return values

            return by_part

        def pointwise(chosen: slice | Indices) -> Array:
            x = cells.points(reference, chosen)
            return self.unchecked(x.reshape(len(x), -1)).reshape(x.shape[1:])

        return pointwise

    def sampler(self, cells: Cells, reference: Array) -> Sampler:
        """Return a map from some of the cells to values of shape (points, cells). Collective."""
        if self.is_pointwise:
            return lambda chosen: self.at(cells.points(reference, chosen))
        mask = self.mask and self.mask.sampler(cells, reference)
        unchecked = self.unchecked_sampler(cells, reference)

        def sample(chosen: slice | Indices) -> Array:
            values = (
                np.where(mask(chosen) != 0, unchecked(chosen), 0) if mask else unchecked(chosen)
            )
            return self.checked(values, lambda: cells.points(reference, chosen))

        return sample


def _joined(value: Piecewise, cells: Cells) -> Callable[[Array], Array] | None:
    """Return a piecewise coefficient on a line as a callable, if all its parts can be."""
    parts = [own for part in value.parts if (own := part.on_interval(cells))]
    starts = cells.corners(0).min(axis=0)
    order = np.argsort(starts)

    def evaluate(x: Array) -> Array:
        choice = value.choice[order[np.searchsorted(starts[order[1:]], x[0], side="right")]]
        values = np.empty(len(choice))
        for k, part in enumerate(parts):
            values[choice == k] = part.unchecked(x[:, choice == k])
        return values

    return evaluate if len(parts) == len(value.parts) else None


def _padded(x: Array) -> Array:
    """Return points with the three rows that DOLFINx's callables expect."""
    return x if len(x) == 3 else np.concatenate([x, np.zeros((3 - len(x), x.shape[1]))])


def _positional(value: Any) -> list[inspect.Parameter]:
    """Return the positional parameters of a user's argument, if it is a callable that tells."""
    if not callable(value) or isinstance(value, ufl.core.expr.Expr | np.ufunc):
        return []
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return []
    return [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]


def takes_time(value: Any) -> bool:
    """Whether a user's argument is a callable (x, t), and not one of x alone."""
    return any(p.default is p.empty or p.name in _TIME for p in _positional(value)[1:2])


def expects_time_first(value: Any) -> bool:
    """Whether a callable's author seems to take its first argument, x, for the time."""
    return any(p.name in _TIME for p in _positional(value)[:1])


def coefficient(name: str, value: CoefficientLike, mesh: Any, sign: Sign = "any") -> Coefficient:
    """Classify a user's argument, refusing what is no scalar function on `mesh`."""
    if isinstance(value, Piecewise):
        if mesh is None or value.domain is not mesh.ufl_domain():
            raise ValueError(f"{name} lives on another mesh")
        return Coefficient(name, value, "any" if value.has_any_sign else sign)
    if isinstance(value, ufl.classes.Condition):
        value = ufl.conditional(value, 1.0, 0.0)
    if isinstance(value, ufl.core.expr.Expr):
        if value.ufl_shape or ufl.algorithms.extract_arguments(value):
            raise ValueError(f"{name} must be a scalar function of position")
        domains = ufl.domain.extract_domains(value)
        if any(domain is not mesh.ufl_domain() for domain in domains):
            raise ValueError(f"{name} lives on another mesh; interpolate it, or pass a callable")
        if not isinstance(value, fem.Constant) and domains:
            return Coefficient(
                name, value, sign, is_cellwise_smooth=isinstance(value, fem.Function)
            )
        value = float(value)
    if callable(value):
        return Coefficient(name, value, sign)
    try:
        number = real(name, value)
    except TypeError:
        raise TypeError(
            f"{name} must be a number, a callable, a UFL expression or a fem.Function, "
            f"not {type(value).__name__}"
        ) from None
    if (sign == "positive" and number <= 0) or (sign == "non-negative" and number < 0):
        raise ValueError(f"{name} must be {sign}, not {number:g}")
    return Coefficient(name, number, sign, is_cellwise_smooth=True)
