"""What several filters share: matrices, Gaussians, models and a plot's place in the plane."""
