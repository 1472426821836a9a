"""What tracks are formed. tests/association/test_ways.py has the ways of running."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pyproj
import pytest
from filterpy.kalman import KalmanFilter
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.clutter import START, Scene, scores
from tests.plots import replaced, shuffled
from trackbeam import Config, TrackbeamError, filter_table
from trackbeam.association import motion, records
from trackbeam.association.formers import Formers
from trackbeam.formats.frames import check_table
from trackbeam.schema.detections import join_rows, microseconds
from trackbeam.tracking.step import END_OF_TIME

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
CONFIG = Config(form_tracks=True, keep=["target"])
AIR = Scene(targets=10, scans=50, clutter=50)
BOATS = Scene(8, 70, 2.5, "sweeps", 3e3, 5, 4, 5, 0.6, clutter=20)


def formed(table, config=CONFIG):
    found = Formers(config).form_recording(check_table(table, config).detections)
    assert len(found.with_ids) + len(found.rejected) == len(table)
    return found


def scored(table, config=CONFIG):
    rows = formed(table, config).with_ids
    return scores(rows["kept:target"], rows["track_id"], (table["target"].to_numpy() >= 0).sum())


def without(table, is_dropped):
    return table.filter(~is_dropped)


SCENES = {
    "aircraft": AIR,
    "no clutter": dataclasses.replace(AIR, clutter=0),
    "one target": dataclasses.replace(AIR, targets=1),
    "thick clutter, and many misses": dataclasses.replace(AIR, clutter=300, detection=0.7),
    "a slow antenna": dataclasses.replace(AIR, scan_s=12, extent_m=3e5, range_sigma_m=80),
    "no scans": dataclasses.replace(AIR, timing="irregular", clutter=20),
    "boats": BOATS,
    "boats from a ship": dataclasses.replace(BOATS, sensor_mps=6),
    "moored boats": dataclasses.replace(BOATS, speed_mps=0),
    "a lidar": Scene(10, 100, 0.1, "frames", 60, 3, 30, 0.1, 0.2, clutter=20),
}


@pytest.mark.parametrize("name", SCENES)
def test_each_target_gets_one_track_with_no_settings(name):
    found = scored(SCENES[name].plots(seed=3))
    assert found["idf1"] > 0.93
    assert found["tracks"] <= SCENES[name].targets + 3


@pytest.mark.parametrize("timing", ["sweeps", "frames", "irregular"])
@pytest.mark.parametrize("scans", [6, 60])
def test_clutter_alone_gives_next_to_no_track(timing, scans):
    table = Scene(targets=0, scans=scans, timing=timing).plots(seed=scans)
    found = formed(table)
    assert len(found.with_ids) <= 0.005 * len(table)
    assert set(found.rejected["reason"].to_pylist()) == {"clutter"}


def test_the_scan_the_errors_and_the_chance_of_detection_are_learnt():
    scene = dataclasses.replace(AIR, scans=120, scan_s=4.8, detection=0.7, turn_deg_s=0)
    formers = Formers(CONFIG)
    formers.form_recording(check_table(scene.plots(), CONFIG).detections)
    (sensor,) = next(iter(formers._formers.values()))._association.sensor
    assert sensor["scan"] == pytest.approx(4.8, rel=0.01)
    assert sensor["range_sigma"] == pytest.approx(scene.range_sigma_m, rel=0.2)
    across = np.hypot(sensor["azimuth_sigma"] * 6e4, sensor["cross_sigma"])
    assert across == pytest.approx(np.radians(scene.azimuth_sigma_deg) * 6e4, rel=0.25)
    assert 1 / sensor["scans_a_plot"] == pytest.approx(0.7, abs=0.06)


def test_times_in_whole_seconds_do_not_pass_for_frames():
    table = AIR.plots()
    assert scored(replaced(table, "time", np.floor(table["time"].to_numpy())))["idf1"] > 0.93


def test_a_track_is_rejoined_after_a_long_fade():
    table = dataclasses.replace(AIR, turn_deg_s=0, scans=80).plots()
    seconds, targets = table["time"].to_numpy() - START, table["target"].to_numpy()
    found = scored(without(table, (targets >= 5) & (seconds > 150) & (seconds < 220)))
    assert found["tracks"] == AIR.targets


def as_x_and_y(table):
    ranges, azimuths = table["range_m"].to_numpy(), np.radians(table["azimuth_deg"].to_numpy())
    table = table.drop_columns(["range_m", "azimuth_deg"])
    return table, ranges * np.sin(azimuths), ranges * np.cos(azimuths)


@pytest.mark.parametrize("centre", [(41, 2), (0, 180), (89.9, 0)])
def test_fixes_are_formed_anywhere_on_the_earth(centre):
    table, x, y = as_x_and_y(AIR.plots())
    plane = pyproj.Proj(proj="aeqd", lat_0=centre[0], lon_0=centre[1])
    longitude, latitude = plane(x, y, inverse=True)
    table = table.append_column("lat", [latitude]).append_column("lon", [longitude])
    assert scored(table)["idf1"] > 0.97


def two_abreast(**features):
    """Two aircraft that merge to within the plots' errors for a while, and part again."""
    random, times = np.random.default_rng(1), np.arange(0, 480, 4.0)
    apart = 8 * np.maximum(np.abs(times - 240) - 80, 0)
    sides = np.repeat([[1], [-1]], len(times), axis=1)
    columns = {
        "time": START + np.tile(times, 2),
        "x_m": (sides * apart + random.normal(0, 30, sides.shape)).ravel(),
        "y_m": (2e4 + 100 * times + random.normal(0, 30, sides.shape)).ravel(),
        "target": np.repeat([0, 1], len(times)),
    }
    return pa.table(columns | {k: np.repeat(v, len(times)) for k, v in features.items()})


