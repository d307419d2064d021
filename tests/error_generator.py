"""Seeded problems on coarse meshes, each with a far finer solution to measure true errors by.

The fine problems are stated directly, on meshes that are fitted to the known interfaces, layers and
corners. They owe nothing to dolfinbv's refinement, and errors are integrated on their cells.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from dolfinx.mesh import CellType, create_unit_cube, create_unit_square
from mpi4py import MPI
from scipy import sparse

import dolfinbv as bv
from dolfinbv.fem.data.projection import quadrature
from dolfinbv.fem.mesh.builders import mesh_from_arrays
from dolfinbv.fem.spaces.points import evaluation_matrix, locate
from dolfinbv.fem.spaces.space import tabulate
from dolfinbv.problems.schedules.misfits import interpolation, trapezoid

FAMILIES = {
    "interval": 0.36,
    "schedule": 0.22,
    "plate": 0.23,
    "plate_in_time": 0.04,
    "box": 0.02,
    "regions": 0.13,
}
TROUBLES = ("smooth", "boundary layer", "interface", "point data")


@dataclass(frozen=True)
class ErrorCase:
    family: str
    label: str
    coarse: Callable
    fine: Callable  # Takes the places of the jumps, as far as they are known.
    share: float  # Of alpha_max.
    accuracy: float
    scheme: str | None = None


@dataclass(frozen=True)
class Truth:
    """A far finer solution, as values at the points of a rule."""

    alpha: float
    objective: float
    controls: tuple
    points: np.ndarray
    weights: np.ndarray
    times: np.ndarray | None
    states: np.ndarray  # One row for each time.


def grid_mesh(xs, ys, kept=None, crossed=False, comm=MPI.COMM_SELF):
    """Return triangles on a grid of rectangles, of which those with a `kept` centre stay."""
    points = np.array(np.meshgrid(xs, ys, indexing="ij")).reshape(2, -1).T
    numbers = np.arange(len(points)).reshape(len(xs), -1)
    rings = np.array([numbers[:-1, :-1], numbers[1:, :-1], numbers[1:, 1:], numbers[:-1, 1:]])
    rings = rings.reshape(4, -1).T
    rings = rings[kept(points[rings].mean(axis=1).T)] if kept else rings
    cells = rings[:, [0, 1, 2, 0, 2, 3]]
    if crossed:
        middles = len(points) + np.arange(len(rings))
        points = np.vstack([points, points[rings].mean(axis=1)])
        cells = np.column_stack([rings, middles])[:, [0, 1, 4, 1, 2, 4, 2, 3, 4, 3, 0, 4]]
    used, cells = np.unique(cells, return_inverse=True)
    own = slice(None) if comm.rank == 0 else slice(0)
    return mesh_from_arrays(comm, "triangle", cells.reshape(-1, 3)[own], points[used][own])


def box_mesh(xs, ys):
    """Return the rectangles of a grid."""
    mesh = create_unit_square(MPI.COMM_SELF, len(xs) - 1, len(ys) - 1, CellType.quadrilateral)
    for x, nodes in zip(mesh.geometry.x.T, (xs, ys), strict=False):
        x[:] = nodes[np.rint(x * (len(nodes) - 1)).astype(int)]
    return mesh


def in_l_shape(x):
    return (x[0] < 0.5) | (x[1] < 0.5)


def fitted_nodes(count, exact=(), graded=(), depth=8):
    """Return about so many even nodes, with some more `exact`ly and ever closer to others."""
    near = np.outer([-1, 1], 0.5 ** np.arange(1, depth + 1) / count).ravel()
    nodes = np.union1d([0, 1], exact)
    for more in (np.add.outer(graded, near).ravel(), np.linspace(0, 1, count + 1)):
        gaps = np.abs(more[:, None] - nodes).min(axis=1, initial=1)
        nodes = np.union1d(nodes, more[(more > 0) & (more < 1) & (gaps > 1e-4 / count)])
    return nodes


def times_around(pulse, steps, count):
    """Return even steps, and so many more times on each side of a pulse's ends, ever closer.

    Those before an end serve the integral of a coarser solution's error, which starts early.
    """
    near = np.geomspace(1e-3 * np.ptp(pulse), 0.03, count)
    more = np.unique(np.add.outer(pulse, np.concatenate([-near[::3], [0], near])))
    even = np.linspace(0, 1, steps + 1)
    return np.union1d(more, even[np.abs(even[:, None] - more).min(axis=1) > 0.1 / steps])


def _waves(rng, dimension):
    k, phases = rng.uniform(-8, 8, (3, dimension)), rng.uniform(0, 6, (3, 1))
    return lambda x: np.sin(k @ x[:dimension] + phases).sum(axis=0)


def _two_materials(rng, axis, widest):
    place, contrast = rng.uniform(0.2, 0.8), 10 ** (rng.choice([-1, 1]) * rng.uniform(0.5, widest))
    return place, lambda x: np.where(x[axis] < place, 1.0, contrast)


def _interval(rng):
    count, degree = int(10 ** rng.uniform(1, 2.5)), int(rng.choice([1, 1, 2, 3]))
    trouble, target = rng.choice(TROUBLES), _waves(rng, 1)
    exact, options = [], {}
    if trouble == "boundary layer":
        width = 10 ** rng.uniform(-3.5, -1.5)
        options |= {"velocity": 1 / width} if rng.random() < 0.4 else {"reaction": width**-2}
    else:
        ends = [bv.Dirichlet(rng.normal()), bv.Neumann(rng.normal()), bv.Robin(3.0, rng.normal())]
        right = ends[rng.integers(3)]
        options["boundary"] = type(right)(**vars(right) | {"on": "right"})
        options["reaction"] = rng.choice([0, rng.uniform(0, 30)])
    if trouble == "interface":
        place, options["diffusion"] = _two_materials(rng, 0, 2)
        exact = [place]
    if trouble == "point data":
        exact = rng.uniform(0.02, 0.98, rng.integers(15, 60))
        target = bv.Observations(exact, target(exact[None]) + 0.05 * rng.normal(size=len(exact)))
    elif rng.random() < 0.2:
        options["tracking"] = (rng.uniform(0.05, 0.3), rng.uniform(0.7, 0.95))
        exact = [*exact, *options["tracking"]]
    if rng.random() < 0.2:
        options["control_weight"] = lambda x: 1 + 0.5 * np.sin(5 * x[0])
    if rng.random() < 0.2:
        options["control_bounds"] = (-abs(rng.normal()), None)

    def fine(jumps):
        nodes = fitted_nodes(1500, [*exact, *jumps], [0, 1], depth=6)
        return bv.EllipticProblem(bv.interval_mesh(nodes), target, degree=3, **options)

    def coarse():
        return bv.EllipticProblem(bv.interval_mesh(count), target, degree=degree, **options)

    scheme = "piecewise_constant" if rng.random() < 0.2 else None
    label = f"{trouble}, {count} cells of degree {degree}, {scheme or 'free'}"
    share = 10 ** rng.uniform(-1.5 if trouble == "boundary layer" else -3, -0.3)
    # Beside thin layers the best control is smooth, and the fine one's steps miss it by some 1e-3.
    accuracy = 10 ** rng.uniform(-2.5 if trouble == "boundary layer" else -6, -2)
    return ErrorCase("interval", label, coarse, fine, share, accuracy, scheme)


def _schedule(rng):
    count, degree = int(rng.integers(6, 40)), int(rng.choice([1, 1, 2]))
    steps, trouble = int(rng.integers(16, 100)), rng.choice([*TROUBLES, "pulse"])
    diffusion, exact = 10 ** rng.uniform(-1, 0), []
    kind = rng.choice(["source", "neumann", "dirichlet"], p=[0.5, 0.4, 0.1])
    shape, course = _waves(rng, 1), _waves(rng, 1)
    control = bv.Control("source") if kind == "source" else bv.Control(kind, on="left")
    options = {"initial": rng.choice([0.0, 1.0], p=[0.8, 0.2])}
    if trouble == "boundary layer":
        diffusion = 10 ** rng.uniform(-3.5, -2)
    if trouble == "interface":
        place, diffusion = _two_materials(rng, 0, 1)
        exact = [place]

    def target(x, t):
        return (2 + shape(x)) * course(np.array([[t]]))

    if trouble == "point data":
        exact, when = rng.uniform(0.05, 0.5, 2), np.linspace(0.01, 1, 100)
        values = np.outer([1, 0.7], course(when[None])).ravel() + 0.03 * rng.normal(size=200)
        target = bv.Observations(np.repeat(exact, 100), values, times=np.tile(when, 2))

    finest = np.linspace(0, 1, 1601)
    if trouble == "pulse":
        start, width = rng.uniform(0.1, 0.7), 10 ** rng.uniform(-4, -1.5)
        options["boundary"] = bv.Neumann(
            lambda x, t: (start < t) * (t < start + width) / width, on="right"
        )
        finest = times_around((start, start + width), 1600, 60)

    def build(mesh, degree, times):
        return bv.ParabolicProblem(
            mesh, target, diffusion, times=times, controls=control, degree=degree, **options
        )

    scheme = "piecewise_constant" if rng.random() < 0.15 else None
    return ErrorCase(
        "schedule",
        f"{trouble}, {kind}, {count} cells of degree {degree}, {steps} steps, {scheme or 'free'}",
        lambda: build(bv.interval_mesh(count), degree, np.linspace(0, 1, steps + 1)),
        lambda _: build(bv.interval_mesh(fitted_nodes(40, exact, [0, 1], depth=4)), 3, finest),
        10 ** rng.uniform(-1.7, -0.3),
        10 ** rng.uniform(-2.3, -1.5),
        scheme,
    )


def _in_the_plane(rng, troubles):
    """Return a trouble, the problem's arguments, and the lines in y that it needs."""
    trouble, target = rng.choice(troubles), _waves(rng, 2)
    options, exact = {}, []
    if trouble == "boundary layer":
        # With far more reaction the best control is smooth, and each of its steps costs a solve.
        strength = 10 ** rng.uniform(2, 3)
        options |= {"velocity": [0, strength / 5]} if rng.random() < 0.5 else {"reaction": strength}
    if trouble == "interface":
        place, options["diffusion"] = _two_materials(rng, 1, 3)
        exact = [place]
    if trouble == "strip":
        exact = rng.uniform(0.2, 0.7) + np.array([0, rng.uniform(0.03, 0.2)])
        name = rng.choice(["control_weight", "source", "reaction"])
        options[name] = lambda x, ends=exact: 30.0 * (ends[0] < x[1]) * (x[1] < ends[1])
    if trouble == "point data":
        x = rng.uniform(0.05, 0.95, (2, rng.integers(20, 60)))
        target = bv.Observations(x.T, target(x) + 0.05 * rng.normal(size=x.shape[1]))
    if trouble != "corner" and rng.random() < 0.3:
        options["boundary"] = bv.Neumann(on="top")
    return trouble, options | {"target": target}, exact


