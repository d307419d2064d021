"""Whole jobs built on the solver: the examples, convergence sweeps, and fitting a profile."""
