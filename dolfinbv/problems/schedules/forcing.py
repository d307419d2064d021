"""Sources and boundary data that may change in time, and where controls enter."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from dolfinbv._checks import Array, Indices, finite_array
from dolfinbv.conditions import (
    Condition,
    Control,
    Dirichlet,
    Flux,
    Neumann,
    Unknown,
    ValueAndFlux,
)
from dolfinbv.fem.data.coefficients import Coefficient, coefficient, takes_time
from dolfinbv.fem.data.projection import project
from dolfinbv.fem.forms.boundary import Boundary, boundary_parts, boundary_terms, select_facets
from dolfinbv.fem.jit import compile_form
from dolfinbv.fem.mpi.parallel import joined, together, total
from dolfinbv.fem.spaces.nodal import Trace
from dolfinbv.fem.spaces.rules import mesh_rule
from dolfinbv.fem.spaces.space import Space
from dolfinbv.problems.equation import right_hand_side
from dolfinbv.problems.restating import Findings
from dolfinbv.problems.schedules.courses import Course, scouted
from dolfinbv.problems.schedules.integration import InTime, Stages, TimeRule
from dolfinbv.problems.schedules.scans import Scan

type Parts = list[tuple[Any, Indices]]

_KEPT_FLOATS = 2**19  # In each of the up to four arrays of all steps' stages.
_FLOATS_AT_ONCE = 2**13  # Of the samples that are taken together, by the number of unknowns.
_MOST_AT_ONCE = 128
_SNAPSHOTS = 7  # The times at which data on an interval are searched for jumps in space.


def at_time(name: str, function: Callable[..., Any], t: float) -> Coefficient:
    """Return a callable (x, t) at one time."""
    return Coefficient(f"{name} at t = {t:g}", lambda x: function(x, t))


def snapshots(name: str, function: Callable[..., Any], times: Array) -> list[Coefficient]:
    """Return a callable (x, t) at a few times that no round number is likely to hit."""
    shares = (np.arange(_SNAPSHOTS) + 0.618) / _SNAPSHOTS
    return [at_time(name, function, t) for t in times[0] + shares * np.ptp(times)]


def _natural(condition: Condition) -> Condition:
    if isinstance(condition, Unknown | ValueAndFlux):
        raise ValueError(
            f"boundary: {type(condition).__name__} is for steady problems; in time, give the end a "
            'Control("dirichlet"), with constant=True if it does not change'
        )
    if not (isinstance(condition, Flux) and takes_time(condition.flux)):
        return condition
    if condition.on not in ("left", "right"):
        raise ValueError('boundary: Flux needs on="left" or on="right"')
    flux: Any = condition.flux

    def inflow(x: Array, t: float) -> Any:
        return flux(x, t) * (1 if condition.on == "left" else -1)

    vars(inflow)["breaks"] = getattr(flux, "breaks", ())
    vars(inflow)["takes_many_times"] = getattr(flux, "takes_many_times", False)
    return Neumann(inflow, on=condition.on)


def share_boundary(
    space: Space, conditions: Sequence[Condition], controls: dict[str, Control], notes: list[str]
) -> tuple[Parts, dict[str, Indices]]:
    """Return the conditions with their facets, and the facets of each boundary control.

    A control takes its part out of what the condition without `on` would have. Collective.
    """
    *parts, (default, rest) = boundary_parts(space, list(map(_natural, conditions)), notes)
    has_default = any(condition.on is None for condition in conditions)
    places = dict[str, Any]()
    for name, control in sorted(controls.items(), key=lambda item: item[1].on is None):
        if control.kind == "source":
            continue
        earlier = [places[other] for other in places if controls[other].on is None]
        if control.on is None:
            places[name] = facets = earlier[0] if earlier else rest
        else:
            places[name] = facets = select_facets(space.cells.mesh, control.on, notes)
        if not total(space.comm, len(facets)):
            raise ValueError(f"{name} acts on nothing: its `on` selects no facet of the boundary")
        if control.on is not None or not has_default:
            kind = Dirichlet if control.kind == "dirichlet" else Neumann
            parts.append((kind(on=control.on), np.intersect1d(facets, rest)))
            rest = np.setdiff1d(rest, facets)
        for condition, own in [*parts, (default, rest)]:
            clashes = isinstance(condition, Dirichlet) != (control.kind == "dirichlet")
            if total(space.comm, clashes * len(np.intersect1d(own, facets))):
                raise ValueError(
                    f"{name} acts on nothing where the boundary has a {type(condition).__name__} "
                    f"condition, which a {control.kind} control cannot add to"
                )
    return [*parts, (default, rest)], places


def _own_values(space: Space, parts: Parts, facets: Indices, value: Any) -> Array:
    """Return Dirichlet values on some facets. Where parts meet, the earlier has the final word."""
    earlier: Parts = []
    for condition, own in parts:
        if total(space.comm, len(np.intersect1d(own, facets))):
            break
        earlier += [(Dirichlet(), own)] * isinstance(condition, Dirichlet)
    return boundary_terms(space, [*earlier, (Dirichlet(value), facets)]).constraints.values


def control_vector(space: Space, control: Control, parts: Parts, facets: Indices | None) -> Array:
    """Return a unit control's load or, for a Dirichlet control, its boundary values. Collective."""
    if takes_time(control.weight):
        raise TypeError("a control's weight is a function of x alone")
    if facets is None:
        weight = coefficient("a control's weight", control.weight, space.cells.mesh)
        return space.load(project(weight, space.cells, space.element.degree))
    if control.kind == "dirichlet":
        return _own_values(space, parts, facets, control.weight)
    (form,) = boundary_terms(space, [(Neumann(control.weight), facets)]).linear
    return space.assemble(compile_form(form, space.cells.mesh))


