"""A fitted profile, with depth running downwards."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from dolfinbv._checks import PathLike
from dolfinbv.plots.canvas import BLUE, GREY, ORANGE, canvas, finish, plain

if TYPE_CHECKING:
    from dolfinbv.profiles.result import ProfileFit


def plot_profile(fit: "ProfileFit", path: PathLike | None) -> Figure:
    """Draw the data with the fit, the rates, and the residuals."""
    figure, (profile, rates, residuals) = canvas(1, 3, (10.5, 5), path is not None)
    dots = {"marker": "o", "linestyle": "", "markersize": 4 if len(fit.x) < 500 else 1}
    nodes = fit.state.function_space.tabulate_dof_coordinates()[:, 0]
    profile.plot(fit.y, fit.x, color=ORANGE, label="data", **dots)
    profile.plot(fit.state.x.array, nodes, color=BLUE, label="fit")
    profile.set(title="Profile", xlabel=plain(fit.labels[1]), ylabel=plain(fit.labels[0]))
    profile.legend()

    depths, levels = np.repeat(fit.control.edges, 2)[1:-1], np.repeat(fit.levels, 2)
    rates.fill_betweenx(depths, levels, color=BLUE, alpha=0.15, linewidth=0)
    rates.plot(levels, depths, color=BLUE, linewidth=2, label="refitted")
    if fit.refitted:
        shrunk = fit.solution.control
        steps = np.repeat(shrunk.levels, 2), np.repeat(shrunk.edges, 2)[1:-1]
        rates.plot(*steps, "--", color=GREY, linewidth=1, label="penalised")
        rates.legend()
    rates.set(title=f"Rate, with integral {fit.integral:.4g}", xlabel="rate")
    rates.locator_params(axis="x", nbins=5)

    residuals.plot(fit.y - fit.fitted, fit.x, color=ORANGE, **dots)
    residuals.set(title=f"Residuals, sum of squares {fit.sse:.4g}", xlabel="data − fit")
    margin = 0.03 * np.ptp(nodes)
    for panel in (profile, rates, residuals):
        panel.set_ylim(nodes.max() + margin, nodes.min() - margin)
    for panel in (rates, residuals):
        panel.axvline(0, color=GREY, linewidth=0.8)
    return finish(figure, path)
