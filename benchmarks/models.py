"""A user's own f and h, beside FilterPy's UKF: python -m benchmarks.models

Rates are rows a CPU second. Both filters get the same functions and rows. They take turns, and the
turn with the median ratio is shown. `filter_table` also checks its rows and makes a table, which
FilterPy does not. With TRACKBEAM_DATA set, the real ultra-wideband ranges are scored too.
"""

import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

from examples import buoys
from tests.models.cases import TAG, errors, radar, rms
from trackbeam import Config, TrackModel, filter_table
from trackbeam.evaluation.scenarios import simulate
from trackbeam.filters import SSVBAKF, Model

TURNS, ROWS = 5, 300
TRUTH = ["true_x_m", "true_y_m"]


def rate(work: Callable[[], object], rows: int) -> float:
    began = time.process_time()
    work()
    return rows / (time.process_time() - began)


def unscented(model: TrackModel, rows: list[dict]) -> None:
    (kind,), n = model.measurements, len(model.state)
    points, residual = MerweScaledSigmaPoints(n, 1, 0, 0), kind.residual or np.subtract
    peer = UnscentedKalmanFilter(n, len(kind.columns), 1, kind.h, model.f, points)
    peer.residual_z, peer.R = residual, np.diag(kind.sigmas) ** 2
    (peer.x, peer.P), peer.Q = model.start(rows[0]), model.unit_noise(1.0)
    for row in rows:
        peer.predict()
        peer.update(
            np.array([row[name] for name in kind.columns]), hx=lambda x, r=row: kind.h(x, r)
        )


def public(model: TrackModel, rows: list[dict]) -> None:
    (kind,), row = model.measurements, dict(rows[0])
    plain = Model(
        f=model.f,
        h=lambda x: kind.h(x, row),
        unit_noise=model.unit_noise,
        residual=kind.residual or np.subtract,
    )
    ours, noise = SSVBAKF(plain), np.diag(kind.sigmas) ** 2
    belief = ours.start(model.start(row))
    for each in rows:
        row.update(each)
        belief = ours.step(belief, [row[name] for name in kind.columns], noise, 1.0)


def speeds(title: str, model: TrackModel, table: pa.Table) -> None:
    """`table` has 100 tracks of ROWS rows, one after another."""
    rows = table[:ROWS].to_pylist()
    cases = {
        "SSVBAKF": (lambda: public(model, rows), ROWS),
        "1 track": (lambda: filter_table(table[:ROWS], model=model), ROWS),
        "100 tracks": (lambda: filter_table(table, model=model), len(table)),
    }
    for name, (work, count) in cases.items():
        work()
        turns = [
            (rate(work, count), rate(lambda: unscented(model, rows), ROWS)) for _ in range(TURNS)
        ]
        ours, peer = sorted(turns, key=lambda turn: turn[0] / turn[1])[TURNS // 2]
        print(f"{title:8} {name:12} {ours:8,.0f}  UKF {peer:6,.0f}  ratio {ours / peer:5.2f}")


def radar_for(plots: pa.Table) -> TrackModel:
    return radar(plots["range_sigma_m"][0].as_py(), plots["azimuth_sigma_deg"][0].as_py())


def position_rmse(table: pa.Table, model: TrackModel | None, smooth: bool) -> float:
    estimates = filter_table(table, Config(keep=TRUTH, smooth=smooth), model=model).estimates
    return rms(errors(estimates, *zip("xy" if model else ("x_m", "y_m"), TRUTH, strict=True)))


def main() -> None:
    warnings.simplefilter("ignore")
    plots = simulate("S2", runs=100)
    speeds("radar", radar_for(plots), plots)
    speeds("buoys", buoys.DIVER, buoys.simulate(divers=100, seconds=ROWS))
    for name in ("S1", "S2", "S3"):
        plots = simulate(name, runs=100)
        ratios = (
            position_rmse(plots, radar_for(plots), smooth) / position_rmse(plots, None, smooth)
            for smooth in (False, True)
        )
        print(name, "RMSE over the built-in filter's: {:.3f}, smoothed {:.3f}".format(*ratios))
    if folder := os.environ.get("TRACKBEAM_DATA"):
        ranges = pq.read_table(Path(folder, "truth/uwb_ranges.parquet"))
        found = (position_rmse(ranges, TAG, smooth) for smooth in (False, True))
        print("uwb_ranges RMSE: {:.2f} m, smoothed {:.2f} m".format(*found))


if __name__ == "__main__":
    main()
