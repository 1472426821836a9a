"""`Tracker.update` on one scan at a time, beside FilterPy's EKF: python -m benchmarks.tracker

Times are CPU milliseconds. "call" is the calling thread's, which is what a live feed waits for.
The two filters take turns, and the turn with the median ratio is shown. "with fits" is the mean
ratio once calibration's second thread is added; the scans cover the first hour, in which that is
busiest. FilterPy is given plain arrays and builds no output, while the Tracker checks its rows and
makes a table.
"""

import time
import warnings
from typing import Any

import numpy as np
import pyarrow as pa

from benchmarks.peers import (
    AZIMUTH_SIGMA_RAD,
    PERIOD_S,
    RANGE_SIGMA_M,
    filterpy_ekf,
    simulate,
    timed,
)
from trackbeam import Config, Tracker

PLOTS_A_SCAN, SCANS_A_TURN, TURNS = 100, 100, 7
SIGMAS = {"range_sigma": RANGE_SIGMA_M, "azimuth_sigma": np.degrees(AZIMUTH_SIGMA_RAD)}
CASES = {
    "Arrow table, sigmas given": (Config(**SIGMAS), False),
    "list of dictionaries, sigmas given": (Config(**SIGMAS), True),
    "Arrow table, no settings": (Config(), False),
    "list of dictionaries, no settings": (Config(), True),
    "Arrow table, sigmas and a site": (Config(**SIGMAS, site=(41, 2, 0)), False),
    "Arrow table, sigmas and lag=10": (Config(**SIGMAS, lag=10), False),
}


def scans(count: int) -> list[pa.Table]:
    plots = simulate(PLOTS_A_SCAN, count).plots
    ranges, azimuths = (each.reshape(-1, count).T for each in (plots.range_m, plots.azimuth_rad))
    tracks = np.arange(PLOTS_A_SCAN)
    return [
        pa.table(
            {
                "track_id": tracks.astype(str),
                "time": 1.7e9 + PERIOD_S * (scan + tracks / PLOTS_A_SCAN),
                "range_m": ranges[scan].copy(),
                "azimuth_deg": np.degrees(azimuths[scan]) % 360,
            }
        )
        for scan in range(count)
    ]


def milliseconds_a_call(tracker: Tracker, inputs: list[Any]) -> tuple[float, float]:
    """Of this thread, and of the whole process."""
    thread, process = time.thread_time(), time.process_time()
    estimated = sum(len(tracker.update(scan).estimates) for scan in inputs)
    thread, process = time.thread_time() - thread, time.process_time() - process
    assert estimated > 0.9 * PLOTS_A_SCAN * len(inputs)
    return 1e3 * thread / len(inputs), 1e3 * process / len(inputs)


def main() -> None:
    warnings.simplefilter("ignore", UserWarning)
    tables, block = scans(SCANS_A_TURN * (TURNS + 1)), simulate(PLOTS_A_SCAN, 60)
    print(f"{f'One scan of {PLOTS_A_SCAN} plots':38}FilterPy    call   ratio   with fits")
    for name, (config, as_rows) in CASES.items():
        tracker, turns = Tracker(config), []
        inputs = [table.to_pylist() for table in tables] if as_rows else tables
        for first in range(0, len(inputs), SCANS_A_TURN):
            call, whole = milliseconds_a_call(tracker, inputs[first : first + SCANS_A_TURN])
            peer = 1e3 * PLOTS_A_SCAN / timed(filterpy_ekf, block, repeats=1)[0]
            turns.append((call / peer, call, peer, whole / peer))
        del turns[0]  # It loaded the compiled code.
        ratio, call, peer, _ = sorted(turns)[TURNS // 2]
        with_fits = np.mean([turn[-1] for turn in turns])
        print(f"{name:38}{peer:8.2f}{call:8.2f}{ratio:8.2f}{with_fits:12.2f}", flush=True)


if __name__ == "__main__":
    main()
