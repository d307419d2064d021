"""One PETSc KSP, set up once."""

import itertools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinbv._checks import Array, Mask
from dolfinbv.fem.parallel import Comm, largest
from dolfinbv.fem.spaces import Rows

_PREFIXES = itertools.count()
_BLOCK = 16  # Right-hand sides per call of MUMPS.


def _petsc_matrix(rows: Rows, fixed: Mask, comm: Comm) -> Any:
    """Copy the rows to PETSc, with the fixed unknowns decoupled from the rest."""
    matrix, sizes = rows.matrix, ((len(fixed), rows.columns.size_global),) * 2
    starts = matrix.indptr.astype(PETSc.IntType, copy=False)
    if comm.size == 1:
        entries = starts, matrix.indices.astype(PETSc.IntType, copy=False), matrix.data.copy()
        result = PETSc.Mat().createAIJWithArrays(sizes, entries, comm=comm)
    else:
        columns = rows.columns.local_to_global(matrix.indices).astype(PETSc.IntType)
        result = PETSc.Mat().createAIJ(sizes, csr=(starts, columns, matrix.data), comm=comm)
    where = np.flatnonzero(fixed) + rows.columns.local_range[0]
    result.zeroRowsColumns(where.astype(PETSc.IntType), largest(comm, matrix.data) or 1.0)
    return result


def _defaults(
    given: Mapping[str, Any], definite: bool, chain: Rows | None, comm: Comm
) -> dict[str, Any]:
    """Return the options that the user's own are laid over."""
    if given.get("pc_type", "lu") not in ("lu", "cholesky"):
        # Refinement supplies the other digits, and only where they are needed.
        return {"ksp_type": "cg" if definite else "gmres", "ksp_rtol": 1e-6}
    options = {"ksp_type": "preonly", "pc_type": "cholesky" if definite else "lu"}
    if "pc_factor_mat_solver_type" in given:
        return options
    if comm.size == 1 and definite and chain is not None:
        # A line needs no nested dissection, and in order it needs no reordering at all.
        ordering = "natural" if chain.is_tridiagonal else "rcm"
        return options | {"pc_factor_mat_ordering_type": ordering}
    if PETSc.Sys.hasExternalPackage("mumps"):
        return options | {"pc_factor_mat_solver_type": "mumps"}
    return options | ({"pc_factor_mat_ordering_type": "nd"} if comm.size == 1 else {})


class Ksp:
    """Approximate solves with a matrix, on arrays of owned values. All methods are collective.

    Attributes:
        tolerance: The relative tolerance of an iterative method, or 0 for a factorisation.
    """

    def __init__(
        self,
        rows: Rows,
        fixed: Mask,
        comm: Comm,
        *,
        definite: bool,
        on_a_line: bool,
        options: Mapping[str, Any],
    ) -> None:
        # In parallel, petsc4py only queues what Python frees; earlier problems are released here.
        PETSc.garbage_cleanup(comm)
        self._comm, self._matrix = comm, _petsc_matrix(rows, fixed, comm)
        if definite:
            self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOperators(self._matrix)
        self._rhs, self._solution = self._matrix.createVecs()
        given = {str(key).lstrip("-"): value for key, value in options.items()}
        self._configure(
            _defaults(given, definite, rows if on_a_line else None, comm) | given, given
        )
        direct = self._ksp.getType() == "preonly"
        self.tolerance: float = 0.0 if direct else self._ksp.getTolerances()[0]
        self._blocks = direct and self._ksp.pc.getFactorSolverType() == "mumps"

    def _configure(self, options: dict[str, Any], given: Mapping[str, Any]) -> None:
        """Set up under a prefix of our own, and leave the global options as they were."""
        prefix, database = f"dolfinbv{next(_PREFIXES)}_", PETSc.Options()
        self._ksp.setOptionsPrefix(prefix)
        self._matrix.setOptionsPrefix(prefix)
        try:
            for key, value in options.items():
                database[prefix + key] = value
            self._ksp.setFromOptions()
            self._ksp.setUp()
            self._ksp.pc.setUpOnBlocks()
            unused = [key for key in given if not database.used(prefix + key)]
        except PETSc.Error as error:
            lines = [line.partition("] ")[2] for line in str(error).splitlines()]
            reasons = " ".join(line for line in lines if line and "() at " not in line)
            raise ValueError(f"PETSc refused petsc_options {options}: {reasons}") from None
        finally:
            for key in options:
                del database[prefix + key]
        if unused:
            warnings.warn(f"PETSc did not use these petsc_options: {unused}", stacklevel=2)

    def _check(self) -> None:
        reason = self._ksp.getConvergedReason()
        if reason < 0 and reason != PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
            raise ValueError(
                f"the operator is singular, or petsc_options do not suit it: the KSP failed with "
                f"reason {reason}"
            )

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        """Solve once."""
        solution = np.empty_like(rhs)
        self._rhs.placeArray(rhs)
        self._solution.placeArray(solution)
        try:
            (self._ksp.solveTranspose if transposed else self._ksp.solve)(self._rhs, self._solution)
        finally:
            self._rhs.resetArray()
            self._solution.resetArray()
        self._check()
        return solution

    def solve_many(self, loads: list[Array]) -> list[Array]:
        """Solve once for each load. MUMPS takes little longer for several than for one."""
        if not self._blocks or len(loads) == 1:
            return [self.solve(load) for load in loads]
        solutions = []
        for start in range(0, len(loads), _BLOCK):
            block = np.array(loads[start : start + _BLOCK])
            sizes = (self._matrix.getSizes()[0], (PETSc.DECIDE, len(block)))
            rhs = PETSc.Mat().createDense(sizes, array=block.ravel(), comm=self._comm)
            result = rhs.duplicate()
            self._ksp.matSolve(rhs, result)
            solutions += [column.copy() for column in result.getDenseArray(readonly=True).T]
            rhs.destroy()
            result.destroy()
        self._check()
        return solutions
