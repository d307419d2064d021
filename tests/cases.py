"""The paper's examples, written out again from its text, and where measured profiles are."""

import os
from pathlib import Path

import numpy as np

PROFILES = Path(
    os.environ.get("DOLFINBV_PROFILES", Path(__file__).parents[2] / "shared/data/profiles")
)

HISTORIES = Path(os.environ.get("DOLFINBV_HISTORIES", PROFILES.parent / "histories"))
WALL = f"""
alpha = "auto"
bounds = [0, 0.01]
cells = 40
diffusion = 13.5
capacity = "7850 * 490"
initial = 21.1339
time = {{}}
control = [{{ kind = "neumann", on = "left" }}]
boundary = [{{ type = "robin", on = "right", coefficient = 13.5, value = "13.5 * T_amb" }}]
data = {{ file = '{HISTORIES / "wall.csv"}', time = "Time", x = 0.00445, value = "Temperature" }}
"""

INPUTS = Path(__file__).parent / "inputs"

SCHEMES = ("variational", "piecewise_constant")
ALPHA = 1e-5
C = 12 - 4 * np.sqrt(8)
JUMPS = np.array([0, 0.5, 1]) + np.array([1, 0, -1]) * np.arccos(C / 4) / (2 * np.pi)
LEVELS = np.array([0.5, 1.5, -0.5, 1.0])


def target_1(x):
    x, edges = x[0], np.r_[0, JUMPS, 1]

    def twice_integrated(s):
        ramps = [np.maximum(s - edge, 0) ** 2 / 2 for edge in edges]
        return sum(level * (ramps[i] - ramps[i + 1]) for i, level in enumerate(LEVELS))

    third_derivative = -((4 * np.pi) ** 3) * np.sin(4 * np.pi * x)
    third_derivative += C * (2 * np.pi) ** 3 * np.sin(2 * np.pi * x)
    return x * twice_integrated(1.0) - twice_integrated(x) + ALPHA / (2 * C) * third_derivative


def target_2(x):
    return 0.5 / np.pi**2 * (1 - np.cos(2 * np.pi * x[0]))


def fast_wave(x):
    return np.sin(20 * np.pi * x[0])


MANY_JUMPS = [
    (target_2, 1e-7, 7.0070236e-7),
    (target_2, 1e-9, 7.728926e-9),
    (fast_wave, 1e-8, 1.3525306e-3),
]


def fitted_order(cells, errors):
    return -np.polyfit(np.log(cells), np.log(errors), 1)[0]
