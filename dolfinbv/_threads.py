"""Keeping BLAS to one thread while dolfinbv computes."""

import functools
from contextlib import AbstractContextManager
from typing import Any

import scipy.linalg  # noqa: F401  (loads its own BLAS, which the controller must find)
from threadpoolctl import ThreadpoolController


@functools.cache
def _controller() -> Any:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Limit BLAS inside a `with` block.

    Our vector operations are bound by memory, so threads gain nothing. They would fight with MPI
    ranks for the cores, and make the last digits of a sum depend on their number.
    """
    return _controller().limit(limits=1, user_api="blas")