@pytest.mark.parametrize("feature", [{"height_m": [3e3, 3.6e3]}, {"squawk": ["1234", "4321"]}])
def test_a_height_or_a_squawk_tells_apart_what_positions_cannot(feature):
    config = dataclasses.replace(CONFIG, keep=["target", *feature.keys() & {"squawk"}])
    config = dataclasses.replace(config, columns={"track_id": "none"})
    assert scored(two_abreast())["idf1"] < 0.9
    assert scored(two_abreast(**feature), config)["idf1"] > 0.99


def with_range_rates(table, sign):
    """Clutter has rates like the targets', but at random."""
    frame = table.to_pandas()
    own = frame.groupby("target")
    rates = (own.range_m.diff(2) / own.time.diff(2)).groupby(frame.target).shift(-1)
    random = np.random.default_rng(0).normal(0, 120, len(frame))
    rates = np.where(frame.target < 0, random, sign * rates)
    return table.append_column("range_rate_mps", pa.array(rates, from_pandas=True))


def test_range_rates_keep_clutter_out_of_tracks_and_wrong_ones_do_no_harm():
    table = dataclasses.replace(BOATS, clutter=400, detection=0.7).plots()
    plain, right, wrong = (
        scored(t) for t in (table, *(with_range_rates(table, s) for s in (1, -9)))
    )
    assert right["false_plots"] < 0.7 * plain["false_plots"]
    assert wrong["idf1"] > plain["idf1"] - 0.03


def test_plots_that_have_an_id_keep_it():
    table = AIR.plots()
    ids = pc.if_else(pc.equal(table["target"], 0), "known", None)
    estimates, rejected = filter_table(table.append_column("track_id", ids), CONFIG)
    known = estimates.filter(pc.equal(estimates["track_id"], "known"))
    assert len(known) == len(ids) - ids.null_count
    assert len(estimates["track_id"].unique()) == AIR.targets
    assert len(estimates) + len(rejected) == len(table)


def test_without_the_flag_the_refusal_names_it():
    with pytest.raises(TrackbeamError, match="form_tracks"):
        filter_table(AIR.plots(), Config())


def test_too_many_plots_a_scan_are_refused():
    table = Scene(targets=0, scans=5, clutter=21_000, timing="frames").plots()
    with pytest.raises(TrackbeamError, match="up to 20,000 plots a scan"):
        formed(table)


def by_place(rows):
    return dict(zip(rows["kept:serial"].to_pylist(), rows["track_id"].to_pylist(), strict=True))