def _plate(rng):
    trouble, options, exact = _in_the_plane(rng, (*TROUBLES, "corner", "strip"))
    count, degree = 2 * int(rng.integers(3, 13)), int(rng.choice([1, 1, 2]))
    kept = in_l_shape if trouble == "corner" else None
    graded = {"corner": [0.5], "boundary layer": [0, 1]}.get(trouble, [])
    even = np.linspace(0, 1, count + 1)

    def fine(jumps):
        xs = fitted_nodes(26, [], graded, depth=5)
        ys = fitted_nodes(26, exact, graded, depth=5)
        return bv.EllipticProblem(grid_mesh(xs, ys, kept), degree=3, **options)

    scheme = "piecewise_constant" if rng.random() < 0.1 else None
    is_whole = not kept and rng.random() < 0.25
    shape = "squares" if is_whole else "cut squares"
    mesh = partial(box_mesh, even, even) if is_whole else partial(grid_mesh, even, even, kept)
    return ErrorCase(
        "plate",
        f"{trouble}, {count} {shape} of degree {degree}, {scheme or 'free'}",
        lambda: bv.EllipticProblem(mesh(), degree=degree, **options),
        fine,
        10 ** rng.uniform(-1.5, -0.3),
        10 ** rng.uniform(-2 if scheme or trouble in ("interface", "strip") else -2.7, -1.5),
        scheme,
    )


