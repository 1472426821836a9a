"""A stream's accuracy beside a batch run's, on real radars: python -m benchmarks.live

TRACKBEAM_DATA names the folder that holds truth/. Nothing is told of any radar. The stream is a
`trackbeam.Tracker`, which gives the same bits as `trackbeam stream`, fed the plots in time order.
"""

import warnings

import pyarrow as pa
import pyarrow.parquet as pq

import trackbeam
from benchmarks.accuracy import truth_folder
from benchmarks.real_radars import error_table, rmse_and_mean
from trackbeam.schema.sigmas import WIDE_SIGMAS

SETS = ("bcn_velocity", "solent_marine")
KEEP = ["true_vx_mps", "true_vy_mps"]


def velocity_error(estimates: pa.Table) -> tuple[float, float]:
    """The RMSE and the mean, less each track's first rows."""
    return rmse_and_mean(estimates, "velocity")


def streamed(table: pa.Table, config: trackbeam.Config, rows_a_call: int = 1_000) -> pa.Table:
    tracker, table = trackbeam.Tracker(config), table.sort_by("time")
    results = [
        tracker.update(table.slice(at, rows_a_call)) for at in range(0, len(table), rows_a_call)
    ]
    return pa.concat_tables(estimates for estimates, _ in [*results, tracker.finish()])


def measure(table: pa.Table) -> dict[str, tuple[float, float]]:
    wide = trackbeam.Config(keep=KEEP, range_sigma=WIDE_SIGMAS[0], azimuth_sigma=WIDE_SIGMAS[1])
    found = {"a stream that learnt nothing": velocity_error(streamed(table, wide))}
    for lag, flag in ((None, ""), (10, " --lag 10")):
        config = trackbeam.Config(keep=KEEP, lag=lag)
        found[f"stream{flag}"] = velocity_error(streamed(table, config))
        found[f"run{flag}"] = velocity_error(trackbeam.filter_table(table, config).estimates)
    return found


def main() -> None:
    warnings.simplefilter("ignore")  # The wide sigmas are far too large, as is said.
    found = [measure(pq.read_table(truth_folder() / f"{name}.parquet")) for name in SETS]
    print(error_table(["velocity RMSE (mean), m/s", *SETS], found))


if __name__ == "__main__":
    main()
