"""The two panels of a path of α."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dolfinbv._checks import PathLike
from dolfinbv.plots.canvas import BLUE, ORANGE, canvas, finish
from dolfinbv.problems.outcome import Outcome


def plot_path(solutions: Sequence[Outcome], path: PathLike | None, comm: Any) -> Figure:
    """Draw the misfit against the variation, and the jumps, or the levels, against α."""
    ordered = sorted(solutions, key=lambda solution: -solution.alpha)
    figure, (trade, jumps) = canvas(1, 2, (10, 4.2), path is not None)
    misfits = [solution.misfit for solution in ordered]
    trade.plot(
        [sum(q.variation for q in s.controls) for s in ordered],
        misfits,
        "o-",
        color=BLUE,
        markersize=4,
    )
    trade.set(title="Misfit against variation", xlabel="variation |q′|", ylabel="misfit")
    trade.set_yscale("log" if min(misfits) > 0 else "linear")

    if ordered[0].has_regions:
        for s in ordered:
            areas = 3 + 60 * s.control.sizes / s.control.sizes.sum()
            jumps.scatter(np.full(len(areas), s.alpha), s.control.levels, areas, BLUE)
        jumps.set(title="Regions, by size", xlabel="α", ylabel="level", xscale="log")
        jumps.invert_xaxis()
        return finish(figure, path, comm)

    controls = [(solution.alpha, q) for solution in ordered for q in solution.controls]
    alphas = np.concatenate([np.full(len(q.positions), alpha) for alpha, q in controls])
    positions = np.concatenate([q.positions for _, q in controls])
    heights = np.concatenate([q.heights for _, q in controls])
    areas = 3 + 40 * np.abs(heights) / (np.abs(heights).max(initial=0.0) or 1.0)
    for chosen, colour, marker, label in (
        (heights > 0, BLUE, "^", "upward"),
        (heights < 0, ORANGE, "v", "downward"),
    ):
        jumps.scatter(
            alphas[chosen], positions[chosen], areas[chosen], colour, marker=marker, label=label
        )
    jumps.set_xlim(1.3 * ordered[0].alpha, ordered[-1].alpha / 1.3)
    jumps.set(title="Jumps, sized by height", xlabel="α", ylabel="position", xscale="log")
    jumps.set_ylim(min(q.bounds[0] for _, q in controls), max(q.bounds[1] for _, q in controls))
    jumps.legend()
    return finish(figure, path, comm)
