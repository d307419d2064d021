"""Seeded random problems with every feature of a steady problem, and rivals to their solutions."""

from dataclasses import dataclass, field

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_unit_square
from mpi4py import MPI

import dolfinbv as bv
from tests.generator import random_coefficient, random_target
from tests.meshes import jittered_square


@dataclass(frozen=True)
class WideCase:
    label: str
    build: object
    share: float  # alpha over alpha_max
    cuts: tuple  # Quantiles of the free optimum at which bounds cut it off; None for no bound.
    arguments: dict = field(repr=False)

    def posed(self):
        """Return the problem and its alpha."""
        problem = self.build(**self.arguments)
        alpha = self.share * (bv.alpha_max(problem) or 1.0)
        if self.cuts == (None, None):
            return problem, alpha
        control = bv.solve(problem, alpha, scheme="piecewise_constant").control
        values = control(np.linspace(*control.bounds, 99))
        low, high = (None if cut is None else float(np.quantile(values, cut)) for cut in self.cuts)
        if low is not None and high is not None and high - low <= 1e-3 * abs(high):
            high += 0.1 * abs(high) or 1.0
        return self.build(**self.arguments, control_bounds=(low, high)), alpha


def _mesh(rng, seed, is_long):
    if rng.random() < 0.25 and not is_long:
        n, kind = int(rng.integers(3, 13)), rng.choice(["triangle", "quadrilateral", "shaken"])
        if kind == "shaken":
            return f"{n}² shaken", jittered_square(n, seed=seed)
        return f"{n}² {kind}s", create_unit_square(MPI.COMM_SELF, n, n, CellType[kind])
    cells = int(10 ** (rng.uniform(3.95, 4.5) if is_long else rng.uniform(0.6, 3.2)))
    widths = rng.uniform(0.05, 1, cells) if rng.random() < 0.4 else np.ones(cells)
    return f"{cells} cells", bv.interval_mesh(np.append(0, np.cumsum(widths)) / widths.sum())


def _weight(rng):
    kind = rng.choice(["one", "smooth", "signed", "odd", "dead"], p=[0.5, 0.15, 0.1, 0.1, 0.15])
    k, (a, b) = rng.uniform(1, 9), np.sort(rng.uniform(0.1, 0.9, 2))
    return kind, {
        "one": 1.0,
        "smooth": lambda x: 1.2 + np.sin(k * x[0]),
        "signed": lambda x: np.cos(k * x[0] + 1),
        "odd": lambda x: np.cos(np.pi * x[0]),
        "dead": lambda x: 1.0 * ((x[0] < a) | (x[0] > b)),
    }[kind]


def _ends(rng, dimension, points):
    """Return conditions of which at least one fixes the state's constant."""
    value, flux = rng.normal(size=2) * rng.choice([0, 1])
    choices = {
        "zero": (),
        "values": [bv.Dirichlet(value, on="left")],
        "flux": [bv.Neumann(flux, on="right")],
        "robin": [bv.Robin(10 ** rng.uniform(-1, 2), value, on="left"), bv.Neumann(flux)],
    }
    if dimension == 1:
        choices["both"] = bv.ValueAndFlux(value, flux, on="right")
        if points > 4:
            choices["unknown"] = [bv.Unknown(on="left"), bv.Unknown(on="right")]
    kind = rng.choice(list(choices))
    return kind, choices[kind]


def _own_forms(mesh, degree, rng):
    speed, edge, rate = rng.uniform(-6, 6), rng.uniform(0.2, 0.8), 10 ** rng.uniform(-1, 2)

    def build(**arguments):
        space, x = fem.functionspace(mesh, ("Lagrange", degree)), ufl.SpatialCoordinate(mesh)
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        flow, decay, where = (fem.Constant(mesh, number) for number in (speed, rate, edge))
        a = (1 + x[0]) * ufl.dot(ufl.grad(u), ufl.grad(v)) + flow * u.dx(0) * v
        a += ufl.conditional(x[0] < where, decay, 0) * u * v
        inlet = fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-12)
        bcs = [fem.dirichletbc(0.1, inlet, space)]
        return bv.EllipticProblem.from_forms(a * ufl.dx, x[0] * v * ufl.dx, bcs, **arguments)

    return build


