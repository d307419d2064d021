"""Functions on the control interval: steps and piecewise polynomials. NumPy only."""

from dolfinbv.control.polynomial import PiecewisePolynomial
from dolfinbv.control.step import StepFunction

__all__ = ["PiecewisePolynomial", "StepFunction"]
