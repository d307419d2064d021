"""Public entry points for measured data: choosing α, and removing the penalty's shrinkage."""

import warnings
from dataclasses import replace
from typing import Any

from dolfinbv._checks import integer, one_of, positive
from dolfinbv.fem.data.agreement import agree
from dolfinbv.optimiser.descent import RATIO, Stage
from dolfinbv.optimiser.journal import ROUNDS, Journal
from dolfinbv.optimiser.jumps.method import JumpMethod
from dolfinbv.optimiser.jumps.selection import by_f_test
from dolfinbv.optimiser.method import Method
from dolfinbv.optimiser.selection import Choice, Data, by_balance, by_corner, by_discrepancy
from dolfinbv.problems.arguments import computing
from dolfinbv.problems.base import Problem
from dolfinbv.resolution.adapting import continuing
from dolfinbv.solution import ConvergenceError, Solution
from dolfinbv.solving import certified, method_for, solve

RULES = ("balance", "discrepancy", "f-test", "l-curve")
MAX_ZONES = 8
_FINE = 1000  # So many cells or steps make a fine grid.
_RICHER = 2.0  # A fit that leaves so many times another's squares lacks zones.


def describe_data(problem: Problem) -> Data:
    """Summarise a problem's observations for the criteria."""
    data = problem.kind.data() if isinstance(problem, Problem) else None
    if data is None:
        raise TypeError("problem must be a problem whose target is Observations")
    return data


def _by_zones(method: Method, data: Data, most: int) -> Choice:
    """Apply the rule "f-test", and go beyond it if the data have more zones than it may count."""
    if not isinstance(method, JumpMethod):
        method.largest_alpha()  # Finite levels refuse every rule, and say why.
        raise ValueError('rule "f-test" counts zones along a line; for regions use "balance"')
    solved = by_f_test(method, data, most)
    stage = Stage(solved) if solved else None
    # Of very many zones, no few explain enough to pass a test. Only the noise betrays them.
    constant = Stage(method.solve(method.largest_alpha() or 1.0, None, Journal()))
    if stage and not data.is_unexplained(stage.squares, constant):
        return Choice(stage.alpha, stage)
    free = by_balance(method, data)
    if stage and stage.squares < _RICHER * free.stage.squares:
        return replace(free, alpha=stage.alpha, stage=stage)
    limit = (
        f'the search for alpha went beyond its limit of {most} zones, by the rule "balance", to '
        f"about {free.stage.size + 1}; raise max_zones, or leave it out"
    )
    return replace(free, limit=f"{limit}. Then {free.limit}" if free.limit else limit)


def _searcher(problem: Problem, scheme: str | None, rule: str) -> Method:
    """Return the optimiser for the search. On a fine grid, free jumps would only cost more."""
    method = method_for(problem, scheme)
    if rule == "balance" and isinstance(method, JumpMethod):
        start, end = method.model.axis.interval
        if end - start >= _FINE * method.model.axis.spacing:
            return method_for(problem, "piecewise_constant")
    return method


def _search(method: Method, data: Data, rule: str, most: int) -> Choice:
    if rule == "f-test":
        return _by_zones(method, data, most)
    if rule != "discrepancy":
        return (by_balance if rule == "balance" else by_corner)(method, data)
    if not data.calibrated:
        raise ValueError('rule "discrepancy" needs Observations with a sigma')
    choice = by_discrepancy(method, data)
    if choice.shortfall:
        raise ValueError(f'{choice.shortfall}. The rule "balance" takes the best fit there is')
    return choice


def _remember(problem: Problem, alpha: float, rule: str, choice: Choice) -> None:
    """Let every solution for this α tell how it was chosen."""
    doubts = tuple(doubt for doubt in (choice.limit, choice.shortfall) if doubt)
    if alpha != choice.alpha:
        doubts += (f"the rule's alpha, {choice.alpha:.3g}, was not certified; this one is near it",)
    note = f'alpha was chosen by the rule "{rule}"'
    problem.alpha_notes = {**problem.alpha_notes, alpha: (note,)}
    problem.alpha_warnings = {**problem.alpha_warnings, alpha: doubts}


