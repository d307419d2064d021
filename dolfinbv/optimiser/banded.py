"""The optimality system of an interval as one banded matrix, for any number of jumps."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dgbtrf, dgbtrs

from dolfinbv._checks import Array, Indices, Mask
from dolfinbv.optimiser.model import SparseSystem

type Solver = Callable[[Array, Array, Array], tuple[Array, Array, Array]]


def _largest(index: Indices, values: Array, size: int) -> Array:
    """Return the largest |value| for each index."""
    largest = np.zeros(size)
    np.maximum.at(largest, index, np.abs(values))
    return largest


class BandedSystem:
    """Solves for the changes of levels v, of Ψ at the jumps, and of point loads p in

        (H δ)_v + stiffness · δv − diff(δΨ) = level_rhs,
        diff(δv) − compliance · δΨ          = jump_rhs,
        (H δ)_p + curvature · p             = point_rhs,

    where δ = (δv, p) and H is the Hessian of the misfit. H is dense, so the state and adjoint
    stay among the unknowns. Zones are cut at the nodes and their parts tied together, after which
    each equation couples only neighbours.
    """  # noqa: D415

    def __init__(self, system: SparseSystem, positions: Array, sliding: bool) -> None:
        edges = np.union1d(system.nodes, positions)
        points = positions if sliding else positions[:0]
        widths = np.diff(edges)
        places = [edges[1:-1], system.unknowns, system.equations, points, edges[:-1] + widths / 2]
        self._size = size = sum(map(len, places))
        rank = np.empty(size, dtype=np.int64)
        rank[np.argsort(np.concatenate(places), kind="stable")] = np.arange(size)
        psi, u, z, p, v = np.split(rank, np.cumsum([len(place) for place in places[:-1]]))

        operator, hessian = system.operator.tocoo(), system.hessian.tocoo()
        zones = system.loads(edges[:-1], edges[1:]).tocoo()
        spikes = system.loads(points, points).tocoo()
        ones = np.ones(len(psi))
        blocks = [
            (z[operator.row], u[operator.col], -operator.data),
            (z[zones.row], v[zones.col], zones.data * widths[zones.col]),
            (z[spikes.row], p[spikes.col], spikes.data),
            (v[1:], psi, ones),
            (v[:-1], psi, -ones),
        ]
        blocks += [(column, row, data) for row, column, data in blocks]
        blocks.append((u[hessian.row], u[hessian.col], hessian.data))
        # The system is symmetric. Giving each equation the place of its leading unknown keeps
        # the band narrow, and the pivots near the diagonal.
        rows, columns, data = (np.concatenate(part) for part in zip(*blocks, strict=True))

        # Pivoting compares rows, so each unknown is measured in its natural unit first: its size
        # under a unit change of the level over `reach` cells. Any reach from the fourth root of
        # the cell count up does well; without this scaling the method stalls at small α.
        self._units = units = np.ones(size)
        load = np.abs(zones.data * widths[zones.col]).mean()
        stiff = np.exp(np.log(np.abs(operator.data[operator.data != 0])).mean())
        reach = len(system.nodes) ** 0.75
        units[u] = reach**2 * load / stiff
        units[z] = reach**2 * units[u[0]] * np.abs(hessian.data).sum() / len(u) / stiff
        units[psi] = reach * load * units[z[0]]
        units[p] = reach * widths.mean()
        data = data * units[columns]
        self._row_size = _largest(rows, data, size)

        self._width = width = int(np.abs(rows - columns).max())
        self._band = np.zeros((3 * width + 1, size), order="F")
        self._band[2 * width + rows - columns, columns] = data / self._row_size[rows]
        self._work = np.empty_like(self._band)
        jump = np.searchsorted(edges, positions)
        self._psi, self._v, self._p = psi[jump - 1], v[np.append(0, jump)], p

    def _shrink(self, band: Array, rows: Indices, factors: Array) -> None:
        """Multiply rows of the band by factors."""
        for offset in range(-self._width, self._width + 1):
            inside = (rows + offset >= 0) & (rows + offset < self._size)
            band[2 * self._width - offset, rows[inside] + offset] *= factors[inside]

    def factor(
        self, compliance: Array, stiffness: Array, curvature: Array, pinned: Mask | None = None
    ) -> Solver:
        """Factor the system. A `pinned` zone has δv = level_rhs as its equation instead.

        The returned solver is valid until the next call.
        """
        band, width = self._work, self._width
        np.copyto(band, self._band)
        scale = 1 / self._row_size
        for rows, values in ((self._psi, -compliance), (self._v, stiffness), (self._p, curvature)):
            band[2 * width, rows] = values * self._units[rows] * scale[rows]
        if pinned is not None and pinned.any():
            rows = self._v[pinned]
            self._shrink(band, rows, np.zeros(len(rows)))
            band[2 * width, rows], scale[rows] = 1.0, 1.0
        lu, pivots, singular = dgbtrf(band, width, width, overwrite_ab=True)
        if singular:
            raise np.linalg.LinAlgError("the banded optimality system is singular")

        def solve(
            level_rhs: Array, jump_rhs: Array, point_rhs: Array
        ) -> tuple[Array, Array, Array]:
            rhs = np.zeros(self._size)
            rhs[self._v], rhs[self._psi], rhs[self._p] = level_rhs, jump_rhs, point_rhs
            rhs *= scale
            change = dgbtrs(lu, width, width, rhs, pivots, overwrite_b=True)[0] * self._units
            if not np.isfinite(change).all():
                raise np.linalg.LinAlgError("the banded optimality system is singular")
            return change[self._v], change[self._psi], change[self._p]

        return solve
