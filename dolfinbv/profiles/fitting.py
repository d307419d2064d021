"""From a measured profile to layered rates and fluxes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import numpy.typing as npt

from dolfinbv._checks import Array, finite_array, integer, interval, positive
from dolfinbv._threads import one_blas_thread
from dolfinbv.conditions import Condition, Observations, Unknown, ValueAndFlux
from dolfinbv.control import StepFunction
from dolfinbv.estimating import MAX_ZONES, describe_data
from dolfinbv.estimating import refit as refit_solution
from dolfinbv.fem.coefficients import Coefficient, Sign, coefficient
from dolfinbv.fem.meshes import interval_mesh
from dolfinbv.fem.misfits import PointMisfit
from dolfinbv.files.formula import parse_formula
from dolfinbv.optimiser.jumps import selection
from dolfinbv.problems.elliptic import EllipticProblem, Limits
from dolfinbv.profiles.bootstrap import integral_interval
from dolfinbv.profiles.mesh import from_column, profile_nodes
from dolfinbv.profiles.result import ProfileFit
from dolfinbv.solution import Solution
from dolfinbv.solving import certified, method_for, solve

_MOST_REFITTED = 50


def check_search(
    alpha: float | None = None,
    zones: int | None = None,
    max_zones: int = MAX_ZONES,
    refit: bool = True,
    seed: int = 0,
) -> None:
    """Check the arguments of `fit_profile` that do not depend on the data."""
    if alpha is not None and zones is not None:
        raise ValueError("give alpha or zones, not both")
    if not isinstance(refit, bool):
        raise TypeError("refit must be True or False")
    positive("alpha", 1.0 if alpha is None else alpha)
    integer("zones", 1 if zones is None else zones, 1, _MOST_REFITTED)
    integer("max_zones", max_zones, 1, _MOST_REFITTED)
    integer("seed", seed, 0)


def _coefficient(name: str, value: Any, x: Array, sign: Sign) -> Coefficient:
    if isinstance(value, str):
        value = parse_formula(name, value, "x")
    elif not callable(value) and np.ndim(value):
        column = finite_array(name, value)
        if column.shape != x.shape:
            raise ValueError(f"{name} must have one value for each of the {len(x)} positions")
        value = from_column(x, column)
    return coefficient(name, value, None, sign)


def _both_ends(boundary: Condition | Sequence[Condition]) -> list[Any]:
    """Leave an end unknown if nothing is said of it: measured profiles rarely end at zero."""
    given = list(boundary) if isinstance(boundary, Sequence) else [boundary]
    sides = [getattr(condition, "on", None) for condition in given]
    if None in sides or any(isinstance(condition, ValueAndFlux) for condition in given):
        return given
    if not all(isinstance(side, str) for side in sides):
        raise ValueError('boundary: the ends of a profile are on="left" and on="right"')
    return given + [Unknown(on=side) for side in ("left", "right") if side not in sides]


def _estimate(
    problem: EllipticProblem, alpha: float | None, zones: int | None, most: int, refit: bool
) -> tuple[Solution, StepFunction | None, str, list[str]]:
    """Return the penalised solution, its refit, the rule that chose α, and notes."""
    model, data, notes = problem.model, describe_data(problem), []
    if (zones or 1) > data.most_zones:
        raise ValueError(
            f"{data.distinct} different positions are too few for {zones or 1} zone(s) and "
            f"{data.nuisances} unknown boundary value(s)"
        )
    if alpha is not None:
        solution = solve(problem, alpha)
        if refit and len(solution.control.levels) <= min(data.most_zones, _MOST_REFITTED):
            return solution, refit_solution(solution), "given", []
        return solution, None, "given", ["this alpha leaves too many zones to refit"] * refit
    if zones and not refit:
        return (
            certified(problem, method_for(problem), *selection.least_alpha_with(model, zones)),
            None,
            "zones",
            [],
        )

    most, rule, choice = min(most, data.most_zones), "zones" if zones else "f-test", None
    if data.calibrated and not zones:
        if solved := selection.by_discrepancy(model, data):
            rule, choice = "discrepancy", selection.supported_refit(model, data, solved, most)
        else:
            notes.append("no alpha fits the data to within sigma, so sigma only weights the points")
    choice = choice or selection.by_criterion(model, replace(data, calibrated=False), most, zones)
    found = choice.refit.jumps + 1
    if zones and found < zones:
        notes.append(f"the data support only {found} of the {zones} zones asked for")
    elif not zones and found == most:
        notes.append(f"the fit has the most zones allowed, {most}; more might fit better")
    return (
        certified(problem, method_for(problem), *choice.solved),
        choice.refit.control if refit else None,
        rule,
        notes,
    )


def _summarise(
    solution: Solution, refit: StepFunction | None, rule: str, notes: list[str], seed: int
) -> ProfileFit:
    problem, control = solution.problem, refit or solution.control
    model, data = problem.model, problem.observations
    assert isinstance(data, Observations) and isinstance(model.misfit, PointMisfit)
    response = model.respond(control, None, 0.0)
    fitted = model.misfit.weighted(response.state) * data.sigma
    residuals = (data.values - fitted) / data.sigma
    inflow = (model.operator.apply(response.state) - model.load(control))[[0, -1]]
    return ProfileFit(
        control=control,
        integral=control.integral(),
        integral_interval=integral_interval(
            model, control, response.reduced, residuals, describe_data(problem).narrowest, seed
        ),
        flux_top=inflow[0],
        flux_bottom=0.0 - inflow[1],
        sse=float(((data.values - fitted) ** 2).sum()),
        chi2=float(residuals @ residuals) if data.has_sigma else None,
        rule=rule,
        refitted=refit is not None,
        notes=tuple(notes),
        x=data.points[:, 0],
        y=data.values,
        fitted=fitted,
        state=problem.space.function(response.state, "state"),
        solution=solution,
    )


def fit_profile(
    x: npt.ArrayLike,
    y: npt.ArrayLike,
    *,
    sigma: npt.ArrayLike | None = None,
    diffusion: Any = 1.0,
    reaction: Any = 0.0,
    source: Any = 0.0,
    boundary: Condition | Sequence[Condition] = (),
    domain: tuple[float, float] | None = None,
    control_interval: tuple[float, float] | None = None,
    control_bounds: Limits = (None, None),
    alpha: float | None = None,
    zones: int | None = None,
    max_zones: int = MAX_ZONES,
    refit: bool = True,
    seed: int = 0,
) -> ProfileFit:
    """Find zones of constant rate q such that −(a u′)′ + d₀ u = q + f explains a profile.

    Args:
        x: The positions, in any order; repeats are fine.
        y: The measured values.
        sigma: Their standard deviations, or one for all. α then follows the discrepancy principle.
        diffusion: a, as a number, a formula in x, a callable, or one value for each position.
        reaction: d₀, likewise.
        source: f, likewise.
        boundary: Conditions on "left" (the top) and "right". An end without one is `Unknown`.
        domain: The interval of the equation; by default that of the data. Other data are left out.
        control_interval: Where the rate acts; by default everywhere.
        control_bounds: A lower and an upper bound on the rate; None for no bound.
        alpha: The weight of the penalty. By default it is chosen from the data.
        zones: Find the best fit with this many zones instead.
        max_zones: The most zones that the automatic choice may take.
        refit: Whether to fit levels and edges again without the penalty.
        seed: For the bootstrap.
    """
    where, values = finite_array("x", x), finite_array("y", y)
    if where.ndim != 1 or where.shape != values.shape:
        raise ValueError("x and y must be flat arrays of the same length")
    if len(np.unique(where)) < 2:
        raise ValueError(
            f"a profile needs at least 2 different positions, not {len(np.unique(where))}"
        )
    check_search(alpha, zones, max_zones, refit, seed)
    spread = Observations(where, values, sigma).sigma
    functions = [
        _coefficient("diffusion", diffusion, where, "positive"),
        _coefficient("reaction", reaction, where, "non-negative"),
        _coefficient("source", source, where, "any"),
    ]

    a, b = interval("domain", (where.min(), where.max()) if domain is None else domain)
    # Sorting makes the result, to the last digit, independent of the order of the rows.
    used = np.lexsort((spread, values, where))
    used = used[np.abs(where[used].clip(a, b) - where[used]) <= 1e-9 * (b - a)]
    if not used.size:
        raise ValueError(f"no position lies in the domain from {a:g} to {b:g}")
    left_out = len(where) - len(used)
    notes = [f"{left_out} point(s) outside the domain {a:g} to {b:g} were not fitted"] * (
        left_out > 0
    )
    data = Observations(
        where[used].clip(a, b), values[used], None if sigma is None else spread[used]
    )
    marks = () if control_interval is None else interval("control_interval", control_interval)
    with one_blas_thread():
        problem = EllipticProblem(
            interval_mesh(profile_nodes(data.points[:, 0], (a, b), marks, functions)),
            data,
            functions[0].value,
            functions[1].value,
            source=functions[2].value,
            boundary=_both_ends(boundary),
            control_interval=control_interval,
            control_bounds=control_bounds,
        )
        solution, control, rule, remarks = _estimate(problem, alpha, zones, max_zones, refit)
        return _summarise(solution, control, rule, notes + remarks, seed)
