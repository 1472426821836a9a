"""A model of your own in a Beam pipeline: divers, from their ranges to four buoys.

    python examples/buoys.py out

It simulates the ranges, writes the estimates to out/, and prints each diver's error. The command
takes the same model: trackbeam run ranges.csv -o out --model examples/buoys.py:DIVER
"""

import sys

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

import trackbeam
from trackbeam.filters import Gaussian

BUOYS = np.array([[0.0, 0.0], [400.0, 0.0], [400.0, 300.0], [0.0, 300.0]])


def swim(x: np.ndarray, dt: np.ndarray) -> np.ndarray:
    east, north, u, v = x[..., 0], x[..., 1], x[..., 2], x[..., 3]
    return np.stack([east + u * dt, north + v * dt, u, v], axis=-1)


def unit_noise(dt: float) -> np.ndarray:
    """White acceleration. Its strength is for the filter to find."""
    a, b = dt**3 / 3, dt**2 / 2
    return np.array([[a, 0, b, 0], [0, a, 0, b], [b, 0, dt, 0], [0, b, 0, dt]])


def distance(x: np.ndarray, row: dict) -> np.ndarray:
    return np.hypot(x[..., 0] - row["buoy_x"], x[..., 1] - row["buoy_y"])[..., None]


def start(row: dict) -> Gaussian:
    """One range says only that the diver is about that far from that buoy."""
    spread = row["distance"] ** 2 + 1
    return Gaussian(np.array([row["buoy_x"], row["buoy_y"], 0, 0]), np.diag([spread, spread, 1, 1]))


DIVER = trackbeam.TrackModel(
    name="diver",
    state=["x", "y", "vx", "vy"],
    f=swim,
    unit_noise=unit_noise,
    start=start,
    measurements=[
        trackbeam.Measurement(
            columns=["distance"], sigmas=[1.0], uses=["buoy_x", "buoy_y"], h=distance
        )
    ],
)


def simulate(divers: int = 3, seconds: int = 300, seed: int = 0) -> pa.Table:
    """Each second the next buoy gives a range. One in fifty is an echo, and far too long."""
    random, shape = np.random.default_rng(seed), (divers, seconds)
    heading = random.uniform(0, 7, (divers, 1)) + random.normal(0, 0.1, shape).cumsum(axis=1)
    x = random.uniform(100, 300, (divers, 1)) + 0.5 * np.sin(heading).cumsum(axis=1)
    y = random.uniform(100, 200, (divers, 1)) + 0.5 * np.cos(heading).cumsum(axis=1)
    time = np.broadcast_to(np.arange(seconds), shape)
    buoy_x, buoy_y = np.moveaxis(BUOYS[time % len(BUOYS)], -1, 0)
    echo = (random.random(shape) < 0.02) * random.uniform(30, 200, shape)
    columns = {
        "track_id": np.repeat([f"diver {n + 1}" for n in range(divers)], seconds),
        "time": 1_700_000_000 + time,
        "distance": np.hypot(x - buoy_x, y - buoy_y) + random.normal(0, 1, shape) + echo,
        "buoy_x": buoy_x,
        "buoy_y": buoy_y,
        "true_x": x,
        "true_y": y,
    }
    return pa.table({name: values.ravel() for name, values in columns.items()})


def main(output: str) -> None:
    ranges = simulate()
    config = trackbeam.Config(keep=["true_x", "true_y"])
    with beam.Pipeline(FnApiRunner()) as pipeline:
        results = (
            pipeline
            | beam.Create([ranges])
            | trackbeam.FilterTracks(config, kept=ranges.schema, model=DIVER)
        )
        _ = results | trackbeam.WriteResults(output, overwrite=True)
        _ = (
            results.estimates
            | trackbeam.ToRows()
            | beam.Filter(lambda row: row.time - row.segment_start > 20)
            | beam.Map(lambda row: (row.track_id, np.hypot(row.x - row.true_x, row.y - row.true_y)))
            | beam.combiners.Mean.PerKey()
            | beam.MapTuple(lambda diver, error: print(f"{diver}: {error:.1f} m out on average"))
        )


if __name__ == "__main__":
    main(sys.argv[1])
