import dataclasses

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.plots import CONFIG, START, assert_same_estimates, replaced, shuffled, straight, untidy
from trackbeam import Config, Radar, TrackbeamError, filter_table
from trackbeam.formats.normalise import normalise
from trackbeam.schema.detections import join_tables, microseconds
from trackbeam.tracking.lookahead import lag_microseconds
from trackbeam.tracking.step import END_OF_TIME, advance
from trackbeam.tracking.tracks import Tracks

KEEPING = dataclasses.replace(CONFIG, keep=["serial"])


def checked(table, config=CONFIG):
    return normalise(table, config, "test").detections


def at(seconds):
    return round((START + seconds) * 1e6)


def column(table, name):
    return table[name].to_pylist()


@given(st.integers(0, 1000))
def test_row_order_changes_nothing_and_no_row_is_lost(seed):
    table = untidy(seed=seed)
    estimates, rejected = filter_table(table, KEEPING)
    assert len(estimates) + len(rejected) == len(table)
    assert filter_table(shuffled(table, seed), KEEPING).estimates.equals(estimates)


@pytest.mark.parametrize(
    "settings",
    [{}, {"smooth": True}, {"lag": 9}, {"lag": 70}, {"lag": 300}, {"filter": "imm"}],
    ids=["default", "smoothed", "short lag", "long lag", "lag past the gap", "imm"],
)
@given(seed=st.integers(0, 1000), cuts=st.lists(st.floats(0, 500), max_size=6))
def test_any_watermarks_give_the_estimates_of_one_step(settings, seed, cuts):
    config = dataclasses.replace(KEEPING, **settings)
    table = untidy(seed=seed)
    waiting, tracks, parts = checked(table, config), Tracks(), []
    for watermark in [*map(at, sorted(cuts)), END_OF_TIME]:
        tracks, waiting, estimates, _ = advance(tracks, waiting, watermark, config)
        tracks = Tracks.from_records(tracks.to_records())
        assert (microseconds(waiting) >= watermark - lag_microseconds(config)).all()
        parts += [estimates] if len(estimates) else []
    assert (len(tracks), len(waiting)) == (0, 0)
    assert_same_estimates(join_tables(parts), filter_table(table, config).estimates)


def test_slices_change_nothing(monkeypatch):
    expected = filter_table(untidy(), CONFIG).estimates
    monkeypatch.setattr("trackbeam.tracking.step._SLICE_ROWS", 70)
    monkeypatch.setattr("trackbeam.tracking.step._SLICE_TRACKS", 5)
    estimates = filter_table(untidy(), CONFIG).estimates
    assert estimates["x_m"].num_chunks > 3
    assert estimates.equals(expected)


def test_first_plot_gives_an_estimate_where_it_was_seen():
    (row,) = filter_table(straight(times=[0]), CONFIG).estimates.to_pylist()
    assert (row["status"], row["segment_start"]) == ("init", row["time"])
    assert (row["x_m"], row["y_m"]) == pytest.approx((20e3, 30e3), abs=0.1)
    assert (row["plot_x_m"], row["plot_y_m"]) == pytest.approx((20e3, 30e3))


@pytest.mark.parametrize(
    ("velocity", "heading"), [((0, 50), 0), ((50, 0), 90), ((-30, -40), 216.87), ((-50, 0), 270)]
)
def test_speed_and_heading(velocity, heading):
    last = filter_table(straight(velocity=velocity), CONFIG).estimates.to_pylist()[-1]
    assert last["speed_mps"] == pytest.approx(50, abs=0.1)
    assert 0 <= last["heading_deg"] < 360
    assert (last["heading_deg"] - heading + 180) % 360 == pytest.approx(180, abs=0.1)


def test_only_a_silence_longer_than_max_gap_starts_a_segment():
    estimates, _ = filter_table(straight(times=[0, 4, 124, 244.000001, 248]), CONFIG)
    assert column(estimates, "status") == ["init", "updated", "updated", "init", "updated"]
    times = column(estimates, "time")
    assert column(estimates, "segment_start") == [times[0]] * 3 + [times[3]] * 2


def test_a_reused_track_number_starts_a_segment():
    first, second = straight(times=range(0, 40, 4)), straight("a", range(40, 80, 4), (-9e4, 1e3))
    estimates, _ = filter_table(pa.concat_tables([first, second]), CONFIG)
    last = estimates.to_pylist()[-1]
    assert last["segment_start"].timestamp() >= START + 40
    assert (last["x_m"], last["y_m"]) == pytest.approx((-9e4 + 7600, 1e3 - 3800), abs=5)


def test_two_plots_at_one_time_are_both_used_and_an_exact_copy_is_not():
    table = straight(times=[0, 4, 4, 4, 8])
    table = replaced(table, "range_m", table["range_m"].to_numpy() + np.array([0, 9, 0, 9, 0]))
    estimates, rejected = filter_table(table, CONFIG)
    assert column(estimates, "status") == ["init", "updated", "updated", "updated"]
    assert column(estimates, "range_m")[1:3] == sorted(column(table, "range_m")[1:3])
    assert (column(rejected, "reason"), column(rejected, "place")) == (["duplicate"], [4])
    assert column(rejected, "range_m") == [table["range_m"][3].as_py()]


