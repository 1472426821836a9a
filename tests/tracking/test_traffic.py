"""No impossible tracks: bad plots are refused, and strangers to the traffic are still followed."""

import json
import warnings

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.rough_radars import FAULTS, RADARS, simulate_rough
from tests.filters.default.running import turning
from tests.plots import CONFIG, START, read_output, shuffled
from tests.support import trackbeam
from trackbeam import Config, filter_table
from trackbeam.evaluation.flight import simulate_flight
from trackbeam.evaluation.metrics import errors, unfiltered
from trackbeam.evaluation.scenarios import TRUE_POSITION
from trackbeam.output.summary import Tally
from trackbeam.tracking.judgement import signs_of

pytestmark = pytest.mark.filterwarnings("ignore:.*(sigma looks|far faster)")
with_and_without_smoothing = pytest.mark.parametrize("smooth", [False, True])
PLAIN = ("track_id", "time", "range_m", "azimuth_deg")


def seen(track_id, seconds, positions, sigmas, seed=0):
    random = np.random.default_rng(seed)
    east, north = np.transpose(positions)
    return pa.table(
        {
            "track_id": [track_id] * len(seconds),
            "time": START + np.asarray(seconds, float),
            "range_m": random.normal(np.hypot(east, north), sigmas[0]),
            "azimuth_deg": random.normal(np.degrees(np.arctan2(east, north)), sigmas[1]) % 360,
        }
    )


def among(radar, stranger, smooth=False):
    """The stranger's estimates and the radar's settings, with forty ordinary targets about."""
    others = simulate_rough(radar, 40, seed=2).select(PLAIN).cast(stranger.schema)
    estimates = filter_table(pa.concat_tables([others, stranger]), Config(smooth=smooth)).estimates
    radar = json.loads(estimates.schema.metadata[b"trackbeam.settings"])["radars"][""]
    return estimates.to_pandas().query("track_id == 'stranger'").reset_index(), radar


def rows(frame, status):
    return np.flatnonzero(frame["status"] == status).tolist()


@with_and_without_smoothing
@pytest.mark.parametrize("sigmas", [{}, {"range_sigma": 8, "azimuth_sigma": 0.005}])
@pytest.mark.parametrize(("age", "times"), [(1, 1), (1, 2), (2, 2), (3, 3)])
def test_an_old_position_sent_again_is_an_outlier_each_time(smooth, sigmas, age, times):
    seconds = 4.7 * np.arange(120)
    table = seen(
        "a", seconds, np.column_stack([2e4 + 260 * seconds, 0 * seconds - 9e4]), (8, 0.005)
    )
    source = np.arange(120)
    source[70 : 70 + times] = 70 - age
    table = table.take(source).set_column(1, "time", table["time"])
    found = filter_table(table, Config(smooth=smooth, **sigmas)).estimates.to_pandas()
    assert (rows(found, "init"), rows(found, "outlier")) == ([0], [*range(70, 70 + times)])
    np.testing.assert_allclose(found["speed_mps"][1:], 260, atol=8)


@with_and_without_smoothing
@pytest.mark.parametrize("is_told", [False, True])
@pytest.mark.parametrize("between", [1, 2, 3])
def test_three_cars_that_hold_one_id_in_turn_never_speed(smooth, is_told, between):
    seconds, counts = 0.05 * np.arange(200 + between), (100, between, 100)
    cars = [(6, 110, -17), (6, 70, -17), (-5, 150, 1)]
    positions = [
        (x, y + v * 0.05 * k) for (x, y, v), n in zip(cars, counts, strict=True) for k in range(n)
    ]
    table, third = seen("a", seconds, positions, (0.03, 0.01)), 100 + between
    if is_told:
        table = table.append_column("new_track", [np.isin(range(len(table)), [0, 100, third])])
    found = filter_table(table, Config(smooth=smooth)).estimates.to_pandas()
    assert found["speed_mps"].max() < 19
    np.testing.assert_allclose(found["speed_mps"][2:100], 17, atol=1)
    np.testing.assert_allclose(found["speed_mps"][third + 4 :], 1, atol=0.6)
    assert third <= rows(found, "init")[-1] <= third + 2
    assert not is_told or (rows(found, "init"), rows(found, "outlier")) == ([0, 100, third], [])


@with_and_without_smoothing
def test_one_jet_among_forty_ships_is_tracked_and_named(smooth):
    seconds = 3.0 * np.arange(100)
    path = np.column_stack([250 * seconds - 3e4, 0 * seconds + 5e3])
    with pytest.warns(UserWarning, match="Track 'stranger' went far faster"):
        jet, radar = among("coastal", seen("stranger", seconds, path, (4, 0.1)), smooth)
    assert radar["usual_speed"] < 13
    assert radar["top_speed"] < 70
    assert (rows(jet, "init"), rows(jet, "outlier")) == ([0], [1])
    np.testing.assert_allclose(jet["vx_mps"][5:], 250, atol=10)


