"""How the control changes with α, for the target of Example 2.

Above `alpha_max` the best control is a constant. Below it jumps appear and split, and the misfit
falls as the variation rises. Each solution starts from a prediction by those before it.
"""

import sys
from pathlib import Path

import numpy as np

import dolfinbv as bv

problem = bv.example(2).problem(2047)
largest = bv.alpha_max(problem)
path = bv.solve_path(problem, np.geomspace(largest, 1e-7, 40))

print(f"alpha_max  {largest:.6e}\n\n    alpha  jumps     misfit  variation")
for solution in path[::3]:
    jumps, variation = len(solution.control.positions), solution.control.variation
    print(f"{solution.alpha:9.2e}  {jumps:5d}  {solution.misfit:9.3e}  {variation:9.4f}")

path.plot(Path(sys.argv[1] if len(sys.argv) > 1 else "out") / "alpha_path.png")
