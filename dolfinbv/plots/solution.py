"""The figure of a solution, by its kind of control."""

from matplotlib.figure import Figure

from dolfinbv._checks import PathLike
from dolfinbv.plots.layers import plot_layers
from dolfinbv.plots.regions import plot_regions
from dolfinbv.plots.schedules import plot_schedules
from dolfinbv.problems.base import Problem
from dolfinbv.problems.elliptic import EllipticProblem
from dolfinbv.problems.outcome import Outcome


def plot_solution(problem: Problem, solution: Outcome, path: PathLike | None) -> Figure:
    """Draw a solution. A problem of the user's own kind gets its controls and Φ. Collective."""
    if isinstance(problem, EllipticProblem):
        return (plot_regions if solution.has_regions else plot_layers)(problem, solution, path)
    return plot_schedules(problem, solution, path)
