"""What all figures share: colours, the canvas, and saving."""

import io
import shutil
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dolfinbv._checks import PathLike
from dolfinbv.control import StepFunction
from dolfinbv.files.output import check_folder, naming_failures, replace_file, staging_folder
from dolfinbv.files.seals import CREATOR, SEALED_IN, sealed
from dolfinbv.problems.outcome import Outcome

# Okabe and Ito's colours, which stay distinct for colour-blind readers.
BLUE, ORANGE, GREEN, PINK, GREY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#666666"
MOST_MARKED = 60  # More jumps than this would only blacken the picture.


def canvas(
    rows: int, columns: int, size: tuple[float, float], for_file: bool
) -> tuple[Figure, Any]:
    """Return a figure and its flat array of axes. Only one meant for the screen goes to pyplot."""
    if for_file:
        figure = Figure(figsize=size, layout="constrained")
    else:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False).ravel()
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
    return figure, axes


def plain(text: str) -> str:
    """Keep Matplotlib from reading a user's text as mathematics."""
    return "".join(c if c.isprintable() else " " for c in text[:80]).replace("$", r"\$")


def draw_steps(panel: Axes, control: StepFunction) -> None:
    """Draw a step function with its risers."""
    levels = [*control.levels, control.levels[-1]]
    panel.plot(control.edges, levels, drawstyle="steps-post", color=BLUE, linewidth=2)


def draw_phi(panel: Axes, solution: Outcome, index: int = 0) -> None:
    """Draw one control's Φ between ±α. Collective."""
    control = solution.controls[index]
    marked = control.positions if len(control.positions) <= MOST_MARKED else np.empty(0)
    x = np.union1d(np.linspace(control.edges[0], control.edges[-1], 2001), marked)
    panel.plot(x, phi := solution.phi(x, index), color=BLUE)
    panel.plot(marked, solution.phi(marked, index), "o", color=ORANGE)
    for bound in (-solution.alpha, solution.alpha):
        panel.axhline(bound, color=GREY, linestyle=":")
    # At a bound of the control, it is Φ plus the bound's multiplier that stays between.
    title = "Φ between ±α" if np.abs(phi).max() < 1.01 * solution.alpha else "Φ (a bound shifts it)"
    panel.set_title(title + ("; dots: jumps" if marked.size else ""))


def headline(figure: Figure, solution: Outcome) -> None:
    """Put α and the certificate above a figure."""
    figure.suptitle(
        f"α = {solution.alpha:.3g}, {solution.scheme}: objective {solution.objective:.6g}, "
        f"duality gap {solution.gap:.0e}"
    )


def save_figure(figure: Figure, path: PathLike) -> None:
    """Save atomically. An existing file is replaced only if it is empty or a figure of ours."""
    target = Path(path)
    if (suffix := target.suffix.lower()) not in SEALED_IN:
        raise ValueError(f"path must end in one of {', '.join(SEALED_IN)}, not {target.name!r}")
    check_folder(target.parent, [target.name])
    content = io.BytesIO()
    figure.savefig(content, format=suffix[1:], dpi=130, metadata={SEALED_IN[suffix]: CREATOR})
    with naming_failures(target.parent):
        stage = staging_folder(target.parent)
        try:
            (stage / target.name).write_bytes(sealed(content.getvalue(), suffix))
            replace_file(stage / target.name, target)
        finally:
            shutil.rmtree(stage, ignore_errors=True)


def finish(figure: Figure, path: PathLike | None, comm: Any = None) -> Figure:
    """Save the figure if there is a path; with a `comm`, from its rank 0 alone."""
    from dolfinbv.fem.parallel import SERIAL, on_root

    if path is not None:
        on_root(SERIAL if comm is None else comm, lambda: save_figure(figure, path))
    return figure
