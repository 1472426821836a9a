import collections
import dataclasses
import datetime as dt
import itertools
import pickle
import struct
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from filterpy.common import Q_continuous_white_noise
from filterpy.kalman import predict as kalman_predict
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.plots import CONFIG, START, assert_same_estimates, replaced, straight, untidy, untold
from trackbeam import Config, TrackbeamError, Tracker, filter_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LAGGING = dataclasses.replace(CONFIG, lag=10)


def cut(table, cuts):
    cuts = range(0, len(table), cuts) if isinstance(cuts, int) else cuts
    return [table[a:b] for a, b in itertools.pairwise([0, *sorted(cuts), len(table)])]


def fed(pieces, config=CONFIG, max_delay=0, saves=()):
    """What each call gave, with `finish` last. The tracker is restored before the calls `saves`."""
    tracker, results = Tracker(config, max_delay), []
    for number, piece in enumerate(pieces):
        if number in saves:
            tracker = Tracker.from_bytes(tracker.to_bytes())
        results.append(tracker.update(piece))
    return [*results, tracker.finish()]


def joined(results, kind="estimates"):
    tables = [getattr(result, kind) for result in results]
    return pa.concat_tables([table for table in tables if len(table)] or tables[:1])


def reasons(rejected):
    return collections.Counter(rejected["reason"].to_pylist())


def seconds(table):
    return [time.timestamp() - START for time in table["time"].to_pylist()]


def assert_as_whole(results, table, config):
    expected = filter_table(table, config)
    assert_same_estimates(joined(results), expected.estimates)
    assert reasons(joined(results, "rejected")) == reasons(expected.rejected)


@settings(max_examples=25)
@given(
    seed=st.integers(0, 1000),
    cuts=st.lists(st.integers(0, 150), max_size=25),
    saves=st.sets(st.integers(0, 25), max_size=4),
    max_delay=st.sampled_from([0, 6]),
    lag=st.sampled_from([None, 10]),
)
def test_any_cutting_equals_the_whole_table(seed, cuts, saves, max_delay, lag):
    table = untidy(tracks=6, plots=40, seed=seed)
    arrivals = table["time"].to_numpy() + np.random.default_rng(seed).random(len(table)) * max_delay
    table = table.take(np.argsort(arrivals, kind="stable"))
    config = dataclasses.replace(CONFIG, lag=lag, keep=["serial"])
    results = fed(cut(table, [min(at, len(table)) for at in cuts]), config, max_delay, saves)
    assert_as_whole(results, table, config)


def test_rows_one_at_a_time_with_ties_in_the_wrong_order():
    table = straight(times=[0, 4, 4, 8, 8, 12])
    table = replaced(table, "range_m", table["range_m"].to_numpy() + np.array([0, 9, 0, 0, 0, 0]))
    assert_as_whole(fed([[row] for row in table.to_pylist()]), table, CONFIG)


@pytest.mark.parametrize(
    ("order", "size"), [(["time"], 331), (["track_id", "time"], 331), (["track_id", "time"], 200)]
)
def test_a_real_hour_equals_the_whole_table(data, order, size):
    table = pq.read_table(data / "bcn_detections.parquet").sort_by(
        [(n, "ascending") for n in order]
    )
    results = fed(cut(table, size), saves={40, 90})
    assert_as_whole(results, table, CONFIG)
    assert len(results[-1].estimates) < 50


@pytest.mark.parametrize(
    ("config", "max_delay", "behind"), [(CONFIG, 0, 4), (CONFIG, 5, 8), (LAGGING, 5, 16)]
)
def test_an_estimate_comes_out_with_the_first_plot_past_its_delay_and_lag(
    config, max_delay, behind
):
    *results, _ = fed(cut(straight(), 1)[1:], config, max_delay)
    for now, result in zip(range(0, 80, 4), results, strict=True):
        assert seconds(result.estimates) == [now - behind] * (now >= behind)


def test_a_program_that_knows_the_time_need_not_wait_for_the_next_plot():
    tracker = Tracker()
    assert seconds(tracker.update(straight(times=[0, 4]), complete_until=START + 4)[0]) == [0, 4]
    tracker = Tracker(LAGGING)
    assert seconds(tracker.update(straight(times=[0, 4])).estimates) == []
    assert seconds(tracker.update([], complete_until=START + 14).estimates) == [0, 4]


def test_a_plot_behind_its_track_is_late_and_rows_are_numbered_across_calls():
    results = fed([straight(times=[0, 4, 8]), straight(times=[2, 12])])
    (late,) = joined(results, "rejected").to_pylist()
    assert (late["reason"], late["place"]) == ("late", 4)


@pytest.mark.parametrize("size", [1, 7])
@pytest.mark.parametrize("wild", [86_400, -86_400])
def test_wild_times_disturb_nothing(size, wild):
    times = [*range(0, 40, 4), wild, *range(40, 80, 4), wild + 9, *range(80, 120, 4)]
    results = fed(cut(straight(times=times, velocity=(1, 1)), size), LAGGING)
    estimates = joined(results)
    clean = filter_table(straight(times=range(0, 120, 4), velocity=(1, 1)), LAGGING).estimates
    assert_same_estimates(estimates.filter(np.abs(seconds(estimates)) < 200), clean)
    assert len(estimates) + len(joined(results, "rejected")) == len(times)


