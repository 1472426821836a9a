"""Height and rate of climb: python -m benchmarks.heights

The height filter's constants were chosen on these simulated radars. With TRACKBEAM_DATA, it also
checks the rate of climb at Barcelona against the one that the aircraft report.
"""

import os
import warnings
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.accuracy import truth_folder
from benchmarks.rough_radars import RADARS, simulate_rough
from trackbeam import Config, filter_table
from trackbeam.evaluation.layout import figure, text_table
from trackbeam.evaluation.metrics import SETTLING_PLOTS, errors

TRUE_HEIGHT = ("true_z_m", "true_vz_mps")


class HeightRadar(NamedTuple):
    plane: str  # The radar of `rough_radars` that gives the horizontal paths.
    climb_mps: float  # The fastest.
    step_m: float = 0.0
    elevation_sigma_deg: float = 0.0
    gives_elevation: bool = False


HEIGHT_RADARS = {
    "Mode S, 25 ft": HeightRadar("monopulse", 15, step_m=7.62),
    "Mode C, 100 ft": HeightRadar("primary", 15, step_m=30.48),
    "3D, elevations": HeightRadar("primary", 15, elevation_sigma_deg=0.3, gives_elevation=True),
    "3D, heights": HeightRadar("primary", 15, elevation_sigma_deg=0.3),
    "drones, elevations": HeightRadar("surface", 2, elevation_sigma_deg=1.0, gives_elevation=True),
}


def simulate_heights(name: str, tracks: int = 60, plots: int = 100, seed: int = 0) -> pa.Table:
    """Level flight, climbs and descents. Of encoded heights, 0.5% are garbled and 3% missing."""
    radar, random = HEIGHT_RADARS[name], np.random.default_rng([seed, *name.encode()])
    table, period = simulate_rough(radar.plane, tracks, plots, seed), RADARS[radar.plane].period_s
    wanted, rate, rates = np.zeros(tracks), np.zeros(tracks), np.empty((tracks, plots))
    for step in range(-20, plots):
        changes = random.random(tracks) < (1 if step == -20 else 0.02)
        new = random.uniform(-1, 1, tracks) * radar.climb_mps * (random.random(tracks) < 0.5)
        wanted = np.where(changes, new, wanted)
        rate = (
            rate + 0.3 * (wanted - rate) + 0.01 * radar.climb_mps * random.standard_normal(tracks)
        )
        rates[:, max(step, 0)] = rate
    height = (rates.cumsum(axis=1) - rates / 2) * period
    height += radar.climb_mps * random.uniform(30, 300, (tracks, 1)) - height.min(axis=1)[:, None]
    height, count = height.ravel(), tracks * plots

    slant = np.hypot(table["range_m"].to_numpy(), height)
    columns = {"range_m": slant, "true_z_m": height, "true_vz_mps": rates.ravel()}
    if radar.step_m:
        garbles = random.choice([-1, 1], count) * 2.0 ** random.integers(3, 9, count)
        steps = np.rint(height / radar.step_m) + garbles * (random.random(count) < 0.005)
        columns["height_m"] = pa.array(steps * radar.step_m, mask=random.random(count) < 0.03)
    else:
        # The Earth falls away from the beam by range² / 2R.
        fall = slant / (2 * 6_371_000)
        elevation = np.arcsin(height / slant - fall)
        elevation += np.radians(radar.elevation_sigma_deg) * random.standard_normal(count)
        if radar.gives_elevation:
            columns["elevation_deg"] = np.degrees(elevation)
        else:
            columns["height_m"] = slant * (np.sin(elevation) + fall)
    return pa.table(dict(zip(table.column_names, table.columns, strict=True)) | columns)


def height_errors(estimates: pa.Table) -> dict[str, float]:
    """Of estimates in track order, less each track's first two rows."""

    def numbers(name: str) -> np.ndarray:
        return estimates[name].cast(pa.float64()).to_numpy()

    seconds = np.diff(estimates["time"].cast(pa.int64()).to_numpy(), prepend=0) / 1e6
    differenced = np.diff(numbers("height_m"), prepend=np.nan) / np.where(
        seconds > 0, seconds, np.nan
    )
    climb_error = numbers("vz_mps") - numbers("true_vz_mps")
    scored = (errors(estimates).step >= SETTLING_PLOTS) & np.isfinite(climb_error + differenced)
    found = {
        "climb, differenced": np.abs(differenced - numbers("true_vz_mps"))[scored].mean(),
        "climb": np.abs(climb_error[scored]).mean(),
    }
    if "true_z_m" in estimates.column_names:
        plots, ours = (
            (numbers(name) - numbers("true_z_m"))[scored] for name in ("height_m", "z_m")
        )
        found["height, plots"], found["height"] = (np.sqrt(np.mean(e**2)) for e in (plots, ours))
        found["NEES"] = np.mean(ours**2 / numbers("cov_z_z")[scored])
    return found


def main() -> None:
    warnings.simplefilter("ignore")
    tables = {name: simulate_heights(name) for name in HEIGHT_RADARS}
    if os.environ.get("TRACKBEAM_DATA"):
        tables["Barcelona"] = pq.read_table(truth_folder() / "bcn_climb.parquet")
    names = ("climb, differenced", "climb", "height, plots", "height", "NEES")
    rows = [["mean error of climb, RMSE of height (smoothed)", *names]]
    for name, table in tables.items():
        keep = [column for column in TRUE_HEIGHT if column in table.column_names]
        filtered, smoothed = (
            height_errors(filter_table(table, Config(keep=keep, smooth=smooth)).estimates)
            for smooth in (False, True)
        )
        cells = {key: figure(value, 3) for key, value in filtered.items()}
        for key in {"climb", "height", "NEES"} & set(cells):
            cells[key] += f" ({figure(smoothed[key], 3)})"
        rows.append([name, *(cells.get(key, "") for key in names)])
    print(text_table(rows))


if __name__ == "__main__":
    main()
