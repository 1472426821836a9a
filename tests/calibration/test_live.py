import functools
import threading

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.live import streamed, velocity_error
from tests.live import circling, learnt_live
from tests.plots import CONFIG, START, assert_same_estimates, replaced, shuffled
from trackbeam import Config, Radar, TrackbeamError, Tracker, filter_table
from trackbeam.calibration import live
from trackbeam.calibration.driver import Calibrator
from trackbeam.calibration.live import LiveCalibrator
from trackbeam.calibration.sample import MOST_RADARS
from trackbeam.formats.frames import check_table
from trackbeam.schema.detections import microseconds
from trackbeam.schema.sigmas import WIDE_SIGMAS

PLOTS = circling(150)
HOUR = 3600


def checked(table):
    return check_table(table, Config()).detections


def fits_of(*tables, restarts=False):
    """Every fit of the unnamed radar, by its second after START, when fed these in turn."""
    calibrator, fits = LiveCalibrator(Config()), {}
    for table in tables:
        calibrator.learn(checked(table))
        fits |= {
            fit.since / 1e6 - START: fit.fields
            for fit in calibrator.timeline.get("", ())
            if fit.since > 0
        }
        if restarts:
            calibrator = LiveCalibrator.from_bytes(calibrator.to_bytes(), Config())
    return fits


@functools.cache
def expected():
    return fits_of(PLOTS)


def test_each_fit_is_a_batch_fit_of_the_plots_so_far_and_comes_a_little_later():
    # Two plots come each second. Each fit has half as many again, and waits an eighth of the age.
    counts, waits = [64, 96, 144, 216], [4, 6, 9, 13]
    assert expected() == {
        count / 2 + wait: Calibrator(Config()).add(checked(PLOTS[:count])).fit()[""]
        for count, wait in zip(counts, waits, strict=True)
    }


def test_tracks_start_wide_and_carry_on_through_each_fit():
    estimates, _ = learnt_live(PLOTS, Config())
    seconds = microseconds(estimates) / 1e6 - START
    sigmas = [WIDE_SIGMAS[0], *(fields["range_sigma"] for fields in expected().values())]
    in_force = np.take(sigmas, np.searchsorted(list(expected()), seconds, "right"))
    assert estimates["range_sigma_m"].to_pylist() == in_force.tolist()
    assert estimates["status"].to_pylist().count("init") == 4
    assert sigmas[-1] == pytest.approx(10, rel=0.2)


@settings(max_examples=8)
@given(cuts=st.lists(st.integers(1, len(PLOTS) - 1), max_size=12, unique=True), kill=st.booleans())
def test_the_fits_do_not_depend_on_cuts_or_restarts(cuts, kill):
    edges = [0, *sorted(cuts), len(PLOTS)]
    pieces = [shuffled(PLOTS[a:b]) for a, b in zip(edges, edges[1:], strict=False)]  # noqa: RUF007
    assert fits_of(*pieces, restarts=kill) == expected()


@pytest.mark.parametrize("lag", [None, 5])
def test_a_tracker_gives_the_bits_of_a_stream(lag):
    config = Config(lag=lag)
    assert_same_estimates(streamed(PLOTS, config, rows_a_call=23), learnt_live(PLOTS, config)[0])


def test_a_tracker_learns_from_every_scene_of_one_call():
    scenes = [
        circling(80),
        circling(4, start=1000),
        circling(4, start=2000),
        circling(60, start=2004),
    ]
    table = pa.concat_tables(scenes)
    estimates = streamed(table, Config(), rows_a_call=len(table) - len(scenes[-1]))
    assert_same_estimates(estimates, learnt_live(table, Config())[0])


def test_repeats_late_plots_and_strays_change_no_fit():
    def moved(seconds):
        return replaced(PLOTS[40:41], "time", PLOTS[40:41]["time"].to_numpy() + seconds)

    repeated = pa.concat_tables([PLOTS[:51], PLOTS[30:33]])
    pieces = repeated, PLOTS[50:51], moved(-0.5), moved(1e9), moved(-1e6), PLOTS[51:]
    assert fits_of(*pieces, restarts=True) == expected()


@pytest.mark.parametrize("jump", [-8 * HOUR, 8 * HOUR])
def test_learning_goes_on_after_the_clock_jumps(jump):
    _, calibrator = learnt_live(PLOTS[:70], Config())  # The first fit has begun.
    calibrator.learn(checked(circling(200, start=jump)))
    assert calibrator.in_force[""]["plots"] > 250
    assert 0 < calibrator.timeline[""][-1].since / 1e6 - START - jump < 200


def test_it_follows_a_radar_that_changes_and_then_fits_only_hourly():
    before = circling(2 * HOUR, period=8)
    after = circling(3 * HOUR, period=8, sigmas=(40, 0.03), start=2 * HOUR)
    fits = fits_of(before, after)
    later = {time: fields for time, fields in fits.items() if time > HOUR}
    assert list(later) == [hours * HOUR + 60 for hours in (1, 2, 3, 4)]
    found = [(fields["range_sigma"], fields["azimuth_sigma"]) for fields in later.values()]
    np.testing.assert_allclose(found, [(10, 0.1)] * 2 + [(40, 0.03)] * 2, rtol=0.15)


