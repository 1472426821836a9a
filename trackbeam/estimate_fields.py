"""The names of the numbers that the filters estimate.

The filters' arrays hold them in this order, and the table of estimates uses them as column names.
"""

# Position and velocity in the plane, then the upper triangle of their covariance.
_GAUSSIAN = (
    *("x_m", "y_m", "vx_mps", "vy_mps"),
    *("cov_x_x", "cov_x_y", "cov_y_y"),
    *("cov_x_vx", "cov_x_vy", "cov_y_vx", "cov_y_vy"),
    *("cov_vx_vx", "cov_vx_vy", "cov_vy_vy"),
)
ESTIMATE_FIELDS = (*_GAUSSIAN, "noise_level", "nis")
# The mean and covariance of q(m), then that step's E[Q].
POSTERIOR_FIELDS = (
    *(f"m_{name}" for name in _GAUSSIAN),
    *(name.replace("cov_", "q_") for name in _GAUSSIAN[4:]),
)
HEIGHT_FIELDS = ("z_m", "vz_mps", "cov_z_z", "cov_z_vz", "cov_vz_vz")
