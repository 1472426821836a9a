"""Radars to learn as a stream does, and the estimates that every kind of stream must give."""

import numpy as np
import pyarrow as pa

from tests.plots import START
from trackbeam.calibration.live import LiveCalibrator
from trackbeam.formats.frames import check_table
from trackbeam.tracking.step import END_OF_TIME
from trackbeam.tracking.timeline import advance_on_timeline
from trackbeam.tracking.tracks import Tracks


def circling(seconds, tracks=4, period=2, sigmas=(10, 0.1), start=0, seed=0, **more):
    """Noisy plots of targets that fly wide circles, in time order. Two share each time."""
    random = np.random.default_rng(seed)
    scan, track = np.divmod(np.arange(round(seconds / period) * tracks), tracks)
    times = start + period * (scan + track // 2 * 2 / tracks)
    place = (50e3 + 4e3 * track) * 1j**track + 20e3 * np.exp(1j * (times / 900 + track))
    azimuth = np.degrees(np.arctan2(place.real, place.imag))
    columns = {
        "track_id": track.astype(str),
        "time": START + times,
        "range_m": random.normal(np.abs(place), sigmas[0]),
        "azimuth_deg": random.normal(azimuth, sigmas[1]) % 360,
    }
    return pa.table(columns | {name: [value] * len(times) for name, value in more.items()})


def learnt_live(table, config):
    """The estimates and the calibrator of a stream that is given the whole table at once."""
    detections, calibrator = check_table(table, config).detections, LiveCalibrator(config)
    calibrator.learn(detections)
    step = advance_on_timeline(Tracks(), detections, END_OF_TIME, config, calibrator.timeline)
    return step.estimates, calibrator
