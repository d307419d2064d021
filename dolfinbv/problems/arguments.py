"""Checking and translating the arguments that describe control and data."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from dolfinbv._checks import SAFE, integer, interval, real
from dolfinbv._threads import one_blas_thread
from dolfinbv.conditions import Condition, Observations
from dolfinbv.fem.data.coefficients import Coefficient, coefficient
from dolfinbv.fem.data.projection import legendre, legendre_function, quadrature
from dolfinbv.fem.loads.weights import cut_weight
from dolfinbv.fem.mesh.cells import Cells
from dolfinbv.fem.mpi.parallel import extent, largest, together
from dolfinbv.fem.spaces.nodal import cell_values
from dolfinbv.fem.spaces.space import Space


@contextlib.contextmanager
def computing() -> Iterator[None]:
    """Compute on one thread. Overflow is refused by what it leaves, on all ranks alike."""
    with one_blas_thread(), np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        yield


def lagrange_space(a: Any, L: Any) -> Any:
    """Return the one scalar Lagrange space of a user's forms."""
    if not isinstance(a, ufl.Form) or len(a.arguments()) != 2:
        raise TypeError("a must be a bilinear UFL form (not yet compiled with fem.form)")
    if L is not None and (not isinstance(L, ufl.Form) or len(L.arguments()) != 1):
        raise TypeError("L must be a linear UFL form (not yet compiled with fem.form), or None")
    spaces = [arg.ufl_function_space() for arg in (*a.arguments(), *(L.arguments() if L else ()))]
    if any(space != spaces[0] for space in spaces):
        raise ValueError("the trial and test functions of a and L must share one function space")
    element = spaces[0].ufl_element()
    if element.reference_value_shape or element.discontinuous or not _is_lagrange(element):
        raise ValueError("a must be a form on a scalar, continuous Lagrange space")
    integer("the degree of a's space", element.degree, 1, 3)
    return spaces[0]


def _is_lagrange(element: Any) -> bool:
    return element.element_family == basix.ElementFamily.P


def weight_function(value: Any, space: Space) -> Any:
    """Return the weight as a float, a piecewise polynomial `fem.Function` or a `CutWeight`."""
    cells = space.cells
    weight = coefficient("control_weight", value, cells.mesh)
    if weight.is_number:
        result = weight.value
        values = np.array(result)
    elif isinstance(value, fem.Function) and _is_lagrange(value.ufl_element()):
        result = value
        values = value.x.array
    else:
        degree = max([space.element.degree, *weight.function_degrees])
        nodes = space.element.points
        if degree > space.element.degree:
            nodes = basix.create_lattice(cells.shape, degree, basix.LatticeType.equispaced, True)
        values = cell_values(weight, cells, nodes)
        moments = np.linalg.inv(legendre(cells.shape, degree, nodes).T) @ values
        result = legendre_function(cells, degree, moments)
        pointwise = cells.dimension == 1 and weight.on_interval(cells)
        if pointwise and degree == space.element.degree:
            cut = cut_weight(space, pointwise, values)
            result, values = (cut, cut.values) if cut else (result, values)
    if not 0 < largest(space.comm, values) < np.inf:
        raise ValueError(
            "control_weight must be finite, and not zero everywhere; a part that is thinner than "
            "the cells can be missed, so let the mesh follow it"
        )
    return result


def part_of(name: str, ends: Any, whole: tuple[float, float]) -> tuple[float, float]:
    """Return an interval that lies within another, but for round-off."""
    a, b = interval(name, ends)
    slack = 1e-12 * (whole[1] - whole[0])
    if a < whole[0] - slack or b > whole[1] + slack or a >= whole[1] or b <= whole[0]:
        raise ValueError(f"{name} {(a, b)} must lie within the mesh, which spans {whole}")
    return max(a, whole[0]), min(b, whole[1])