def without_changes(parts: Parts) -> Parts:
    """Return the conditions with zero for every value that changes in time."""
    changing = [takes_time(getattr(condition, "value", None)) for condition, _ in parts]
    return [
        (replace(c, value=0.0) if changes else c, own)
        for (c, own), changes in zip(parts, changing, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class Changing:
    """A part of the forcing that changes in time.

    Attributes:
        function: Gives its owned values. Collective.
        scan: Its course.
        stages: How the steps of one grid take it.
    """

    function: InTime
    scan: Scan
    stages: Stages


@dataclass(frozen=True, eq=False)
class Forcing:
    """What drives the state besides the controls: a constant part, and parts that change.

    All methods are collective.

    Attributes:
        load: The right-hand side.
        values: The Dirichlet values.
        loads: What adds to the first.
        changes: What adds to the second.
        unknowns: Their number on all ranks.
    """

    load: Array
    values: Array
    loads: list[Changing]
    changes: list[Changing]
    unknowns: int
    _kept: dict[int, Any] = field(default_factory=dict, init=False)

    def on(self, times: Array) -> "Forcing":
        """Return it for another grid of the same span."""
        loads = [
            replace(own, stages=TimeRule.of(own.scan, times).for_loads()) for own in self.loads
        ]
        changes = [
            replace(own, stages=TimeRule.of(own.scan, times).for_values()) for own in self.changes
        ]
        return replace(self, loads=loads, changes=changes)

    def at(self, t: float) -> tuple[Array, Array]:
        """Return the right-hand side and the Dirichlet values."""
        load = sum((own.function(np.array([t]))[0] for own in self.loads), self.load)
        return load, sum((own.function(np.array([t]))[0] for own in self.changes), self.values)

    def by_step(self, count: int) -> Iterator[tuple[Array, Array]]:
        """Yield the same for each of the grid's `count` steps, with a row for each stage.

        On a small mesh that costs as much as the step, so it is kept for the next march.
        """
        size = int(np.clip(_FLOATS_AT_ONCE // self.unknowns, 1, _MOST_AT_ONCE))
        for first in range(0, count, size):
            steps = range(first, min(first + size, count))
            block = self._kept.get(first) or (
                _added(self.load, self.loads, steps, 2 * size),
                _added(self.values, self.changes, steps, 2 * size),
            )
            if steps.stop * self.unknowns <= _KEPT_FLOATS:
                self._kept[first] = block
            yield from zip(*block, strict=True)


def _added(constant: Array, parts: list[Changing], steps: range, batch: int) -> Array:
    stages = sum((own.stages.of(own.function, steps, batch) for own in parts), constant)
    return np.broadcast_to(stages, (len(steps), 2, len(constant)))


def _scan(course: Course, function: Any, times: Array) -> Scan:
    """Scan a callable, which may list the times of its kinks and jumps."""
    return Scan.of(course, times, finite_array("breaks", getattr(function, "breaks", ())))


def _changing_boundary(
    space: Space, condition: Any, parts: Parts, facets: Indices, times: Array, findings: Findings
) -> Changing:
    """Return a condition's Dirichlet values, or else its load."""
    trace = Trace(space, facets)
    name = f"{type(condition).__name__} value"

    def values(when: Array) -> Array:
        return trace.columns([at_time(name, condition.value, t) for t in when.tolist()])

    values(times[:2].mean(keepdims=True))  # A faulty callable is best named by an ordinary call.
    course = Course.among(space, condition.value, trace.inner_nodes)
    # An interval's ends stay as they are, but the finer facets of a plate may show more.
    ends = None if space.cells.dimension > 1 else joined(space.comm, trace.nodes[0])
    find = partial(_scan, course, condition.value, times)
    scan = find() if ends is None else findings.once((name, frozenset(ends.tolist())), find)
    rule = TimeRule.of(scan, times)
    if not isinstance(condition, Dirichlet):
        return Changing(lambda when: trace.load(values(when)).T, scan, rule.for_loads())
    own = _own_values(space, parts, facets, 1.0)
    return Changing(lambda when: own * trace.means(values(when)).T, scan, rule.for_values())


def _sampled(name: str, function: Any, x: Array, times: Array) -> Array:
    """Return a callable (x, t) with a column for each time."""
    if getattr(function, "takes_many_times", False):
        with np.errstate(all="ignore"):
            values = function(x[:, :, None], times)
        if np.isfinite(values).all():  # Or else an ordinary call names the place.
            return np.broadcast_to(values, (x.shape[1], len(times)))
    return np.array([at_time(name, function, t).at(x) for t in times.tolist()]).T


def _source_scan(space: Space, function: Any, times: Array) -> tuple[Scan, list[float]]:
    """Return a source's scan, and times that show its narrow layers."""
    further, moments = scouted(space, function, times)
    return _scan(Course.inside(space, function, further), function, times), moments


def _changing_source(space: Space, function: Any, times: Array, findings: Findings) -> Changing:
    cells, halo = space.cells, space.halo
    with together(halo.comm):  # A faulty callable is best named by an ordinary call.
        inside = cells.points(np.full((1, cells.dimension), 0.2718), slice(2))
        at_time("source", function, float(times[:2].mean())).at(inside)
    scan, moments = findings.once("source", partial(_source_scan, space, function, times))
    in_time = TimeRule.of(scan, times)
    pulses = [at_time("source", function, t) for t in (*in_time.extremes.tolist(), *moments)]
    in_space = mesh_rule(space, None, [*snapshots("source", function, times), *pulses])

    def loads(when: Array) -> Array:
        with together(halo.comm):
            own = in_space.tests @ _sampled("source", function, in_space.points, when)
        return halo.collect(own).T

    return Changing(loads, scan, in_time.for_loads())


def forcing(
    space: Space, source: Any, parts: Parts, edges: Boundary, times: Array, findings: Findings
) -> Forcing:
    """Assemble the source and the boundary data, of which `edges` do not change. Collective."""
    loads = [_changing_source(space, source, times, findings)] if takes_time(source) else []
    load = right_hand_side(space, edges.linear, 0.0 if loads else source)
    changes: list[Changing] = []
    for condition, facets in parts:
        if takes_time(getattr(condition, "value", None)):
            listed = changes if isinstance(condition, Dirichlet) else loads
            listed.append(_changing_boundary(space, condition, parts, facets, times, findings))
    load = np.zeros(space.halo.owned) if load is None else load
    return Forcing(load, edges.constraints.values, loads, changes, space.halo.count)
