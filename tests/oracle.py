"""Linear elements on an interval in extended precision, sharing no code with dolfinbv.

It takes a control as plain arrays and reports the objective, the optimality conditions and the
duality gap of -(a u')' + d u = q with zero boundary values.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_banded

LONG = np.longdouble


@dataclass(frozen=True)
class Verdict:
    objective: float
    gap: float
    violation: float
    state: np.ndarray


def _add(index, values, size):
    out = np.zeros(size, LONG)
    np.add.at(out, index, values)
    return out


class Oracle:
    """`kinks` lists every point where a coefficient or the target is not smooth."""

    def __init__(self, nodes, target, diffusion=1.0, reaction=0.0, kinks=()):
        self.nodes = nodes = np.asarray(nodes, float)
        self.n = n = len(nodes) - 1
        self.h = np.diff(nodes.astype(LONG))
        cuts = np.unique(np.r_[nodes, kinks, np.linspace(nodes[0], nodes[-1], 400)])
        xi, w = np.polynomial.legendre.leggauss(8 if n < 20_000 else 3)
        widths = np.diff(cuts)[:, None]
        x = (cuts[:-1, None] + widths * (xi + 1) / 2).ravel()
        part_cell = np.searchsorted(nodes, cuts[:-1], side="right") - 1
        self.cell = np.repeat(part_cell, len(xi))
        self.w = (widths.astype(LONG) * w / 2).ravel()
        from_node = (cuts[:-1].astype(LONG) - nodes[part_cell])[:, None] + widths * (xi + 1) / 2
        self.s = s = from_node.ravel() / self.h[self.cell]

        def values(f):
            return (f(x[None])[:] if callable(f) else f) * np.ones(len(x))

        self.target = values(target).ravel()
        self.k = _add(self.cell, self.w * values(diffusion).ravel(), n) / self.h**2
        d = self.w * values(reaction).ravel()
        self.r = [_add(self.cell, d * p, n) for p in ((1 - s) ** 2, s * (1 - s), s**2)]
        self.mass = [self.h / 3, self.h / 6, self.h / 3]

    def bands(self):
        """Return the diagonal and the off-diagonal of the operator on the interior nodes."""
        diagonal = (self.k + self.r[2])[:-1] + (self.k + self.r[0])[1:]
        return diagonal.astype(float), (self.r[1] - self.k)[1:-1].astype(float)

    def solve(self, load):
        diagonal, off = self.bands()
        band = np.array([np.r_[0, off], diagonal, np.r_[off, 0]])
        u = np.zeros(self.n + 1, LONG)
        for _ in range(40):
            flux = self.k * np.diff(u)
            left = -flux + self.r[0] * u[:-1] + self.r[1] * u[1:]
            right = flux + self.r[1] * u[:-1] + self.r[2] * u[1:]
            residual = load[1:-1] - left[1:] - right[:-1]
            change = solve_banded((1, 1), band, residual.astype(float))
            u[1:-1] += change
            if np.abs(change).max() <= 1e-17 * np.abs(u).max():
                break
        return u

    def hat_integrals(self, density):
        """Integrate values at the quadrature points against the hat functions."""
        size, f = self.n + 1, self.w * density
        return _add(self.cell, f * (1 - self.s), size) + _add(self.cell + 1, f * self.s, size)

    def load(self, positions, levels):
        edges = np.union1d(self.nodes, positions)
        cell = np.searchsorted(self.nodes, edges[:-1], side="right") - 1
        q = np.asarray(levels, LONG)[np.searchsorted(positions, edges[:-1], side="right")]
        edges = edges.astype(LONG)
        mass = q * np.diff(edges)
        s = ((edges[:-1] - self.nodes[cell]) + np.diff(edges) / 2) / self.h[cell]
        return _add(cell, mass * (1 - s), self.n + 1) + _add(cell + 1, mass * s, self.n + 1)

    def at_points(self, u):
        return u[self.cell] * (1 - self.s) + u[self.cell + 1] * self.s

    def phi(self, z, x):
        at_nodes = np.r_[0, np.cumsum(self.h * (z[:-1] + z[1:]) / 2)]
        cell = np.clip(np.searchsorted(self.nodes, x, side="right") - 1, 0, self.n - 1)
        s = np.asarray(x, LONG) - self.nodes[cell]
        return at_nodes[cell] + s * z[cell] + s**2 * (z[cell + 1] - z[cell]) / (2 * self.h[cell])

    def largest_phi(self, z, on_grid):
        x = self.nodes
        if not on_grid:
            cell = np.flatnonzero(z[:-1] * z[1:] < 0)
            x = np.r_[x, x[cell] + self.h[cell] * z[cell] / (z[cell] - z[cell + 1])]
        return np.abs(self.phi(z, x)).max()

    def objective_of(self, levels, alpha):
        """Return the true objective of one level for each cell."""
        r = self.at_points(self.solve(self.load(self.nodes[1:-1], levels))) - self.target
        return float(self.w @ r**2 / 2 + alpha * np.abs(np.diff(levels)).sum())

    def check(self, control, alpha, scheme):
        positions, levels, on_grid = control.positions, control.levels, scheme != "variational"
        assert not on_grid or np.isin(positions, self.nodes).all()
        heights, end = np.diff(levels.astype(LONG)), self.nodes[-1:]
        u = self.solve(self.load(positions, levels))
        r = self.at_points(u) - self.target
        z = self.solve(self.hat_integrals(r))
        violation = max(
            self.largest_phi(z, on_grid) - alpha,
            abs(self.phi(z, end)[0]),
            np.abs(self.phi(z, positions) - alpha * np.sign(heights)).max(initial=0),
        )
        gap = self._gap(r, r, positions, heights, alpha, on_grid)
        objective = self.w @ r**2 / 2 + alpha * np.abs(heights).sum()
        if gap > 1e-8 * objective:
            dual = self._denoised(r, z, positions, alpha * np.sign(heights))
            gap = min(gap, self._gap(r, dual, positions, heights, alpha, on_grid))
        return Verdict(float(objective), float(gap), float(violation / alpha), u.astype(float))

    def _gap(self, r, dual, positions, heights, alpha, on_grid):
        """Any function gives a lower bound, once orthogonal to a constant's state and scaled."""
        unit = self.at_points(self.solve(self.load(np.empty(0), [1.0])))
        dual = dual - unit * (self.w @ (dual * unit)) / (self.w @ unit**2)
        z = self.solve(self.hat_integrals(dual))
        theta = alpha / max(alpha, self.largest_phi(z, on_grid))
        slack = alpha * np.abs(heights) - theta * heights * self.phi(z, positions)
        return self.w @ (r - theta * dual) ** 2 / 2 + slack.sum()

    def _denoised(self, r, z, positions, wanted):
        """Remove the smooth part of the residual that rounding the levels to doubles leaves."""
        x = np.r_[positions, self.nodes[-1]]
        modes = []
        for cut in np.linspace(self.nodes[0], self.nodes[-1], min(len(x), 8), endpoint=False):
            mode = self.at_points(self.solve(self.load(np.array([cut]), [0.0, 1.0])))
            for other in modes:
                mode = mode - other * (self.w @ (mode * other))
            modes.append(mode / np.sqrt(self.w @ mode**2))
        effects = np.array([self.phi(self.solve(self.hat_integrals(m)), x) for m in modes], float)
        sizes = np.abs(effects).max(axis=1)
        miss = (np.r_[wanted, 0] - self.phi(z, x)).astype(float)
        return r + np.linalg.lstsq(effects.T / sizes, miss)[0] / sizes @ np.array(modes)
