"""Seeded random problems on an interval: targets, coefficients, meshes and intervals."""

from dataclasses import dataclass

import numpy as np

import dolfinbv as bv
from tests.oracle import Oracle


@dataclass(frozen=True)
class Case:
    label: str
    nodes: np.ndarray
    target: object
    diffusion: object
    reaction: object
    kinks: np.ndarray
    share: float  # alpha over alpha_max

    def problem(self, **options):
        mesh = bv.interval_mesh(self.nodes)
        return bv.EllipticProblem(mesh, self.target, self.diffusion, self.reaction, **options)

    def alpha(self, problem):
        """On a few cells a constant can be optimal for every alpha; then any will do."""
        return self.share * (bv.alpha_max(problem) or 1.0)

    def bounded(self):
        """Return alpha, and bounds that cut the free optimum off on one side or both."""
        problem = self.problem()
        control = bv.solve(problem, self.alpha(problem), scheme="piecewise_constant").control
        low, high = np.quantile(control(np.linspace(*control.bounds, 99)), [0.2, 0.8])
        high += 0.1 * abs(high) * (high == low)
        return self.alpha(problem), [(low, high), (None, high), (low, None)][len(self.nodes) % 3]

    def oracle(self):
        return Oracle(self.nodes, self.target, self.diffusion, self.reaction, self.kinks)


def _steps(rng, values):
    edges = np.sort(rng.uniform(0.02, 0.98, len(values) - 1))
    return (lambda s: values[np.searchsorted(edges, s)]), edges


def random_target(rng):
    kind = rng.choice(["waves", "sine", "polynomial", "bump", "steps", "noisy", "kink"])
    centre, kinks = rng.uniform(0.1, 0.9), []
    if kind == "waves":
        terms = rng.normal(size=(3, rng.integers(1, 6))) * [[1], [12], [3]]
        f = lambda s: sum(c * np.sin(k * s + p) for c, k, p in terms.T)  # noqa: E731
    elif kind == "sine":
        k = rng.integers(1, 25)
        f = lambda s: np.sin(k * np.pi * s)  # noqa: E731
    elif kind == "polynomial":
        f = np.polynomial.Polynomial(rng.normal(size=4)) * np.polynomial.Polynomial([0, 1, -1])
    elif kind == "bump":
        width = 10 ** rng.uniform(-1.7, -0.5)
        f = lambda s: np.exp(-(((s - centre) / width) ** 2))  # noqa: E731
    elif kind == "steps":
        f, kinks = _steps(rng, rng.normal(size=rng.integers(2, 8)))
    elif kind == "noisy":
        kinks = np.linspace(0, 1, rng.integers(20, 400))
        data = np.sin(np.pi * kinks) + 10 ** rng.uniform(-3, 0) * rng.normal(size=len(kinks))
        f = lambda s: np.interp(s, kinks, data)  # noqa: E731
    else:
        f, kinks = (lambda s: np.minimum(s / centre, (1 - s) / (1 - centre))), [centre]
    return kind, f, kinks


def random_coefficient(rng, contrast):
    kind = rng.choice(["constant", "smooth", "layers"])
    if kind == "constant":
        return kind, np.ones_like, []
    if kind == "smooth":
        k, depth = rng.uniform(1, 10), rng.uniform(0.2, 2)
        return kind, (lambda s: np.exp(depth * np.sin(k * s))), []
    powers = rng.uniform(0, 1, rng.integers(2, 6))
    return kind, *_steps(rng, contrast ** ((powers - powers.min()) / np.ptp(powers)))


def _mesh(rng):
    cells = int(10 ** rng.uniform(np.log10(3), 3.6))
    kind, s = rng.choice(["uniform", "graded", "random"]), np.linspace(0, 1, cells + 1)
    if kind == "graded":
        s = s ** rng.uniform(1.2, 2.5)
    elif kind == "random":
        s = np.r_[0, np.cumsum(rng.uniform(0.05, 1, cells))]
    return f"{cells} {kind} cells", s / s[-1]


def random_case(seed):
    rng = np.random.default_rng(seed)
    length = 10 ** rng.uniform(-2, 2)
    start = length * rng.choice([0, rng.uniform(-3, 3)])
    mesh, s = _mesh(rng)
    shape, target, kinks = random_target(rng)
    layers, diffusion, a_kinks = random_coefficient(rng, 10 ** rng.uniform(0, 6))
    _, reaction, d_kinks = random_coefficient(rng, 100.0)
    size, a = 10 ** rng.uniform(-4, 4, 2)
    d = a / length**2 * rng.choice([0, 10 ** rng.uniform(-1, 6)])

    def on_interval(f, factor):
        return lambda x: factor * f((x[0] - start) / length)

    share = 10 ** rng.choice([rng.uniform(-6, 0), -6], p=[0.9, 0.1])
    return Case(
        f"seed {seed}: {shape} target, {layers} diffusion, reaction {d * length**2 / a:.0e}, "
        f"{mesh}, alpha {share:.0e} of its maximum",
        start + length * s,
        on_interval(target, size),
        on_interval(diffusion, a),
        on_interval(reaction, d),
        start + length * np.r_[kinks, a_kinks, d_kinks],
        share,
    )
