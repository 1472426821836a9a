"""Feeds that would leave the filter sure and wrong."""

import warnings
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.rough_radars import FAULTS, RADARS, simulate_rough
from tests.plots import START, assert_same_estimates, replaced
from trackbeam import Config, Radar, Tracker, filter_table
from trackbeam.formats.frames import check_table
from trackbeam.schema.detections import join_rows
from trackbeam.tracking.fast_tracks import added_signs
from trackbeam.tracking.judgement import signs_of
from trackbeam.tracking.shared_ids import shared_ids
from trackbeam.tracking.step import END_OF_TIME, advance
from trackbeam.tracking.tracks import Tracks

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TRUTH = ["true_x_m", "true_y_m"]
SITE = (54.0, 8.0, 0.0)


def fixes(track_id, seconds, path, sigma=3.0, seed=0):
    """Noisy positions of a path of complex numbers."""
    noise = np.random.default_rng([seed, *track_id.encode()]).normal(0, sigma, (2, len(path)))
    columns = {"track_id": [track_id] * len(path), "time": START + np.asarray(seconds, float)}
    columns |= {"x_m": path.real + noise[0], "y_m": path.imag + noise[1]}
    return pa.table(columns | dict(zip(TRUTH, (path.real, path.imag), strict=True)))


def traffic(speed, period, sigma=3.0, tracks=4, plots=90):
    seconds = np.arange(plots) * period
    paths = (4000 * 1j**k + speed * np.exp(2j * k) * seconds for k in range(tracks))
    return [fixes(f"other {k}", seconds, path, sigma) for k, path in enumerate(paths)]


def held(table, first, stop=None, values=None):
    """These rows repeat the position before them, or else hold `values`."""
    for axis, name in enumerate(("x_m", "y_m")):
        column = table[name].to_numpy().copy()
        column[first:stop] = column[first - 1] if values is None else values[axis]
        table = replaced(table, name, column)
    return table


def run(tables, **more):
    """The estimates, with each one's `error` in metres and its radial `sigma`."""
    table = pa.concat_tables(tables, promote_options="default")
    rows = filter_table(table, Config(keep=TRUTH, **more)).estimates.to_pandas()
    rows["error"] = np.hypot(rows.x_m - rows.true_x_m, rows.y_m - rows.true_y_m)
    rows["sigma"] = np.sqrt(rows.cov_x_x + rows.cov_y_y)
    return rows


def of_track(rows, track_id="a"):
    return rows[rows.track_id == track_id].reset_index(drop=True)


def cruising(speed, period, plots=90):
    seconds = np.arange(plots) * period
    return fixes("a", seconds, 2000 + 3000j + speed * np.exp(0.5j) * seconds)


