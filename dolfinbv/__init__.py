"""PDE-constrained optimisation with a total-variation penalty, on FEniCSx.

Names are imported on first use, so that `dolfinbv --help` does not wait for DOLFINx.
"""

import importlib
from typing import TYPE_CHECKING, Any

from dolfinbv._backend import load_mpi_before_dolfinx as _load_mpi_before_dolfinx
from dolfinbv._version import __version__

if TYPE_CHECKING:
    from dolfinbv.case import Case, ExactSolution
    from dolfinbv.conditions import (
        Dirichlet,
        Flux,
        Neumann,
        Observations,
        Robin,
        Unknown,
        ValueAndFlux,
    )
    from dolfinbv.control import StepFunction
    from dolfinbv.convergence.examples import example
    from dolfinbv.convergence.result import SweepResult
    from dolfinbv.convergence.sweeps import sweep
    from dolfinbv.estimating import choose_alpha, refit
    from dolfinbv.fem.meshes import interval_mesh
    from dolfinbv.files.problem_file import read_problem
    from dolfinbv.files.results import load_control
    from dolfinbv.problems.elliptic import EllipticProblem
    from dolfinbv.profiles.fitting import fit_profile
    from dolfinbv.profiles.result import ProfileFit
    from dolfinbv.solution import ConvergenceError, Solution, SolutionPath
    from dolfinbv.solving import alpha_max, solve, solve_path

_load_mpi_before_dolfinx()

_HOMES = {
    "case": "Case ExactSolution",
    "conditions": "Dirichlet Flux Neumann Observations Robin Unknown ValueAndFlux",
    "control": "StepFunction",
    "estimating": "choose_alpha refit",
    "files.problem_file": "read_problem",
    "files.results": "load_control",
    "fem.meshes": "interval_mesh",
    "problems.elliptic": "EllipticProblem",
    "solution": "ConvergenceError Solution SolutionPath",
    "solving": "alpha_max solve solve_path",
    "convergence.examples": "example",
    "profiles.result": "ProfileFit",
    "profiles.fitting": "fit_profile",
    "convergence.result": "SweepResult",
    "convergence.sweeps": "sweep",
}

__all__ = [
    "Case",
    "ConvergenceError",
    "Dirichlet",
    "EllipticProblem",
    "ExactSolution",
    "Flux",
    "Neumann",
    "Observations",
    "ProfileFit",
    "Robin",
    "Solution",
    "SolutionPath",
    "StepFunction",
    "SweepResult",
    "Unknown",
    "ValueAndFlux",
    "__version__",
    "alpha_max",
    "choose_alpha",
    "example",
    "fit_profile",
    "interval_mesh",
    "load_control",
    "read_problem",
    "refit",
    "solve",
    "solve_path",
    "sweep",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
