"""Time steps for M u′ + A u = f, and their exact transposes.

The scheme is Alexander's two-stage SDIRK method. It is of second order and L-stable, so it damps
the stiff modes that a switching control excites; it takes steps of any lengths; and both its stages
solve with the one matrix M + γ τ A.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dolfinbv._checks import Array, Mask
from dolfinbv._progress import log_fallback
from dolfinbv.fem.linalg.ksp import Ksp
from dolfinbv.fem.linalg.operator import Operator
from dolfinbv.fem.linalg.rows import Matrix, Rows
from dolfinbv.fem.mpi.parallel import total

GAMMA = 1 - 0.5**0.5

_KEPT_ENTRIES = 20_000_000  # Of the matrices whose factors are kept: some 2 GB of those.
_KEPT_FACTORS = {True: 5000, False: 40}  # Without MUMPS, and with its communicators.

type Solve = Callable[[Array, bool], Array]
type ByStage = tuple[Array | None, Array | None] | Array


class Stepper:
    """Steps arrays of owned values. All methods are collective.

    Args:
        mass: M.
        operator: A, on the same pattern.
        fixed: The unknowns that Dirichlet conditions set.
        options: The user's options for the KSP.
        light: Whether PETSc's own factorisation is the faster.
    """

    def __init__(
        self, mass: Rows, operator: Matrix, fixed: Mask, options: Mapping[str, Any], light: bool
    ) -> None:
        self.mass, self.operator, self.fixed = mass, operator, fixed
        self._options = options
        self._light = light
        self._fixed = np.flatnonzero(fixed)
        self._solvers: dict[float, Solve] = {}
        entries = total(mass.halo.comm, mass.matrix.nnz) / mass.halo.comm.size
        is_light = light and not (mass.halo.is_shared or options)
        self._warn_once = functools.cache(
            lambda: log_fallback("the steps have too many lengths", "each march factors some anew")
        )
        self._room = int(np.clip(_KEPT_ENTRIES // entries, 1, _KEPT_FACTORS[is_light]))

    def anew(self) -> "Stepper":
        """Return the same without its factors, for steps of other lengths."""
        return Stepper(self.mass, self.operator, self.fixed, self._options, self._light)

    def _factor(self, shift: float) -> Solve:
        a, m = self.operator, self.mass
        rows = m.with_entries(m.matrix.data + shift * a.rows.matrix.data)
        transposed = rows
        if not a.is_symmetric:
            transposed = m.with_entries(m.matrix.data + shift * a.transposed.matrix.data)
        if not self._options:
            ksp = Ksp(rows, self.fixed, definite=a.is_symmetric, light=self._light, options={})
            return lambda rhs, back: ksp.solve(rhs, back and not a.is_symmetric)
        # A user's KSP is refined to round-off, and checked by its true residual.
        sums = rows.matrix.sum(axis=1), transposed.matrix.sum(axis=1)
        operator = Operator(Matrix(rows, transposed, *sums), self.fixed, self._options, self._light)
        operator.calibrate(np.ones(len(self.fixed)))
        return lambda rhs, back: operator.solve(rhs, transposed=back)[0]

    def factored(self, shift: float) -> Callable[[Array], Array]:
        """Return `solve` for one shift, with a factorisation that is not kept here."""
        solve = self._solvers.get(shift) or self._factor(shift)
        return lambda rhs: solve(np.where(self.fixed, 0.0, rhs), False)

    def solve(self, shift: float, rhs: Array, transposed: bool = False) -> Array:
        """Solve with M + shift · A, for zero at the fixed unknowns. The `rhs` is used up."""
        if shift not in self._solvers:
            if len(self._solvers) > self._room:
                self._warn_once()
                self._solvers.popitem()  # Marches come round again, so keep the oldest.
            self._solvers[shift] = self._factor(shift)
        rhs[self._fixed] = 0.0
        return self._solvers[shift](rhs, transposed)

    def _slope(self, tau: float, at: Array, load: Array | None, values: Array | None) -> Array:
        rhs = self.operator.rows.times(at)
        rhs = np.negative(rhs, out=rhs) if load is None else np.subtract(load, rhs, out=rhs)
        if values is None:
            return self.solve(GAMMA * tau, rhs)
        lift = np.where(self.fixed, (values - at) / (GAMMA * tau), 0.0)
        rhs -= self.mass.times(lift) + GAMMA * tau * self.operator.rows.times(lift)
        return self.solve(GAMMA * tau, rhs) + lift

    def step(
        self,
        state: Array,
        tau: float,
        loads: ByStage,
        values: ByStage = (None, None),
    ) -> Array:
        """Return the next state, given f and the fixed values at the shares γ and 1 of the step.

        Without values, the fixed unknowns keep theirs.
        """
        middle = self._slope(tau, state, loads[0], values[0])
        middle *= (1 - GAMMA) * tau
        middle += state
        end = self._slope(tau, middle, loads[1], values[1])
        end *= GAMMA * tau
        end += middle
        return end

    def step_back(self, later: Array, tau: float) -> tuple[Array, Array]:
        """Turn the gradient by the next state into those by this state and by a constant load."""
        second = self.solve(GAMMA * tau, GAMMA * tau * later, True)
        middle = later - self.operator.transposed.times(second)
        first = self.solve(GAMMA * tau, (1 - GAMMA) * tau * middle, True)
        return middle - self.operator.transposed.times(first), first + second
