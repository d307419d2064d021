"""Choosing the next mesh, degree and time grid, from a solution and its reference."""

from dataclasses import dataclass

import numpy as np

from dolfinbv._checks import Array, Indices
from dolfinbv.fem.mesh.refinement import (
    divided,
    in_line_order,
    line_nodes,
    on_nodes,
)
from dolfinbv.problems.restating import Resolution
from dolfinbv.problems.unfitted import Means
from dolfinbv.resolution import grading
from dolfinbv.resolution.distances import Pair
from dolfinbv.resolution.marking import AIM, Indicator, goal_for, parts
from dolfinbv.resolution.reference import (
    HIGHEST_DEGREE,
    is_free_in_time,
    with_landmarks,
    with_points,
)
from dolfinbv.resolution.solved import Solved
from dolfinbv.resolution.sources import Sources
from dolfinbv.resolution.time_grids import planned_times

_MOST_HALVINGS = {1: 3, 2: 2, 3: 1}
"""In one round, by dimension. Further ahead than this, the indicators tell little."""
_MARGIN = 0.1
"""The share of the allowed error that a mesh aims at, if that is free."""
_TRIALS = (1e-4, 1e-3, 1e-2, 1e-1)
"""The shares of its error that it then tries to leave, until one is free."""
_MOST_AT_CROSSINGS = 16
_FAR = 1e-2
"""An error that must fall to this share is worth the highest degree at once."""
_DEGREE_PRICE = 0.75
"""The share at which a higher degree's unknowns count, as it often gains more than is asked."""


@dataclass(frozen=True, eq=False)
class Plan:
    """The next resolution.

    Attributes:
        degree: The degree.
        cells: How often to halve each cell.
        times: The time grid.
        along_cuts: How often to halve further where data jump within cells.
        at_crossings: The same where materials meet crosswise.
        follows_stairs: Whether an interval gets nodes on the small steps of a smooth control too.
    """

    degree: int
    cells: Indices
    times: Array | None
    along_cuts: int = 0
    at_crossings: int = 0
    follows_stairs: bool = False


@dataclass(frozen=True)
class Record:
    """How the indicators have done. After two `stalls` in a row, all cells and steps are halved."""

    stalls: int = 0
    has_stalled: bool = False

    def after(self, is_progress: bool) -> "Record":
        """Return it with one more round."""
        return Record(0, self.has_stalled) if is_progress else Record(self.stalls + 1, True)


def _in_space(sources: Sources, allowed: float, everywhere: bool) -> tuple[int, Indices]:
    """Return the degree and the halvings, whichever of the two gains more for its unknowns."""
    coarse, error = sources.pair.coarse, sources.of_mesh
    degree, dimension = coarse.degree, coarse.cells.dimension
    most = _MOST_HALVINGS[dimension] if coarse.cells.is_simplex else 1
    # The state's error falls with the power degree + 1, and the indicator with twice the degree.
    goal = goal_for(error.relative_state, allowed) ** (2 * degree / (degree + 1))
    goal = min(goal, goal_for(max(error.relative_control, error.relative_objective), allowed))
    # Cells that a jump cuts come first, as no degree helps there.
    is_for_cuts = sources.of_cuts > max(allowed, error.relative / 2) and not everywhere
    if goal == 1 or is_for_cuts:
        return degree, np.zeros(coarse.cells.count, dtype=int)
    least = np.full(coarse.cells.count, int(everywhere))
    if sources.control_cells:
        own = sources.control_cells.halvings(goal_for(error.relative_control, allowed), most)
        least = np.maximum(least, own)
    if coarse.cells.is_simplex:
        least = np.maximum(least, most * sources.cells().crowded())
    counts = np.maximum(least, sources.cells().halvings(goal, most))
    if not coarse.cells.is_simplex:
        least, counts = (np.full_like(own, own.max()) for own in (least, counts))
    # The degree competes with the halvings of all rounds to come, unless the control needs those.
    whole = counts if sources.control_cells else sources.cells().halvings(goal, 4 * most)
    growth = parts(np.maximum(counts, whole), dimension) / parts(least, dimension)
    if degree == HIGHEST_DEGREE:
        return degree, counts
    if goal < _FAR and not sources.control_cells and dimension < 3:
        return HIGHEST_DEGREE, least
    is_dearer = growth >= _DEGREE_PRICE * (1 + 1 / degree) ** dimension
    return (degree + 1, least) if is_dearer else (degree, counts)


def _for_oversights(pair: Pair, accuracy: float) -> Indices:
    """Return the halvings of cells that hide a part of the data."""
    cells = pair.coarse.cells
    counts = np.zeros(cells.count, dtype=int)
    most = _MOST_HALVINGS[cells.dimension - 1 or 1]
    for own in pair.oversights:
        if own.cells is not None and own.share > accuracy:
            indicator = Indicator(own.cells, 1, cells.dimension - 1)
            counts = np.maximum(counts, indicator.halvings(goal_for(own.share, accuracy), most))
    return counts


