"""A problem's data in 2D and 3D where they jump within cells. All is collective."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from dolfinbv._checks import Array, Indices
from dolfinbv.conditions import Observations
from dolfinbv.fem.data.coefficients import Coefficient, coefficient, takes_time
from dolfinbv.fem.data.interfaces import averaged, densely_integrated, homogenised, jump_sizes
from dolfinbv.fem.mesh.cells import Cells

type Means = Literal["none", "but diffusion", "all"]
type Fields = dict[str, list[Coefficient]]

_MATERIAL = ("diffusion", "reaction", "capacity")
_AVERAGED = (*_MATERIAL, "source", "control_weight", "initial")
_KEPT = ("target", "tracking")
"""A mean of these would change the misfit, or be no mask."""
_MOMENTS = np.array([0.206, 0.539, 0.873])  # Shares of the span that no round number hits.


def _is_field(value: Any) -> bool:
    return not isinstance(value, str | list | tuple | np.ndarray | Observations | None)


def _at_moments(name: str, value: Any, cells: Cells, times: Array | None) -> list[Coefficient]:
    if times is not None and takes_time(value):
        moments = (times[0] + np.ptp(times) * _MOMENTS).tolist()
        return [Coefficient(name, lambda x, t=t: value(x, t)) for t in moments]
    return [coefficient(name, value, cells.mesh)] if _is_field(value) else []


def by_quadrature(arguments: dict[str, Any], cells: Cells, times: Array | None) -> Fields:
    """Return the data that `with_means` leaves as they are; those that change, at a few times."""
    names = [*_KEPT, *(name for name in _AVERAGED if takes_time(arguments.get(name)))]
    return {name: _at_moments(name, arguments.get(name), cells, times) for name in names}


def _fields(arguments: dict[str, Any], cells: Cells, times: Array | None) -> Iterator[Coefficient]:
    for name in (*_AVERAGED, *_KEPT):
        yield from _at_moments(name, arguments.get(name), cells, times)
    for control in arguments.get("controls", ()):
        if control.kind == "source":
            yield coefficient("weight", control.weight, cells.mesh)


def jumps_within(
    arguments: dict[str, Any], cells: Cells, times: Array | None, among: Indices
) -> Array:
    """Return for each cell the relative sizes of the data's jumps within it, added up."""
    fields = _fields(arguments, cells, times)
    each = (jump_sizes(own, cells, among, own.name == "diffusion") for own in fields)
    return sum(each, np.zeros(len(cells)))


def with_means(arguments: dict[str, Any], cells: Cells, means: Means) -> dict[str, Any]:
    """Return the arguments with coefficients' means on the cells that they jump in.

    A quadrature rule sees a jump only to the spacing of its points, and two rules may err alike.
    The harmonic mean of the diffusion is wrong for a flux along the jump, so it serves only for
    comparison.
    """
    if means == "none":
        return arguments

    def mean(name: str, value: Any) -> Any:
        if takes_time(value) or not _is_field(value):
            return value
        own = coefficient(name, value, cells.mesh, "non-negative" if name in _MATERIAL else "any")
        if name == "diffusion":
            return homogenised(own, cells, only_films=means != "all") or value
        if name == "reaction":
            return densely_integrated(own, cells, 2 * arguments["degree"]) or value
        return averaged(own, cells) or value

    changed = {name: mean(name, arguments[name]) for name in _AVERAGED if name in arguments}
    if "controls" in arguments:
        changed["controls"] = [
            replace(own, weight=mean("weight", own.weight)) if own.kind == "source" else own
            for own in arguments["controls"]
        ]
    return arguments | changed
