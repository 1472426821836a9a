"""Which tracks become one target, and how that target moves."""

import dataclasses

import numpy as np
import pyarrow as pa
import pytest

from tests.fusion.radars import REGISTERED, estimates_of, fused, line, seen, swarm, with_slow_error
from tests.plots import START, replaced
from trackbeam import TrackbeamError
from trackbeam.schema.detections import Mark

UNREGISTERED = dataclasses.replace(REGISTERED, radars={})


def groups(rows):
    """Each target's tracks, such as "a1 b7"."""
    names = (rows.sensor_id + rows.track_id).groupby(rows.target_id)
    return sorted(" ".join(sorted(set(each))) for _, each in names)


def misses(rows, path):
    return np.abs(rows.place - path(rows.seconds))


def test_three_radars_give_one_target_with_a_row_for_each_estimate():
    tracks = [seen(sensor, "1", line()) for sensor in "abc"]
    rows = fused(*tracks)
    assert set(rows.target_id) == {"1234-1"}
    assert len(rows) == sum(map(len, tracks))
    assert rows.time.is_monotonic_increasing
    assert list(rows.sensors.iloc[-1]) == ["a", "b", "c"]
    assert rows.latitude_deg.isna().all()


@pytest.mark.parametrize(
    ("other", "heights"),
    [
        (line(20e3 + 41.5e3j), (None, None)),
        (line(38e3 + 20e3j, 0 + 103j), (None, None)),  # They meet after 150 s.
        (line(), (3000, 3900)),
    ],
    ids=["side by side", "crossing", "one above the other"],
)
@pytest.mark.parametrize("radars", [("ab", "ab"), ("a", "b"), ("abc", "b")])
def test_two_aircraft_on_one_squawk_stay_two_targets(other, heights, radars):
    tracks = [
        seen(sensor, track, path, squawk="7000", height_m=height)
        for track, path, height, sensors in zip("12", (line(), other), heights, radars, strict=True)
        for sensor in sensors
    ]
    rows = fused(*tracks)
    rows = rows[rows.seconds > 15]  # A first plot has no velocity to tell them apart by.
    expected = [
        " ".join(sensor + track for sensor in each)
        for track, each in zip("12", radars, strict=True)
    ]
    assert groups(rows) == sorted(expected)
    assert misses(rows[rows.track_id == "1"], line()).max() < 150


def test_one_radars_two_tracks_are_two_targets_however_close():
    rows = fused(seen("a", "1", line()), seen("a", "2", line(20e3 + 40.05e3j), start=100))
    assert groups(rows[rows.seconds > 110]) == ["a1", "a2"]


def test_a_reflection_is_a_target_of_its_own():
    aircraft = [seen("a", "1", line()), seen("b", "1", line())]
    rows = fused(*aircraft, seen("c", "9", line(23e3 + 40e3j), 100, 200))
    assert groups(rows) == ["a1 b1", "c9"]
    assert rows.place[rows.track_id == "1"].tolist() == fused(*aircraft).place.tolist()


@pytest.mark.parametrize("strays", "ab")
def test_a_track_that_jumps_to_a_reflection_does_not_drag_its_aircraft(strays):
    def reflected(seconds):
        return line()(seconds) + 4e3j * (seconds > 150)

    rows = fused(*(seen(name, "1", reflected if name == strays else line()) for name in "ab"))
    aircraft = rows[rows.target_id == "1234-1"]
    assert (rows.target_id[rows.sensor_id != strays] == "1234-1").all()
    assert misses(aircraft[aircraft.seconds > 15], line()).max() < 150
    assert rows.target_id[rows.sensor_id == strays].iloc[-1] != "1234-1"


def test_a_squawk_may_change_in_flight():
    rows = fused(
        seen("a", "1", line(), squawk=lambda at: "7000" if at < 100 else "4321"),
        seen("b", "1", line(), squawk=lambda at: "7000" if at < 130 else "4321"),
        seen("c", "1", line(), start=200, squawk="4321"),
    )
    assert set(rows.target_id) == {"7000-1"}
    assert (rows.identity.iloc[0], rows.identity.iloc[-1]) == ("7000", "4321")


@pytest.mark.parametrize("blank", [None, "", "  "])
def test_a_track_with_no_identity_is_its_own_target(blank):
    rows = fused(*(seen(name, "7", line(), squawk=blank) for name in "ab"), seen("c", "1", line()))
    assert groups(rows) == ["a7", "b7", "c1"]
    assert rows.identity[rows.track_id == "7"].isna().all()


