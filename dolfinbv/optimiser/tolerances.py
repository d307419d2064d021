"""The optimiser's tolerances and thresholds, each with its reason. All are relative."""

from dolfinbv._checks import EPS

# When a solve ends, and what it is then called.

OPTIMAL = 1e-9
"""The violation, over α, that counts as optimal: well-scaled problems reach it in doubles."""
ACCEPTED_GAP = 1e-6
"""The gap, over the objective, that certifies a control when `OPTIMAL` is out of reach."""
SOUGHT_GAP = ACCEPTED_GAP / 10
"""The gap at which the search may rest on the round-off floor, with a margin to be confirmed in."""
FLOOR_GAP = 1e-3
"""The largest gap that is returned from the round-off floor. Beyond it the answer says little."""
NOISE_MARGIN = 8.0
"""Units of round-off that a long sum may lose. It makes the floor an upper estimate."""
FLOOR_SHARE = 0.1
"""The share of that estimate at which real noise usually lies, and down to which we search."""
ZERO_GAP = 100 * EPS
"""A gap that the data's own squared norm cannot resolve."""
NEAR_FIT = (1000 * EPS) ** 2
"""An objective this small fits the data to 13 digits, all that is left if loads cancel."""
ROUNDS = 500
"""The default limit on rounds. No random problem has needed a fifth of them."""
PATIENCE = 4
"""Rounds without progress before the search ends: two for each way of fitting the levels."""
PROGRESS = 0.7
"""The factor by which the violation must fall to count as progress, if the objective is blind."""

# How exactly the PDE is solved.

SOLVE_SHARE = 1e-3
"""The error of the linear solves, over the violation that the next step can hope to leave."""
NEGLIGIBLE = 1e-2
"""The share of a tolerance below which another error is not worth removing."""
INVISIBLE = 1e-11
"""A constant whose effect cancels to this share of its parts is unseen but for round-off."""
DEPENDENT = 1e-13
"""The eigenvalue of a Gram matrix with unit diagonal that is zero but for round-off."""
GAUGE = 1e-8
"""The curvature lent to an invisible constant: noise cannot move it far, but a bound can."""
OFFSET_DIGITS = 1e11
"""Far above `alpha_max` the offset is judged against Φ, but not below this many times its noise."""
END_MARGIN = 1e-13
"""A root of z this near an end is the boundary condition's, not an extremum of Φ."""

# Inserting jumps, and fitting levels.

WORTH_INSERTING = 1e-3
"""Peaks below this share of the highest are mostly its echo, and wait for the next round."""
RELEASE = 1e-13
"""The excess over α at which a jump is worth having at all: the round-off in a sum of gradients."""
FIRST_JUMPS = 16
"""A dense round may add this many jumps or double them, so a noisy Φ cannot flood the Hessian."""
REUSE = 2e-4
"""A load that moved by less than this share of its zone keeps its observation."""
MOST_JUMPS = 1500
"""Beyond this, the dense level solver's cubic cost takes hours."""
MOST_FLOATS = 100_000_000
"""The jumps times the unknowns that a dense Hessian may keep observations of: 3 GB in all."""
GRID_SHARPNESS = 1e-2
"""On a grid, a jump one node off violates by (h / length)²; this share of it tells nodes apart."""
GRID_STEPS = 3
"""Refits that a certified grid solution gets to find its exact nodes."""

# Sliding jumps.

MAX_RADIUS = 0.45
"""No jump covers half the way to its neighbour in one step, so none can pass another."""
RADIUS_FACTOR = 4.0
"""By how much the trust region grows after a good step, and shrinks after a bad one."""
STANDSTILL = 1e-6
"""A step shorter than this share of the way is Newton's own: shortening it would not help."""
SLIDES = 12
"""Newton steps in a round. Converging ones need six; after that, new jumps gain more."""
SLIDE_FAILURES = 3
"""Rejected steps in a row that end the sliding."""
SLIDE_LEAD = 30.0
"""Sliding stops once its gradient is within this factor of what new jumps would remove."""
LOST = 10.0
"""The imbalance beyond which z′ is the wrong levels' doing, and no guide to a jump's place."""
LEAST_BRAKE = 0.02
"""A jump on a flat Φ gets this share of the curvature that would keep it in the trust region."""
BRAKINGS = 8
"""Times that jumps which still leave the trust region get more curvature."""
SHRUNK = 0.3
"""A jump whose height falls below this share is on its way out, and its move is not magnified."""
CROWD = 160
"""So many jumps trace a continuous control, which has no exact positions to polish."""
TWIN, CROWDED_TWIN = 0.1, 1e-3
"""Jumps this close, against the zones beside them or the mean zone, may be one jump in two."""

# The interior-point method.

INTERIOR_STEPS = 100
"""Its limit on steps; 20 to 40 are usual."""
TO_BOUNDARY = 0.99
"""The share of the way to the boundary that a step may take (Mehrotra, 1992)."""
LEAST_CENTRING = 0.03
"""Squared, the least centring. Mehrotra's cube leaves the path too early, and costs more steps."""
CROSSOVER = 1e-11
"""The complementarity, over the penalty, at which true and vanishing jumps are first told apart."""
CROSSOVER_FACTOR = 300.0
"""How much closer each further try is, as is needed when jumps differ by many orders."""
LANDMARK = 20.0
"""How far the complementarity must fall between two points that are compared to tell them apart."""
CRAWL = 0.1
"""Steps this short, several in a row and near the end, mean that round-off blocks the way."""
EXHAUSTED = 1e-20
"""The complementarity below which further steps only follow noise."""
GIVE = 1e-13
"""The miss in Ψ that doubling a height costs; it keeps noise from moving a non-unique control."""
FACE_GIVE = 1e-12
"""The same on a fixed set of jumps, at first. It grows by `SOFTENING` while heights change sign."""
SOFTENING = 1e3
"""See `FACE_GIVE`."""
DROPPINGS = 8
"""Times that a step is taken again without the jumps that changed sign in it."""
SLIVER = 1e-6
"""Positions closer than this share of a cell would share one jump in any proportion."""
FACE_STEPS = 4
"""Newton steps on a fixed set of jumps. One is exact but for round-off and dropped jumps."""

# Regions.

FIRST_PIECES = 64
"""A round splits off this many pieces and three for each region, lest noise flood the Hessian."""
LARGE_REGION = 1000
"""The cells from which a region gets a maximum flow of its own."""
MOST_REGIONS = 3000
"""Beyond this, the cubic cost of merging them takes hours."""
SAME_LEVEL = 1e-10
"""The share of the levels' range within which neighbours differ by round-off alone."""
LEVEL_STEPS = 5
"""Newton steps on fixed parts. Each gains the Hessian's digits, so two are usual."""
RIDGE = 1e-11
"""Keeps a refit with more regions than the data can tell apart near the penalised levels."""

# Starting points.

FREE_ROUNDS = 12
"""Rounds with free jumps before a search on the grid. Later ones would only refine a start."""
PREDICTION_POINTS = 4
"""Solutions that a path extrapolates from. More would magnify their kinks."""
