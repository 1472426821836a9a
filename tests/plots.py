"""Small tables of detections, and the comparison of results."""

import math
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.dataset

from trackbeam import Config
from trackbeam.evaluation.scenarios import simulate

CONFIG = Config(range_sigma=20, azimuth_sigma=0.05)
START = 1_700_000_000


def straight(track_id="a", times=range(0, 80, 4), start=(20e3, 30e3), velocity=(100, -50), **more):
    """Noise-free plots of a target at constant velocity. `times` are seconds after START."""
    seconds = np.array(times, float)
    x, y = (origin + speed * seconds for origin, speed in zip(start, velocity, strict=True))
    columns = {
        "track_id": [track_id] * len(seconds),
        "time": START + seconds,
        "range_m": np.hypot(x, y),
        # The last bit of NumPy's arctan2 depends on the CPU, and fixtures hold hashes of these.
        "azimuth_deg": np.degrees(list(map(math.atan2, x, y))) % 360,
    }
    more = {name: [v] * len(seconds) if np.isscalar(v) else v for name, v in more.items()}
    return pa.table(columns | more)


def untidy(tracks=12, plots=60, seed=0):
    """Noisy tracks with gaps, ties, duplicates, wild plots, bad rows and patchy heights."""
    random = np.random.default_rng(seed)
    tables = []
    for track in range(tracks):
        count = plots if track == 0 else random.integers(1, plots)
        steps = random.choice([0, 1.5, 4, 300], count, p=[0.04, 0.2, 0.7595, 0.0005])
        steps[count // 2] += 200 * (track % 3 == 1)
        start, velocity = random.normal(0, 30e3, 2), random.normal(0, 80, 2)
        table = straight(
            str(track // 2), steps.cumsum(), start, velocity, sensor_id="ab"[track % 2]
        )
        noise = random.normal(0, 20, count) + random.choice(
            [0, 9e3, np.nan], count, p=[0.94, 0.03, 0.03]
        )
        table = replaced(table, "range_m", table["range_m"].to_numpy() + noise)
        heights = pa.array(np.full(count, 3000.0), mask=random.random(count) < 0.4)
        tables.append(table.append_column("height_m", heights))
    table = pa.concat_tables(tables)
    table = pa.concat_tables([table, table.take(np.arange(0, len(table), 17))])
    return table.append_column("serial", pa.array(np.arange(len(table))))


def untold(name, runs):
    """A scenario's detections, without their sigmas."""
    return simulate(name, runs).drop_columns(["range_sigma_m", "azimuth_sigma_deg"])


def replaced(table, name, values):
    return table.set_column(table.column_names.index(name), name, pa.array(values))


def shuffled(table, seed=0):
    return table.take(np.random.default_rng(seed).permutation(len(table)))


def read_output(folder, kind="estimates"):
    is_arrow = any(Path(folder, kind).rglob("*.arrow"))
    return pa.dataset.dataset(
        Path(folder, kind), format="ipc" if is_arrow else "parquet"
    ).to_table()


def assert_same_estimates(left, right):
    """Bit for bit, in any order."""
    keys = [(name, "ascending") for name in ("sensor_id", "track_id", "time", "range_m", "x_m")]
    left, right = left.sort_by(keys), right.sort_by(keys)
    assert len(left) == len(right) > 0
    assert left.column_names == right.column_names
    differing = [name for name in left.column_names if not left[name].equals(right[name])]
    assert not differing, differing
