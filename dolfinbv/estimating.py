"""Public entry points for measured data: choosing α, and removing the penalty's shrinkage."""

import numpy as np

from dolfinbv._checks import integer, one_of
from dolfinbv._threads import one_blas_thread
from dolfinbv.conditions import Observations
from dolfinbv.control import StepFunction
from dolfinbv.optimiser.refit import Refitter
from dolfinbv.optimiser.selection import Data, by_criterion, by_discrepancy
from dolfinbv.problems.elliptic import EllipticProblem
from dolfinbv.solution import Solution

MAX_ZONES = 8


def describe_data(problem: EllipticProblem) -> Data:
    """Summarise a problem's observations for the criteria."""
    data = problem._target if isinstance(problem, EllipticProblem) else None
    if not isinstance(data, Observations):
        raise TypeError("problem must be an EllipticProblem whose target is Observations")
    along = np.unique(data.points[:, problem.control_axis])
    return Data(
        len(data.values),
        len(along) if data.points.shape[1] == 1 else len(np.unique(data.points, axis=0)),
        len(problem._model.fitted_modes),
        2 * float(np.median(np.diff(along))) if len(along) > 1 else problem._model.spacing,
        data.has_sigma,
    )


def choose_alpha(
    problem: EllipticProblem, *, rule: str | None = None, max_zones: int = MAX_ZONES
) -> float:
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
            return by_criterion(problem._model, data, most).solved[0].alpha
        if not data.calibrated:
            raise ValueError('rule "discrepancy" needs Observations with a sigma')
        solved = by_discrepancy(problem._model, data)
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
    at_points = isinstance(problem._target, Observations)
    narrowest = describe_data(problem).narrowest if at_points else problem._model.spacing
    refitter = Refitter(problem._model, narrowest)
    with one_blas_thread():
        return refitter.edges(refitter.levels(solution.control)).control