def test_an_identity_that_comes_late_or_seldom_is_enough():
    seldom = seen("b", "1", line(), squawk=lambda at: " ab12 " if 100 < at < 106 else None)
    rows = fused(seen("a", "1", line(), squawk="AB12"), seldom)
    assert groups(rows[rows.seconds > 110]) == ["a1 b1"]


def test_a_number_is_an_identity_and_a_list_is_not():
    plots = pa.concat_tables([seen(name, "1", line()) for name in "ab"])
    assert set(fused(replaced(plots, "squawk", [1234.0] * len(plots))).target_id) == {"1234-1"}
    assert groups(fused(replaced(plots, "squawk", [np.nan] * len(plots)))) == ["a1", "b1"]
    with pytest.raises(TrackbeamError, match="text or numbers, and 'squawk' holds list"):
        fused(replaced(plots, "squawk", [[1]] * len(plots)))


@pytest.mark.parametrize("successor", "ab")
@pytest.mark.parametrize(("silence", "targets"), [(5, 1), (90, 1), (130, 2)])
def test_a_target_outlives_a_silence_of_up_to_max_gap(successor, silence, targets):
    rows = fused(seen("a", "1", line(), 0, 100), seen(successor, "2", line(), 100 + silence))
    assert rows.target_id.nunique() == targets


@pytest.mark.parametrize(
    "config",
    [with_slow_error(150), UNREGISTERED],
    ids=["registered", "not registered"],
)
def test_a_hand_over_neither_jumps_nor_zigzags(config):
    across = 1j * (120 - 30j) / abs(120 - 30j)
    rows = fused(
        seen("a", "1", line(), 0, 250, noise=0),
        seen("b", "1", line(20e3 + 40e3j + 300 * across), 100, 400, noise=0),
        config=config,
    )
    aside = ((rows.place - line()(rows.seconds)) / across).to_numpy().real[3:]
    assert set(rows.target_id) == {"1234-1"}
    assert (aside[0], aside[-1]) == pytest.approx((0, 300), abs=3)
    assert np.abs(np.diff(aside)).max() < 45
    assert np.abs(np.diff(aside)).sum() < 1.25 * 300  # It hardly ever steps back.


def test_two_aircraft_that_leave_a_formation_part():
    def peeling_off(seconds):
        return line()(seconds) + 0.4j * np.maximum(seconds - 150, 0) ** 2

    rows = fused(seen("a", "1", line()), seen("b", "2", peeling_off))
    assert groups(rows[rows.seconds < 150]) == ["a1 b2"]
    assert groups(rows[rows.seconds > 230]) == ["a1", "b2"]
    for track, path in ("1", line()), ("2", peeling_off):
        assert misses(rows[(rows.track_id == track) & (rows.seconds > 230)], path).max() < 150


def test_radars_that_disagree_a_little_on_the_height_see_one_target():
    rows = fused(seen("a", "1", line(), height_m=3000), seen("b", "1", line(), height_m=3250))
    assert groups(rows) == ["a1 b1"]
    assert 3050 < rows.z_m.iloc[-1] < 3200


def with_values(plots, **columns):
    """Each is one value for all the plots, or a function of a plot's seconds after START."""
    seconds = plots["time"].to_numpy() - START
    for name, value in columns.items():
        values = [value(each) if callable(value) else value for each in seconds]
        plots = plots.append_column(name, pa.array(values))
    return plots


@pytest.mark.parametrize("right", "12")
@pytest.mark.parametrize("holders", ["aa", "ac"])
def test_a_track_joins_the_better_of_two_targets_that_it_agrees_with(right, holders):
    """They are 2,400 m apart, and it is 900 m from one of them."""
    starts = {"1": 20e3 + 40e3j, "2": 20e3 + 42.4e3j}
    tracks = [
        seen(sensor, it, line(starts[it])) for sensor, it in zip(holders, starts, strict=True)
    ]
    between = line(starts[right] + (900j if right == "1" else -900j))
    rows = fused(*tracks, seen("b", "9", between, 100), config=UNREGISTERED)
    assert rows.target_id[rows.track_id == "9"].nunique() <= 2  # It may begin on its own.
    targets = rows.groupby("track_id").target_id.last()
    assert targets["9"] == targets[right] != targets["12".replace(right, "")]


