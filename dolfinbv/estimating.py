"""Public entry points for measured data: choosing α, and removing the penalty's shrinkage."""

import warnings

from dolfinbv._checks import integer, one_of
from dolfinbv._threads import one_blas_thread
from dolfinbv.control import StepFunction
from dolfinbv.optimiser.jumps.refit import Refitter
from dolfinbv.optimiser.jumps.selection import Data, by_criterion, by_discrepancy
from dolfinbv.problems.base import Problem
from dolfinbv.solution import Solution

MAX_ZONES = 8


def describe_data(problem: Problem) -> Data:
    """Summarise a problem's observations for the criteria."""
    data = problem.data() if isinstance(problem, Problem) else None
    if data is None:
        raise TypeError("problem must be a problem whose target is Observations")
    return data


def choose_alpha(problem: Problem, *, rule: str | None = None, max_zones: int = MAX_ZONES) -> float:
    """Choose α for a problem whose target is `Observations`.

    Args:
        problem: The assembled problem.
        rule: "discrepancy" takes the largest α with χ² ≤ N + 2√(2N), and is the default if the
            observations have a sigma. "f-test" takes the α whose solution, thinned and refitted,
            has the fewest zones that F tests call for.
        max_zones: The most zones that "f-test" considers.
    """
    data, most = describe_data(problem), integer("max_zones", max_zones, 1)
    rule = one_of(
        "rule", rule or ("discrepancy" if data.calibrated else "f-test"), ("discrepancy", "f-test")
    )
    with one_blas_thread():
        if rule == "f-test":
            most = max(1, min(most, data.most_zones))
            (task, iterate), beyond = by_criterion(problem.model, data, most)
            if beyond:
                message = (
                    f"the search for alpha ended beyond its limit of {most} zones: the data call for "
                    f"about {iterate.jumps + 1}, so alpha is only roughly chosen; raise max_zones"
                )
                warnings.warn(message, UserWarning, stacklevel=2)
            return task.alpha
        if not data.calibrated:
            raise ValueError('rule "discrepancy" needs Observations with a sigma')
        solved = by_discrepancy(problem.model, data)
    if solved is None:
        raise ValueError(
            "no alpha fits the data to within sigma: sigma is too small for this model"
        )
    return solved[0].alpha


def refit(solution: Solution) -> StepFunction:
    """Fit a solution's levels and edges again without the penalty, which shrinks its jumps.

    The bounds still hold. The result is a local least-squares fit and has no certificate.
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, not {type(solution).__name__}")
    problem = solution.problem
    at_points = problem.observations is not None
    narrowest = describe_data(problem).narrowest if at_points else problem.model.axis.spacing
    refitter = Refitter(problem.model, narrowest)
    with one_blas_thread():
        return refitter.edges(refitter.levels(solution.control)).control
