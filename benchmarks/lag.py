"""Error and cost against --lag: python -m benchmarks.lag [--plot docs/images/lag.png]

TRACKBEAM_DATA names the folder that holds truth/.
"""

import argparse
import dataclasses
import time
import warnings

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from benchmarks.accuracy import SIMULATED_RADARS, load, truth_folder
from benchmarks.real_radars import rmse_and_mean
from benchmarks.rough_radars import simulate_rough
from trackbeam import Config, filter_table
from trackbeam.evaluation.compare import estimates_of
from trackbeam.evaluation.layout import figure, text_table
from trackbeam.evaluation.metrics import score
from trackbeam.evaluation.scenarios import TRUE_VELOCITY

LAGS_S = (0, 2.6, 4.1, 5.2, 8.2, 10, 12.6, 16.4, 20.5, 30, 45, 60)  # Just past whole scans, and 10.
REAL = {"bcn_velocity": "Barcelona, a plot every 4 s", "solent_marine": "Solent, every 2.5 s"}


def velocity_errors(table: pa.Table) -> tuple[list[float], float]:
    """The RMSE at each lag, and smoothed."""
    settings = [*({"lag": lag} for lag in LAGS_S), {"smooth": True}]
    estimates = (filter_table(table, Config(keep=TRUE_VELOCITY, **each)) for each in settings)
    *lagged, smoothed = (rmse_and_mean(each.estimates, "velocity")[0] for each in estimates)
    return lagged, smoothed


def three_plots_ahead() -> list[list[str]]:
    rows = [["three plots of lag", "seconds", "position RMSE, of the IMM's", "NEES"]]
    for name in SIMULATED_RADARS:
        data = load(truth_folder(), name)
        imm = estimates_of("imm", data)
        seconds = np.diff(imm["time"].cast(pa.int64()).to_numpy()) / 1e6
        lag = 3.01 * float(np.median(seconds[pc.equal(imm["status"], "updated").to_numpy()[1:]]))
        found = score(filter_table(data.detections, dataclasses.replace(data.config, lag=lag))[0])
        ratio = found.position_rmse_m / score(imm).position_rmse_m
        rows.append([name, figure(lag, 3), f"{ratio:.3f}", figure(found.nees, 3)])
    return rows


def cost_at_20_plots_a_second() -> list[list[str]]:
    table = simulate_rough("automotive", 40, 2_400)

    def seconds(**settings: object) -> float:
        config, spent = Config(range_sigma=0.05, azimuth_sigma=0.05, **settings), []
        for _ in range(3):
            began = time.process_time()
            filter_table(table, config)
            spent.append(time.process_time() - began)
        return min(spent)

    smooth = seconds(smooth=True)
    costs = [[f"--lag {lag}", f"{seconds(lag=lag) / smooth:.2f}"] for lag in (0.5, 1, 10, 100)]
    return [["20 plots a second", "CPU time, of --smooth's"], *costs]


def draw(found: dict[str, tuple[list[float], float]], path: str) -> None:
    from matplotlib.figure import Figure

    picture = Figure(figsize=(7, 3.6), layout="constrained")
    axes = picture.subplots()
    for name, (lagged, smoothed) in found.items():
        (line,) = axes.plot(LAGS_S, lagged, marker="o", markersize=4, label=REAL[name])
        axes.axhline(smoothed, color=line.get_color(), linestyle=":")
    axes.plot([], [], color="grey", linestyle=":", label="--smooth")
    axes.set(xlabel="--lag (s)", ylabel="velocity RMSE (m/s)", xlim=(-1, 61), ylim=(0, None))
    axes.grid(alpha=0.3)
    axes.legend()
    picture.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", metavar="FILE.png", help="draw the errors; needs matplotlib")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    found = {
        name: velocity_errors(pq.read_table(truth_folder() / f"{name}.parquet")) for name in REAL
    }
    rows = [["velocity RMSE at a lag of", *(f"{lag:g} s" for lag in LAGS_S), "--smooth"]]
    rows += [[name, *(f"{each:.2f}" for each in (*a, b))] for name, (a, b) in found.items()]
    print(*map(text_table, (rows, three_plots_ahead(), cost_at_20_plots_a_second())), sep="\n\n")
    if options.plot:
        draw(found, options.plot)


if __name__ == "__main__":
    main()