@pytest.mark.parametrize(("ceiling_m", "arrivals_s"), [(3000, 0), (3000, 200), (None, 0)])
def test_a_crowd_on_one_squawk_is_not_mixed_and_is_no_faster_than_its_tracks(ceiling_m, arrivals_s):
    tracks = swarm(0, 60, ceiling_m, arrivals_s)
    rows = fused(*tracks)
    assert rows.groupby("target_id").track_id.nunique().max() == 1
    assert rows.target_id[rows.seconds > arrivals_s + 45].nunique() == 60
    assert (rows.sensors.map(len) > 1).mean() > 0.85
    assert (
        rows.speed_mps.max() <= np.max(estimates_of(pa.concat_tables(tracks))["speed_mps"]) + 1e-9
    )


def test_two_first_plots_a_moment_apart_give_no_speed_and_admit_it():
    first, second = seen("a", "1", line(), noise=0), seen("b", "1", line(20.08e3 + 40e3j), noise=0)
    times = second["time"].to_numpy()
    second = replaced(second, "time", times - times[0] + first["time"][0].as_py() + 0.1)
    row = fused(first[:1], second[:1]).iloc[1]
    assert (list(row.sensors), row.speed_mps) == (["a", "b"], 0)
    assert np.sqrt(row.cov_vx_vx) > 120


def test_a_climbing_targets_height_is_carried_forward_to_the_rows_time():
    def height(seconds):
        return 1000 + 15 * seconds

    tracks = [seen(name, "1", line(), noise=0, height_m=3000) for name in "abc"]
    rows = fused(*(with_values(it.drop_columns("height_m"), height_m=height) for it in tracks))
    rows = rows[rows.seconds > 100]
    assert (rows.sensors.map(len) == 3).all()
    assert np.abs(rows.z_m - height(rows.seconds)).max() < 5


def test_a_flight_level_outweighs_a_height_from_an_elevation():
    level = with_values(seen("a", "1", line(), height_m=3000), trackbeam_marks=0)
    rough = with_values(seen("b", "1", line(), height_m=3200), trackbeam_marks=Mark.FROM_ELEVATION)
    rows = fused(level, rough)
    assert groups(rows) == ["a1 b1"]
    assert rows.z_m[rows.seconds > 60].between(3000, 3050).all()


@pytest.mark.parametrize(("name", "value"), [("callsign", "VLG12"), ("aircraft_address", "4A08EB")])
def test_a_target_has_the_names_that_only_one_radar_reports(name, value):
    named = with_values(seen("b", "1", line()), **{name: lambda at: value if at < 30 else None})
    plain = seen("a", "1", line())
    rows = fused(plain.append_column(name, pa.nulls(len(plain), pa.string())), named)
    assert set(rows[name][rows.seconds > 10]) == {value}


@pytest.mark.parametrize("doubt", [Mark.SQUAWK_GARBLED, Mark.SQUAWK_NOT_VALIDATED])
def test_a_doubted_squawk_is_never_an_identity(doubt):
    def is_doubted(seconds):
        return seconds < 5 or 100 < seconds < 120

    plots = seen("a", "1", line(), squawk=lambda at: "7500" if is_doubted(at) else "1234")
    rows = fused(with_values(plots, trackbeam_marks=lambda at: doubt * is_doubted(at)))
    assert (set(rows.target_id), set(rows.identity.dropna())) == ({"1-1"}, {"1234"})
    assert (rows.squawk == "7500").equals(rows.is_squawk_garbled | rows.is_squawk_unvalidated)


@pytest.mark.parametrize("since", [0, 100])
def test_a_simulated_track_is_never_part_of_a_real_target(since):
    real = with_values(seen("a", "1", line()), trackbeam_marks=0)
    test = with_values(
        seen("b", "1", line()), trackbeam_marks=lambda at: Mark.SIMULATED * (at > since)
    )
    rows = fused(real, test)
    rows = rows[rows.seconds > since + 5]
    assert groups(rows) == ["a1", "b1"]
    assert rows.is_simulated.equals(rows.sensor_id == "b")


def test_a_track_has_no_say_once_its_radar_has_ended_it():
    short = seen("b", "1", line(), stop=100)
    end = short["time"][-1].as_py() - START
    whole = with_values(seen("a", "1", line()), end_of_track=False)
    rows = fused(whole, with_values(short, end_of_track=lambda at: at == end))
    assert rows.seconds[rows.sensors.map(len) == 2].max() == pytest.approx(end)
