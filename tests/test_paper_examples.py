import numpy as np
import pytest

import dolfinbv as bv
from dolfinbv.convergence.errors import NORMS
from dolfinbv.convergence.paper import published_errors
from tests.cases import ALPHA, JUMPS, SCHEMES, target_1, target_2
from tests.oracle import Oracle


@pytest.mark.parametrize("cells", [15, 16, 255, 4095, 65_535, 262_143])
@pytest.mark.parametrize("number", [1, 2])
def test_optimality_conditions_hold_by_the_oracle(number, cells):
    problem = bv.example(number).problem(cells)
    oracle = Oracle(np.linspace(0, 1, cells + 1), (target_1, target_2)[number - 1], kinks=JUMPS)
    for scheme in SCHEMES:
        solution = bv.solve(problem, ALPHA, scheme=scheme)
        verdict, true_jumps = oracle.check(solution.control, ALPHA, scheme), 4 - number
        assert verdict.violation <= 1e-8
        assert solution.objective == pytest.approx(verdict.objective, rel=1e-11, abs=0)
        assert 0 <= solution.gap <= 1e-8 * solution.objective
        assert solution.history[-1].gap == solution.gap
        np.testing.assert_allclose(solution.state.x.array, verdict.state, rtol=0, atol=1e-13)
        jumps = len(solution.control.positions)
        assert true_jumps <= jumps <= true_jumps * (1 if scheme == "variational" else 2)


@pytest.mark.parametrize("cells", [262_143, 600_000])
def test_example_2_matches_the_reference_values(cells):
    solution = bv.solve(bv.example(2).problem(cells), ALPHA)
    levels = [-0.5874736255, 1.4686469995, -0.5874736255]
    np.testing.assert_allclose(solution.control.positions, [0.2915115446, 0.7084884554], 0, 1e-9)
    np.testing.assert_allclose(solution.control.levels, levels, 0, 1e-8)
    assert solution.objective == pytest.approx(4.931421808e-5, rel=1e-9, abs=0)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("cells", [63, 1023])
@pytest.mark.parametrize("number", [1, 2])
def test_both_methods_agree(number, cells, scheme):
    problem = bv.example(number).problem(cells)
    pdap, roots = (bv.solve(problem, ALPHA, scheme=scheme, method=m) for m in ("pdap", "roots"))
    assert roots.control.distance(pdap.control) < 1e-8
    assert len(roots.control.positions) == len(pdap.control.positions)


def test_the_papers_method_fails_loudly_where_it_cycles():
    problem = bv.example(2).problem(1023)
    with pytest.raises(bv.ConvergenceError, match="pdap") as failure:
        bv.solve(problem, 1e-6, method="roots", max_iterations=60)
    best, optimum = failure.value.solution, bv.solve(problem, 1e-6)
    assert best.status == "not converged"
    assert 0 < best.objective - optimum.objective <= best.gap


@pytest.mark.parametrize("number", [1, 2])
def test_variational_errors_are_below_the_papers_and_of_its_orders(number):
    paper = published_errors(number, "variational")
    result = bv.sweep(bv.example(number), paper["cells"].astype(int))
    for name, order in zip(NORMS, (2, 1, 2, 2), strict=True):
        assert (result.errors[name] < paper[name]).all()
        assert result.orders[name] == pytest.approx(order, abs=0.15)


def test_grid_errors_follow_the_papers():
    paper = published_errors(1, "piecewise_constant")
    result = bv.sweep(bv.example(1), paper["cells"].astype(int), scheme="piecewise_constant")
    # On these meshes the certified optimum has a smaller error than the paper plots.
    better = np.isin(paper["cells"], [4095, 16_383, 65_535])
    for name in NORMS:
        ratios = result.errors[name] / paper[name]
        assert np.abs(ratios[(paper["cells"] >= 255) & ~better] - 1).max() < 0.12
        assert (ratios[better] < 1).all() and (ratios < 1.31).all()


def test_degree_two_beats_the_papers_finest_mesh():
    result = bv.sweep(bv.example(1, degree=2), 2 ** np.arange(4, 11) - 1)
    assert result.errors["control_l1"][-1] < 1e-8
    assert result.orders["control_l1"] == pytest.approx(3, abs=0.15)
