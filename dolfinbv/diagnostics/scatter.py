"""What the readings themselves say of their errors, where a fit may have hidden them."""

from functools import cached_property

import numpy as np

from dolfinbv.diagnostics.readings import Readings
from dolfinbv.optimiser.noise import FAR

_DRIFT = 5.0  # A fall of the deviance that independent errors give less than once in 100.


class Errors:
    """Verdicts on the readings' errors. Each is worked out once, when a solution calls for it."""

    def __init__(self, readings: Readings) -> None:
        self._readings = readings

    @cached_property
    def over_sigma(self) -> float | None:
        """Their deviation over sigma, if that is far above 1 beyond doubt."""
        if spectrum := self._readings.spectrum:
            noise = spectrum.noise_above(FAR)
            return float(np.sqrt(noise[0])) if noise else None
        scatter = self._readings.scatter
        return float(np.sqrt(scatter.variance)) if scatter and scatter.least > FAR else None

    def are_below(self, variance: float) -> bool:
        """Whether their variance is less than this, beyond doubt."""
        if spectrum := self._readings.spectrum:
            return spectrum.is_noise_below(variance)
        scatter = self._readings.scatter
        return scatter is not None and scatter.most < variance

    @cached_property
    def drift(self) -> bool:
        """Whether the readings wander as a random walk does, and no smooth state with noise."""
        if self._readings.order is None:
            return False  # A patch in the plane spans too few wavelengths to tell.
        spectrum = self._readings.spectrum
        return spectrum is not None and spectrum.drift() > _DRIFT
