"""Errors against the mesh size, on logarithmic axes."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from dolfinbv._checks import Array, PathLike
from dolfinbv.plots.canvas import BLUE, GREEN, GREY, ORANGE, PINK, canvas, finish, plain

_CURVES = {
    "control_l1": ("control, L¹", BLUE, "o"),
    "control_l2": ("control, L²", PINK, "s"),
    "state_l2": ("state, L²", ORANGE, "D"),
    "adjoint_max": ("adjoint, L∞", GREEN, "^"),
}


def plot_errors(
    title: str,
    errors: Mapping[str, Array],
    orders: Mapping[str, float],
    path: PathLike | None,
    published: Mapping[str, Array] | None = None,
) -> Figure:
    """Draw columns of errors over their "cells", each with a guide of the nearest half order."""
    figure, (panel,) = canvas(1, 1, (8.5, 6), path is not None)
    h = 1 / errors["cells"]
    for name, (label, colour, marker) in _CURVES.items():
        known = errors[name] > 0
        if not known.any():
            continue
        panel.loglog(h[known], errors[name][known], marker=marker, color=colour, label=label)
        if published is not None:
            hollow = {"linestyle": ":", "marker": marker, "fillstyle": "none", "markersize": 9}
            panel.loglog(1 / published["cells"], published[name], color=colour, **hollow)
        if np.isfinite(orders[name]) and (slope := round(2 * orders[name]) / 2) > 0:
            constant = np.exp(np.log(errors[name][known] / h[known] ** slope).mean()) / 4
            ends = h[known][[0, -1]]
            panel.loglog(ends, constant * ends**slope, "--", color=GREY, linewidth=0.8)
            where = (ends[1], constant * ends[1] ** slope)
            panel.annotate(f"$h^{{{slope:g}}}$ ", where, color=GREY, ha="right", va="center")
    if published is not None:
        panel.plot([], [], ":o", color=GREY, fillstyle="none", label="Hafemeyer et al.")
    panel.margins(x=0.08)
    panel.set(title=plain(title), xlabel="h = 1 / cells", ylabel="error")
    if panel.lines:
        panel.legend(loc="lower right")
    return finish(figure, path)
