"""Bearings, and several sensors on one track: python -m benchmarks.bearings

It scores simulated scenes and times them. With TRACKBEAM_DATA, it also scores two real recordings.
"""

import os
import time
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from benchmarks.accuracy import truth_folder
from benchmarks.sensor_scenes import (
    Errors,
    errors_of,
    estimates_of,
    lone_sensor,
    many,
    radar_and_camera,
    radars,
    rms,
    two_cameras,
)
from trackbeam.evaluation.layout import figure, text_table
from trackbeam.evaluation.metrics import SETTLING_PLOTS
from trackbeam.evaluation.sonar import simulate_sonar

_SETTLED_S = 20.0
_IN_VIEW_S = 0.5
_FERRY = ("radar",), ("radar", "lidar"), ("radar", "camera", "infrared")
ALL_FOUR = "radar", "lidar", "camera", "infrared"


def scenes() -> dict[str, pa.Table]:
    boats = many(radar_and_camera, 10)
    return {
        "a still sensor": many(lone_sensor, 30),
        "two cameras": many(two_cameras, 5),
        "the same, 5% wild": many(two_cameras, 5, wild=0.05),
        "a marine radar": boats.filter(pc.field("sensor_id") == "radar"),
        "and a camera that drifts by 2°": boats,
        "and one that does not": many(radar_and_camera, 10, slow_deg=0.0),
        "one air radar": many(radars, 20, count=1),
        "two": many(radars, 20),
        "two, one 0.5° out": many(radars, 20, offset_deg=0.5),
        "three, one 0.5° out": many(radars, 20, count=3, offset_deg=0.5),
        "nine": many(radars, 10, count=9),
    }


def sonar_errors(runs: int, **settings: Any) -> tuple[Errors, np.ndarray]:
    """The errors, and the true range at each row."""
    table = simulate_sonar(runs)
    east, north = (
        table[f"true_{axis}_m"].to_numpy() - table[f"sensor_{axis}_m"].to_numpy() for axis in "xy"
    )
    return errors_of(estimates_of(table, shared_ids=False, **settings)), np.hypot(east, north)


def drone_errors(table: pa.Table, **settings: Any) -> tuple[Errors, np.ndarray]:
    """The errors, and at which rows two cameras or more have lately seen the drone."""
    estimates = estimates_of(table, **settings)
    errors, sensors = errors_of(estimates), np.array(estimates["sensor_id"].to_pylist())
    in_view = sum(
        errors.age_s - np.maximum.accumulate(np.where(sensors == each, errors.age_s, -np.inf))
        < _IN_VIEW_S
        for each in set(sensors)
    )
    return errors, np.asarray(in_view) > 1


def ferry_errors(table: pa.Table, sensors: tuple[str, ...], **settings: Any) -> Errors:
    """At the radar's plots, less each track's first two. The radar alone is a plain run."""
    if len(sensors) == 1:
        settings |= {"shared_ids": False, "bearings": False}
    estimates = estimates_of(table.filter(pc.field("sensor_id").isin(sensors)), **settings)
    estimates = estimates.filter(pc.field("sensor_id") == "radar")
    _, first, track = np.unique(estimates["track_id"].to_pylist(), True, True)
    return errors_of(estimates.filter(np.arange(len(track)) - first[track] >= SETTLING_PLOTS))


def _simulated() -> None:
    rows = [["scene", "position, m", "velocity, m/s", "inside", "smoothed, m", "inside", "rows/s"]]
    for name, table in scenes().items():
        errors = errors_of(estimates_of(table))
        smoothed, settled = errors_of(estimates_of(table, smooth=True)), errors.age_s > _SETTLED_S
        # Given sigmas spare it the calibration, which takes longer than so few rows do.
        start = time.process_time()
        estimates_of(table, range_sigma=20, azimuth_sigma=0.1)
        rate = len(table) / (time.process_time() - start)
        rows.append(
            [
                name,
                *(figure(rms(each[settled]), 3) for each in errors[:2]),
                f"{errors.is_inside[settled].mean():.0%}",
                figure(rms(smoothed.position[settled]), 3),
                f"{smoothed.is_inside[settled].mean():.0%}",
                f"{round(rate, -4):,.0f}",
            ]
        )
    print(text_table(rows), end="\n\n")
    errors, distance = sonar_errors(200)
    smoothed = sonar_errors(200, smooth=True)[0]
    for name, each, at in (
        ("last rows", errors, errors.is_last),
        ("all rows", errors, errors.age_s >= 0),
        ("all rows, smoothed", smoothed, errors.age_s >= 0),
    ):
        share = np.median((each.position / distance)[at])
        print(f"Sonar, {name}: {share:.1%} of range, {each.is_inside[at].mean():.0%} inside")


def _real() -> None:
    drone, ferry = (
        pq.read_table(truth_folder() / f"{name}.parquet")
        for name in ("drone_bearings", "ferry_sensors")
    )
    for smooth in (False, True):
        print(f"\nsmooth={smooth}")
        errors, has_two = drone_errors(drone, smooth=smooth)
        for name, at in (("two cameras or more", has_two), ("one camera", ~has_two)):
            median, high = np.quantile(errors.position[at], [0.5, 0.95])
            inside = errors.is_inside[at].mean()
            print(f"Drone, {name}: median {median:.2f} m, 95% {high:.2f} m, {inside:.0%} inside")
        for sensors in (*_FERRY, ALL_FOUR):
            errors = ferry_errors(ferry, sensors, smooth=smooth)
            position, velocity = rms(errors.position), rms(errors.velocity)
            inside = errors.is_inside.mean()
            print(f"Ferry, {sensors}: {position:.2f} m, {velocity:.3f} m/s, {inside:.0%} inside")


if __name__ == "__main__":
    _simulated()
    if os.environ.get("TRACKBEAM_DATA"):
        _real()