def _plate_in_time(rng):
    count, steps = 2 * int(rng.integers(3, 7)), int(rng.integers(12, 50))
    kept = in_l_shape if rng.random() < 0.5 else None
    control = bv.Control("source") if rng.random() < 0.5 else bv.Control("neumann", on="left")
    sensors, when = rng.uniform(0.05, 0.45, (2, 2)), np.linspace(0.025, 1, 40)
    values = np.outer([1, 0.7], _waves(rng, 1)(when[None])).ravel() + 0.03 * rng.normal(size=80)
    data = bv.Observations(np.repeat(sensors, 40, axis=0), values, times=np.tile(when, 2))
    diffusion = 10 ** rng.uniform(-0.7, 0)

    def build(nodes, degree, steps):
        mesh, times = grid_mesh(nodes, nodes, kept), np.linspace(0, 1, steps + 1)
        return bv.ParabolicProblem(
            mesh, data, diffusion, times=times, controls=control, degree=degree
        )

    return ErrorCase(
        "plate_in_time",
        f"{'corner' if kept else 'square'}, {control.kind}, {count} squares, {steps} steps",
        lambda: build(np.linspace(0, 1, count + 1), 1, steps),
        lambda _: build(fitted_nodes(12, [], [0.5] if kept else [], depth=4), 3, 640),
        10 ** rng.uniform(-1.3, -0.3),
        10 ** rng.uniform(-1.7, -1.3),
    )


