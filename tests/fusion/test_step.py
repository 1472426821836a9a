"""The plain function: its arithmetic, its geometry, and its state."""

import dataclasses
import functools
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyproj
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.fusion.radars import (
    REGISTERED,
    crowd,
    estimates_of,
    fused_table,
    line,
    seen,
)
from tests.plots import START, replaced, shuffled
from trackbeam import Config, Radar, TrackbeamError
from trackbeam.evaluation.network import TRUTH, NetworkRadar, simulate_network
from trackbeam.fusion import kernel, step
from trackbeam.fusion.state import FusionState
from trackbeam.fusion.step import fuse, predicted_targets
from trackbeam.schema.detections import microseconds
from trackbeam.schema.fused import COVARIANCE_FIELDS, fused_schema
from trackbeam.schema.packing import pack_parts
from trackbeam.tracking.step import END_OF_TIME

FIXTURES = Path(__file__).parents[1] / "fixtures"
STATE = ("x_m", "y_m", "vx_mps", "vy_mps")


def gaussian(row):
    covariance = np.zeros((4, 4))
    for name in COVARIANCE_FIELDS:
        i, j = (["x", "y", "vx", "vy"].index(axis) for axis in name.split("_")[1:])
        covariance[i, j] = covariance[j, i] = row[name]
    return np.array([row[name] for name in STATE]), covariance


def test_a_row_is_the_generalised_least_squares_of_the_predicted_estimates():
    plots = pa.concat_tables([seen(name, "1", line()) for name in "abc"])
    estimates, last = estimates_of(plots).to_pandas(), fused_table(plots).to_pylist()[-1]
    latest = estimates.groupby("sensor_id").last()
    means, covariance = [], np.zeros((12, 12))
    for at, (_, row) in enumerate(latest.iterrows()):
        dt = (last["time"] - row.time).total_seconds()
        level = max(row.noise_level, latest.noise_level[last["sensor_id"]])
        move = np.kron([[1, dt], [0, 1]], np.eye(2))
        noise = level * np.kron([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], np.eye(2))
        mean, own = gaussian(row)
        means.append(move @ mean)
        covariance[4 * at : 4 * at + 4, 4 * at : 4 * at + 4] = move @ own @ move.T + noise
    design = np.tile(np.eye(4), (3, 1))
    weighed = np.linalg.solve(covariance, design).T
    expected = np.linalg.inv(weighed @ design)
    shared = np.sqrt(1 + 2 * np.repeat(kernel._CORRELATIONS, 2))
    assert gaussian(last)[0] == pytest.approx(expected @ weighed @ np.concatenate(means), abs=1e-6)
    assert gaussian(last)[1] == pytest.approx(expected * np.outer(shared, shared), rel=1e-8)


def test_a_target_of_one_radar_is_that_radars_track():
    plots = seen("a", "1", line(), height_m=4000)
    estimates, rows = estimates_of(plots), fused_table(plots)
    assert rows.schema == fused_schema(REGISTERED)
    for name in (*STATE, *COVARIANCE_FIELDS, "time", "segment_start"):
        assert rows[name].equals(estimates[name]), name
    assert rows["z_m"].to_numpy() == pytest.approx(4000, abs=1)


@pytest.mark.parametrize(
    "sites",
    [
        [(-17.0, 179.2, 50.0), (-16.5, -179.0, 900.0)],
        [(60.0, -8.0, 0.0), (62.0, 28.0, 2000.0)],
        [(89.0, 0.0, 0.0), (89.0, 170.0, 0.0)],
    ],
    ids=["across the antimeridian", "2,000 km apart", "across the pole"],
)
def test_perfect_radars_give_the_true_place_and_velocity(sites):
    radars = {str(n): NetworkRadar(site, 4.0, 1.5e6, 0.0, 0.0) for n, site in enumerate(sites)}
    config = Config(
        radars={name: Radar(site=each.site, slow_range_sigma=20) for name, each in radars.items()},
        range_sigma=1,
        azimuth_sigma=0.001,
        fuse_by="squawk",
        keep=TRUTH,
        smooth=True,
    )
    estimates = estimates_of(simulate_network(4, radars=radars), config)
    rows = fuse(FusionState(), estimates, END_OF_TIME, config).rows.to_pandas()
    rows = rows.merge(estimates.select(["sensor_id", "track_id", "time", *TRUTH]).to_pandas())
    assert rows.target_id.nunique() == 4
    assert (rows.sensors.map(len) == 2).mean() > 0.98
    _, _, metres = pyproj.Geod(ellps="WGS84").inv(
        rows.longitude_deg, rows.latitude_deg, rows.true_longitude_deg, rows.true_latitude_deg
    )
    assert np.median(metres) < 10
    errors = np.hypot(rows.vx_mps - rows.true_vx_mps, rows.vy_mps - rows.true_vy_mps)
    assert np.median(errors) < 0.1