@pytest.mark.parametrize("config", [CONFIG, LAGGING])
def test_tracks_start_afresh_when_the_clock_steps_back(config):
    before, after = straight(times=range(3600, 3680, 4)), straight()
    *results, last = fed([*cut(before, 5), *cut(after, 5)], config)
    assert max(seconds(last.estimates)) < 80  # Nothing from before the step was left waiting.
    assert_as_whole([*results, last], pa.concat_tables([before, after]), config)


def test_minutes_that_are_sent_again_are_duplicates():
    table = straight(times=range(0, 400, 4))
    results = fed([*cut(table[:80], 5), *cut(table[10:], 5)], saves={17})
    assert_same_estimates(joined(results), filter_table(table, CONFIG).estimates)
    assert reasons(joined(results, "rejected")) == {"duplicate": 70}


def test_a_radar_whose_clock_is_far_behind_anothers_is_served_as_well():
    tables = [
        straight(times=np.arange(0, 1200, 0.25) + offset, velocity=(1, 1), sensor_id=name)
        for name, offset in (("a", 0), ("b", -7200))
    ]
    pieces = list(map(pa.concat_tables, zip(*(cut(table, 100) for table in tables), strict=True)))
    results = fed(pieces)
    assert_as_whole(results, pa.concat_tables(tables), CONFIG)
    assert len(results[-1].estimates) == 2  # The newest plot of each.


def test_ended_tracks_are_forgotten():
    tracker, counts = Tracker(CONFIG), []
    for hour in range(12):
        ids = [f"{hour}-{number}" for number in range(2100)]
        scan = straight(times=[3600 * hour] * len(ids), velocity=(0, 0))
        tracker.update(replaced(scan, "track_id", ids))
        counts.append(len(tracker.to_bytes()))
    assert max(counts) < 2100 * 3000  # One hour's tracks would take more.


def test_times_of_day_run_on_across_midnight():
    table = replaced(
        straight(),
        "time",
        [
            f"{dt.datetime(2024, 1, 1, 23, 59, 30) + dt.timedelta(seconds=4 * n):%T}"
            for n in range(20)
        ],
    )
    config = dataclasses.replace(CONFIG, date="2024-01-01")
    assert_as_whole(fed(cut(table, 3), config, saves={3, 4}), table, config)


def test_a_kept_column_widens_to_hold_what_comes():
    config, values = dataclasses.replace(LAGGING, keep=["k"]), [None, 1, 2.5, "x", 7]
    rows = [row | {"k": k} for row, k in zip(straight().to_pylist(), values, strict=False)]
    results = fed([[row] for row in rows], config, saves={2})
    assert joined(results[-2:])["k"].to_pylist() == ["1", "2.5", "x", "7"]


def test_it_learns_the_radar_and_neither_cutting_nor_saving_changes_that():
    table = untold("S2", runs=8).sort_by("time")
    estimates = joined(fed(cut(table, 200), Config()))
    assert_same_estimates(joined(fed(cut(table, 37), Config(), saves={3, 9, 20})), estimates)
    sigmas = estimates.sort_by("time")["range_sigma_m"].to_pylist()
    assert sigmas[0] > 20
    assert sigmas[-1] == pytest.approx(10, rel=0.25)


def test_lean_results_have_the_lean_columns():
    config = dataclasses.replace(CONFIG, lean=True)
    estimates = joined(fed(cut(straight(), 6), config))
    assert estimates.equals(filter_table(straight(), config).estimates)
    assert "nis" not in estimates.column_names


@pytest.mark.parametrize("config", [CONFIG, LAGGING])
def test_a_prediction_is_a_kalman_filters_from_the_newest_plot(config):
    table = untidy(tracks=1, plots=20).sort_by("time").slice(0, 8).drop_columns("height_m")
    last = filter_table(table, CONFIG).estimates.to_pylist()[-1]
    tracker = Tracker(config, max_delay=5)
    tracker.update(table)
    before = tracker.to_bytes()
    (row,) = tracker.predict(last["time"] + dt.timedelta(seconds=3)).to_pylist()
    assert tracker.to_bytes() == before

    def gaussian(row):
        names = ["x", "y", "vx", "vy"]
        cov = [[row.get(f"cov_{a}_{b}") or row[f"cov_{b}_{a}"] for b in names] for a in names]
        return np.array([row["x_m"], row["y_m"], row["vx_mps"], row["vy_mps"]]), np.array(cov)

    noise = Q_continuous_white_noise(2, 3, last["noise_level"], block_size=2, order_by_dim=False)
    expected = kalman_predict(*gaussian(last), F=np.eye(4) + 3 * np.eye(4, k=2), Q=noise)
    for found, wanted in zip(gaussian(row), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-12)
    assert (row["last_plot_time"], row["time"] - row["last_plot_time"]) == (
        last["time"],
        dt.timedelta(seconds=3),
    )