def wide_case(seed, is_long=False):
    """A long one is on an interval with so many cells that it starts from a coarser one."""
    rng = np.random.default_rng([1, seed])
    (cells, mesh), (shape, profile, _) = _mesh(rng, seed, is_long), random_target(rng)
    dimension, degree = mesh.topology.dim, int(rng.choice([1, 2, 3], p=[0.6, 0.25, 0.15]))
    size, (weighting, weight) = 10 ** rng.uniform(-2, 2), _weight(rng)
    arguments, words = (
        {"control_weight": weight},
        [cells, f"degree {degree}", f"{weighting} weight"],
    )

    def target(x):
        return size * profile(x[0]) * (np.sin(3 * x[1]) if dimension > 1 else 1)

    points = int(10 ** rng.uniform(0, 2.3)) * (rng.random() < 0.35)
    if points:
        x = rng.uniform(0.01, 0.99, (points, dimension))
        sigma = size * 10 ** rng.uniform(-3, -1) * rng.uniform(0.5, 2, points)
        arguments["target"] = bv.Observations(
            x, target(x.T) + sigma * rng.normal(size=points), sigma
        )
        words.append(f"{points} points of {shape}")
    else:
        arguments["target"] = target
        words.append(f"{shape} target")
        if rng.random() < 0.3:
            arguments["tracking"] = (rng.uniform(0, 0.45), rng.uniform(0.55, 1))
            words.append("tracking")
    if rng.random() < 0.15:
        arguments["control_interval"] = (rng.uniform(0, 0.09), rng.uniform(0.6, 1))
        words.append("a control interval")

    if rng.random() < 0.15:
        build = _own_forms(mesh, degree, rng)
        words.append("own forms")
    else:
        (layers, a, _), (ends, boundary) = (
            random_coefficient(rng, 10 ** rng.uniform(0, 3)),
            _ends(rng, dimension, points),
        )
        reaction = rng.choice([0, 10 ** rng.uniform(-1, 1 if ends == "both" else 3)])
        arguments |= {"diffusion": lambda x: a(x[0]), "reaction": reaction, "boundary": boundary}
        words += [f"{layers} diffusion", f"reaction {reaction:.0e}", f"{ends} ends"]

        def build(**arguments):
            return bv.EllipticProblem(mesh, degree=degree, **arguments)

    cuts = [(None, None), (0.2, 0.8), (None, 0.7), (0.3, None)][
        rng.choice(4, p=[0.55, *[0.15] * 3])
    ]
    share = 10 ** rng.uniform(-6, 0)
    label = f"seed {seed}: {', '.join(words)}, bounds at {cuts}, alpha {share:.0e} of its maximum"
    return WideCase(label, build, share, cuts, arguments)


def objective(problem, control, alpha):
    """Evaluate any control, by a PDE solve that the optimiser has no part in."""
    return (
        problem.model.misfit.evaluate(problem.model.state(control)[0])[0]
        + alpha * control.variation
    )


def rivals(problem, solution, rng):
    """Yield feasible controls near a solution: shaken, shifted, thinned and enriched."""
    control, (a, b) = solution.control, solution.control.bounds
    size = np.abs(control.levels).max() or 1.0
    for scale in 10.0 ** np.arange(-9, 1, 2):
        richer = control
        if solution.scheme == "variational":
            richer = control.refined(rng.uniform(a, b, 2))
            widths = np.diff(control.edges)
            moves = (
                scale * np.minimum(widths[:-1], widths[1:]) * rng.uniform(-4, 4, len(widths) - 1)
            )
            yield bv.StepFunction.from_levels(control.positions + moves, control.levels, (a, b))
        for levels in (
            richer.levels + scale * size * rng.normal(size=len(richer.levels)),
            richer.levels + scale * size * rng.normal(),
            richer.levels * (1 + scale * rng.normal()),
        ):
            yield richer.with_levels(levels.clip(*problem.control_bounds))


def worst_defeat(problem, solutions, seed):
    """Return by how much a rival beats a solution's lower bound, over what round-off allows.

    The rivals are the other scheme's solution, those for nearby alphas, and random neighbours.
    """
    rng, alpha, worst = np.random.default_rng(seed), solutions[0].alpha, 0.0
    for number, solution in enumerate(solutions):
        others = [other.control for other in solutions[number:]]
        others.append(bv.solve(problem, 1.01 * alpha, scheme=solution.scheme).control)
        others += rivals(problem, solution, rng)
        best = min(objective(problem, control, alpha) for control in others)
        noise = 1e-13 * solution.objective + 16 * solution.response.misfit_noise + 1e-300
        worst = max(worst, (solution.objective - solution.gap - best) / noise)
    return worst
