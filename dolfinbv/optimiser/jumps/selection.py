"""Choosing α, and with it the zones, from noisy values at points."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from dolfinbv.optimiser.jumps.model import JumpModel
from dolfinbv.optimiser.jumps.path import Continuation, Solved, largest_alpha
from dolfinbv.optimiser.jumps.refit import Refitter
from dolfinbv.optimiser.jumps.task import JumpIterate

_RATIO = 3.0  # Between consecutive α.
_STEPS = 25
_MOST_JUMPS = 160  # A control with more is no longer made of zones.
_ROUGH = 1e-4  # Candidates need only be ranked, so their refits stop at this relative gain.


@dataclass(frozen=True)
class Data:
    """What the criteria must know of the observations.

    Attributes:
        count: Their number.
        distinct: The number of different points among them.
        nuisances: The number of boundary values that are fitted too.
        narrowest: Twice their usual spacing, the least width at which a zone shows two of them.
        calibrated: Whether their standard deviations are known, so that 2 · misfit is a χ².
    """

    count: int
    distinct: int
    nuisances: int
    narrowest: float
    calibrated: bool

    @property
    def most_zones(self) -> int:
        """The most zones that leave a degree of freedom: k zones have 2k − 1 parameters."""
        return (min(self.distinct + 1, self.count) - self.nuisances) // 2

    @property
    def expected_misfit(self) -> float:
        """Half of the χ² that the true control exceeds in about one case in forty."""
        return (self.count + 2 * math.sqrt(2 * self.count)) / 2


@dataclass(frozen=True, eq=False)
class Choice:
    """A penalised solution, and the unpenalised fit that came from it."""

    solved: Solved
    refit: JumpIterate


def _earns_its_zones(
    model: JumpModel, data: Data, richer: JumpIterate, simpler: JumpIterate
) -> bool:
    """Test whether the extra zones of a fit explain more than noise would.

    A zone adds two parameters, and for two the F test has the p-value (SSE₁ / SSE₀)^(ν/2), with ν
    the degrees of freedom left. Its edge is the best of about N places, so the level is 1 / (e N).
    With known standard deviations the χ² test takes its place.
    """
    if data.calibrated:
        evidence = 2 * (simpler.objective - richer.objective)
    else:
        # Below six digits, misfits tell more about the mesh than about the data.
        floor = 1e-12 * model.scale + 1e-300
        freedom = data.count - data.nuisances - 2 * richer.jumps - 1
        evidence = freedom * math.log((simpler.objective + floor) / (richer.objective + floor))
    extra = richer.jumps - simpler.jumps
    return extra > 0 and evidence > 2 * (math.log(data.count) + 1) * extra


def _simplest_adequate(model: JumpModel, data: Data, choices: Iterable[Choice]) -> Choice:
    """Go from the fewest zones up, and move on only to a fit that earns its zones."""
    best, *others = sorted(choices, key=lambda choice: choice.refit.jumps)
    for choice in others:
        if _earns_its_zones(model, data, choice.refit, best.refit):
            best = choice
    return best


def _descent(model: JumpModel) -> Iterator[Solved]:
    """Yield certified solutions for falling α, from the first without a jump."""
    walk, largest = Continuation(model, False), largest_alpha(model, False)
    for step in range(_STEPS if largest else 1):
        task, iterate = walk.step((largest or 1.0) / _RATIO**step)
        if step and task.status(iterate) == "not converged":
            return
        yield task, iterate


def _thinned(refitter: Refitter, solved: Solved, most: int) -> Iterator[Choice]:
    """Yield refits of a penalised solution with ever fewer zones, from at most `most` down."""
    fit = refitter.levels(solved[1].control)
    while True:
        if fit.jumps < most:
            yield Choice(solved, fit := refitter.edges(fit, _ROUGH))
        if not fit.jumps:
            return
        fit = refitter.without_weakest_jump(fit)


def by_criterion(model: JumpModel, data: Data, most: int, zones: int | None = None) -> Choice:
    """Refit the solutions along a path, and return the simplest adequate one.

    With `zones`, return the best fit with that many instead, or with fewer if there is none. The
    path ends when it has fitted the data more closely than the leading candidate three times.
    """
    refitter, best = Refitter(model, data.narrowest), dict[int, Choice]()

    def leader() -> Choice:
        if zones is not None:
            return best[max(best)]
        return _simplest_adequate(model, data, best.values())

    overtaken = 0
    for solved in _descent(model):
        if solved[1].jumps > _MOST_JUMPS:
            break
        limit = zones or min(most, leader().refit.jumps + 3 if best else most)
        for choice in _thinned(refitter, solved, limit):
            known = best.get(choice.refit.jumps)
            if known is None or choice.refit.objective < (1 - 10 * _ROUGH) * known.refit.objective:
                best[choice.refit.jumps] = choice
            elif choice.refit.objective < (1 + 10 * _ROUGH) * known.refit.objective:
                break  # The same fit again, and so would its thinner ones be.
        lead, iterate = leader().refit, solved[1]
        settled = zones is None or lead.jumps + 1 == zones
        close = (
            iterate.response.misfit <= lead.objective * (1 + 10 / data.count) + 1e-12 * model.scale
        )
        overtaken = overtaken + 1 if settled and close and iterate.jumps >= lead.jumps else 0
        if overtaken >= 3 or iterate.jumps > 3 * (zones or most) + 8:
            break
    return Choice(leader().solved, refitter.edges(leader().refit))


def least_alpha_with(model: JumpModel, zones: int) -> Solved:
    """Return the last solution along the path before it first has more than `zones` zones."""
    path = _descent(model)
    last = next(path)
    for solved in path:
        if solved[1].jumps >= zones:
            break
        last = solved
    return last


def by_discrepancy(model: JumpModel, data: Data) -> Solved | None:
    """Return the solution for the largest α whose misfit the noise explains, if there is one."""
    above = None
    for below in _descent(model):
        if below[1].response.misfit <= data.expected_misfit:
            break
        # Once the penalty is negligible, lowering it further will not lower the misfit.
        penalty = below[1].objective - below[1].response.misfit
        lacking = below[1].response.misfit - data.expected_misfit
        if below[1].jumps > _MOST_JUMPS or (above is not None and penalty < 1e-3 * lacking):
            return None
        above = below[0].alpha
    else:
        return None
    walk = Continuation(model, False, start=below)
    while above is not None and above > 1.002 * below[0].alpha:
        task, iterate = walk.step(float(np.sqrt(above * below[0].alpha)))
        if (
            iterate.response.misfit <= data.expected_misfit
            and task.status(iterate) != "not converged"
        ):
            below = task, iterate
        else:
            above = task.alpha
    return below


def supported_refit(model: JumpModel, data: Data, solved: Solved, most: int) -> Choice:
    """Refit one solution, with the zones that the data support.

    The penalty tends to split a large jump into a staircase, and to hide a small one. So jumps
    are first dropped, and then added, as far as the test allows.
    """
    refitter = Refitter(model, data.narrowest)
    best = _simplest_adequate(model, data, _thinned(refitter, solved, most)).refit
    while best.jumps + 1 < most:
        richer = refitter.edges(refitter.with_likeliest_jump(best), _ROUGH)
        if not _earns_its_zones(model, data, richer, best):
            break
        best = richer
    return Choice(solved, refitter.edges(best))