def _along_cuts(sources: Sources, accuracy: float, has_stalled: bool) -> int:
    """Return the halvings of the cells that data jump in, each of which halves their error.

    What quadrature misses of a jump shows far from its cause. So once the indicators have failed,
    the jumps are suspected of the whole error.
    """
    coarse = sources.pair.coarse
    error = sources.of_mesh.relative if has_stalled and coarse.cuts.any() else sources.of_cuts
    needed = np.ceil(-np.log2(goal_for(error, accuracy)))
    return int(min(needed, _MOST_HALVINGS[coarse.cells.dimension - 1 or 1]))


def _at_crossings(sources: Sources, accuracy: float) -> int:
    """Return the halvings there. Each adds a few cells, and removes a little of the error."""
    coarse = sources.pair.coarse
    exponent = coarse.problem.remembered().crossings.exponent
    if exponent is None:
        return 0
    needed = -np.log2(goal_for(sources.of_mesh.relative, accuracy)) / (2 * exponent)
    return int(min(np.ceil(needed), _MOST_AT_CROSSINGS))


def _beside_steps(sources: Sources, allowed: float, everywhere: bool) -> tuple[int, Indices]:
    """Return `_in_space`, with a margin while a time step costs no more for it.

    Finer steps show faster changes, and with them thinner layers, which would take another round.
    """
    coarse = sources.pair.coarse
    dimension = coarse.cells.dimension
    degree, counts = _in_space(sources, _MARGIN * allowed, everywhere)
    if not is_free_in_time(coarse, parts(counts, dimension), degree):
        return _in_space(sources, allowed, everywhere)
    if coarse.cells.is_simplex and degree > coarse.degree + 1:
        # A far higher degree leaves its error where the lower one had most.
        left = Indicator(sources.cells().shares ** (degree / coarse.degree), 2 * degree, dimension)
        trials = (np.maximum(counts, left.halvings(own, _MOST_HALVINGS[1])) for own in _TRIALS)
        free = (own for own in trials if is_free_in_time(coarse, parts(own, dimension), degree))
        counts = next(free, counts)
    return degree, counts


def plan(sources: Sources, accuracy: float, record: Record, most_steps: int) -> Plan:
    """Plan to reach an accuracy. Collective."""
    everywhere = record.stalls > 1
    times = None
    if sources.of_steps is None:
        degree, counts = _in_space(sources, accuracy, everywhere)
    else:
        # The two errors add up. The mesh gets the lesser part, since its error falls faster.
        of_mesh = accuracy / 3
        of_steps = accuracy - min(of_mesh, sources.of_mesh.relative)
        degree, counts = _beside_steps(sources, of_mesh, everywhere)
        times = planned_times(sources, of_steps, everywhere, most_steps)
    coarse = sources.pair.coarse
    counts = np.maximum(counts, _for_oversights(sources.pair, accuracy))
    cuts = _along_cuts(sources, accuracy, record.has_stalled)
    if not coarse.cells.is_simplex:
        return Plan(degree, np.full_like(counts, counts.any() or cuts > 0), times)
    follows_stairs = coarse.is_on_grid and sources.of_mesh.relative_control > AIM * accuracy
    return Plan(degree, counts, times, cuts, _at_crossings(sources, accuracy), follows_stairs)


def carried_out(plan: Plan, pair: Pair, loose: Array) -> tuple[Resolution, Array]:
    """Build the mesh and the time grid. Collective.

    On an interval, nodes go on the reference's jumps. They are returned, and are `loose` the next
    time: they then make way for better ones.
    """
    coarse = pair.coarse
    times = plan.times
    if coarse.cells.dimension > 1:
        nesting = grading.along_cuts(coarse, coarse.halved(plan.cells), plan.along_cuts)
        nesting = grading.at_crossings(coarse, nesting, plan.at_crossings)
        means: Means = "but diffusion" if coarse.cuts.any() else "none"
        return Resolution(nesting, plan.degree, times, means), loose
    nodes = divided(line_nodes(coarse.cells), 2 ** in_line_order(coarse.cells, plan.cells))
    if coarse.is_on_grid and not plan.follows_stairs:
        loose = np.empty(0)  # The control needs the nodes that it has.
    nodes = with_landmarks(np.setdiff1d(nodes, loose), coarse.problem.remembered().landmarks)
    finer = with_points(nodes, pair.fine.gauge.jumps_in_space(plan.follows_stairs))
    return Resolution(on_nodes(coarse.cells, finer), plan.degree, times), np.setdiff1d(finer, nodes)


def planned_size(plan: Plan, solved: Solved) -> tuple[int, int]:
    """Return about how many cells and steps a plan leads to."""
    steps = 0 if plan.times is None else len(plan.times) - 1
    dimension = solved.cells.dimension
    cut = parts(plan.cells[solved.cuts > 0], dimension - 1)
    halved_cuts = cut * sum(2 ** ((dimension - 1) * level) for level in range(plan.along_cuts))
    added = grading.added_along_cuts(dimension, int(halved_cuts))
    return int(parts(plan.cells, dimension)) + added, steps
