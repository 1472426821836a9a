"""Random networks of two to five sensors in a shared frame. Places are x + iy."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from tests.plots import START
from trackbeam import Config, filter_table

FAULTS = ("none", "site", "clock", "offsets")
TRUTH = ("true_x_m", "true_y_m")


class Network(NamedTuple):
    plots: pa.Table
    culprit: str | None


def random_network(seed, fault="none", *, sensors=None, together=None, size=None, targets=None):
    """Each sensor has a slow error for each target. Sensor "s0" has the fault, of that `size`.

    The truth is where the target is at the row's time stamp.
    """
    random = np.random.default_rng([seed, FAULTS.index(fault)])
    drawn = random.integers(2, 6), random.random() < 0.4, random.integers(4, 25)
    given = sensors, together, targets
    sensors, together, targets = (a if b is None else b for a, b in zip(drawn, given, strict=True))

    def around(radius, count=None):
        return radius * np.sqrt(random.random(count)) * np.exp(2j * np.pi * random.random(count))

    # From a harbour to an airway.
    reach, speed, sigma = [(600, 3, 2), (8e3, 12, 8), (120e3, 200, 40)][random.integers(3)]
    drift = around(speed / 2) * (random.random() < 0.3)  # The sensors may be on ships.
    starts, sector = around(reach, targets), random.random() < 0.3
    if sector:  # All the traffic is to one side, which tells the offsets apart less well.
        starts = starts / 3 + reach
    velocities = speed * random.uniform(0.5, 1.2, targets) * np.exp(7j * random.random(targets))
    turns = random.normal(0, 0.003, targets)

    def path(target, seconds):
        arc = (np.exp(1j * turns[target] * seconds) - 1) / (1j * turns[target])
        return starts[target] + velocities[target] * arc

    tables, mast = [], around(reach / 2)
    for number in range(sensors):
        period, quality = random.uniform(3, 8), random.uniform(0.4, 1.6)
        scans = np.arange(0, 240, period)
        target = np.repeat(np.arange(targets), len(scans))
        seconds = (scans + random.uniform(0, period, (targets, 1))).ravel().round(3)
        place = (mast if together else around(reach)) + drift * seconds
        range_sigma, azimuth_sigma = sigma * quality, np.degrees(2 * sigma * quality / reach)
        slow = random.choice([0, 0.5, 1.5]) * range_sigma * random.normal(size=(targets, 2))
        sight = path(target, seconds) + (slow @ [1, 1j])[target] - place
        ranges = np.abs(sight) + range_sigma * random.normal(size=len(sight))
        azimuths = 90 - np.angle(sight, deg=True) + azimuth_sigma * random.normal(size=len(sight))
        if number == 0 and fault == "site":
            metres = size or sigma * 10 ** random.uniform(0.5, 2.5)
            place = place + metres * np.exp(7j * random.random())
        elif number == 0 and fault == "clock":
            seconds = seconds + (size or random.choice([-1, 1]) * 10 ** random.uniform(-0.3, 2.3))
        elif number == 0 and fault == "offsets":
            ranges = ranges + (size or 5) * range_sigma * random.normal()
            azimuths = azimuths + (size or 5) * azimuth_sigma * random.normal()
        truth = path(target, seconds)
        columns = {
            "sensor_id": [f"s{number}"] * len(target),
            "track_id": target,
            "time": START + seconds,
            "range_m": ranges,
            "azimuth_deg": azimuths % 360,
            "sensor_x_m": place.real,
            "sensor_y_m": place.imag,
            "true_x_m": truth.real,
            "true_y_m": truth.imag,
        }
        tables.append(pa.table(columns).filter(np.abs(sight) > reach / 20))
    return Network(pa.concat_tables(tables), None if fault == "none" else "s0")


class Outcome(NamedTuple):
    ratios: dict[str, float]  # Of each sensor's RMSE with fusion to that without.
    covered: float  # The share of the fused rows whose 99.9% ellipse holds the truth.
    nees: float


def outcome(plots):
    def misses(rows):
        return (rows.x_m - rows.true_x_m) + 1j * (rows.y_m - rows.true_y_m)

    def errors(rows):
        return (misses(rows).abs() ** 2).groupby(rows.sensor_id).mean() ** 0.5

    alone = filter_table(plots, Config(keep=TRUTH)).estimates.to_pandas()
    results = filter_table(plots, Config(keep=TRUTH, fuse_by="track_id"))
    own, fused = results.estimates.to_pandas(), results.fused.to_pandas()
    miss, xx, xy, yy = misses(fused).to_numpy(), fused.cov_x_x, fused.cov_x_y, fused.cov_y_y
    x, y = miss.real, miss.imag
    squares = (yy * x * x - 2 * xy * x * y + xx * y * y) / (xx * yy - xy * xy)
    return Outcome(dict(errors(own) / errors(alone)), (squares < 13.8).mean(), squares.mean())