def test_a_duplicate_keeps_its_kept_columns():
    config = dataclasses.replace(CONFIG, keep=["tags"])
    estimates, rejected = filter_table(straight(times=[0, 0], tags=[["z"], ["b"]]), config)
    assert column(estimates, "tags") == [["b"]]
    assert column(rejected, "raw") == ['{"tags": ["z"]}']


def test_what_a_track_has_passed_is_late_or_duplicate():
    tracks = advance(Tracks(), checked(straight(times=[0, 4, 8])), at(9), CONFIG).tracks
    again = pa.concat_tables([straight(times=[2, 8, 8.5]), straight("b", [1])])
    step = advance(tracks, checked(again), at(9), CONFIG)
    assert sorted(
        zip(*step.rejected.select(["place", "reason"]).to_pydict().values(), strict=True)
    ) == [
        (1, "late"),
        (2, "duplicate"),
    ]
    assert column(step.estimates, "status") == ["updated", "init"]


def test_idle_tracks_are_dropped_only_when_they_could_not_continue():
    tracks, nothing, *_ = advance(Tracks(), checked(straight(times=[0])), at(1), CONFIG)
    assert len(advance(tracks, nothing, at(120), CONFIG).tracks) == 1
    assert len(advance(tracks, nothing, at(120) + 1, CONFIG).tracks) == 0


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, -1.0, None])
def test_a_bad_range_is_rejected_and_the_track_goes_on(bad):
    table = straight(times=[0, 4, 8])
    ranges = column(table, "range_m")
    estimates, rejected = filter_table(
        replaced(table, "range_m", [ranges[0], bad, ranges[2]]), CONFIG
    )
    assert column(rejected, "reason") == ["invalid"]
    assert_same_estimates(estimates, filter_table(table.take([0, 2]), CONFIG).estimates)


def test_sensors_do_not_share_tracks_however_their_ids_are_spelt():
    pairs = [("a:b", "c"), ("a", "b:c"), ("", "1:a:b:c"), ("x", "c")]
    table = pa.concat_tables(straight(track, [0, 4], sensor_id=sensor) for sensor, track in pairs)
    estimates, rejected = filter_table(table, CONFIG)
    assert (column(estimates, "status").count("init"), len(rejected)) == (4, 0)


def test_times_centuries_apart_are_ordered():
    seconds = [2e11 - START, 0, 4]
    table = pa.concat_tables(straight(str(n), seconds, velocity=(0, 0)) for n in range(60))
    table = replaced(table, "time", pa.array(np.int64(table["time"]), pa.timestamp("s")))
    assert (
        column(filter_table(table, CONFIG).estimates, "status") == ["init", "updated", "init"] * 60
    )


def test_sigmas_come_from_the_row_then_the_radar_then_the_job():
    config = Config(sensor="air", azimuth_sigma=1e-3, radars={"own": Radar(range_sigma=7)})
    rows = [("own", 3.0), ("own", None), ("other", None)]
    table = pa.concat_tables(
        straight(str(n), [0], (0, 1e4), sensor_id=sensor, range_sigma_m=pa.array([sigma], "f8"))
        for n, (sensor, sigma) in enumerate(rows)
    )
    estimates = filter_table(table, config).estimates.sort_by("track_id")
    assert np.sqrt(column(estimates, "cov_y_y")) == pytest.approx([3, 7, 100], rel=1e-3)


def test_a_kept_column_cannot_replace_an_estimate():
    with pytest.raises(TrackbeamError, match="keep x_m clashes"):
        filter_table(straight(x_m=1.0), dataclasses.replace(CONFIG, keep=["x_m"]))


def test_pandas_polars_and_arrow_tables_agree():
    import polars

    table = untidy()
    expected = filter_table(table, CONFIG).estimates
    for frame in (
        table.to_pandas(),
        polars.from_arrow(table),
        table.combine_chunks().to_batches()[0],
    ):
        assert filter_table(frame, CONFIG).estimates.equals(expected)


def test_an_empty_table_gives_empty_tables_with_their_columns():
    estimates, rejected = filter_table(straight().slice(0, 0), CONFIG)
    assert (len(estimates), len(rejected)) == (0, 0)
    assert estimates.schema.equals(filter_table(straight(), CONFIG).estimates.schema)


def test_random_draws_follow_the_seed_and_not_the_row_order():
    config = dataclasses.replace(CONFIG, filter="ssvbakf-paper")
    table = pa.concat_tables([straight("a", [0, 4, 8]), straight("b", [0, 4, 8])])
    estimates = filter_table(table, config).estimates
    assert filter_table(table.take([5, 4, 3]), config).estimates.equals(estimates.slice(3))
    assert estimates["x_m"][2] != estimates["x_m"][5]
    reseeded = filter_table(table, dataclasses.replace(config, seed=1)).estimates
    assert reseeded["x_m"][2] != estimates["x_m"][2]