def test_the_stream_goes_on_while_a_fit_runs(monkeypatch):
    has_begun, may_end, threads = threading.Event(), threading.Event(), []

    def slow_fit(sample, config, fit=live.calibrate):
        threads.append(threading.current_thread())
        has_begun.set()
        assert may_end.wait(60)
        return fit(sample, config)

    first = expected()[36]
    monkeypatch.setattr(live, "calibrate", slow_fit)
    calibrator = LiveCalibrator(Config())
    calibrator.learn(checked(PLOTS[:66]))
    assert has_begun.wait(60)
    calibrator.learn(checked(PLOTS[66:72]))
    assert calibrator.in_force == {}
    may_end.set()
    calibrator.learn(checked(PLOTS[72:74]))
    assert calibrator.in_force == {"": first}
    assert len(threads) == 1
    assert threads[0] is not threading.current_thread()


def test_a_fit_that_fails_leaves_the_one_before_in_force(monkeypatch, caplog):
    first = expected()[36]
    _, calibrator = learnt_live(PLOTS[:80], Config())
    monkeypatch.setattr(live, "calibrate", lambda *_: {"": {"range_sigma": np.nan, "plots": 99}})
    calibrator.learn(checked(PLOTS[80:]))
    assert calibrator.in_force == {"": first}
    assert "is left out" in caplog.text


def test_each_radar_is_learnt_apart_as_far_as_its_settings_leave_it_open():
    radars = {"half": Radar(range_sigma=12), "told": Radar(range_sigma=9, azimuth_sigma=0.1)}
    tables = [circling(150, sensor_id=name) for name in ("open", *radars)]
    _, calibrator = learnt_live(pa.concat_tables(tables), Config(radars=radars))
    assert calibrator.in_force.keys() == {"open", "half"}
    assert calibrator.in_force["open"] == expected()[121]
    assert calibrator.in_force["half"]["range_sigma"] == 12

    changed = Config(radars=radars | {"half": Radar(range_sigma=13)}, max_gap=60)
    assert LiveCalibrator.from_bytes(calibrator.to_bytes(), changed).in_force.keys() == {"open"}
    assert LiveCalibrator.from_bytes(calibrator.to_bytes(), CONFIG).in_force == {}


def test_its_state_is_bounded(monkeypatch):
    monkeypatch.setattr(live, "calibrate", lambda *_: {})
    calibrator, sizes = LiveCalibrator(Config()), []
    for minute in range(4):
        calibrator.learn(checked(circling(60, tracks=400, start=60 * minute)))
        sizes.append(len(calibrator.to_bytes()))
    assert max(sizes) < 1_000_000
    calibrator.learn(checked(PLOTS.append_column("sensor_id", pa.array(map(str, range(300))))))
    assert len(calibrator.timeline) == MOST_RADARS


def corrupt_ids(count):
    """One plot each, under ids that sort before any radar's."""
    return PLOTS[:count].append_column("sensor_id", pa.array(f"!{n}" for n in range(count)))


@pytest.mark.filterwarnings("ignore:Radars .* too few plots")
def test_corrupt_sensor_ids_leave_room_for_a_real_radar():
    real, tracker = circling(150, sensor_id="real"), Tracker()
    for row in range(70):
        tracker.update(corrupt_ids(70)[row : row + 1])
    for first in range(0, len(real), 4):
        estimates, _ = tracker.update(real[first : first + 4])
    assert estimates["range_sigma_m"][-1].as_py() == expected()[121]["range_sigma"]
    pieces = [corrupt_ids(200), *(real[first : first + 30] for first in range(0, len(real), 30))]
    calibrator = Calibrator(Config())
    for piece in pieces:  # No piece has enough of the real radar by itself.
        calibrator.add_sample(Calibrator(Config()).add(checked(piece)).sample())
    assert calibrator.fit()["real"] == Calibrator(Config()).add(checked(real)).fit()["real"]


def test_a_tracker_warns_of_the_radars_that_it_has_no_room_to_learn(monkeypatch):
    monkeypatch.setattr(live, "MOST_RADARS", 2)
    tracker = Tracker()
    tracker.update(pa.concat_tables(circling(40, sensor_id=name) for name in "ab"))
    with pytest.warns(UserWarning, match="Only 2 radars are learnt at once, so 'c' and any later"):
        tracker.update(circling(40, start=40, sensor_id="c"))


def test_state_of_a_later_version_is_refused():
    packed = LiveCalibrator(Config()).to_bytes().replace(b'"version": 1', b'"version": 2')
    with pytest.raises(TrackbeamError, match=r"version 2.*upgrade"):
        LiveCalibrator.from_bytes(packed, Config())


@pytest.mark.parametrize(("name", "most"), [("bcn_velocity", 1.08), ("solent_marine", 1.2)])
def test_real_radars_come_out_nearly_as_well_as_in_a_batch(data, name, most):
    table = pq.read_table(data / f"truth/{name}.parquet")
    config = Config(keep=["true_vx_mps", "true_vy_mps"])
    _, live_error = velocity_error(learnt_live(table, config)[0])
    _, batch = velocity_error(filter_table(table, config).estimates)
    assert live_error < most * batch
