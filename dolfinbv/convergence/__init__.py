"""The examples, convergence sweeps, and the source paper's figures."""
