"""Real position fixes, and their speed beside a radar's plots: python -m benchmarks.fixes

TRACKBEAM_DATA names the folder that holds truth/. Speeds are of `filter_table` with no settings, in
rows a second of CPU time, the best of five runs that take turns.
"""

import os
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

import trackbeam
from benchmarks import peers

TRUTH = ["true_vx_mps", "true_vy_mps"]
MODES: dict[str, dict[str, Any]] = {"filtered": {}, "--smooth": {"smooth": True}}


def velocity_errors(fixes: pd.DataFrame, **settings: Any) -> tuple[float, float, float]:
    """The RMSE, mean error and NEES of velocity, over all rows but each track's first two."""
    config = trackbeam.Config(fixes=True, keep=TRUTH, **settings)
    rows = trackbeam.filter_table(pa.table(fixes), config).estimates.to_pandas().sort_values("time")
    rows = rows[rows.groupby("track_id").cumcount() >= 2].dropna(subset=TRUTH)
    u, v = rows.vx_mps - rows.true_vx_mps, rows.vy_mps - rows.true_vy_mps
    uu, uv, vv = rows.cov_vx_vx, rows.cov_vx_vy, rows.cov_vy_vy
    nees = (vv * u * u - 2 * uv * u * v + uu * v * v) / (uu * vv - uv * uv)
    return np.sqrt(np.mean(u * u + v * v)), np.mean(np.hypot(u, v)), np.mean(nees)


def at_date_line(fixes: pd.DataFrame) -> pd.DataFrame:
    return fixes.assign(
        longitude_deg=(fixes.longitude_deg - fixes.longitude_deg.median()) % 360 - 180
    )


def speeds() -> dict[str, float]:
    """The same aircraft as a radar's plots, as fixes in a plane, and as fixes on the Earth."""
    tracks, length = 4000, 132
    plots, _, truth = peers.simulate(tracks, length)
    x, y = np.random.default_rng(1).normal(truth, peers.RANGE_SIGMA_M).T
    rows = {
        "track_id": np.repeat(np.arange(tracks), length),
        "time": 1.7e9 + peers.PERIOD_S * np.tile(np.arange(length), tracks),
    }
    positions = {
        "plots": {"range_m": plots.range_m, "azimuth_deg": np.degrees(plots.azimuth_rad) % 360},
        "fixes in a plane": {"x_m": x, "y_m": y},
        "fixes on the Earth": {"latitude_deg": 50 + y / 111e3, "longitude_deg": 5 + x / 72e3},
    }
    best = dict.fromkeys(positions, np.inf)
    for _ in range(5):
        for kind, columns in positions.items():
            table, began = pa.table(rows | columns), time.process_time()
            trackbeam.filter_table(table, trackbeam.Config(fixes=kind != "plots"))
            best[kind] = min(best[kind], time.process_time() - began)
    return {kind: len(x) / seconds for kind, seconds in best.items()}


def main() -> None:
    warnings.simplefilter("ignore")
    for name in ("ais_solent", "adsb_england", "uwb_fixes"):
        fixes = pd.read_parquet(Path(os.environ["TRACKBEAM_DATA"]) / f"truth/{name}.parquet")
        found = {mode: velocity_errors(fixes, **settings) for mode, settings in MODES.items()}
        if "longitude_deg" in fixes:
            found["at the date line"] = velocity_errors(at_date_line(fixes))
        for mode, (rmse, mean, nees) in found.items():
            print(f"{name:14}{mode:18}RMSE {rmse:.2f} m/s, mean {mean:.2f}, NEES {nees:.1f}")
    rates = speeds()
    for kind, rate in rates.items():
        print(f"{kind:20}{rate:12,.0f} rows/s, {rate / rates['plots']:.2f} of a radar's")


if __name__ == "__main__":
    main()
