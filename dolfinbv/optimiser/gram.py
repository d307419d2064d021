"""Gram matrices: forming them, and solving with those that may be singular."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpotrf, dpotrs

from dolfinbv._checks import Array, Indices


def solve_semidefinite(matrix: Array, rhs: Array) -> Array:
    """Solve with a Gram matrix, shifted just enough to have a Cholesky factor.

    A direction without curvature gets a very long step, which the caller cuts short. The shift is
    a share of each row's diagonal, since rows have their own units. But a row that is only the
    others' round-off needs more than that, and must get it before they are swamped.
    """
    if not len(matrix):
        return rhs
    diagonal = np.diag(matrix)
    top = np.abs(diagonal).max() or 1.0
    for power in range(-15, 200):
        share, shifted = 10.0**power, matrix.copy().T  # In LAPACK's order.
        floor = top * (1e-100 if power == -15 else min(share, 1.0))
        np.fill_diagonal(shifted, diagonal + share * np.maximum(diagonal, floor))
        factor, failed = dpotrf(shifted, lower=True, overwrite_a=True, clean=False)
        if not failed:
            return dpotrs(factor, rhs, lower=True)[0]
    raise FloatingPointError("the observations overflow: rescale the problem")


def grouped(matrix: Array, labels: Indices) -> Array:
    """Add up the rows, and the columns, of a symmetric matrix that share a label."""
    adding = sparse.csc_array((np.ones(len(labels)), labels, np.arange(len(labels) + 1)))
    return adding @ (adding @ matrix).T


def products(first: Sequence[Array], second: Sequence[Array]) -> Array:
    """Return the matrix of plain inner products between two lists of long vectors."""
    result = np.zeros((len(first), len(second)))
    step = max(2**10, 2**17 // (len(first) + len(second)))  # Blocks that stay in the cache.
    for start in range(0, len(first[0]), step):
        rows, columns = ([a[start : start + step] for a in side] for side in (first, second))
        result += np.array(rows) @ np.array(columns).T
    return result