def test_only_live_tracks_are_predicted_and_each_from_its_own_site():
    radars = {"n": {"site": (50, 0, 0)}, "s": {"site": (-50, 0, 0)}}
    config = dataclasses.replace(CONFIG, radars=radars, keep=["squawk"], lean=True)
    tracker = Tracker(config)
    assert len(tracker.predict(START)) == 0
    tracks = [
        straight("gone", range(0, 20, 4), sensor_id="n", squawk=1),
        straight("a", range(200, 260, 4), sensor_id="n", squawk=2),
        straight("a", range(200, 260, 4), sensor_id="s", squawk=3),
    ]
    tracker.update(pa.concat_tables(tracks))
    picture = tracker.predict(np.datetime64(START + 260, "s"))
    assert picture["squawk"].to_pylist() == [2, 3]
    truth = [straight("a", range(200, 264, 4), sensor_id=name, squawk=0) for name in "ns"]
    expected = [filter_table(each, config).estimates.to_pylist()[-1] for each in truth]
    for name in ("latitude_deg", "longitude_deg"):
        assert picture[name].to_pylist() == pytest.approx([e[name] for e in expected], abs=1e-4)


def test_a_wrong_unit_is_warned_of_once_and_in_the_terms_of_python():
    table = straight(times=range(0, 400, 4))
    table = replaced(table, "range_m", table["range_m"].to_numpy() * 1000)
    tracker = Tracker(CONFIG)
    with pytest.warns(UserWarning, match=r"Config\.range_unit") as warned:
        _ = [(tracker.update(piece), tracker.finish()) for piece in cut(table, 50)]
    assert [each.filename for each in warned] == [__file__]


def test_mistakes_are_named_and_cost_no_state():
    for attempt, message in [
        (lambda: Tracker(Config(smooth=True)), r"^smooth=True needs .* Config\.lag"),
        (lambda: Tracker(max_delay=-1), "max_delay must be zero or more"),
        (lambda: Tracker().predict("noon"), "time must be a datetime or Unix seconds"),
        (lambda: Tracker().update([], complete_until=START * 1000), "complete_until must be"),
    ]:
        with pytest.raises(TrackbeamError, match=message):
            attempt()
    tracker = Tracker(CONFIG)
    first = tracker.update(straight()[:9])
    with pytest.raises(TrackbeamError, match="azimuth"):
        tracker.update(straight().drop_columns("azimuth_deg"))
    tracker = pickle.loads(pickle.dumps(tracker))
    assert_as_whole([first, tracker.update(straight()[9:]), tracker.finish()], straight(), CONFIG)


def test_bytes_that_are_damaged_or_newer_are_refused():
    tracker = Tracker(CONFIG)
    tracker.update(straight())
    good = tracker.to_bytes()
    for bad, message in [
        (b"", "not a Tracker's"),
        (good[:6], "cut short"),
        (good[:-1], "cut short"),
        (good[:999] + bytes([good[999] ^ 1]) + good[1000:], "damaged"),
        (good[:4] + struct.pack("<I", 99) + good[8:], "version 99"),
        ("state.bin", "not str"),
    ]:
        with pytest.raises(TrackbeamError, match=message):
            Tracker.from_bytes(bad)


def test_beam_is_not_imported():
    program = (
        "import sys, trackbeam; trackbeam.Tracker().finish(); print('apache_beam' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False\n"


@pytest.mark.parametrize("lag", [None, 10])
def test_fused_rows_equal_those_of_the_whole_table(lag):
    radars = {"a": {"range_offset": 0}, "b": {"range_offset": 0}}  # So that nothing is registered.
    config = dataclasses.replace(CONFIG, fuse_by="squawk", lag=lag, radars=radars, lean=True)
    views = [
        straight("1", range(0, 80, 4), (20e3, 30e3), sensor_id="a", sensor_x_m=0.0),
        straight("9", range(1, 80, 5), (-30e3, 30e3), sensor_id="b", sensor_x_m=50e3),
    ]
    table = pa.concat_tables(views).sort_by("time")
    table = table.append_column("sensor_y_m", [[0.0] * len(table)])
    table = table.append_column("squawk", [["7001"] * len(table)])
    *results, last = fed(cut(table, 3), config, saves={4, 9})
    expected = filter_table(table, config).fused
    assert joined([*results, last], "fused").equals(expected)
    assert len(last.fused) < 8
    assert (len(expected), len(expected["target_id"].unique())) == (len(table), 1)
    assert filter_table(table, CONFIG).fused is Tracker().finish().fused is None


def test_the_program_may_fill_the_same_arrays_again():
    table, tracker, results = straight(), Tracker(CONFIG), []
    arrays = {name: np.empty(4) for name in ("time", "range_m", "azimuth_deg")}
    for piece in cut(table, 4)[1:]:
        for name, array in arrays.items():
            array[:] = piece[name].to_numpy()
        results.append(tracker.update(pa.table({"track_id": piece["track_id"], **arrays})))
    assert_as_whole([*results, tracker.finish()], table, CONFIG)
