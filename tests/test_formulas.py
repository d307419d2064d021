import numpy as np
import pytest

from dolfinbv.files.formula import parse_formula

X = np.array([0.1, 0.3, 0.8])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.5/pi^2*(1-cos(2*pi*x))", 0.5 / np.pi**2 * (1 - np.cos(2 * np.pi * X))),
        ("-x^2 + 2*x**3", -(X**2) + 2 * X**3),
        ("2^3^2 + 2^-1*4", 514),
        ("1 - 2 - 3 + 8/4/2", -3),
        ("where(x < 0.5, 1, 10)", [1, 1, 10]),
        ("(0.2 < x <= 0.5) - (x > 0.5)", [0, 1, -1]),
        ("x > 0.2 and not x > 0.5 or x < 0.2", [1, 1, 0]),
        (" np.Sin(π × x[0])\n − 1.e-1 + .5E1 ", np.sin(np.pi * X) + 4.9),
        ("max(X, 0.2)² * e", np.maximum(X, 0.2) ** 2 * np.e),
        ("+".join(["1"] * 1500), 1500),
        ("9^9^9^9", np.inf),
    ],
)
def test_formulas_mean_what_people_mean(text, expected):
    np.testing.assert_allclose(parse_formula("target", text, "x")(X[None]), expected, rtol=1e-15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "unknown function"),
        ("x.real", "unexpected"),
        ("[x for x in x]", "unexpected"),
        ("sine(x)", "Did you mean 'sin'"),
        ("y", "unknown name 'y'"),
        ("2x", r"write \* for a product"),
        ("0,5", "decimals with a point"),
        ("(1 + x", "ends too early"),
        ("", "ends too early"),
        ("where(x, 1)", "takes 3"),
        ("(" * 500 + "1" + ")" * 500, "nested too deeply"),
        ("-" * 3000 + "1", "nested too deeply"),
        ("1<(" * 40 + "x" + ")<2" * 40, "nested too deeply"),
        ("1+" * 3000 + "1", "longer than"),
    ],
)
def test_other_text_is_refused(text, message):
    with pytest.raises(ValueError, match=f"target: .*{message}"):
        parse_formula("target", text, "x")