def warnings_of(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action()
    return [str(each.message) for each in caught if "second place" in str(each.message)]


@pytest.mark.parametrize("more", [{}, {"smooth": True}])
@pytest.mark.parametrize(("speed", "period"), [(120, 10), (230, 1), (25, 1), (7, 10)])
def test_a_frozen_position_is_not_used_and_the_track_resumes(speed, period, more):
    rows = of_track(run([held(cruising(speed, period), 40, 65), *traffic(speed, period)], **more))
    assert set(rows.status[40:65]) == {"outlier"}
    assert set(rows.status[1:40]) | set(rows.status[65:]) == {"updated"}
    np.testing.assert_allclose(rows.speed_mps[40:65], speed, rtol=0.1)
    assert (rows.error < 4 * rows.sigma)[40:65].all()


def test_a_position_is_frozen_though_the_height_goes_on_changing():
    table = held(cruising(200, 10), 40)
    degrees = {
        "lat": 54 + table["y_m"].to_numpy() / 111e3,
        "lon": 8 + table["x_m"].to_numpy() / 65e3,
    }
    columns = {"track_id": table["track_id"], "time": table["time"], **degrees}
    columns["height_m"] = 9000 - 50.0 * np.arange(len(table))
    estimates = filter_table(pa.table(columns), Config(site=SITE)).estimates
    assert set(estimates["status"][40:].to_pylist()) == {"outlier"}


def test_an_airliner_is_frozen_though_its_last_position_was_already_old():
    table = cruising(220, 10)
    late = [np.mean(table[name].to_numpy()[38:40]) for name in ("x_m", "y_m")]
    rows = of_track(run([held(table, 39, values=late), *traffic(220, 10)]))
    assert set(rows.status[40:]) == {"outlier"}


@pytest.mark.parametrize("phase", [0.1, 0.6])
@pytest.mark.parametrize(
    ("speed", "braking", "period"),
    [(6, 0.05, 10), (10, 1, 1), (10, 1, 10), (70, 2, 10), (1.4, 3, 1)],
)
def test_a_target_that_parks_and_repeats_its_position_is_updated(speed, braking, period, phase):
    seconds = np.arange(110) * period
    begins = (50 + phase) * period
    slowing = np.clip(seconds - begins, 0, speed / braking)
    way = speed * (np.minimum(seconds, begins) + slowing) - braking * slowing**2 / 2
    parked = int(np.searchsorted(seconds, begins + speed / braking)) + 1
    table = held(fixes("a", seconds, 2000 + way * np.exp(0.5j)), parked)
    rows = of_track(run([table, *traffic(speed, period)]))
    assert set(rows.status[parked + 3 :]) == {"updated"}
    assert rows.error[parked + 3 :].max() < 15


def test_a_slow_target_that_stays_frozen_is_at_last_taken_for_parked():
    rows = of_track(run([held(cruising(5, 10, plots=300), 40), *traffic(5, 10)]))
    restart = rows.status[1:].tolist().index("init") + 1
    assert 60 < restart < 200
    assert set(rows.status[40:restart]) == {"outlier"}
    assert set(rows.status[restart + 1 :]) == {"updated"}


def test_a_consort_that_keeps_its_range_and_bearing_is_not_frozen():
    seconds = np.arange(60) * 3.0
    columns = {"track_id": ["a"] * 60, "time": START + seconds, "sensor_x_m": 9 * seconds}
    columns |= {"sensor_y_m": 0 * seconds, "range_m": [800.0] * 60, "azimuth_deg": [30.0] * 60}
    estimates = filter_table(pa.table(columns), Config(range_sigma=3, azimuth_sigma=0.2)).estimates
    assert set(estimates["status"][1:].to_pylist()) == {"updated"}


def test_no_number_of_plots_at_the_origin_moves_a_track_there():
    rows = of_track(run([held(cruising(6, 10), 40, 55, (0, 0)), *traffic(6, 10)]))
    assert set(rows.status[40:55]) == {"outlier"}
    assert rows.error.max() < 60


@pytest.mark.parametrize("sigma", [1, 10])  # At 10 m, the second plot passes for a poor one.
def test_a_fast_target_among_slow_ones_is_admitted_at_its_second_plot(sigma):
    seconds = np.arange(10.0)
    fast = [fixes(f"fast {k}", seconds, 1500 + 70 * 1j**k * seconds, sigma) for k in range(8)]
    rows = run([*fast, *traffic(6, 1, sigma, tracks=60, plots=60)])
    rows = rows[rows.track_id.str.startswith("fast")]
    sigmas_out = np.abs(rows.speed_mps - 70) / np.sqrt(rows.cov_vx_vx + rows.cov_vy_vy)
    by_plot = sigmas_out.to_numpy().reshape(8, 10)
    assert np.median(by_plot[:, 1:], axis=0).max() < 3.5


def sharing(apart, periods=(10,), others=4):
    seconds = np.arange(120) * 10.0
    tables = [fixes("shared", seconds, 3000 + 4j * seconds), *traffic(6, 10, tracks=others)]
    for k, period in enumerate(periods):
        seconds = np.arange(3 + k, 1200, period)
        tables.append(fixes("shared", seconds, 3000 + apart * 1j**k - 5j * seconds, seed=k + 1))
    return tables


@pytest.mark.parametrize("periods", [(10,), (30,), (4,), (10, 13)])
@pytest.mark.parametrize("apart", [1000, 40e3])
def test_a_shared_id_spoils_no_calibration_and_is_named(apart, periods):
    tables = sharing(apart, periods)
    rows = run(tables)
    assert rows[rows.track_id != "shared"].error.max() < 15
    assert rows.range_sigma_m.max() < 4
    (warning,) = warnings_of(lambda: run(tables))
    assert "'shared'" in warning


def test_a_shared_id_is_named_where_given_sigmas_let_the_track_sit_between_its_targets():
    (warning,) = warnings_of(lambda: run(sharing(600), range_sigma=3, azimuth_sigma=0.05))
    assert "'shared'" in warning


def test_a_shared_id_is_named_by_a_tracker():
    table, tracker = pa.concat_tables(sharing(40e3, others=30)).sort_by("time"), Tracker()
    said = warnings_of(lambda: [tracker.update(rows) for rows in table.to_batches(200)])
    assert len(said) == 1
    assert "'shared'" in said[0]


def test_a_shared_id_is_named_from_steps_of_one_plot_among_many_wild_plots():
    random, others = np.random.default_rng(0), traffic(6, 10, tracks=40)
    for k, table in enumerate(others):
        wild = random.normal(0, 3000, len(table)) * (random.random(len(table)) < 0.04)
        others[k] = replaced(table, "x_m", table["x_m"].to_numpy() + wild)
    table = pa.concat_tables([*sharing(40e3, others=0), *others])
    estimates = filter_table(table, Config()).estimates.sort_by("time")
    signs = Counter()
    for row in estimates.filter(pc.equal(estimates["status"], "outlier")).to_batches(1):
        signs = added_signs(signs, signs_of(pa.table(row)))
    (warning,) = shared_ids(signs)
    assert "'shared'" in warning
    assert len(signs) < 80


@pytest.mark.parametrize("radar", RADARS)
def test_other_faults_are_not_taken_for_a_shared_id(radar):
    table = simulate_rough(radar, 40, seed=1, faults=FAULTS)
    assert warnings_of(lambda: filter_table(table, Config())) == []


def test_a_frozen_feed_is_not_taken_for_a_shared_id():
    assert warnings_of(lambda: run([held(cruising(120, 10), 20), *traffic(120, 10)])) == []


@pytest.mark.parametrize("more", [{}, {"lag": 25}])
@settings(max_examples=10)
@given(cuts=st.lists(st.integers(0, 1200), max_size=12))
def test_these_feeds_give_the_same_bits_however_they_are_cut(more, cuts):
    radar = Radar(range_sigma=3, azimuth_sigma=0.05, usual_speed=7, top_speed=12, noise_ceiling=0.1)
    config, seconds = Config(radars={"": radar}, **more), np.arange(9) * 10.0
    faulty = held(held(cruising(6, 10), 10, 15, (0, 0)), 30)
    table = pa.concat_tables([faulty, fixes("fast", seconds, 70 * seconds + 9j), *sharing(5e3)])
    tracks, waiting, parts = Tracks(), check_table(table, config).detections, []
    whole = advance(tracks, waiting, END_OF_TIME, config).estimates
    for watermark in (*((START + cut) * 1_000_000 for cut in sorted(cuts)), END_OF_TIME):
        tracks, waiting, estimates, _ = advance(tracks, waiting, watermark, config)
        tracks = Tracks.from_records(tracks.to_records())
        parts.append(estimates)
    assert_same_estimates(join_rows(parts), whole)


@pytest.mark.parametrize(
    "degrees",
    [(54.1, 181), (0, 0), (0, 8.1), (54.1, 0), (90, 180), (-90, 0), (-1, -1), (54.1, 214.7483647)],
)
def test_degrees_that_mean_no_position_are_rejected(degrees):
    rows = [{"track_id": "a", "time": START + t, "lat": 54.1, "lon": 8.1} for t in range(8)]
    for row in rows[:3]:
        row["lat"], row["lon"] = degrees
    estimates, rejected = filter_table(rows, Config(site=SITE))
    assert len(estimates) == 5
    assert [text.endswith("no position.") for text in rejected["message"].to_pylist()] == [True] * 3


@pytest.mark.parametrize(
    ("site", "degrees"),
    [((51.5, -0.5, 0), (54.4, 0)), ((0.1, 0.1, 0), (0, 0)), ((-17, 179.9, 0), (-17, 181.01))],
)
def test_such_degrees_are_positions_near_the_site(site, degrees):
    row = {"track_id": "a", "time": START, "lat": degrees[0], "lon": degrees[1]}
    assert len(filter_table([row], Config(site=site)).estimates) == 1


@pytest.mark.parametrize(
    ("names", "filler", "position"),
    [
        (("x_m", "y_m"), (-9999, -9999), (-9999, 120)),
        (("range_m", "azimuth_deg"), (500, -999), (9999, 400)),
    ],
)
def test_a_loggers_filler_is_rejected(names, filler, position):
    rows = [
        {"track_id": name, "time": START, **dict(zip(names, values, strict=True))}
        for name, values in (("filler", filler), ("position", position))
    ]
    estimates, rejected = filter_table(rows, Config())
    assert estimates["track_id"].to_pylist() == ["position"]
    assert "no position" in rejected["message"][0].as_py()


def velocity_errors(table, **more):
    keep = ["true_vx_mps", "true_vy_mps"]
    rows = filter_table(table, Config(keep=keep, **more)).estimates.to_pandas()
    return np.hypot(rows.vx_mps - rows.true_vx_mps, rows.vy_mps - rows.true_vy_mps)


def assert_smoothing_is_no_worse(table, **more):
    forward = velocity_errors(table, **more)
    for look_ahead in ({"smooth": True}, {"lag": 0.5}, {"lag": 3}):
        smoothed = velocity_errors(table, **more, **look_ahead)
        assert smoothed.max() <= forward.max()
        assert (smoothed**2).mean() < (forward**2).mean()


def test_smoothing_makes_no_dash_between_wild_fixes_and_true_ones():
    """The forward pass jumps to a pair of wild fixes, and is slow to come back."""
    random, seconds, tables = np.random.default_rng(0), np.arange(80) * 0.1, []
    for k in range(40):
        north = seconds + random.normal(0, 0.1, 80)
        north[40:42] += 0.6 + 0.06 * k
        columns = {"track_id": [k] * 80, "time": START + seconds, "y_m": north}
        columns |= {"x_m": random.normal(30, 0.01, 80), "true_vx_mps": np.zeros(80)}
        tables.append(pa.table(columns | {"true_vy_mps": np.ones(80)}))
    walkers = {"usual_speed": 1.5, "top_speed": 4, "noise_ceiling": 1.0}
    radar = Radar(range_sigma=0.01, azimuth_sigma=0.2, tail_share=0.15, **walkers)
    assert_smoothing_is_no_worse(pa.concat_tables(tables), radars={"": radar})


def test_smoothing_real_wild_fixes_is_no_worse(data):
    assert_smoothing_is_no_worse(pq.read_table(data / "truth/uwb_fixes.parquet"))
