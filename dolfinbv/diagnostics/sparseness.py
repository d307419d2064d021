"""Signal that passes for noise, as it changes too fast between readings that have no sigma."""

import numpy as np
from scipy.fft import prev_fast_len

from dolfinbv._checks import Array
from dolfinbv.diagnostics.residuals import Residuals

_IDLE = 0.5  # The residuals over the spread, beyond which a fit explains little.
_ASTRAY = 1.5  # Beyond this they are no noise, which the spread includes.
_LEVEL = 2e-3  # The chance that pure noise seems periodic.
_NOTABLE = 0.1  # The share of a series' squares below which a period is not worth a warning.
_FOLLOWED = 0.1
"""Residuals below this share of the readings' changes are a fitted cycle's shrinkage."""
_LEAST_READINGS = 24  # In a series, for a spectrum.
_MOST_SERIES = 8
_LONG = 1000  # A longer series is cut a little, to a length whose transform is quick.


def idle_warning(left: float, spread: float) -> str | None:
    """Warn of a fit that leaves most of the values' spread."""
    if left <= _IDLE * spread:
        return None
    if left > _ASTRAY * spread:
        return (
            f"the fit explains nothing: it leaves {left:.3g}, where the values' own spread is "
            f"{spread:.3g}. The model cannot reach them: check its boundary values, known sources, "
            "bounds and units, or lower alpha"
        )
    return (
        f"the fit explains little: it leaves {left:.3g} of a spread of {spread:.3g}. The values "
        "are mostly noise, or change too fast from one to the next to be told from it, and then "
        "jumps are missing. Give sigma"
    )


def is_astray(residuals: Residuals) -> bool:
    """Whether a fit without a sigma is so far off that its residuals tell nothing of the noise."""
    readings = residuals.readings
    if readings.data.has_sigma:
        return False
    return residuals.size > _ASTRAY * readings.spread and readings.spread > residuals.floor


def _period(residuals: Array, level: float) -> float | None:
    """Return the period, in readings, that stands out of a series by Fisher's test."""
    if len(residuals) > _LONG:
        residuals = residuals[: prev_fast_len(len(residuals), real=True)]
    power = np.abs(np.fft.rfft(residuals)[1:]) ** 2
    if len(residuals) % 2 == 0:
        power[-1] /= 2  # The highest frequency has no sine.
    # The fit may have absorbed half of the frequencies, which makes the others stand out.
    count = len(power) / 2
    least = max(1 - (level / count) ** (1 / (count - 1)), _NOTABLE)
    return len(residuals) / (power.argmax() + 1) if power.max() > least * power.sum() else None


def hidden_signal(residuals: Residuals) -> str | None:
    """Warn if what was taken for noise is most of the data, or repeats itself."""
    readings = residuals.readings
    if readings.data.has_sigma or residuals.size <= residuals.floor:
        return None
    if idle := readings.spread > residuals.floor and idle_warning(residuals.size, readings.spread):
        return idle
    if (order := readings.order) is None:
        return None
    cuts = np.flatnonzero(np.diff(readings.series[order])) + 1
    series = [own for own in np.split(order, cuts) if len(own) >= _LEAST_READINGS][:_MOST_SERIES]
    for own in series:
        if np.std(residuals.plain[own]) < _FOLLOWED * np.diff(readings.data.values[own]).std():
            continue
        if period := _period(residuals.plain[own], _LEVEL / len(series)):
            return (
                f"the residuals repeat about every {period:.3g} readings, so they are not noise: "
                "the fit lacks a cycle. Give sigma, or lower alpha; else check the model"
            )
    return None
