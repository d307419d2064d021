"""All the checks of a solution against its readings."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from dolfinbv._checks import Array
from dolfinbv.diagnostics.levels import Sight
from dolfinbv.diagnostics.outliers import Outliers
from dolfinbv.diagnostics.readings import Readings
from dolfinbv.diagnostics.residuals import CROWDED, Residuals, unexplained
from dolfinbv.diagnostics.scatter import Errors
from dolfinbv.diagnostics.sparseness import hidden_signal, is_astray
from dolfinbv.diagnostics.start import Start, beyond_steps, contradicted_start
from dolfinbv.outcome import Outcome


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a kind of control knows of how a solution meets the readings, alike on all ranks.

    Attributes:
        residuals: Value minus fit, in the data's order.
        weak_levels: Returns warnings of what the data barely determine. It is collective.
        start: How a problem in time begins.
    """

    residuals: Array
    weak_levels: Callable[[Sight], Iterable[str]]
    start: Start | None = None


class Checks:
    """The checks for all solutions of one problem."""

    def __init__(self, readings: Readings) -> None:
        self._readings = readings
        self._outliers = Outliers(readings)
        self._errors = Errors(readings)

    def applied[T: Outcome](
        self, outcome: T, evidence: Evidence, is_chosen: bool, is_doubted: bool
    ) -> T:
        """Return the outcome with its residuals, their summary, and any further warnings.

        Args:
            outcome: The solution.
            evidence: What its kind knows.
            is_chosen: Whether the data chose α.
            is_doubted: Whether that search has said why the fit falls short.
        """
        residuals = Residuals(self._readings, evidence.residuals)
        penalty = None if is_chosen else max(outcome.objective - outcome.misfit, 0.0)
        share = sum(len(control.levels) for control in outcome.controls) / len(residuals.plain)
        with np.errstate(all="ignore"):  # No scale of the data may cost a certified solution.
            start, shows_noise = evidence.start, not is_astray(residuals)
            # A wrong start shows in every other test too, and would only be blamed on others.
            if blame := start and contradicted_start(residuals, start, outcome.controls):
                found: list[str | None] = [blame]
            else:
                firm = beyond_steps(residuals, start) if start else residuals
                found = [self._outliers.warning(firm, share >= CROWDED)] if shows_noise else []
                if not is_doubted:
                    found.append(
                        unexplained(residuals, self._errors, penalty, share)
                        or hidden_signal(residuals)
                    )
            if shows_noise:
                found += evidence.weak_levels(Sight(self._readings, residuals.noise))
        evidence.residuals.setflags(write=False)
        return replace(
            outcome,
            residuals=evidence.residuals,
            facts={**outcome.facts, "residuals": residuals.record()},
            warnings=outcome.warnings + tuple(filter(None, found)),
        )
