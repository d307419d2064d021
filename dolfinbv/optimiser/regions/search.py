"""The moves of region splitting: divide along the cut, then fit the levels and merge."""

from dataclasses import replace

import numpy as np

from dolfinbv._checks import Array, Indices
from dolfinbv.optimiser import tolerances as tol
from dolfinbv.optimiser.gram import grouped
from dolfinbv.optimiser.model import Response
from dolfinbv.optimiser.regions.cuts import unheld
from dolfinbv.optimiser.regions.graph import Graph, Partition, representatives, sums
from dolfinbv.optimiser.regions.levels import Subproblem, best_levels
from dolfinbv.optimiser.regions.model import RegionModel
from dolfinbv.optimiser.regions.task import RegionIterate, RegionTask
from dolfinbv.optimiser.task import improves


class Grams:
    """Keeps the misfit's Hessian on the last partition, from which that of a finer one follows.

    No response is stored, so memory does not grow with the number of regions.
    """

    def __init__(self, model: RegionModel) -> None:
        self._model = model
        self._known: tuple[Indices, Array] | None = None

    def keep(self, labels: Indices, gram: Array) -> None:
        """Remember the Hessian of a partition."""
        self._known = labels, gram

    def forget(self) -> None:
        """Drop it, with the errors that it has gathered."""
        self._known = None

    def of(self, parts: Indices) -> Array:
        """Return the Hessian. Responses add up, so the largest part of a region costs no solve."""
        count, model = parts.max() + 1, self._model
        parents = self._known[0][representatives(parts)] if self._known else None
        if not self._known or parents is None or (parents[parts] != self._known[0]).any():
            gram = model.gram_rows(parts, np.arange(count))
            return (gram + gram.T) / 2
        order = np.argsort(sums(parts, model.loads, count))
        heirs = order[representatives(parents[order])]
        others, gram = np.setdiff1d(np.arange(count), heirs), np.zeros((count, count))
        gram[others] = rows = model.gram_rows(parts, others)
        gram[:, others] = rows.T
        gram[np.ix_(heirs, heirs)] = self._known[1] - grouped(gram, parents)
        return (gram + gram.T) / 2


def fitted(
    task: RegionTask,
    grams: Grams,
    control: Partition,
    response: Response,
    parts: Indices,
    graph: Graph | None = None,
) -> tuple[Partition, Response]:
    """Return the best control on `parts`, which divide the regions and touch as `graph` says."""
    model, gram = task.model, grams.of(parts)
    graph, levels = graph or model.graph.contracted(parts), control.values[representatives(parts)]
    hessian, before = gram + np.diag(task.gauges(parts)), np.inf
    if not task.alpha:
        hessian += tol.RIDGE * np.diag(np.diag(gram))
    problem = Subproblem(graph, task.alpha, hessian, levels, levels, model.limits)
    # The Hessian has a solver's errors. Steps from the true gradient remove them, and need no cut.
    for step in range(tol.LEVEL_STEPS):
        gradient, least = sums(parts, response.reduced, graph.count), task.least_gain(response)
        problem, regions = (
            replace(problem, gradient=gradient, levels=levels),
            graph.partition(levels),
        )
        if step:
            slopes = sums(regions.labels, problem.slopes(levels), len(regions.levels))
            imbalance = np.abs(unheld(slopes, regions.levels, model.limits)).sum()
            if imbalance <= least or imbalance > tol.PROGRESS * before:
                break
            before = imbalance
        levels = task.normalised(Partition(parts, best_levels(problem, least))).levels
        regions = graph.partition(levels)
        control = Partition(regions.labels[parts], regions.levels)
        response = model.respond(control, response, 0.0)
    grams.keep(control.labels, grouped(gram, regions.labels))
    return control, response


class RegionSearch:
    """Implements `loop.Search`."""

    def __init__(self, task: RegionTask, grams: Grams) -> None:
        self._task, self._grams = task, grams

    def insert(self, iterate: RegionIterate) -> Indices | None:
        """Return the labels of the parts into which the cut divides the regions."""
        if iterate.jumps > tol.MOST_REGIONS:
            return None
        graph, most = self._task.model.graph, tol.FIRST_PIECES + 3 * iterate.jumps
        direction = iterate.certificate.cut.direction(self._task.least_gain(iterate.response), most)
        return graph.components(graph.alike(iterate.control.labels) & graph.alike(direction))

    def fit_levels(self, iterate: RegionIterate, offer: Indices) -> RegionIterate:
        """Return the control with the best levels on these parts."""
        task = self._task
        trial = task.assess(*fitted(task, self._grams, iterate.control, iterate.response, offer))
        accepted = not improves(iterate, trial, lambda _: 0.0)
        task.record("split", trial, accepted)
        return trial if accepted else iterate

    def slide(self, iterate: RegionIterate) -> RegionIterate:
        """Do nothing: outlines follow the facets, and move by splitting and merging."""
        return iterate

    def reconsider(self) -> None:
        """Blame the Hessian that was kept."""
        self._grams.forget()
