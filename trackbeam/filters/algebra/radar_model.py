"""The paper's model in NumPy: (x, y, vx, vy) at nearly constant velocity, seen from the origin."""

import math

import numpy as np

from trackbeam.arrays import Floats
from trackbeam.filters.algebra.model import Model

# A radar's tails: each one's share as a multiple of the tail share, and the powers of the tail
# scale by which it widens the sigmas of range and azimuth.
RADAR_TAILS = ((1.0, (0, 1)), (0.2, (1, 3)), (0.2, (1, 0)))


def _move(x: Floats, dt: float) -> Floats:
    return x @ _transition(x, dt).T


def _transition(_: Floats, dt: float) -> Floats:
    return np.eye(4) + dt * np.eye(4, k=2)


def _rate(x: Floats) -> Floats:
    return np.eye(4, k=2) @ x


def _unit_noise(dt: float) -> Floats:
    one_axis = np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    return np.kron(one_axis, np.eye(2)).astype(np.float64)


def _range_and_azimuth(x: Floats) -> Floats:
    east, north = x.T[:2]
    return np.array([np.sqrt(east**2 + north**2), np.arctan2(east, north)]).T


def _slopes(x: Floats) -> Floats:
    east, north = x[:2].tolist()
    distance = math.hypot(east, north)
    return np.array([[east, north, 0, 0], [north / distance, -east / distance, 0, 0]]) / distance


def _wrapped_difference(y: Floats, expected: Floats) -> Floats:
    difference = np.subtract(y, expected)
    difference[..., 1] -= math.tau * np.rint(difference[..., 1] / math.tau)
    return difference


# y is the range in metres and the azimuth in radians, clockwise from north.
RADAR_MODEL = Model(
    f=_move,
    h=_range_and_azimuth,
    unit_noise=_unit_noise,
    residual=_wrapped_difference,
    f_jacobian=_transition,
    h_jacobian=_slopes,
    rate=_rate,
    tails=RADAR_TAILS,
)