def solve_by_rule(
    problem: Problem,
    rule: str = RULES[0],
    max_zones: int = MAX_ZONES,
    *,
    scheme: str | None = None,
    method: str = "pdap",
    max_iterations: int = ROUNDS,
    gap: float | None = None,
) -> Solution:
    """Choose α, and return its solution. It, and any later one for that α, tells of the choice."""
    data = describe_data(problem)
    wanted = method_for(problem, scheme, method)
    rounds = integer("max_iterations", max_iterations, 1)
    positive("gap", 1.0 if gap is None else gap)
    searcher = _searcher(problem, scheme, rule)
    with computing():
        choice = _search(searcher, data, rule, max_zones)
    nearest = certified(problem, searcher, *choice.stage.solved)
    options: dict[str, Any] = {"scheme": scheme, "method": method, "gap": gap}
    is_alike = (searcher.scheme, searcher.name) == (wanted.scheme, wanted.name)
    failures = []
    # If the rule's α cannot be certified, another close by takes its place.
    for alpha in dict.fromkeys([choice.alpha, nearest.alpha, RATIO * nearest.alpha]):
        _remember(problem, alpha, rule, choice)
        if is_alike and alpha == nearest.alpha:
            return certified(problem, searcher, *choice.stage.solved)
        try:
            return solve(problem, alpha, initial=nearest, max_iterations=rounds, **options)
        except ConvergenceError as error:
            failures.append(error)
    raise failures[0]


def refine_by_rule(problem: Problem, accuracy: float | None, **options: Any) -> Solution:
    """Choose α from the data, and refine for it, if an accuracy is given.

    A coarse problem's own error passes for noise, so α is chosen once more on the refined one.
    """
    if accuracy is None:
        return solve_by_rule(problem, **options)

    def chosen_and_refined(problem: Problem) -> Solution:
        chosen = solve_by_rule(problem, **options)
        return solve(problem, chosen.alpha, initial=chosen, accuracy=accuracy, **options)

    first = chosen_and_refined(problem)
    if first.problem is problem:
        return first
    solution = continuing(first, chosen_and_refined(first.problem))
    if solution.problem is first.problem:
        return solution
    notes = (*solution.notes, "alpha was chosen before the last refinement")
    doubts = first.problem.alpha_warnings[solution.alpha]
    return replace(solution, notes=notes, warnings=tuple(dict.fromkeys(solution.warnings + doubts)))


def choose_alpha(
    problem: Problem,
    *,
    rule: str | None = None,
    max_zones: int | None = None,
    scheme: str | None = None,
) -> float:
    """Choose α for a problem whose target is `Observations`.

    It warns if the search ends at a limit, or if no α fits the data to within their noise. The
    `warnings` of a solution for that α repeat this.

    Args:
        problem: The assembled problem.
        rule: "balance", the default, takes the α at which the penalty's shrinkage costs the fit as
            much as its levels gain by fitting noise. "discrepancy" needs a sigma, and takes the
            largest α with χ² ≤ N + 2√(2N). "f-test" counts the zones by F tests, and takes the
            largest α whose penalty worsens their fit by no more than noise could. "l-curve" lowers
            α until the misfit hardly falls, and takes the best on the way by generalised
            cross-validation.
        max_zones: The most zones that "f-test" considers; by default 8. For layers without a sigma,
            giving it makes that rule the default.
        scheme: The one that you will `solve` with.

    Raises:
        ValueError: If the rule is "discrepancy", and no α meets it.
    """
    data = describe_data(problem)
    agree(problem.comm, {"rule": rule, "max_zones": max_zones})
    most = MAX_ZONES if max_zones is None else integer("max_zones", max_zones, 1)
    counts_zones = max_zones is not None and data.counts_zones and not data.calibrated
    rule = one_of("rule", rule or ("f-test" if counts_zones else RULES[0]), RULES)
    alpha = solve_by_rule(problem, rule, most, scheme=scheme).alpha
    for doubt in problem.alpha_warnings[alpha] if problem.comm.rank == 0 else ():
        warnings.warn(doubt, UserWarning, stacklevel=2)
    return alpha


def refit(solution: Solution) -> Any:
    """Fit a solution's levels and edges again without the penalty, which shrinks its jumps.

    Returns the control, or a tuple if there are several. Regions keep their outlines. The bounds
    still hold. A jump that would change
    its sign is dropped. The result is a local least-squares fit and has no certificate.
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, not {type(solution).__name__}")
    problem = solution.problem
    kind = problem.kind_for(solution.scheme)
    data = problem.kind.data()
    with computing():
        found = method_for(problem, solution.scheme).refit(
            kind.feasible(solution.controls), data.narrowest if data else 0.0
        )
    controls = kind.published(found)
    return controls if len(controls) > 1 else controls[0]