@settings(max_examples=15)
@given(st.sampled_from(sorted(SCENES)), st.integers(0, 99), st.integers(2, 40), st.booleans())
def test_ids_depend_on_the_plots_alone(name, seed, cuts, has_silence):
    """Not on their order, on where calls cut them, or on whether the state was stored between."""
    table = dataclasses.replace(SCENES[name], scans=30, clutter=15).plots(seed)
    random, times = np.random.default_rng(seed), table["time"].to_numpy()
    table = replaced(table, "time", times + has_silence * 500 * (times > random.choice(times)))
    table = table.append_column("serial", [np.arange(len(table))])
    config = Config(form_tracks=True, keep=["serial"])
    whole = formed(shuffled(table), config)

    detections, formers, parts, done = check_table(table, config).detections, Formers(config), [], 0
    times = microseconds(detections)
    for watermark in [*sorted(random.integers(times[0], times[-1], cuts).tolist()), END_OF_TIME]:
        due = int(times.searchsorted(watermark))
        parts.append(formers.form(detections[done:due], watermark).with_ids)
        formers, done = Formers(config, formers.pieces()), due
    assert by_place(join_rows(parts)) == by_place(whole.with_ids)


def test_the_state_does_not_grow_with_the_recording():
    detections = check_table(dataclasses.replace(AIR, scans=900).plots(), CONFIG).detections
    formers, sizes = Formers(CONFIG), []
    for part in range(3):
        rows = detections[part * len(detections) // 3 : (part + 1) * len(detections) // 3]
        formers.form(rows, int(microseconds(rows)[-1]))
        sizes.append(sum(piece.nbytes for piece in formers.pieces()))
    assert sizes[2] < 1.5 * sizes[0]


def blank(kind):
    """A record as Python can use it, with its fields as attributes."""
    row = np.zeros(1, kind)[0]
    return SimpleNamespace(**{n: blank(kind[n]) if kind[n].names else row[n] for n in kind.names})


def test_at_one_level_the_light_filter_is_filterpys():
    sensor, track, plot = map(blank, (records.SENSOR, records.TRACK, records.PLOT))
    sensor.range_sigma, sensor.cross_sigma, sensor.scan, level = 10.0, 40.0, 3.0, 4
    sensor.level_shares[level] = track.weights[level] = 1.0
    track.count, track.mean[:], track.cov[:] = 5, [0, 0, 50, 20], np.diag([900, 400, 25, 36]) + 5
    plot.time, plot.x, plot.y, plot.east, plot.north = 3.0, 170.0, 45.0, 0.6, 0.8

    reference, sight = KalmanFilter(4, 2), np.array([[0.6, 0.8], [0.8, -0.6]])
    reference.x, reference.P, reference.H = track.mean.copy(), track.cov.copy(), np.eye(2, 4)
    reference.F = np.kron([[1, 3], [0, 1]], np.eye(2))
    reference.Q = records.LEVELS[level] * np.kron([[9, 4.5], [4.5, 3]], np.eye(2))
    reference.R = sight.T @ np.diag([100, 1600]) @ sight
    reference.predict()
    reference.update(np.array([170.0, 45.0]))

    room = np.zeros(motion.ROOM)
    assert motion.density(track, sensor, plot, room[0]) == pytest.approx(reference.likelihood)
    motion.update(track, sensor, plot, 0.0, 1.0, room)
    np.testing.assert_allclose(track.mean, reference.x)
    np.testing.assert_allclose(track.cov, reference.P)


@pytest.mark.parametrize(("name", "least"), [("bcn", 0.995), ("bcn_clutter", 0.94)])
def test_barcelonas_flights_are_found(data, name, least):
    table = pq.read_table(data / f"no_ids/{name}.parquet")
    assert scored(table.rename_columns({"true_target": "target"}))["idf1"] >= least


def test_a_ferrys_radar_follows_each_boat(data):
    table = pq.read_table(data / "no_ids/ferry.parquet").rename_columns({"true_target": "target"})
    rows = formed(table).with_ids.to_pandas()
    best = rows.groupby(["kept:target", "track_id"]).size().groupby("kept:target").max()
    assert (best / table["target"].to_pandas().value_counts()).drop(-1).mean() >= 0.93
    assert rows.track_id.nunique() <= 60
