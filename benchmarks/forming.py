"""Forming tracks, against its targets: python -m benchmarks.forming [FOLDER]

FOLDER holds bcn, bcn_clutter and ferry as Parquet, with a column `true_target`. Without it, only
the simulations are measured. Rates are per CPU second, after everything has been compiled.
"""

import datetime as dt
import itertools
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.clutter import Scene, scores
from trackbeam import Config, Tracker, filter_table
from trackbeam.association.formers import Formers
from trackbeam.formats.frames import check_table

CONFIG = Config(form_tracks=True, keep=["target"])
_PEER_SCANS = 12


def scored(table: pa.Table, estimates: pa.Table) -> dict[str, float]:
    real = int((table["target"].to_numpy() >= 0).sum())
    return scores(estimates["target"], estimates["track_id"], real)


def live(table: pa.Table) -> pa.Table:
    """The estimates of a Tracker that is given four seconds of plots at a time."""
    tracker, times = Tracker(CONFIG), table["time"].to_numpy()
    cuts = np.flatnonzero(np.diff(times // 4, prepend=-1, append=-1))
    results = [tracker.update(table[a:b]) for a, b in itertools.pairwise(cuts)]
    return pa.concat_tables(each.estimates for each in [*results, tracker.finish()] if len(each[0]))


def forming_seconds(table: pa.Table) -> float:
    detections, started = check_table(table, CONFIG).detections, time.process_time()
    Formers(CONFIG).form_recording(detections)
    return time.process_time() - started


def stone_soup_rate(table: pa.Table, scan_s: float = 4.0) -> float:
    """Its GNN tracker, given whole scans in x and y. That is the cheapest way to set it up."""
    from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
    from stonesoup.deleter.time import UpdateTimeStepsDeleter
    from stonesoup.hypothesiser.distance import DistanceHypothesiser
    from stonesoup.initiator.simple import MultiMeasurementInitiator
    from stonesoup.measures import Mahalanobis
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.models.transition import linear
    from stonesoup.predictor.kalman import KalmanPredictor
    from stonesoup.tracker.simple import MultiTargetTracker
    from stonesoup.types.detection import Detection
    from stonesoup.types.state import GaussianState
    from stonesoup.updater.kalman import KalmanUpdater

    motion = linear.CombinedLinearGaussianTransitionModel([linear.ConstantVelocity(10)] * 2)
    sensor = LinearGaussian(4, (0, 2), 50.0**2 * np.eye(2))
    updater = KalmanUpdater(sensor)
    gate = DistanceHypothesiser(KalmanPredictor(motion), updater, Mahalanobis(), 4)
    associator = GNNWith2DAssignment(gate)
    prior = GaussianState(np.zeros(4), np.diag([0, 150.0**2] * 2))
    initiator = MultiMeasurementInitiator(
        prior_state=prior,
        deleter=UpdateTimeStepsDeleter(1),
        data_associator=associator,
        updater=updater,
        measurement_model=sensor,
        min_points=4,
    )
    plots = table.to_pandas()
    plots["scan"] = (plots.time - plots.time.min()) // scan_s
    plots, scans = plots[plots.scan < _PEER_SCANS], []
    for scan, own in plots.groupby("scan"):
        when = dt.datetime(2024, 1, 1, tzinfo=dt.UTC) + dt.timedelta(seconds=scan * scan_s)
        places = own.range_m.to_numpy() * np.exp(1j * np.radians(own.azimuth_deg.to_numpy()))
        scans.append((when, {Detection([p.imag, p.real], when, sensor) for p in places}))
    started = time.process_time()
    for _ in MultiTargetTracker(initiator, UpdateTimeStepsDeleter(4), scans, associator, updater):
        pass
    return len(plots) / (time.process_time() - started)


def real_sets(folder: Path) -> None:
    for name in "bcn", "ferry", "bcn_clutter":
        table = pq.read_table(folder / f"{name}.parquet").rename_columns({"true_target": "target"})
        started = time.process_time()
        estimates = filter_table(table, CONFIG).estimates
        rate = len(table) / (time.process_time() - started)
        print(f"{name}: {scored(table, estimates)}; live {scored(table, live(table))}")
        if name == "ferry":
            best = (
                estimates.to_pandas().value_counts(["target", "track_id"]).groupby("target").max()
            )
            shares = (best / table["target"].to_pandas().value_counts()).drop(-1)
            print(
                f"  a boat's plots in one track: mean {shares.mean():.3f}, least {shares.min():.3f}"
            )
    alone, peer = len(table) / forming_seconds(table), stone_soup_rate(table)
    print(
        f"  plots a second: {alone:,.0f} formed, {rate:,.0f} also filtered, Stone Soup {peer:,.0f}"
    )
    print(f"  that is {alone / peer:,.0f} and {rate / peer:,.0f} times (target 200)")


def growth() -> None:
    """Ten times the plots a scan, first over ten times the area and then within the same."""
    few = forming_seconds(Scene(targets=20, clutter=100, scans=60).plots())
    for where, extent in ("a larger area", 80e3 * 10**0.5), ("the same area", 80e3):
        many = forming_seconds(Scene(targets=200, clutter=1000, scans=60, extent_m=extent).plots())
        print(f"ten times the plots in {where}: {many / few:.1f} times the time (target 15)")
    for scans in 200, 800:
        detections = check_table(Scene(scans=scans, clutter=50).plots(), CONFIG).detections
        formers = Formers(CONFIG)
        tracemalloc.start()
        for at in range(0, len(detections), 2000):
            rows = detections[at : at + 2000]
            formers.form(rows, rows["time"][-1].value)
        print(f"{scans} scans: at most {tracemalloc.get_traced_memory()[1] / 1e6:.1f} MB of arrays")
        tracemalloc.stop()


def main() -> None:
    warnings.simplefilter("ignore", UserWarning)
    table = Scene().plots()
    print("simulated aircraft:", scored(table, filter_table(table, CONFIG).estimates))
    growth()
    if sys.argv[1:]:
        real_sets(Path(sys.argv[1]))


if __name__ == "__main__":
    main()
