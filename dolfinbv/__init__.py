"""PDE-constrained optimisation with a total-variation penalty, on FEniCSx.

Names are imported on first use, so that `dolfinbv --help` does not wait for DOLFINx.
"""

import importlib
from typing import TYPE_CHECKING, Any

from dolfinbv._version import __version__

if TYPE_CHECKING:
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
    from dolfinbv.pde.meshes import interval_mesh
    from dolfinbv.pde.problem import EllipticProblem
    from dolfinbv.solution import ConvergenceError, Solution, SolutionPath
    from dolfinbv.solving import alpha_max, solve, solve_path

_HOMES = {
    "conditions": "Dirichlet Flux Neumann Observations Robin Unknown ValueAndFlux",
    "control": "StepFunction",
    "pde.meshes": "interval_mesh",
    "pde.problem": "EllipticProblem",
    "solution": "ConvergenceError Solution SolutionPath",
    "solving": "alpha_max solve solve_path",
}

__all__ = [
    "ConvergenceError",
    "Dirichlet",
    "EllipticProblem",
    "Flux",
    "Neumann",
    "Observations",
    "Robin",
    "Solution",
    "SolutionPath",
    "StepFunction",
    "Unknown",
    "ValueAndFlux",
    "__version__",
    "alpha_max",
    "interval_mesh",
    "solve",
    "solve_path",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
