import numpy as np
import pytest
import ufl

import dolfinbv as bv


def problem(target=1.0, **options):
    return bv.EllipticProblem(bv.interval_mesh(8), target, **options)


REFUSED = [
    *(
        (lambda a=a: bv.solve(problem(), a), "alpha")
        for a in (0, -1, np.nan, np.inf, "1", None, True)
    ),
    (lambda: bv.solve(problem(), 1, scheme="variatonal"), "Did you mean 'variational'"),
    (lambda: bv.solve(problem(), 1, method="newton"), "method"),
    (lambda: bv.solve(problem(), 1, initial=[0.5]), "initial"),
    (lambda: bv.solve(bv.interval_mesh(8), 1), "problem"),
    (lambda: bv.solve(problem(control_bounds=(0, 1)), 1, method="roots"), "control_bounds"),
    (lambda: bv.solve_path(problem(), [1, 0]), "alphas"),
    (lambda: bv.interval_mesh(1), "cells must be at least 2"),
    (lambda: bv.interval_mesh(2.5), "cells"),
    (lambda: bv.interval_mesh(10**10), "limit of 16,777,216"),
    (lambda: bv.interval_mesh([0, 0.6, 0.5, 1]), "nodes must be sorted"),
    (lambda: bv.interval_mesh([0, np.nan, 1]), "nodes"),
    (lambda: bv.interval_mesh([0, 1]), "two cells"),
    (lambda: bv.interval_mesh(4, (1, 0)), "bounds"),
    (lambda: bv.EllipticProblem(8, 1.0), "mesh"),
    (lambda: problem(diffusion=0), "diffusion must be positive"),
    (lambda: problem(diffusion=lambda x: 0.9 - x), "diffusion must be positive"),
    (lambda: problem(reaction=-1), "reaction must be non-negative"),
    (lambda: problem(reaction=lambda x: np.sin(9 * x)), "reaction must be non-negative"),
    (lambda: problem(np.nan), "target must be finite"),
    (
        lambda: problem(lambda x: np.sqrt(0.5 - x)),
        "target must be finite, but is NaN at x = 0.[5-9]",
    ),
    (lambda: problem(lambda x: np.ones(3)), "target must return one value per point"),
    (lambda: problem(lambda x: 1j * x), "target must return real"),
    (lambda: problem("sin(x)"), "target must be a number"),
    (lambda: problem(ufl.SpatialCoordinate(bv.interval_mesh(8))[0]), "another mesh"),
    (lambda: problem(1e200), "too large"),
    (lambda: problem(degree=4), "degree"),
    (lambda: problem(control_axis=1), "control_axis"),
    (lambda: problem(control_weight=0), "control_weight"),
    (lambda: problem(control_interval=(0.5, 2)), "control_interval"),
    (lambda: problem(control_bounds=(1, 0)), "control_bounds"),
    (lambda: problem(tracking=(2, 3)), "tracking"),
    (lambda: problem(petsc_options={"pc_type": "nonsense"}), "petsc_options"),
    (lambda: problem(boundary=bv.Dirichlet(on="top")), "side 'top'"),
    (lambda: problem(boundary=bv.Robin(-1.0)), "Robin coefficient"),
    (lambda: problem(boundary=[bv.Neumann(on="left"), bv.Unknown(on="left")]), "overlaps"),
    (lambda: problem(boundary=[bv.ValueAndFlux(on="left"), bv.Flux(on="right")]), "no condition"),
    (lambda: problem(bv.Observations([0.5, 1.5], [1, 1])), "outside the mesh"),
    (lambda: bv.Observations([0.5], [1], 0), "sigma"),
    (lambda: bv.Observations([0.5], [1, 2]), "points"),
    (lambda: bv.choose_alpha(problem()), "Observations"),
    (lambda: bv.fit_profile([0, 1, 2], [1, 2, np.nan]), "y must be finite"),
    (lambda: bv.fit_profile([0, 1, 2], [1, 2, 4]), "too few"),
    (lambda: bv.fit_profile(range(9), range(9), zones=2, alpha=1), "not both"),
    (lambda: bv.sweep(bv.example(2), [15, 31], reference_cells=20), "reference_cells"),
]


@pytest.mark.parametrize(("action", "message"), REFUSED)
def test_bad_input_is_refused_by_name(action, message):
    with pytest.raises((ValueError, TypeError), match=message):
        action()
