"""Tracks of bearings and of several sensors, in each way of running."""

import gzip

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from benchmarks.sensor_scenes import (
    START_S,
    errors_of,
    estimates_of,
    lone_sensor,
    many,
    radar_and_camera,
    rms,
    seen,
    two_cameras,
    wandering,
)
from tests.cli.test_inspect import invoke
from tests.fixtures import make_bearings
from tests.plots import assert_same_estimates, read_output, shuffled
from trackbeam import Config, Tracker, filter_table
from trackbeam.evaluation.sonar import simulate_sonar

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TOLD = {"bearings": True, "shared_ids": True, "range_sigma": 3, "azimuth_sigma": 0.1}


@pytest.fixture(scope="module")
def reports():
    """Tracks that search for a range, find it, lose it and have it from the start."""
    random = np.random.default_rng(0)
    views = two_cameras(random, "a", gap_s=40, wild=0.02) + radar_and_camera(random, "b")
    boat = wandering(random, np.arange(110.0), 500j, 5j, 0.01, "d")
    for k in range(2):
        part = boat.at(np.s_[k::2])
        rates = pa.array(part.velocity.imag + random.normal(0, 0.2, 55))
        views.append(seen(random, part, str(k), 0, 0.1, 3).append_column("range_rate_mps", rates))
    table = pa.concat_tables(views + lone_sensor(random, "c"), promote_options="default")
    return table.filter(pc.field("time") < START_S + 110).sort_by("time")


@pytest.mark.parametrize("settings", [{"posterior": True}, {"lag": 3}])
def test_the_bits_do_not_depend_on_cuts_or_company(reports, settings):
    config = Config(**TOLD, **settings)
    whole = filter_table(shuffled(reports), config).estimates
    tracker, parts = Tracker(config, 1), []
    for first in range(0, len(reports), 97):
        parts.append(tracker.update(reports[first : first + 97]).estimates)
        tracker = Tracker.from_bytes(tracker.to_bytes())
    assert_same_estimates(whole, pa.concat_tables([*parts, tracker.finish().estimates]))
    is_a = pc.field("track_id") == "a"
    assert_same_estimates(whole.filter(is_a), filter_table(reports.filter(is_a), config).estimates)


def test_looking_ahead_helps():
    table = many(two_cameras, 1)
    plain, lagged, smooth = (
        rms(errors_of(estimates_of(table, **each)).velocity[20:])
        for each in ({}, {"lag": 1}, {"smooth": True})
    )
    assert smooth < 1.05 * lagged < 0.75 * plain


def test_the_posterior_is_the_state_before_the_steps_noise():
    rows = estimates_of(many(two_cameras, 1), posterior=True).to_pandas()[20:]
    assert rms(rows.m_x_m - rows.x_m) < 0.05
    assert 0 < rms(rows.m_vx_mps - rows.vx_mps) < rms(rows.vx_mps.diff()[1:])
    assert np.allclose(rows.q_x_vx, rows.q_vx_vx * 0.1 / 2, rtol=1e-4)


def test_a_shared_track_is_predicted_once(reports):
    tracker = Tracker(Config(**TOLD))
    last = tracker.update(reports).estimates.to_pandas().query("track_id == 'b'").iloc[-1]
    picture = tracker.predict(START_S + 112).to_pandas().set_index("track_id")
    assert sorted(picture.index) == ["a", "b", "c", "d"]
    assert picture.x_m["b"] == pytest.approx(last.x_m + 2.1 * last.vx_mps, abs=2)


def test_stored_tracks_carry_on():
    tracker = Tracker.from_bytes(gzip.decompress(make_bearings.PATH.read_bytes()))
    rest = make_bearings.REPORTS[make_bearings.SAVED_AFTER :]
    rows = pa.concat_tables(
        [tracker.update(rest).estimates, tracker.finish().estimates]
    ).to_pandas()
    assert set(rows.status) == {"updated"}
    placed, searching = (rows[rows.track_id == name] for name in ("placed", "searching"))
    assert np.hypot(placed.vx_mps - 4, placed.vy_mps + 3).max() < 1
    assert searching.cov_y_y.min() > 1e6
    sight = np.degrees(np.arctan2(searching.x_m - 500, searching.y_m)) - searching.azimuth_deg
    assert np.abs((sight + 180) % 360 - 180).max() < 0.3


@pytest.mark.parametrize("live", [False, True])
def test_calibration_gives_bearings_a_first_sigma(live):
    table = simulate_sonar(6).sort_by("time")
    rows = Tracker().update(table).estimates if live else filter_table(table).estimates
    sigma = rows["azimuth_sigma_deg"][-1].as_py()
    assert sigma != 0.5  # That is also the sigma of a sensor of which nothing is known.
    assert sigma == pytest.approx(0.5, rel=0.15)


@pytest.mark.parametrize(
    ("settings", "cause"), [({"turns": True}, "--turns"), ({"filter": "imm"}, "--filter imm")]
)
def test_filters_that_need_a_range_say_so(settings, cause):
    estimates, rejected = filter_table(simulate_sonar(1), Config(**settings))[:2]
    assert (len(estimates), len(rejected)) == (0, 180)
    assert cause in rejected["message"][0].as_py()


def test_the_command_simulates_a_sonar_and_filters_it_with_no_settings(tmp_path):
    source = tmp_path / "sonar.parquet"
    invoke("simulate", "sonar", "--runs", 3, "-o", source)
    assert pq.read_table(source) == simulate_sonar(5)[: 3 * 180]
    invoke("run", source, "-o", tmp_path / "out")
    assert_same_estimates(read_output(tmp_path / "out"), filter_table(simulate_sonar(3)).estimates)
