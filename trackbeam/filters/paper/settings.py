"""How the paper sets its two variational filters, and what it leaves open in its search."""

import math

PAPER_LEVEL = 20.0  # m²/s³
PAPER_FORGETTING = 1 - math.exp(-4)
PAPER_TAU = 3.0

RATE_HALVES_AFTER = 100  # Iterations. The rates sum to infinity and their squares do not.
# How far the sampled part of one step may change the precision, and move the mean, in sigmas.
PRECISION_TRUST, MEAN_TRUST = 0.5, 1.0
