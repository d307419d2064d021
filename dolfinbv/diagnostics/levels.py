"""Constants and levels that could be quite different without the readings showing it.

Each is judged with the jumps of the rest held fixed, so its true error is larger still.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dolfinbv._checks import Array
from dolfinbv.control import StepFunction
from dolfinbv.diagnostics.readings import Readings
from dolfinbv.optimiser.jumps.model import JumpModel
from dolfinbv.optimiser.offsets import INVISIBLE, Offsets
from dolfinbv.outcome import Outcome

_KNOWN = 0.2  # A constant whose error is below this share of it is determined.
_SHARES = (0.2, 0.35, 0.5, 0.75)  # Of a span. An unseen end that is shorter does not matter.
_PULL = 3.0
"""The noise pulls on a level with a few times the norm of its response, at most. So a stronger
pull, which the adjoint tells for free, shows that the level is seen, and saves the solve."""
_BURST = (
    2.0  # So many times its range elsewhere, beyond that range, a control does not go by chance.
)
_OUTERMOST = 4  # A burst that ends before so many readings rests on those alone.
_MARGINS = 0.03, 0.15  # The least and the most of a span that counts as next to its end.
_MIXED = 1e-3  # The share in an unseen combination above which a constant is part of it.


@dataclass(frozen=True, eq=False)
class Sight:
    """What judging a level takes.

    Attributes:
        readings: The readings.
        noise: Their deviation, in units of sigma.
    """

    readings: Readings
    noise: float

    def telling_change(self, levels: Array, peak: float) -> float:
        """Return the control's range or, if more, what moves the state by the readings' range.

        `peak` is the largest state that a control of 1 causes.
        """
        return max(float(np.ptp(levels)), self.readings.extent / peak if peak else 0.0)

    def misses(self, change: float, pull: float, norm: Callable[[], float]) -> bool:
        """Whether a change of a level hides in the noise, given the misfit's slope, its `pull`."""
        is_faint = change > 0 and abs(pull) * change <= _PULL * self.noise**2
        return is_faint and norm() * change < self.noise


def weak_constants(
    sight: Sight, offsets: Offsets, names: Sequence[str], levels: Sequence[Array], peaks: Array
) -> dict[int, str | None]:
    """Return the parts whose constant is barely seen, with a warning; None if quite unseen."""
    found = dict[int, str | None]()
    norms = np.sqrt(np.diag(offsets.gram).clip(0))
    shares = np.abs(offsets.unseen * norms[:, None]).max(axis=1, initial=0.0)
    errors = sight.noise * np.sqrt(np.diag(offsets.inverse).clip(0))
    remedy = "Add a sensor nearer to where it acts, bound it, or state it as known"
    for k, (name, own) in enumerate(zip(names, levels, strict=True)):
        size = float(np.abs(own).max())
        if norms[k] <= INVISIBLE * offsets.sizes[k]:
            found[k] = None  # The problem has a note on it.
        elif shares[k] > _MIXED:
            found[k] = (
                f"the data do not determine the level of {name}: another constant can make up for "
                f"any change of it. {remedy}"
            )
        elif errors[k] > _KNOWN * size and errors[k] * peaks[k] > sight.readings.extent > 0:
            found[k] = (
                f"the data barely determine the level of {name}: the noise alone moves it by "
                f"{errors[k]:.2g} or more, as the readings hardly respond to it. {remedy}"
            )
    return found


def level_warning(level: float, where: str, change: float) -> str:
    """Return what the user is told of a control's highest or lowest level."""
    return (
        f"the data barely determine the level {level:.4g} {where}: a change of {change:.2g} would "
        "hide in the noise. It probably fits noise: raise alpha, or bound the control"
    )


def burst(control: StepFunction, start: float, end: float) -> int | None:
    """Return the zone outside a stretch whose level is far beyond all within it, if any is."""
    within = (control.edges[1:] > start) & (control.edges[:-1] < end)
    if within.all() or not within.any():
        return None
    usual = control.levels[within]
    beyond = np.maximum(control.levels - usual.max(), usual.min() - control.levels)
    # A control that is nearly constant there has no range to speak of, and then its size serves.
    scale = max(np.ptp(usual), np.abs(usual).max() / 2)
    return int(beyond.argmax()) if beyond.max() > _BURST * scale else None


def strained_ends(control: StepFunction, along: Array, place: Callable[[float], str]) -> str | None:
    """Warn of a burst among the outermost readings, which lie at the positions `along` the axis."""
    a, b = control.bounds
    if len(along) < 3 * _OUTERMOST:
        return None
    inner = np.partition(along, [_OUTERMOST - 1, -_OUTERMOST])[[_OUTERMOST - 1, -_OUTERMOST]]
    margins = np.clip([inner[0] - a, b - inner[1]], *(b - a) * np.array(_MARGINS))
    if (zone := burst(control, a + margins[0], b - margins[1])) is None:
        return None
    end = a if control.edges[zone] < (a + b) / 2 else b
    return (
        f"the control reaches {control.levels[zone]:.4g} next to {place(end)}, far outside its "
        "range elsewhere. Unless it really does, it makes up for a wrong boundary value or "
        "condition there, or for a wrong reading: check those"
    )


def _norm(model: JumpModel, start: float, end: float) -> float:
    """Return the norm of the response to a level of 1 on a part of the axis."""
    seen = model.observe(np.array([start]), np.array([end]))
    return float(np.sqrt(max(model.inner(seen, seen)[0, 0], 0.0))) * (end - start)


def weak_steps(
    sight: Sight,
    model: JumpModel,
    outcome: Outcome,
    span: int,
    name: str,
    peak: float,
    place: Callable[[float], str],
) -> Iterator[str]:
    """Warn of a step function's ends, or else its extreme levels, if the data barely see them."""
    control = outcome.controls[span]
    a, b = control.bounds
    change = sight.telling_change(control.levels, peak)
    extremes = [int(control.levels.argmax()), int(control.levels.argmin())]
    reach = _SHARES[0] * (b - a)
    parts = np.array(
        [(a, a + reach), (b - reach, b), *(control.edges[k : k + 2] for k in extremes)]
    )
    # Φ may vanish at one point by chance, so the pull is the strongest within the part.
    points = parts[:, :1] + np.diff(parts) * np.linspace(0, 1, 5)
    origin = outcome.origins[span]
    on_axis = (points + origin).clip(*model.axis.ends[span : span + 2])
    pulls = np.ptp(outcome.response.reduced.jet(on_axis.ravel())[0].reshape(points.shape), axis=1)

    def is_missed(start: float, end: float, pull: float = 0.0) -> bool:
        ends = np.clip([start + origin, end + origin], *model.axis.ends[span : span + 2])
        return sight.misses(change, pull, functools.partial(_norm, model, *ends))

    is_sound = True
    for side, (word, end, sign) in enumerate([("before", a, 1), ("after", b, -1)]):
        border = None
        for share in _SHARES:
            trial = end + sign * share * (b - a)
            if not is_missed(min(end, trial), max(end, trial), pulls[side]):
                break
            border = trial
        if border is not None:
            is_sound = False
            yield (
                f"the data barely determine {name} {word} {place(border)}: a change of "
                f"{change:.2g} there would hide in the noise, so the level shown is carried over "
                "from its neighbour. Ignore it, or add readings that respond to it"
            )
    for k, (start, end), pull in zip(extremes, parts[2:], pulls[2:], strict=True):
        if is_sound and len(control.levels) > 1 and is_missed(start, end, pull):
            where = f"of {name} from {place(start)} to {place(end)}"
            yield level_warning(control.levels[k], where, change)
            return