def control_limits(bounds: Any, name: str = "control_bounds") -> tuple[float, float]:
    """Return the bounds on the control, with infinity for none."""
    if not isinstance(bounds, Sequence | np.ndarray) or len(bounds) != 2:
        raise TypeError(f"{name} must be a pair (lower, upper), with None for no bound")
    lower, upper = (
        far if bound is None or bound == far else real(name, bound)
        for bound, far in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    if not lower < upper:
        raise ValueError(f"{name} must have lower < upper, not {lower:g} and {upper:g}")
    if lower > SAFE or upper < -SAFE:
        raise ValueError(f"{name} force a control that is too large; rescale it")
    return lower, upper


def tracked_region(
    tracking: Any, mesh: Any, axis: int, name: str = "tracking"
) -> Coefficient | None:
    """Return the indicator of the tracked region, or of another with this name."""
    if tracking is None:
        return None
    if isinstance(tracking, tuple | list):
        a, b = interval("tracking", tracking)

        def inside(x: Any) -> Any:
            return (a < x[axis]) & (x[axis] < b)

        return Coefficient("tracking", inside, edges=(a, b), axis=axis, is_cellwise_smooth=True)
    return coefficient(name, 1.0, mesh).within(coefficient(name, tracking, mesh))


def mask_notes(name: str, value: Any, cells: Cells) -> list[str]:
    """Refuse a region that looks like a weight, and say so if its values are ignored. Collective.

    One value besides zero marks a region. So do whole numbers, such as tags or a sum of indicators.
    """
    if value is None or isinstance(value, tuple | list):
        return []
    mask = coefficient(name, value, cells.mesh)
    if isinstance(value, fem.Function):
        values = value.x.array
    else:
        # An indicator that was interpolated into a continuous space is a ramp between the vertices.
        is_nodal = any(mask.function_degrees)
        points = basix.cell.geometry(cells.shape) if is_nodal else quadrature(cells.shape, 2)[0]
        sample = mask.sampler(cells, points)
        with together(cells.comm):
            values = sample(slice(None)) if len(cells) else np.empty(0)
    slack = 1e-9 * largest(cells.comm, values)
    values = values[np.abs(values) > slack]
    low, high = extent(cells.comm, values)
    if low > high or max(abs(low - 1), abs(high - 1)) <= slack:
        return []
    if high - low > slack and largest(cells.comm, values - values.round()) > min(slack, 1e-6):
        raise ValueError(
            f"{name} marks a region and is no weight, but has values from {low:.3g} to {high:.3g}; "
            "give a condition, such as x[0] > 0.5, or the values 0 and 1"
        )
    return [f"{name} marks the region where it is not zero; its values there are no weights"]


def observations_of(target: Any, tracking: Any) -> Observations | None:
    """Return the target if it is measured."""
    if not isinstance(target, Observations):
        return None
    if tracking is not None:
        raise ValueError("tracking applies to a target function, not to Observations")
    return target


def ksp_options(options: Any) -> Mapping[str, Any]:
    """Return the options for the KSP."""
    if not isinstance(options, Mapping | None):
        raise TypeError("petsc_options must be a dictionary")
    return dict(options or {})


def condition_list(boundary: Any) -> list[Any]:
    """Return one condition or several as a list."""
    conditions = list(boundary) if isinstance(boundary, Sequence) else [boundary]
    for condition in conditions:
        if not isinstance(condition, Condition.__value__):
            raise TypeError(
                f"boundary must hold conditions such as Dirichlet, not {condition!r:.60}"
            )
    return conditions


def check_cellwise(scheme: str | None, method: str) -> str:
    """Return the scheme of a control that can only jump between cells."""
    if scheme == "variational":
        raise ValueError(
            'scheme "variational" does not apply to control_axis="all" on this mesh: free outlines '
            "need two dimensions, and in others regions follow the cells"
        )
    if method == "roots":
        raise ValueError('method "roots" does not apply to control_axis="all"')
    return "piecewise_constant"
