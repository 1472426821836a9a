"""How honest `Tracker.predict` is, on real trajectories: python -m benchmarks.prediction

TRACKBEAM_DATA names the folder that holds truth/. Each estimate but a segment's first three is
carried on to the later row that lies nearest each horizon, and compared with that row's truth.
Cells are the mean NEES, where 2 is honest, and in brackets the median of the radial sigma.
"""

import warnings

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.accuracy import truth_folder
from trackbeam import Config, filter_table
from trackbeam.evaluation.layout import text_table
from trackbeam.in_memory.prediction import carried_on

SETS = ("aircraft_turning", "airliners", "ships", "drone")
HORIZONS_S = (10, 30, 60, 120)


def estimates_of(table: pa.Table) -> pa.Table:
    return filter_table(table, Config(keep=["true_x_m", "true_y_m"])).estimates


def honesty(estimates: pa.Table, horizon_s: float) -> tuple[float, float]:
    """The mean NEES of the predictions, and their median radial sigma in metres."""
    rows = estimates.to_pandas()
    rows["now"] = (rows["time"] - rows["time"].min()).dt.total_seconds()
    pairs = []
    for _, segment in rows.groupby(["track_id", "segment_start"]):
        now = segment["now"].to_numpy()
        later = np.searchsorted((now[1:] + now[:-1]) / 2, now + horizon_s)
        counts = (np.abs(now[later] - now - horizon_s) <= 0.3 * horizon_s) & (now > now[:3].max())
        pairs.append([segment.index[counts], segment.index[later[counts]]])
    first, later = np.hstack(pairs)
    now, east, north = rows[["now", "true_x_m", "true_y_m"]].to_numpy().T
    found = carried_on(estimates.take(first), now[later] - now[first])
    dx, dy = found["x_m"] - east[later], found["y_m"] - north[later]
    xx, xy, yy = found["cov_x_x"], found["cov_x_y"], found["cov_y_y"]
    nees = (dx * dx * yy - 2 * dx * dy * xy + dy * dy * xx) / (xx * yy - xy * xy)
    return float(nees.mean()), float(np.median(np.sqrt(xx + yy)))


def main() -> None:
    warnings.simplefilter("ignore")
    rows = [["NEES (sigma, m)", *(f"{horizon} s" for horizon in HORIZONS_S)]]
    for name in SETS:
        estimates = estimates_of(pq.read_table(truth_folder() / f"{name}.parquet"))
        cells = (honesty(estimates, horizon) for horizon in HORIZONS_S)
        rows.append([name, *(f"{nees:.1f} ({sigma:,.0f})" for nees, sigma in cells)])
    print(text_table(rows))


if __name__ == "__main__":
    main()
