"""The heat flux into a wall, from one SYNTHETIC thermocouple inside it.

wall.toml states the problem. Its table, synthetic_wall.csv, is the state of the flux below on a
mesh and a time grid four times as fine, plus noise of 0.02 K.
"""

import sys
from pathlib import Path

import dolfinbv as bv

truth = bv.StepFunction.from_levels([100, 250, 400], [0, 8000, 3000, 0], bounds=(0, 600))

problem = bv.read_problem(Path(__file__).with_name("wall.toml")).problem()
solution = bv.solve(problem, bv.choose_alpha(problem))
print(f"A wall, from synthetic readings\n\n{solution}")
print(f"mean error of the flux: {solution.control.distance(truth) / 600:.1f} W/m²")

out = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
solution.plot(out / "wall.png")
