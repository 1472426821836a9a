"""The default filter and its smoother for the radar model, compiled by numba."""
