import pickle

import numpy as np
import pytest

import dolfinbv as bv
from dolfinbv.control import PiecewisePolynomial


def test_levels_values_and_integrals():
    q = bv.StepFunction(1.0, [0.25, 0.5], [2.0, -4.0], bounds=(0, 2))
    assert q.levels.tolist() == [1, 3, -1]
    assert q([0.1, 0.25, 0.3, 1.9]).tolist() == [1, 1, 3, -1]
    assert (q.variation, q.integral(), q.integral(0.375, 1), q.integral(1, 0.375)) == (
        6,
        -0.5,
        -0.125,
        0.125,
    )
    assert pickle.loads(pickle.dumps(q)) == q


def test_distances_are_exact():
    first, second = bv.StepFunction(0, [0.5], [2]), bv.StepFunction(1, [0.75], [3])
    assert first.distance(second) == 1.25
    assert first.distance(second, 2) == pytest.approx(np.sqrt(1.75), rel=1e-15)
    assert first.distance(second, np.inf) == 2


def test_a_step_function_cannot_be_changed():
    q = bv.StepFunction(0, [0.5], [1])
    with pytest.raises(ValueError, match="read-only"):
        q.levels[0] = 1
    with pytest.raises(AttributeError):
        q.positions = [0.1]


@pytest.mark.parametrize("positions", [[0.5, 0.5], [0.6, 0.4], [0.0, 0.5], [0.5, np.nan], [0.5]])
def test_bad_positions_are_refused(positions):
    with pytest.raises(ValueError, match="positions"):
        bv.StepFunction(0, positions, [1, 1])


@pytest.mark.parametrize("degree", [1, 2, 3, 8])
def test_sign_changes_and_integral_match_numpy(degree):
    roots = np.sort(np.random.default_rng(degree).uniform(0.05, 0.95, degree))
    whole, breaks = np.polynomial.Polynomial.fromroots(roots), np.array([0, 0.3, 0.35, 1])
    local = [whole(np.polynomial.Polynomial([start, 1])).coef for start in breaks[:-1]]
    pieces = PiecewisePolynomial(breaks, np.diff(breaks), np.array(local).T)
    np.testing.assert_allclose(pieces.sign_changes(), roots, atol=1e-9)
    x = np.array([0.1, 0.32, 0.9, 1.0])
    np.testing.assert_allclose(
        pieces.jet(x), [whole.integ()(x), whole(x), whole.deriv()(x)], atol=1e-13
    )
