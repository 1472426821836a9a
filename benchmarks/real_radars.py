"""Real radars, with no settings, beside two baselines: python -m benchmarks.real_radars

TRACKBEAM_DATA names the folder that holds truth/. The IMM gets the level and the two sigmas that
give it the least error, in hindsight, which no user could choose.
"""

import itertools
import json
import warnings

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.accuracy import truth_folder
from trackbeam import Config, filter_table
from trackbeam.evaluation.layout import figure, text_table
from trackbeam.evaluation.metrics import SETTLING_PLOTS, errors
from trackbeam.evaluation.truth import TRUTH

# Each set, and which error its truth can show.
SETS = {
    "bcn_velocity": "velocity",
    "solent_marine": "velocity",
    "ferry_radar": "position",
    "airport_radar": "position",
}
_LEVELS = 10.0 ** np.arange(-3, 2.1, 0.5)
_SIGMA_FACTORS = (0.5, 1, 2, 4, 8)


def rmse_and_mean(estimates: pa.Table, kind: str) -> tuple[float, float]:
    found = errors(estimates)
    squares = getattr(found, f"{kind}_squared")[found.step >= SETTLING_PLOTS]
    return float(np.sqrt(np.nanmean(squares))), float(np.nanmean(np.sqrt(squares)))


def differenced(estimates: pa.Table) -> pa.Table:
    """Each plot as it is, with the velocity from the one before. Rows are in track order."""
    seconds = np.diff(estimates["time"].cast(pa.int64()).to_numpy(), prepend=0) / 1e6
    for axis in "xy":
        plots = estimates[f"plot_{axis}_m"].to_numpy()
        velocity = np.diff(plots, prepend=np.nan) / np.where(seconds > 0, seconds, np.nan)
        for name, values in ((f"{axis}_m", plots), (f"v{axis}_mps", velocity)):
            estimates = estimates.drop_columns(name).append_column(name, pa.array(values))
    return estimates


def measure(table: pa.Table, kind: str) -> dict[str, tuple[float, float]]:
    def run(**settings: object) -> pa.Table:
        keep = [name for name in TRUTH if name in table.column_names]
        return filter_table(table, Config(keep=keep, **settings)).estimates

    ours = run()
    radar = json.loads(ours.schema.metadata[b"trackbeam.settings"])["radars"][""]
    imms = (
        run(
            filter="imm",
            noise_level=level,
            range_sigma=radar["range_sigma"] * in_range,
            azimuth_sigma=radar["azimuth_sigma"] * in_azimuth,
        )
        for level, in_range, in_azimuth in itertools.product(
            _LEVELS, _SIGMA_FACTORS, _SIGMA_FACTORS
        )
    )
    return {
        "the plots, differenced": rmse_and_mean(differenced(ours), kind),
        "IMM, tuned in hindsight": min(rmse_and_mean(each, kind) for each in imms),
        "trackbeam": rmse_and_mean(ours, kind),
        "trackbeam --turns": rmse_and_mean(run(turns=True), kind),
        "trackbeam --lag 10": rmse_and_mean(run(lag=10), kind),
        "trackbeam --smooth": rmse_and_mean(run(smooth=True), kind),
    }


def error_table(header: list[str], found: list[dict[str, tuple[float, float]]]) -> str:
    """A row for each method and a column for each set, with the mean error in brackets."""
    rows = [header]
    for name in found[0]:
        cells = ([figure(value) for value in each[name]] for each in found)
        rows.append([name, *(f"{rmse} ({mean})" for rmse, mean in cells)])
    return text_table(rows)


def main() -> None:
    warnings.simplefilter("ignore")  # The IMM's search passes through poor settings.
    folder = truth_folder()
    found = [
        measure(pq.read_table(folder / f"{name}.parquet"), kind) for name, kind in SETS.items()
    ]
    header = ["RMSE (mean)", *(f"{name}, {kind}" for name, kind in SETS.items())]
    print(error_table(header, found))


if __name__ == "__main__":
    main()
