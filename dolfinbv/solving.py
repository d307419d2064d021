"""The public entry points: check the arguments, run the optimiser, and wrap what it finds."""

import contextlib
from collections.abc import Iterable

import numpy as np

from dolfinbv._checks import METHODS, SCHEMES, integer, one_of, positive
from dolfinbv._progress import progress_bar
from dolfinbv._threads import one_blas_thread
from dolfinbv.control import StepFunction
from dolfinbv.optimiser.iterate import Iterate, Task
from dolfinbv.optimiser.path import Continuation, largest_alpha
from dolfinbv.optimiser.pdap import ROUNDS, pdap
from dolfinbv.optimiser.roots import roots_method
from dolfinbv.problems.elliptic import EllipticProblem
from dolfinbv.problems.layer_model import EllipticModel
from dolfinbv.solution import ConvergenceError, Solution, SolutionPath

# An interval problem with more unknowns than these is first solved on a coarse mesh: always if it
# is huge, and if it is large, where many steps lie ahead, as along a path or for a small α.
_HUGE = 2**19
_LARGE = 2**15


def _model(problem: EllipticProblem) -> EllipticModel:
    if not isinstance(problem, EllipticProblem):
        raise TypeError(f"problem must be an EllipticProblem, not {type(problem).__name__}")
    return problem._model


def _on_grid(scheme: str) -> bool:
    return one_of("scheme", scheme, SCHEMES) == "piecewise_constant"


def _feasible_start(task: Task, initial: Solution | StepFunction | None) -> StepFunction:
    """Restrict a user's starting control to the interval and the bounds."""
    if initial is None:
        return task.constant()
    control = initial.control if isinstance(initial, Solution) else initial
    if not isinstance(control, StepFunction):
        raise TypeError(
            f"initial must be a Solution or a StepFunction, not {type(initial).__name__}"
        )
    start = task.constant().refined(control.positions)
    return start.with_levels(np.clip(control(start.edges[1:]), *task.model.limits))


def _cold_start(problem: EllipticProblem, task: Task) -> Iterate:
    """Start from the best constant, or from the solution on a coarse mesh if that pays."""
    iterate, size = None, task.model.size
    if size <= _HUGE:
        level = np.clip(task.model.best_constant(), *task.model.limits)
        iterate = task.start(StepFunction(level, bounds=task.model.interval))
        # The violation of the best constant is alpha_max over α, less one.
        if size <= _LARGE or iterate.violation < 100:
            return iterate
    if coarse := problem._coarsened(2**13 if size > _HUGE else 2**11):
        with contextlib.suppress(ConvergenceError):
            return task.start(solve(coarse, task.alpha).control)
    return iterate or task.start(task.constant())


def _advice(task: Task, iterate: Iterate, method: str) -> str:
    if method == "roots":
        return 'The paper\'s method has no convergence guarantee: use method="pdap".'
    if iterate.violation <= task.floor(iterate):
        return "Round-off in the adjoint is as large as alpha itself: raise alpha."
    if not task.model.has_sparse_system and iterate.jumps > 10:
        return (
            f"The control has {iterate.jumps} jumps, and each costs a PDE solve on this mesh: "
            "raise alpha, or coarsen the mesh. An interval on one rank has no such limit."
        )
    return "Raise max_iterations or alpha, or pass the error's .solution as initial= to go on."


def certified(problem: EllipticProblem, task: Task, iterate: Iterate, method: str) -> Solution:
    """Wrap a final iterate, or raise `ConvergenceError` if its certificate is too weak."""
    space, response = problem._model.space, iterate.response
    if not task.history or task.history[-1].gap != iterate.certificate.gap:
        task.record("final", iterate)
    solution = Solution(
        control=iterate.control,
        objective=iterate.objective,
        misfit=response.misfit,
        gap=iterate.certificate.gap,
        violation=iterate.violation,
        status=task.status(iterate),
        alpha=task.alpha,
        scheme=SCHEMES[task.on_grid],
        method=method,
        state=space.function(response.state, "state"),
        adjoint=space.function(response.adjoint, "adjoint"),
        history=tuple(task.history),
        problem=problem,
        _reduced=response.reduced,
    )
    if solution.status == "not converged":
        raise ConvergenceError(
            f"no certified solution for alpha = {task.alpha:g}: the duality gap is "
            f"{solution.gap:.1e} at an objective of {solution.objective:.6e}. "
            + _advice(task, iterate, method),
            solution,
        )
    return solution


def solve(
    problem: EllipticProblem,
    alpha: float,
    *,
    scheme: str = "variational",
    method: str = "pdap",
    initial: Solution | StepFunction | None = None,
    max_iterations: int = ROUNDS,
) -> Solution:
    """Minimise the problem's misfit plus `alpha` times the total variation of the control.

    Args:
        problem: The assembled problem. It is not changed.
        alpha: The weight of the penalty.
        scheme: "variational" lets jumps lie anywhere, "piecewise_constant" only on nodes.
        method: "pdap", or "roots" for the paper's algorithm.
        initial: A control or solution to start from, from any mesh.
        max_iterations: The most rounds of insertion, or iterations of "roots".

    Raises:
        ConvergenceError: If no control could be certified.
    """
    task = Task(_model(problem), positive("alpha", alpha), _on_grid(scheme))
    run = pdap if one_of("method", method, METHODS) == "pdap" else roots_method
    rounds = integer("max_iterations", max_iterations, 1)
    if method == "roots" and np.isfinite(task.model.limits).any():
        raise ValueError('method "roots" cannot handle control_bounds; use "pdap"')
    start = _feasible_start(task, initial)
    with one_blas_thread():
        cold = initial is None and method == "pdap"
        iterate = _cold_start(problem, task) if cold else task.start(start)
        return certified(problem, task, run(task, iterate, rounds), method)


def alpha_max(problem: EllipticProblem, *, scheme: str = "variational") -> float:
    """Return the least α at which the optimal control is a constant."""
    with one_blas_thread():
        return largest_alpha(_model(problem), _on_grid(scheme))


def solve_path(
    problem: EllipticProblem,
    alphas: Iterable[float],
    *,
    scheme: str = "variational",
    progress: bool = True,
) -> SolutionPath:
    """Solve for each α, from the largest down, starting each from a prediction by those before.

    Args:
        problem: The assembled problem.
        alphas: Positive numbers, in any order.
        scheme: As for `solve`.
        progress: Whether to show a progress bar if standard error is a terminal.

    Raises:
        ConvergenceError: At the first α that cannot be certified.
    """
    model, on_grid = _model(problem), _on_grid(scheme)
    if not isinstance(alphas, Iterable):
        raise TypeError("alphas must be a sequence of numbers")
    values = [positive("alphas", alpha) for alpha in alphas]
    if not values:
        raise ValueError("alphas must not be empty")
    coarse = problem._coarsened(2**13) if model.size > _LARGE else None
    walk = Continuation(model, on_grid, coarse._model if coarse else None)
    found: dict[float, Solution] = {}
    shown = progress and problem.mesh.comm.rank == 0
    with one_blas_thread(), progress_bar(len(set(values)), "alpha", shown) as bar:
        for alpha in sorted(set(values), reverse=True):
            found[alpha] = certified(problem, *walk.step(alpha), "pdap")
            bar.update()
    return SolutionPath(tuple(found[alpha] for alpha in values))