def test_a_covariance_is_turned_to_the_targets_own_north():
    """The ellipse is long across the line of sight, which here runs east at the radar only."""
    config = dataclasses.replace(REGISTERED, site=(70.0, 0.0, 0.0), azimuth_sigma=0.3)
    last = fused_table(seen("a", "1", line(400e3, 0j), noise=0), config).to_pylist()[-1]
    _, homeward, _ = pyproj.Geod(ellps="WGS84").inv(
        0, 70, last["longitude_deg"], last["latitude_deg"]
    )
    assert homeward % 180 == pytest.approx(99.8, abs=0.1)
    for block in (slice(0, 2), slice(2, 4)):
        shortest = np.linalg.eigh(gaussian(last)[1][block, block]).eigenvectors[:, 0]
        assert np.degrees(np.arctan2(*shortest)) % 180 == pytest.approx(homeward % 180, abs=0.05)


@functools.cache
def whole(max_gap, site):
    config = dataclasses.replace(REGISTERED, max_gap=max_gap, site=site)
    estimates = estimates_of(crowd(), config)
    return config, estimates, fuse(FusionState(), estimates, END_OF_TIME, config).rows


@settings(max_examples=15)
@given(
    max_gap=st.sampled_from([10, 120]),
    site=st.sampled_from([None, (50.0, 0.0, 0.0)]),
    steps=st.integers(1, 30),
    early=st.sampled_from([0, 100]),
    seed=st.integers(0, 99),
)
def test_any_cutting_gives_the_same_bits(max_gap, site, steps, early, seed):
    config, estimates, expected = whole(max_gap, site)
    random, estimates = np.random.default_rng(seed), shuffled(estimates, seed)
    arrivals = microseconds(estimates) - random.uniform(0, early * 1e6, len(estimates))
    watermarks = [*np.sort(random.choice(microseconds(estimates), steps)).tolist(), END_OF_TIME]
    state, parts, arrived = FusionState(), [], -np.inf
    for watermark in watermarks:
        new = estimates.filter((arrivals >= arrived) & (arrivals < watermark))
        state, rows = fuse(FusionState.from_bytes(state.to_bytes()), new, watermark, config)
        assert (microseconds(rows) < watermark).all()
        parts, arrived = [*parts, rows], watermark
    assert pa.concat_tables(parts).equals(expected)


def test_the_slices_of_a_large_step_do_not_show(monkeypatch):
    plots = crowd()
    estimates = estimates_of(replaced(plots, "time", plots["time"].to_numpy().round()))
    expected = fuse(FusionState(), estimates, END_OF_TIME, REGISTERED).rows
    monkeypatch.setattr(step, "_SLICE_ROWS", 23)
    assert fuse(FusionState(), shuffled(estimates), END_OF_TIME, REGISTERED).rows.equals(expected)


