"""Models and rows that the tests of TrackModel share."""

import dataclasses

import numpy as np
import pyarrow as pa

from examples import buoys
from trackbeam import Measurement, TrackModel
from trackbeam.filters import Gaussian

DIVER = buoys.DIVER
COLUMNS = ["track_id", "time", "distance", "buoy_x", "buoy_y"]
RENAMED = dataclasses.replace(DIVER, name="seal")


def dives(divers=3, seconds=40, seed=0):
    """Tracks of different lengths at uneven intervals, with ties, and with echoes among them."""
    table, random = buoys.simulate(divers, seconds, seed), np.random.default_rng(seed)
    times = table["time"].to_numpy() + random.choice([0, 0.25, 1], len(table))
    table = table.set_column(1, "time", pa.array(times)).select(COLUMNS)
    return table.filter(random.random(len(table)) < 0.9)


def with_h(model, h, **changes):
    kind = dataclasses.replace(model.measurements[0], h=h, **changes)
    return dataclasses.replace(model, measurements=[kind])


def _range_and_azimuth(x, _row):
    east, north = x[..., 0], x[..., 1]
    return np.stack([np.sqrt(east**2 + north**2), np.degrees(np.arctan2(east, north))], axis=-1)


def _wrapped(a, b):
    difference = a - b
    difference[..., 1] -= 360 * np.rint(difference[..., 1] / 360)
    return difference


def radar(range_sigma, azimuth_sigma):
    """The built-in model, as a user would write it."""

    def start(row):
        azimuth = np.radians(row["azimuth_deg"])
        along = np.array([np.sin(azimuth), np.cos(azimuth)])
        across = np.array([along[1], -along[0]]) * row["range_m"] * np.radians(azimuth_sigma)
        cov = np.diag([0, 0, 300.0**2, 300.0**2])
        cov[:2, :2] = range_sigma**2 * np.outer(along, along) + np.outer(across, across)
        return Gaussian(np.r_[row["range_m"] * along, 0, 0], cov)

    plot = Measurement(
        columns=["range_m", "azimuth_deg"],
        sigmas=[range_sigma, azimuth_sigma],
        h=_range_and_azimuth,
        residual=_wrapped,
    )
    return dataclasses.replace(DIVER, name="radar", start=start, measurements=[plot])


def _tag_distance(x, row):
    east, north = x[..., 0] - row["anchor_x"], x[..., 1] - row["anchor_y"]
    return np.sqrt(east**2 + north**2 + (1 - row["anchor_z"]) ** 2)[..., None]


# For the real ultra-wideband ranges, whose tag is carried at a height of 1 m.
TAG = TrackModel(
    name="tag",
    state=["x", "y", "vx", "vy"],
    f=buoys.swim,
    unit_noise=buoys.unit_noise,
    start=lambda _: Gaussian(np.array([-1.3, -4.3, 0, 0]), np.diag([9.0, 9, 1, 1])),
    measurements=[
        Measurement(
            columns=["distance"],
            sigmas=[0.1],
            uses=["anchor_x", "anchor_y", "anchor_z"],
            h=_tag_distance,
        )
    ],
)


def assert_same(left, right):
    """Bit for bit, in any order."""
    keys = [(name, "ascending") for name in ("track_id", "time", "measured_distance")]
    left, right = left.sort_by(keys), right.sort_by(keys)
    assert len(left) == len(right) > 0
    assert left.column_names == right.column_names
    assert [name for name in left.column_names if not left[name].equals(right[name])] == []


def errors(estimates, *pairs):
    """The differences (rows, len(pairs)) between some columns and their truth."""
    return np.stack([estimates[a].to_numpy() - estimates[b].to_numpy() for a, b in pairs], axis=1)


def rms(differences):
    return np.sqrt(np.mean(np.sum(differences**2, axis=1)))
