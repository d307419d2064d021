"""A bootstrap interval for the integral of a fitted control.

Each replicate is refitted by one Gauss–Newton step in levels, edges and unknown boundary values.
That is a linear map, so two thousand replicates cost less than one full refit.
"""

import numpy as np
from scipy.special import ndtri, stdtrit

from dolfinbv._checks import Array
from dolfinbv.control import StepFunction
from dolfinbv.fem.misfits import PointMisfit
from dolfinbv.optimiser.jumps.model import Reduced
from dolfinbv.optimiser.jumps.refit import likeliest_new_edge
from dolfinbv.problems.layer_model import LayerModel

_REPLICATES = 2000
_HEAVIEST = 2000  # Beyond this many points, the sum over the rest is drawn as one normal number.


def _linearise(
    model: LayerModel, control: StepFunction, reduced: Reduced, narrowest: float
) -> tuple[Array, Array, int]:
    """Return the integral's derivative by each weighted value, their leverages, and the rank."""
    assert isinstance(model.misfit, PointMisfit)
    split = control.refined(likeliest_new_edge(model.axis, reduced, control, narrowest))
    roomy = np.diff(control.edges) > 1.05 * narrowest  # The others hold their edges, as in the fit.
    movable = control.positions[roomy[:-1] & roomy[1:]]
    edges, free = split.edges, ~np.isin(split.levels, (model.axis.lower[0], model.axis.upper[0]))
    starts = np.append(edges[:-1][free], movable)
    ends = np.append(edges[1:][free], movable)
    changes = [*model.observe(starts, ends), *model.fitted_modes]
    if not changes:
        nothing = 0 * model.misfit.weighted(np.zeros(model.size))
        return nothing, nothing, 0
    jacobian = np.array([model.misfit.weighted(change) for change in changes]).T
    # Every load has unit mass, so each adds one to the integral; boundary values add nothing.
    sizes = np.linalg.norm(jacobian, axis=0).clip(1e-300)
    masses = (np.arange(len(changes)) < len(starts)) / sizes
    left, singular, right = np.linalg.svd(jacobian / sizes, full_matrices=False)
    kept = singular > 1e-9 * singular[0]
    influence = left[:, kept] @ (right[kept] @ masses / singular[kept])
    return influence, (left[:, kept] ** 2).sum(axis=1), int(kept.sum())


def integral_interval(
    model: LayerModel,
    control: StepFunction,
    reduced: Reduced,
    residuals: Array,
    narrowest: float,
    seed: int,
) -> tuple[float, float]:
    """Return a 95% interval for the integral, from the weighted residuals.

    Residuals are both resampled, and kept in place with random signs; the wider result counts.
    The first is steady for few points, and the second holds when the noise varies along the
    profile. Replicates may have one more jump, which allows for a zone that was overlooked.
    """
    influence, leverage, rank = _linearise(model, control, reduced, narrowest)
    if len(residuals) <= rank:
        return np.nan, np.nan
    rng = np.random.default_rng(seed)
    errors = residuals / np.sqrt((1 - leverage).clip(0.05))
    order = np.argsort(-np.abs(influence), kind="stable")
    heavy, light = np.sort(order[:_HEAVIEST]), order[_HEAVIEST:]
    shape = _REPLICATES, len(heavy)
    resampled = rng.choice(errors - errors.mean(), shape) @ influence[heavy]
    flipped = rng.choice([-1.0, 1.0], shape) @ (influence * errors)[heavy]
    resampled += rng.normal(size=_REPLICATES) * errors.std() * np.linalg.norm(influence[light])
    flipped += rng.normal(size=_REPLICATES) * np.linalg.norm((influence * errors)[light])
    reach = np.quantile(np.abs([resampled, flipped]), 0.95, axis=1).max()
    reach *= stdtrit(len(residuals) - rank, 0.975) / ndtri(0.975)
    length = control.bounds[1] - control.bounds[0]
    # With its one more jump, the linearised fit has its own centre; both must be covered.
    centres = control.integral() + np.sort([0.0, influence @ residuals])
    low, high = np.clip(
        centres + np.array([-reach, reach]),
        *np.multiply((model.axis.lower[0], model.axis.upper[0]), length),
    )
    return float(low), float(high)
