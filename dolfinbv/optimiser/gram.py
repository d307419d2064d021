"""Gram matrices: forming them, and solving with those that may be singular."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from dolfinbv._checks import Array


def solve_semidefinite(matrix: Array, rhs: Array) -> Array:
    """Solve with a Gram matrix, shifted just enough to have a Cholesky factor.

    A direction without curvature gets a very long step, which the caller cuts short.
    """
    if not len(matrix):
        return rhs
    diagonal = np.diag(matrix)
    floor = 1e-100 * diagonal.max() if diagonal.max() > 0 else 1.0
    shift = np.diag(np.maximum(diagonal, floor))
    for power in range(-15, 200):
        factor, failed = dpotrf(matrix + 10.0**power * shift, overwrite_a=True, clean=False)
        if not failed:
            return dpotrs(factor, rhs)[0]
    raise FloatingPointError("the observations overflow: rescale the problem")


def products(first: Sequence[Array], second: Sequence[Array]) -> Array:
    """Return the matrix of plain inner products between two lists of long vectors."""
    result = np.zeros((len(first), len(second)))
    step = max(2**10, 2**17 // (len(first) + len(second)))  # Blocks that stay in the cache.
    for start in range(0, len(first[0]), step):
        rows, columns = ([a[start : start + step] for a in side] for side in (first, second))
        result += np.array(rows) @ np.array(columns).T
    return result
