"""How far an active-set step can go before a jump vanishes or a level meets a bound."""

import numpy as np

from dolfinbv._checks import Array


def room(slack: Array, rate: Array) -> Array:
    """Return the step length at which each slack, shrinking at `rate`, is used up."""
    return np.divide(np.maximum(slack, 0.0), rate, out=np.full(len(rate), np.inf), where=rate > 0)


def room_within(limits: tuple[Array | float, Array | float], levels: Array, step: Array) -> Array:
    """Return the step length at which each level meets one of its limits."""
    lower, upper = limits
    return np.minimum(room(upper - levels, step), room(levels - lower, -step))
