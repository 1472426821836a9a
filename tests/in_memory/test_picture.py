"""What a display needs of a Tracker: which tracks are gone, and where the targets are."""

import dataclasses

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.picture import stale_shares
from tests.in_memory.test_tracker import cut, fed, joined, seconds
from tests.plots import CONFIG, START, assert_same_estimates, straight
from trackbeam import TrackbeamError, Tracker, filter_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FUSING = dataclasses.replace(CONFIG, fuse_by="squawk", register=False)


def endings(*results):
    table = joined(results, "ended")
    names = (table[name].to_pylist() for name in ("track_id", "reason"))
    return sorted(zip(*names, seconds(table), strict=True))


def live_ids(tracker, second):
    return tracker.predict(START + second)["track_id"].to_pylist()


def in_time_order(*tables):
    return pa.concat_tables(tables, promote_options="default").sort_by("time")


@pytest.mark.parametrize("lag", [None, 10])
@pytest.mark.parametrize("is_saved", [False, True])
def test_end_takes_a_track_out_at_once_and_the_next_result_lists_it(lag, is_saved):
    config, first = dataclasses.replace(CONFIG, lag=lag), straight("7", range(0, 20, 4))
    tracker, other = Tracker(config, max_delay=5), straight("b", range(0, 60, 4))
    results = [tracker.update(in_time_order(first, other[:5]))]
    tracker.end(7)
    tracker.end("never seen")
    if is_saved:
        tracker = Tracker.from_bytes(tracker.to_bytes())
    assert live_ids(tracker, 17) == ["b"]
    results.append(tracker.update([]))
    assert endings(results[-1]) == [("7", "ended", 16)]
    assert joined(results)["track_id"].to_pylist().count("7") == 5

    second = straight("7", range(20, 60, 4))
    results += [tracker.update(in_time_order(second, other[5:])), tracker.finish()]
    assert len(endings(*results)) == 1
    parts = [filter_table(each, config).estimates for each in (first, second, other)]
    assert_same_estimates(joined(results), pa.concat_tables(parts))


def test_end_is_for_one_sensor_if_that_is_named():
    tracker = Tracker(CONFIG)
    tracker.update(in_time_order(*(straight(sensor_id=name) for name in "xyz")))
    tracker.end("a", "y")
    assert tracker.update([]).ended["sensor_id"].to_pylist() == ["y"]
    tracker.end("a")
    assert sorted(tracker.finish().ended["sensor_id"].to_pylist()) == ["x", "z"]
    with pytest.raises(TrackbeamError, match="track_id must be text or an integer"):
        tracker.end(None)


@settings(max_examples=15)
@given(st.integers(0, 1000), st.sampled_from([1, 7, 60, 1000]), st.sampled_from([None, 10]))
def test_each_track_is_listed_once_however_the_plots_are_cut(seed, size, lag):
    random, expected = np.random.default_rng(seed), []
    tables = [straight("steady", range(0, 200, 4))]
    for track in "abc":
        start = 0
        for _ in range(2):
            times = start + 4 * np.arange(random.integers(1, 6))
            is_told = bool(random.integers(2))
            tables.append(straight(track, times, end_of_track=(times == times[-1]) & is_told))
            expected.append((track, "ended" if is_told else "expired", times[-1]))
            start = times[-1] + (4 if is_told and random.integers(2) else 50)
    config = dataclasses.replace(CONFIG, max_gap=20, lag=lag)
    assert endings(*fed(cut(in_time_order(*tables), size), config, saves={2})) == sorted(expected)


def test_a_track_expires_as_soon_as_no_plot_can_continue_it():
    table = in_time_order(straight("gone", [0, 4]), straight("b", range(0, 200, 2)))
    results = fed(cut(table, 1), max_delay=2)
    (listed,) = [result for result in results if len(result.ended)]
    assert 120 <= max(seconds(listed.estimates)) <= 126
    tracker = Tracker(CONFIG)
    tracker.update(straight(times=[0, 4]))
    assert endings(tracker.update([], complete_until=START + 123)) == []
    assert endings(tracker.update([], complete_until=START + 125)) == [("a", "expired", 4)]


def test_a_silent_radars_last_plots_come_out_and_its_tracks_expire():
    table = in_time_order(
        straight("stops", range(0, 20, 4), sensor_id="x"),
        straight("b", range(1, 200, 4), sensor_id="y"),
    )
    *results, _ = fed(cut(table, 1), max_delay=2)
    assert joined(results[:16])["track_id"].to_pylist().count("stops") == 5
    assert endings(*results) == [("stops", "expired", 16)]


def test_a_jump_of_one_radars_clock_ends_no_track_of_another():
    jumping = straight("j", [*range(0, 40, 4), *range(9040, 9080, 4)], sensor_id="x").to_pylist()
    steady = straight("b", range(0, 80, 4), sensor_id="y").to_pylist()
    results = fed([[row] for pair in zip(jumping, steady, strict=True) for row in pair])
    assert endings(*results) == [("j", "expired", 36)]


def test_a_reset_lists_the_tracks_that_it_leaves_in_the_future():
    results = fed(cut(straight("old", range(3600, 3640, 4)), 1) + cut(straight("new"), 1))
    assert endings(*results) == [("old", "clock_reset", 3636)]


def test_a_stray_does_not_take_its_track_off_the_picture():
    tracker = Tracker(CONFIG)
    others = straight("b", [21, 22, 23, 24])
    for piece in straight(times=range(0, 24, 4)), straight(times=[9000]), others:
        tracker.update(piece)
    assert live_ids(tracker, 24) == ["a", "b"]


def two_views():
    shared = {"sensor_y_m": 0.0, "squawk": "7001"}
    return in_time_order(
        straight("1", range(0, 60, 4), (20e3, 30e3), sensor_id="a", sensor_x_m=0.0, **shared),
        straight("9", range(1, 60, 4), (-30e3, 30e3), sensor_id="b", sensor_x_m=50e3, **shared),
    )


@pytest.mark.parametrize("lag", [None, 10])
def test_a_fused_picture_has_one_symbol_for_a_target_until_all_its_tracks_end(lag):
    tracker = Tracker(dataclasses.replace(FUSING, lag=lag), max_delay=5)
    assert len(tracker.predict(START, fused=True)) == 0
    fused = tracker.update(two_views()).fused
    before = tracker.to_bytes()
    (target,) = tracker.predict(START + 60, fused=True).to_pylist()
    assert tracker.to_bytes() == before
    assert target["target_id"] == fused["target_id"][0].as_py()
    assert (target["x_m"], target["y_m"]) == pytest.approx((26e3, 27e3), abs=30)
    assert (target["sensors"], target["last_plot_time"].timestamp()) == (["a", "b"], START + 57)

    tracker.end("9")
    assert tracker.predict(START + 60, fused=True)["sensors"].to_pylist() == [["a"]]
    tracker.update([])
    tracker.end("1")
    assert len(tracker.predict(START + 60, fused=True)) == 0
    tracker.finish()
    assert len(tracker.predict(START + 60, fused=True)) == 0
    with pytest.raises(TrackbeamError, match=r"fused=True needs .*Config\.fuse_by"):
        Tracker().predict(START, fused=True)


def test_a_real_surface_radars_picture_is_fresh(data):
    """It ends its tracks itself, and takes up their numbers again."""
    shares = stale_shares(data / "recordings/lebl2016_smr.ast", minutes=8)
    assert shares["without the ends"] > 0.5
    assert shares["with end_of_track"] < 0.1