def test_a_late_estimate_still_gets_its_row():
    config, estimates, _ = whole(120, None)
    is_late = pc.field("sensor_id") == "c"
    state, first = fuse(FusionState(), estimates.filter(~is_late), END_OF_TIME, config)
    _, second = fuse(state, estimates.filter(is_late), END_OF_TIME, config)
    assert len(first) + len(second) == len(estimates)
    assert np.isfinite(second["x_m"]).all()
    assert pc.all(pc.greater_equal(second["time"], second["segment_start"])).as_py()


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_state_goes_on(version):
    """It is that of `crowd` after 300 s, and holds the next ten seconds' estimates, waiting."""
    config, estimates, expected = whole(120, None)
    later = estimates.filter(microseconds(estimates) >= (START + 310) * 10**6)
    stored = (FIXTURES / f"fusion-state-v{version}.bin").read_bytes()
    _, rows = fuse(FusionState.from_bytes(stored), later, END_OF_TIME, config)
    expected = expected.filter(microseconds(expected) >= (START + 300) * 10**6)
    names = ["time", "sensor_id", "track_id", "identity", "sensors"]
    assert rows.select(names).equals(expected.select(names))
    assert rows["target_id"].slice(0, 50).unique().sort().to_pylist() == [
        "2222-1",
        "7000-2",
        "7000-3",
    ]
    first_kept = 0 if version > 1 else len(expected) - len(later)  # Version 1 kept no columns.
    assert rows["squawk"][first_kept:].equals(expected["squawk"][first_kept:])
    assert rows["x_m"].to_numpy() == pytest.approx(expected["x_m"].to_numpy(), abs=50)


def test_a_newer_state_is_refused():
    with pytest.raises(TrackbeamError, match=r"version 4.*upgrade"):
        FusionState.from_bytes(pack_parts({"fusion_version": 4}, []))


def micros(seconds):
    return round((START + seconds) * 1e6)


def test_a_prediction_is_each_live_targets_last_row_carried_on():
    config, estimates, _ = whole(120, None)
    state, rows = fuse(FusionState(), estimates, micros(340), config)
    predicted = predicted_targets(state, micros(350), config).to_pylist()
    last_rows = {row["target_id"]: row for row in rows.to_pylist()}
    live = {it for it, row in last_rows.items() if row["time"].timestamp() > START + 230}
    assert sorted(row["target_id"] for row in predicted) == sorted(live)
    assert 1 < len(live) < len(last_rows)
    for row in predicted:
        last = last_rows[row["target_id"]]
        dt = START + 350 - last["time"].timestamp()
        move, (mean, covariance) = np.kron([[1, dt], [0, 1]], np.eye(2)), gaussian(last)
        assert gaussian(row)[0] == pytest.approx(move @ mean)
        assert np.linalg.eigvalsh(gaussian(row)[1] - move @ covariance @ move.T).min() > 0
        assert (row["last_plot_time"], row["time"].timestamp()) == (last["time"], START + 350)
        assert (row["sensors"], row["squawk"]) == (last["sensors"], last["squawk"])
    none = predicted_targets(state, micros(900), config)
    assert (len(none), none.schema) == (0, predicted_targets(FusionState(), 0, config).schema)


def test_a_target_is_gone_once_all_its_tracks_are_said_to_have_ended():
    estimates = estimates_of(pa.concat_tables([seen(name, "1", line()) for name in "ab"]))
    times = microseconds(estimates)

    def ending(sensor, seconds):
        time = pa.array([micros(seconds)] * 2, estimates["time"].type)
        return pa.table({"sensor_id": [sensor] * 2, "track_id": ["1", "unknown"], "time": time})

    is_sent = times < np.where(estimates["sensor_id"].to_numpy() == "b", micros(100), micros(130))
    first = estimates.filter(is_sent)
    state, rows = fuse(FusionState(), first, END_OF_TIME, REGISTERED, ending("b", 110))
    assert len(rows) == len(first)
    is_shared = pc.list_value_length(rows["sensors"]).to_numpy() == 2
    assert micros(105) < microseconds(rows)[is_shared].max() <= micros(110)
    assert predicted_targets(state, micros(131), REGISTERED)["sensors"].to_pylist() == [["a"]]

    state, rows = fuse(state, estimates[:0], END_OF_TIME, REGISTERED, ending("a", 130))
    assert (len(rows), len(predicted_targets(state, micros(131), REGISTERED))) == (0, 0)
    assert sorted(state.members["track_id"].to_pylist()) == ["1", "1"]