def _box(rng):
    count, target = int(rng.integers(4, 7)), _waves(rng, 3)

    def build(count, degree, shape):
        mesh = create_unit_cube(MPI.COMM_SELF, count, count, count, shape)
        return bv.EllipticProblem(mesh, target, degree=degree)

    return ErrorCase(
        "box",
        f"smooth, {count} cubes",
        lambda: build(count, 1, CellType.tetrahedron),
        lambda _: build(12, 2, CellType.hexahedron),
        10 ** rng.uniform(-1, -0.3),
        0.05,
    )


def _regions(rng):
    trouble, options, _ = _in_the_plane(rng, ("smooth", "point data", "corner", "boundary layer"))
    kept = in_l_shape if trouble == "corner" else None
    count, degree = 2 * int(rng.integers(2, 6)), int(rng.choice([1, 1, 2]))

    def build(count, degree):
        even = np.linspace(0, 1, count + 1)
        mesh = grid_mesh(even, even, kept, crossed=True)
        return bv.EllipticProblem(mesh, degree=degree, control_axis="all", **options)

    return ErrorCase(
        "regions",
        f"{trouble}, {count} squares of degree {degree}",
        lambda: build(count, degree),
        lambda _: build(count * 2 * math.ceil(32 / count), 2),
        10 ** rng.uniform(-1.3, -0.3),
        rng.uniform(0.1, 0.25),
    )


def error_case(seed):
    rng = np.random.default_rng([20, seed])
    family = rng.choice(list(FAMILIES), p=list(FAMILIES.values()))
    return globals()[f"_{family}"](rng)


def _states(solution, matrix):
    """Return a matrix times the unknowns, with one row for each time."""
    problem = solution.problem
    if problem.times is None:
        return (matrix @ solution.state.x.array)[None]
    return np.array(
        [matrix @ u for u in problem.kind.marches.states(solution.response.state, True)]
    )


def truth_of(solution, thin=True):
    """Sample a solution, by a rule that is exact for its square. Many times are thinned out."""
    space, times = solution.problem.space, solution.problem.times
    reference, weights = quadrature(space.cells.shape, 2 * space.element.degree)
    states = _states(solution, sparse.eye_array(space.halo.size))
    if thin and times is not None and len(times) > 1000:
        kept = np.union1d(np.arange(0, len(times), 3), [*range(30), len(times) - 1])
        times, states = times[kept], states[kept]
    values = states[:, space.dofs] @ tabulate(space.element, reference).T
    points = space.cells.points(reference).transpose(2, 1, 0).reshape(-1, space.cells.dimension)
    sizes = np.outer(space.cells.jacobians, weights).ravel()
    controls = solution.controls
    if solution.has_regions:
        cells = solution.control.function.x.array
        controls = (np.repeat(cells, len(weights)),)
    values = values.reshape(len(values), -1)
    return Truth(solution.alpha, solution.objective, controls, points, sizes, times, values)


def truth(case):
    with warnings.catch_warnings(action="ignore"):
        problem = case.fine([])
        solution = bv.solve(problem, case.share * (bv.alpha_max(problem) or 1.0))
        if case.family == "interval" and len(jumps := solution.control.positions) < 200:
            solution = bv.solve(case.fine(jumps), solution.alpha, initial=solution)
    return truth_of(solution, thin="pulse" not in case.label)


def true_errors(solution, truth):
    """Return the errors of control, state and objective: absolute, and relative."""
    space, times = solution.problem.space, solution.problem.times
    where = locate(space.cells, truth.points)
    states, weights = _states(solution, evaluation_matrix(space, where)), np.ones(1)
    if times is not None:
        states, weights = interpolation(times, truth.times) @ states, trapezoid(truth.times)
    both = np.array([states - truth.states, truth.states])
    state, norm = np.sqrt(both**2 @ truth.weights @ weights)
    (exact,) = truth.controls
    if solution.has_regions:
        own = solution.control.function.x.array[where.cells]
        control, size = np.abs([own - exact, exact]) @ truth.weights
    else:
        control = solution.control.distance(exact)
        size = np.abs(exact.levels) @ np.diff(exact.edges)
    errors = np.array([control, state, abs(solution.objective - truth.objective)])
    return errors, errors / np.maximum([size, norm, truth.objective], 1e-300)