@with_and_without_smoothing
@pytest.mark.parametrize("degrees_a_second", [6, 10, 15])  # Up to 8 g.
def test_a_fighters_turn_among_airliners_is_followed(smooth, degrees_a_second):
    turn = [degrees_a_second] * (45 // degrees_a_second)
    seconds, path = turning([0] * 40 + turn + [0] * 20, speed=300)
    fighter, _ = among("monopulse", seen("stranger", seconds, path, (6, 0.01)), smooth)
    assert rows(fighter, "init") == [0]
    assert len(rows(fighter, "outlier")) <= 1
    misses = np.hypot(*(fighter[["x_m", "y_m"]].to_numpy() - path).T)
    assert np.sort(misses)[-3] < 150  # It costs the first two plots of the turn.


@pytest.mark.parametrize("faults", [(), *zip(FAULTS)], ids=str)
@pytest.mark.parametrize("name", RADARS)
def test_position_is_no_worse_than_the_plots_whatever_goes_wrong(name, faults):
    table = simulate_rough(name, 100, seed=1, faults=faults)
    estimates = filter_table(table, Config(keep=TRUE_POSITION)).estimates
    ours, plots = errors(estimates), errors(unfiltered(estimates))
    scored = ours.step >= 2
    if "id_change" in faults:  # Until the change shows, the rows rightly predict the old target.
        status = np.array(estimates["status"])
        is_start = (status == "init") & scored
        scored &= ~((status == "outlier") & (np.roll(is_start, -1) | np.roll(is_start, -2)))
    assert ours.position_squared[scored].mean() < plots.position_squared[scored].mean()


def test_a_cars_radar_gives_no_impossible_speed(data):
    table = pq.read_table(data / "truth/car_radar.parquet").drop_columns("starts_here")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*far faster")
        found = filter_table(table, Config(keep=["true_vy_mps"])).estimates.to_pandas()
    updated = found.query("status == 'updated'")
    assert len(updated) >= 0.96 * len(found)
    assert found["speed_mps"].max() <= 32
    assert np.sqrt(np.mean((updated["vy_mps"] - updated["true_vy_mps"]) ** 2)) <= 1.5


@pytest.mark.parametrize("name", RADARS)
def test_ordinary_traffic_gets_no_warning_of_its_speed(name):
    estimates = filter_table(simulate_rough(name, 40, seed=1), Config()).estimates
    assert not [
        each for each in Tally.of_estimates(estimates).all_warnings(Config()) if "fast" in each
    ]


def test_take_offs_belong_to_an_airports_traffic(data, tmp_path):
    trackbeam("run", data / "recordings/lebl2016_smr.ast", "-o", tmp_path / "out")
    table = read_output(tmp_path / "out")
    assert table["speed_mps"].to_numpy().max() > 80
    assert not [each for each in Tally.of_estimates(table).all_warnings(Config()) if "fast" in each]


@pytest.fixture(scope="module")
def harbours():
    seconds, tracks = 3.0 * np.arange(12), []
    for radar in range(20):
        for track in range(70):
            speed = 100 + 9 * track if track < 6 and radar % 2 else 5
            path = np.column_stack([speed * seconds, 0 * seconds + 4e3])
            table = seen(f"t{track}", seconds, path, (2, 0.02), seed=track)
            tracks.append(table.append_column("sensor_id", [[f"r{radar:02}"] * 12]))
    return filter_table(pa.concat_tables(tracks), CONFIG).estimates


@given(cuts=st.lists(st.integers(0, 16_800), max_size=4), seed=st.integers(0, 9))
def test_the_named_tracks_do_not_depend_on_how_the_estimates_are_cut(harbours, cuts, seed):
    mixed, edges = shuffled(harbours, seed), [0, *sorted(cuts), len(harbours)]
    parts = [mixed[a:b] for a, b in zip(edges[:-1], edges[1:], strict=True)]  # noqa: RUF007
    total = Tally.total(map(Tally.of_estimates, parts))
    assert total.signs == signs_of(harbours)
    named = [each for each in total.all_warnings(CONFIG) if "faster" in each]
    assert len(named) == 8
    assert named[0].startswith(
        "Tracks 't1', 't2', 't3', 't4', 't5' (and perhaps others) of radar 'r01'"
    )


@pytest.mark.parametrize("turns", [False, True])
def test_a_turn_that_reverses_is_not_taken_for_wild_plots(turns):
    """Each flight ends in a figure of eight, and has no bad plot."""
    statuses = filter_table(simulate_flight(100), Config(turns=turns)).estimates["status"]
    assert statuses.to_pylist().count("init") == 100
    assert statuses.to_pylist().count("outlier") <= 2
