"""Choosing α, and with it the zones, from noisy values at points."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from dolfinbv.optimiser import tolerances as tol
from dolfinbv.optimiser.jumps.model import JumpModel
from dolfinbv.optimiser.jumps.path import Continuation, Solved, largest_alpha
from dolfinbv.optimiser.jumps.refit import Refitter
from dolfinbv.optimiser.jumps.task import JumpIterate

_RATIO = 3.0  # Between consecutive α.
_STEPS = 25
_RESOLUTION = 1e-12  # Below six digits, misfits tell more about the mesh than about the data.
_STEEP = 0.1  # A misfit that falls to this share of another has fallen steeply.
_CLOSE = 1e-3  # How near the discrepancy principle comes to its misfit.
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


def zone_price(data: Data) -> float:
    """Return the evidence that one more zone must bring.

    A zone adds two parameters, and for two the F test has the p-value (SSE₁ / SSE₀)^(ν/2), with ν
    the degrees of freedom left. Its edge is the best of about N places, so the level is 1 / (e N).
    """
    return 2 * (math.log(data.count) + 1)


def earns_its_zones(
    data: Data, scale: float, richer: tuple[float, int], simpler: tuple[float, int]
) -> bool:
    """Test whether a fit, given by its misfit and jumps, explains more than noise would.

    With known standard deviations the χ² test takes the F test's place.
    """
    if data.calibrated:
        evidence = 2 * (simpler[0] - richer[0])
    else:
        floor = _RESOLUTION * scale + np.finfo(float).tiny
        freedom = data.count - data.nuisances - 2 * richer[1] - 1
        evidence = freedom * math.log((simpler[0] + floor) / (richer[0] + floor))
    extra = richer[1] - simpler[1]
    return extra > 0 and evidence > zone_price(data) * extra


def _merit(fit: JumpIterate) -> tuple[float, int]:
    return fit.response.misfit, fit.jumps


def _simplest_adequate(model: JumpModel, data: Data, choices: Iterable[Choice]) -> Choice:
    """Go from the fewest zones up, and move on only to a fit that earns its zones."""
    best, *others = sorted(choices, key=lambda choice: choice.refit.jumps)
    for choice in others:
        if earns_its_zones(data, model.scale, _merit(choice.refit), _merit(best.refit)):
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


def by_criterion(model: JumpModel, data: Data, most: int) -> tuple[Solved, bool]:
    """Refit the solutions along a path, and return the one behind the simplest adequate fit.

    The path ends when it has fitted the data more closely than the leading candidate three times.
    If a solution with more than `most` zones earns them against all that have fewer, the first
    such is returned, and the flag is set.
    """
    refitter, best = Refitter(model, data.narrowest), dict[int, Choice]()
    overtaken, richest = 0, None
    for solved in _descent(model):
        iterate = solved[1]
        limit = (
            min(most, _simplest_adequate(model, data, best.values()).refit.jumps + 3) if best else 1
        )
        for choice in _thinned(refitter, solved, limit) if iterate.jumps <= 3 * most + 8 else ():
            known = best.get(choice.refit.jumps)
            if known is None or choice.refit.objective < (1 - 10 * _ROUGH) * known.refit.objective:
                best[choice.refit.jumps] = choice
            elif choice.refit.objective < (1 + 10 * _ROUGH) * known.refit.objective:
                break  # The same fit again, and so would its thinner ones be.
        lead = richest[1] if richest else _simplest_adequate(model, data, best.values()).refit
        if most <= iterate.jumps < data.most_zones and earns_its_zones(
            data, model.scale, _merit(iterate), _merit(lead)
        ):
            richest, overtaken = solved, 0
        elif (
            iterate.response.misfit
            <= lead.response.misfit * (1 + 10 / data.count) + _RESOLUTION * model.scale
        ):
            overtaken += iterate.jumps >= lead.jumps
        # While the misfit still falls steeply, many zones may yet earn their keep together.
        is_flat = (
            iterate.response.misfit > _STEEP * lead.response.misfit
            and lead.response.misfit < _STEEP * best[0].refit.objective
        )
        if (overtaken >= 3 and (is_flat or overtaken >= 6)) or iterate.jumps > tol.CROWD:
            break
    return (
        (richest, True)
        if richest
        else (_simplest_adequate(model, data, best.values()).solved, False)
    )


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
    above: Solved | None = None
    for below in _descent(model):
        if below[1].response.misfit <= data.expected_misfit:
            break
        # Once the penalty is negligible, lowering it further will not lower the misfit.
        penalty = below[1].objective - below[1].response.misfit
        lacking = below[1].response.misfit - data.expected_misfit
        if below[1].jumps > tol.CROWD or (above is not None and penalty < 1e-3 * lacking):
            return None
        above = below
    else:
        return None
    walk = Continuation(model, False, start=below)
    while above and below[1].response.misfit < (1 - _CLOSE) * data.expected_misfit:
        # The misfit is nearly linear in α², so interpolation does, kept well inside the bracket.
        (low, high), wanted = (
            (below[0].alpha, above[0].alpha),
            (1 - _CLOSE / 2) * data.expected_misfit,
        )
        misfits = [below[1].response.misfit, above[1].response.misfit]
        alpha = np.sqrt(np.interp(wanted, misfits, [low**2, high**2]))
        if high < (1 + _CLOSE) * low:
            break
        task, iterate = trial = walk.step(
            float(np.clip(alpha, low**0.95 * high**0.05, low**0.05 * high**0.95))
        )
        if (
            iterate.response.misfit <= data.expected_misfit
            and task.status(iterate) != "not converged"
        ):
            below = trial
        else:
            above = trial
    return below
