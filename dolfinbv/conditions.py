"""Boundary conditions and point data, as users state them. Plain values, with no DOLFINx."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from dolfinbv._checks import Array, finite_array


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """u = value on a part of the boundary.

    `on` is a side of the bounding box ("left" and "right" in x, "bottom" and "top" in y, "front"
    and "back" in z), a callable that marks points, an array of facets, or None for all that no
    other condition takes.
    """

    value: Any = 0.0
    _: KW_ONLY
    on: Any = None


@dataclass(frozen=True, eq=False)
class Neumann:
    """a ∂u/∂n = value, with n the outward normal. For `on`, see `Dirichlet`."""

    value: Any = 0.0
    _: KW_ONLY
    on: Any = None


@dataclass(frozen=True, eq=False)
class Robin:
    """a ∂u/∂n + coefficient · u = value, with n the outward normal. For `on`, see `Dirichlet`."""

    coefficient: Any
    value: Any = 0.0
    _: KW_ONLY
    on: Any = None


@dataclass(frozen=True, eq=False)
class Flux:
    """−a u′ = flux at the "left" or "right" end of an interval: positive towards larger x."""

    flux: float = 0.0
    _: KW_ONLY
    on: Any = None


@dataclass(frozen=True, eq=False)
class ValueAndFlux:
    """Both u = value and `Flux` at one end of an interval. The other end then has no condition."""

    value: float = 0.0
    flux: float = 0.0
    _: KW_ONLY
    on: Any = None


@dataclass(frozen=True, eq=False)
class Unknown:
    """The value of u at one end of an interval is fitted to the data, without penalty."""

    _: KW_ONLY
    on: Any = None


type Condition = Dirichlet | Neumann | Robin | Flux | ValueAndFlux | Unknown


class Observations:
    """Measured values of the state at points. The misfit is ½ Σ ((u(point) − value) / sigma)².

    Args:
        points: Shape (n,) on an interval, else (n, dimension). In any order; repeats are fine.
        values: Shape (n,).
        sigma: The standard deviation of each value, or one for all.
    """

    def __init__(
        self, points: npt.ArrayLike, values: npt.ArrayLike, sigma: npt.ArrayLike | None = None
    ) -> None:
        self.values: Array = finite_array("values", values)
        where = finite_array("points", points)
        self.points: Array = where[:, None] if where.ndim == 1 else where
        if self.values.ndim != 1 or not self.values.size:
            raise ValueError("values must be a flat array with at least one entry")
        if self.points.ndim != 2 or len(self.points) != len(self.values):
            raise ValueError(
                f"points must have one row for each of the {len(self.values)} values, "
                f"not shape {where.shape}"
            )
        spread = finite_array("sigma", 1.0 if sigma is None else sigma)
        if spread.shape not in ((), self.values.shape):
            raise ValueError("sigma must be one number, or one for each of the values")
        if (spread <= 0).any():
            raise ValueError(f"sigma must be positive, not {spread.min():g}")
        self.has_sigma = sigma is not None
        self.sigma: Array = np.broadcast_to(spread, self.values.shape)
