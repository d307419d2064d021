"""What `dolfinbv solve` does about the discretisation error."""

from dataclasses import replace
from typing import TYPE_CHECKING

import click

from dolfinbv.cli.common import options

if TYPE_CHECKING:
    from dolfinbv.solution import Solution

accuracy_options = options(
    click.option("--accuracy", type=float, help="Refine until the relative errors are below this."),
    click.option(
        "--check/--no-check",
        default=None,
        help="Estimate the discretisation error. By default, if that takes only seconds.",
    ),
)


def checked(solution: "Solution", check: bool | None) -> "Solution":
    """Return the solution with an estimate of its error, or with the reason why it has none."""
    from dolfinbv.resolution.checking import is_quick
    from dolfinbv.solving import with_error

    if solution.error:
        return solution
    missing = "the discretisation error was not estimated"
    if check is False:
        return replace(solution, notes=(*solution.notes, missing))
    try:
        if check or is_quick(solution):
            return with_error(solution)
    except (ValueError, MemoryError) as error:  # The solution stands, whatever stops its estimate.
        return replace(solution, warnings=(*solution.warnings, f"{missing}: {error}"))
    note = f"{missing}, as that takes more than a few seconds; --check does it"
    return replace(solution, notes=(*solution.notes, note))
