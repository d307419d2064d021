"""What a fit leaves of the readings: how much, how rough, and whether that is the noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtri, ndtri

from dolfinbv._checks import Array
from dolfinbv.diagnostics.correlation import correlation_warning, neighbour_correlation
from dolfinbv.diagnostics.readings import Readings
from dolfinbv.diagnostics.scatter import Errors

_LEVEL = 2e-3  # The chance that pure noise fails a test. There are several, and 5% for all.
_FAR = 1.5  # Squares that are so many times the most that noise explains are far more than noise.
_SMOOTH = 4.0  # Without a sigma, so many times the squares of their own rough part are that too.
CROWDED = 0.25  # With so many levels for each reading, residuals understate the noise.
_FOLLOWING = 0.1  # With so many, the fit may have followed a drift, and left no trace of it.
_QUIET = 0.65  # A rough part below this share of sigma leaves over half of its variance to drift.
_EXACT = 0.01  # No fit follows errors to this share of sigma, so the readings have none.
_SIGNAL = 0.9  # Residuals with a higher correlation are signal, whatever the errors are.
_NOTABLE = 0.25  # A lower correlation widens an error by less than a third.
_CLEAN = 1e-4  # Residuals below this share of the data's spread explain even noiseless data.
_ROUND_OFF = 1e-10  # The same for the data's size.
_LEAST_PAIRS = 7  # Fewer tell nothing of the noise.
_SAMPLE = 2000  # So many values give a median to 3%.
_LOW_PENALTY = 0.2
"""To explain squares S, a control needs S / α more variation. If that is over five times what it
has, then α is unlikely to be all that stands in the way."""

_MODEL = "check the model's coefficients and conditions, or refine the mesh or the time steps"


def typical(values: Array) -> float:
    """Return the standard deviation that normal values of this median size would have."""
    sizes = np.abs(values[:: len(values) // _SAMPLE + 1])
    return float(np.partition(sizes, len(sizes) // 2)[len(sizes) // 2] / ndtri(0.75))


@dataclass(frozen=True, eq=False)
class Residuals:
    """Value minus fit, as `plain` numbers. The properties are in units of sigma, if any."""

    readings: Readings
    plain: Array

    @cached_property
    def scaled(self) -> Array:
        """Each over its sigma."""
        return self.plain / self.readings.data.sigma

    @cached_property
    def squares(self) -> float:
        """Their sum of squares."""
        return float(self.scaled @ self.scaled)

    @cached_property
    def size(self) -> float:
        """The root mean square of the `plain` ones."""
        return float(np.sqrt(self.plain @ self.plain / len(self.plain)))

    @cached_property
    def floor(self) -> float:
        """What is too small to tell of the data, and tells of the mesh or of round-off."""
        data = self.readings.data
        if data.has_sigma:
            return 1.0
        return max(_CLEAN * self.readings.spread, _ROUND_OFF * abs(float(data.values[0])))

    @cached_property
    def roughness(self) -> float | None:
        """The size of their rough part, which neither outliers nor a smooth error can inflate."""
        pairs = self.readings.pairs
        if pairs.shape[1] < _LEAST_PAIRS:
            return None
        first, second = self.scaled[pairs[:, :: pairs.shape[1] // _SAMPLE + 1]]
        return typical(first - second) / np.sqrt(2)

    @cached_property
    def noise(self) -> float:
        """The deviation of the errors, as far as the residuals and sigma tell."""
        if self.roughness is None:
            return self.floor if self.readings.data.has_sigma else max(self.size, self.floor)
        return max(self.roughness, self.floor)

    @cached_property
    def correlation(self) -> float:
        """That of neighbours, if it is beyond doubt and large enough to matter, and else zero."""
        found = neighbour_correlation(self.scaled, self.readings.pairs, _LEVEL)
        return found if found > _NOTABLE else 0.0

    def record(self) -> dict[str, float | None]:
        """Return what a result says of them."""
        count = len(self.plain)
        return {
            "count": count,
            "residual_rms": self.size,
            "data_spread": self.readings.spread,
            "chi2_per_reading": self.squares / count if self.readings.data.has_sigma else None,
        }


def _excess(residuals: Residuals) -> tuple[str, float] | None:
    """Say how the residuals exceed the noise, if by far, and by what sum of squares."""
    count = len(residuals.plain)
    squares = residuals.squares
    if residuals.readings.data.has_sigma:
        if squares <= _FAR * chdtri(count, _LEVEL):
            return None
        return f"the residuals are {np.sqrt(squares / count):.3g} times sigma", squares - count
    if not residuals.correlation:
        return None  # Residuals that are as rough as noise are the best estimate of it.
    variance = residuals.noise**2
    if squares < _SMOOTH * count * variance:
        return None
    finding = (
        f"the residuals are {residuals.size:.3g}, but neighbouring readings scatter by "
        f"{np.sqrt(variance):.3g} at most"
    )
    return finding, squares - count * variance


def _small_sigma(errors: Errors) -> str | None:
    """Say that sigma is too small, if the readings themselves show it. No residual can."""
    if errors.over_sigma is None:
        return None
    return (
        f"neighbouring readings scatter by {errors.over_sigma:.3g} times sigma, so sigma is "
        "probably too small"
    )


def _fitted_noise(residuals: Residuals, errors: Errors, share: float) -> str | None:
    """Warn of too small a sigma that a fit hides, with this `share` of a level for each reading."""
    is_suspect = share >= CROWDED or residuals.noise**2 > _FAR
    if not (residuals.readings.data.has_sigma and is_suspect and (blame := _small_sigma(errors))):
        return None
    # The readings cannot tell noise from a state that changes at random as fast as they are taken.
    finding = (
        f"{blame}, unless the state is as erratic. The fit follows that, so most jumps are noise"
    )
    if residuals.readings.data.times is None:
        return finding
    return f"{finding}, or else make up for known forcing that needs shorter time steps"


def _drift(residuals: Residuals, errors: Errors, share: float) -> str | None:
    """Warn of errors that drift, whether the fit has followed them or not."""
    roughness = residuals.roughness
    correlation = residuals.correlation
    has_sigma = residuals.readings.data.has_sigma
    if roughness is None or (has_sigma and roughness > _QUIET) or correlation > _SIGNAL:
        return None
    if not (correlation or share >= _FOLLOWING) or not errors.drift:
        return None
    finding = (
        "the readings wander at every scale, so the noise drifts, unless the state does so too. "
        "Distrust small jumps, or use readings that are further apart"
    )
    return correlation_warning(correlation, finding) if correlation else finding


def _advice(squares: float, penalty: float | None) -> str:
    """Name the likely cause of so many smooth `squares`."""
    model = f"the model lacks something, or the noise drifts; {_MODEL}"
    if penalty is None:
        return f"{model}. Some jumps may be spurious"
    if penalty == 0 or penalty > _LOW_PENALTY * squares:
        return (
            "alpha is probably too large. Lower it, or let the data choose it; else suspect "
            f"drifting noise, {_MODEL}"
        )
    return f"unless a far lower alpha explains them, {model}"


def _rough_cause(residuals: Residuals, errors: Errors, advice: str) -> str:
    """Name the cause of large residuals that are not smooth, and that the readings do not share."""
    variance = residuals.squares / len(residuals.plain)
    is_even = _FAR**2 * residuals.noise**2 > variance
    if not is_even and residuals.roughness is not None:
        return f"Look for wrong readings among the largest; otherwise {advice}"
    if errors.are_below(variance):
        return f"Neighbouring readings scatter less, so {advice}"
    return f"The readings alone cannot tell whether sigma is too low. If it is right, then {advice}"


def _too_large(residuals: Residuals, errors: Errors, penalty: float | None) -> str | None:
    """Warn of residuals that are far larger than the noise."""
    if not (excess := _excess(residuals)):
        return None
    finding = f"the fit leaves far more than the noise: {excess[0]}"
    correlation = residuals.correlation
    if not correlation and (blame := _small_sigma(errors)):
        return f"{finding}, and {blame}: check it"
    if residuals.readings.data.has_sigma and penalty is None:
        return None  # The search for α has held its best fit against sigma, so this is shrinkage.
    advice = _advice(excess[1], penalty)
    if correlation:
        return f"{finding}. Also, {correlation_warning(correlation, advice)}"
    return f"{finding}. {_rough_cause(residuals, errors, advice)}"


def _too_smooth(residuals: Residuals, penalty: float | None, share: float) -> str | None:
    """Warn of residuals that follow their neighbours."""
    if not (correlation := residuals.correlation):
        return None
    advice = _advice(correlation * residuals.squares, penalty)
    roughness = residuals.roughness
    if residuals.readings.data.has_sigma and roughness is not None and roughness < _QUIET:
        if residuals.squares < _EXACT**2 * len(residuals.plain):
            return None
        return correlation_warning(
            correlation,
            f"they differ by only {roughness:.2g} times sigma, so the noise drifts, and small "
            f"jumps may be spurious. Or sigma is too large, and then {advice}",
        )
    # A well chosen α shrinks the fit by about one variance for each level, and that is smooth too.
    return correlation_warning(correlation, advice) if correlation > _NOTABLE + share else None


def unexplained(
    residuals: Residuals, errors: Errors, penalty: float | None, share: float
) -> str | None:
    """Warn of residuals that are not the noise, or of noise that is not what it is taken for.

    Args:
        residuals: Those of the fit.
        errors: What the readings show by themselves.
        penalty: α times the variation, or None if the data chose α, which is then not at fault.
        share: The number of levels over that of the readings.
    """
    if not residuals.readings.data.has_sigma and residuals.size <= residuals.floor:
        return None
    return (
        _drift(residuals, errors, share)
        or _too_large(residuals, errors, penalty)
        or _fitted_noise(residuals, errors, share)
        or _too_smooth(residuals, penalty, share)
    )
