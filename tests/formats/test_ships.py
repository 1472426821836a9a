"""A radar on a ship under way. The truth is worked out on the ellipsoid, by PROJ."""

import datetime as dt
import json

import numpy as np
import pyproj
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.formats.recorded import planned, read_files
from tests.formats.test_nmea import column, line, tag
from trackbeam.config import Config
from trackbeam.errors import Warned
from trackbeam.formats.messages import Readers, decode_messages, json_messages
from trackbeam.queues.replay import _as_input
from trackbeam.schema.detections import SHIP_POSITION, Mark, join_tables
from trackbeam.times.times_of_day import DayClock
from trackbeam.tracking.step import END_OF_TIME, advance
from trackbeam.tracking.tracks import Tracks

EARTH = pyproj.Geod(ellps="WGS84")
KNOT = 1852 / 3600
START = dt.datetime(2024, 2, 28, 23, 58, tzinfo=dt.UTC)
SIGMAS = {"range_sigma": 2, "azimuth_sigma": 0.02}


def sailing(start, course, speed):
    """A function from seconds to latitude, longitude and course, along a geodesic."""

    def at(seconds):
        longitude, latitude, back = EARTH.fwd(start[1], start[0], course, speed * seconds)
        return latitude, longitude, (back + 180) % 360

    return at


def spelt(latitude, longitude):
    parts = zip((latitude, longitude), (2, 3), ("NS", "EW"), strict=True)
    return ",".join(
        f"{int(abs(angle)):0{width}}{abs(angle) % 1 * 60:08.5f},{sides[angle < 0]}"
        for angle, width, sides in parts
    )


def own(kinds, ship, seconds, knots=20):
    *position, course = ship(seconds)
    time, place = START + dt.timedelta(seconds=seconds), spelt(*position)
    bodies = {
        "RMC": f"GPRMC,{time:%H%M%S},A,{place},{knots},{course:.2f},{time:%d%m%y},,,A",
        "GGA": f"GPGGA,{time:%H%M%S},{place},1,08,1.0,10.0,M,47.0,M,,",
        "GLL": f"GPGLL,{place},{time:%H%M%S},A,A",
        "VTG": f"GPVTG,{course:.2f},T,,M,{knots},N,,K,A",
        "OSD": f"RAOSD,{course:.2f},A,{course:.2f},P,{knots * 1.852},P,,,K",
        "set": f"RAOSD,{course:.2f},A,{course:.2f},W,{knots + 3},W,{(course + 180) % 360},3,N",
        "VHW": f"VWVHW,,T,,M,{knots},N,,K",
    }
    return "".join(line(bodies[kind]) for kind in kinds.split())


def seen(ship, target, seconds, kind="TTM", number=1):
    (latitude, longitude, _), place = ship(seconds), target(seconds)[:2]
    bearing, _, distance = EARTH.inv(longitude, latitude, *place[::-1])
    time = f"{START + dt.timedelta(seconds=seconds):%H%M%S}"
    if kind == "TLL":
        return line(f"RATLL,{number:02},{spelt(*place)},,{time},T,")
    return line(
        f"RATTM,{number:02},{distance / 1e3:.4f},{bearing % 360:.3f},T,,,T,,,K,,T,,{time},A"
    )


def filtered(detections, config):
    step = advance(Tracks.join([]), detections, END_OF_TIME, config)
    return step.estimates.sort_by("time").to_pandas()


def run(*logs, **flags):
    flags |= SIGMAS
    reading = read_files(*logs, **flags)
    return filtered(reading.detections, planned(*logs, **flags)[2]), reading


def misses(estimates, target):
    """Metres from each estimate to the truth."""
    times = (estimates.time - START).dt.total_seconds()
    latitude, longitude, _ = np.array([target(each) for each in times]).T
    return EARTH.inv(longitude, latitude, estimates.longitude_deg, estimates.latitude_deg)[2]


SHIP, BUOY = sailing((50, -1), 40, 20 * KNOT), sailing((50.05, -1), 0, 0)
ODD = ["", "0", "-1", "9" * 400, "nan", "V", "S", "R", "L", "9000.0", "235960", "000000", "311299"]
SCANS = range(0, 300, 3)


def passage(kinds, kind="TTM"):
    """The ship tells its motion two seconds before each scan."""
    return "".join(own(kinds, SHIP, t - 2) + seen(SHIP, BUOY, t, kind) for t in SCANS)


@pytest.mark.parametrize("kind", ["TTM", "TLL"])
@pytest.mark.parametrize("kinds", ["RMC", "GGA", "GLL VTG", "GLL GGA RMC VTG OSD VHW"])
def test_a_buoy_stands_still_and_is_where_it_is(kinds, kind):
    estimates, reading = run(passage(kinds, kind), date=START.date())
    assert len(estimates) == len(SCANS)
    assert estimates.speed_mps[20:].max() < 0.1
    assert misses(estimates, BUOY)[20:].max() < 3
    (notice,) = reading.notices
    assert "over the ground" in notice


@pytest.mark.parametrize("kinds", ["OSD", "VTG", "set"])
def test_without_a_position_the_ships_velocity_serves(kinds):
    estimates, reading = run(passage(kinds), date=START.date())
    assert estimates.speed_mps[20:].max() < 0.1
    assert "latitude_deg" not in estimates
    assert "dead reckoning" in reading.notices[0]
    placed, _ = run(passage(kinds), date=START.date(), site=(50, -1, 0))
    assert misses(placed, BUOY)[20:].max() < 5


def test_a_speed_log_alone_is_warned_of():
    (notice,) = read_files(passage("VHW"), date=START.date()).notices
    assert (type(notice), "relative to the ship" in notice) == (Warned, True)


@pytest.mark.parametrize(("start", "course"), [((65, 170), 80), ((-3, -20), 10), ((-55, 5), 270)])
def test_a_voyage_of_a_thousand_miles_stays_right(start, course):
    """It crosses the date line, the equator or Greenwich, and meets a boat at its end."""
    ship, end = sailing(start, course, 20 * KNOT), 50 * 3600
    meeting = EARTH.fwd(*ship(end)[1::-1], 20, 9000)[1::-1]
    boat = sailing(meeting, 135, 6)

    def target(seconds):
        return boat(seconds - end)

    log = "".join(own("RMC", ship, t) for t in range(0, end, 60))
    log += "".join(own("RMC", ship, end + t) + seen(ship, target, end + t) for t in SCANS)
    estimates = run(log)[0][20:]
    assert misses(estimates, target).max() < 3
    assert np.abs(estimates.speed_mps - 6).max() < 0.1
    assert np.abs(estimates.true_heading_deg - 135).max() < 0.5


def test_dead_reckoning_bridges_an_outage_and_the_returning_fix_moves_no_target():
    def told(t):
        return own("VTG", SHIP, t, knots=20.4) if 30 < t < 200 else own("GGA VTG", SHIP, t)

    estimates, _ = run("".join(told(t) + seen(SHIP, BUOY, t) for t in SCANS), date=START.date())
    assert (len(estimates), estimates.speed_mps[5:].max() < 0.4) == (len(SCANS), True)
    assert misses(estimates, BUOY)[-25:].max() < 3


def test_plots_are_rejected_while_a_ship_under_way_is_lost():
    log = "".join(own("RMC", SHIP, t) * (not 30 < t < 120) + seen(SHIP, BUOY, t) for t in SCANS)
    estimates, reading = run(log)
    assert len(reading.rejected) == len(range(93, 120, 3))
    assert "not known where the radar is" in reading.rejected["message"][0].as_py()
    assert misses(estimates, BUOY)[5:].max() < 3


@pytest.mark.parametrize(("first_fix", "lost"), [(30, 0), (90, 30)])
def test_targets_before_the_first_fix_of_a_ship_under_way(first_fix, lost):
    log = "".join(own("RMC", SHIP, t) * (t >= first_fix) + seen(SHIP, BUOY, t) for t in SCANS)
    estimates, reading = run(log)
    assert (len(reading.rejected), estimates.speed_mps[3:].max() < 0.3) == (lost, True)
    assert misses(estimates, BUOY).max() < 3


@pytest.mark.parametrize(("stop", "start"), [(200, 0), (150, 50)], ids=["a copy", "an overlap"])
def test_logs_that_overlap_give_duplicates_and_the_same_tracks(stop, start):
    lines = passage("RMC").splitlines(keepends=True)
    estimates, reading = run("".join(lines[:stop]), "".join(lines[start:]))
    assert (len(estimates), len(reading.detections)) == (100, 100 + (stop - start) // 2)
    assert (estimates.speed_mps[20:].max() < 0.1, misses(estimates, BUOY).max() < 3) == (True, True)


def test_a_moored_ship_needs_its_fix_only_once():
    moored = sailing((50, -1), 0, 0)
    estimates, reading = run(
        own("RMC", moored, 0, 0) + "".join(seen(moored, BUOY, t) for t in SCANS)
    )
    assert (len(estimates), reading.notices) == (len(SCANS), ())
    assert misses(estimates, BUOY).max() < 1


def test_a_wild_fix_and_a_second_receiver_move_nothing_and_are_told():
    elsewhere = sailing((50.02, -1), 40, 20 * KNOT)
    log = "".join(
        own("RMC", elsewhere if t == 150 else SHIP, t)
        + tag("s:GP0002")
        + own("GGA", elsewhere, t)
        + seen(SHIP, BUOY, t)
        for t in SCANS
    )
    estimates, reading = run(log, site=(10, 10, 0))
    assert misses(estimates, BUOY)[5:].max() < 3
    told = " ".join(reading.notices)
    for words in ("GP RMC and GP0002 GGA disagree", "jumps", "not that of --site"):
        assert words in told


def test_tll_needs_the_radars_position_and_gives_way_to_ttm():
    moored = sailing((50, -1), 0, 0)
    positions = [seen(moored, BUOY, t, "TLL") for t in SCANS]
    assert "--site" in read_files("".join(positions)).rejected["message"][0].as_py()
    estimates, reading = run("".join(positions), site=(50, -1, 0), date=START.date())
    assert misses(estimates, BUOY).max() < 1
    assert set(column(reading, "marks")) == {Mark.PLACED}
    both = read_files("".join(each + seen(moored, BUOY, 3 * n) for n, each in enumerate(positions)))
    assert (len(both.detections), len(both.rejected)) == (len(SCANS), 0)
    assert both.passed_over == {"NMEA TLL sentences (of targets that TTM gives too)": len(SCANS)}


VALUES = ["time", "range_m", "azimuth_deg", "sensor_x_m", "sensor_y_m", *SHIP_POSITION]


def test_files_and_messages_give_the_same_however_they_are_cut():
    lines = passage("RMC GGA VTG").splitlines(keepends=True)
    whole = read_files("".join(lines)).detections.select(VALUES)
    assert read_files("".join(lines[:201]), "".join(lines[201:])).detections.select(VALUES) == whole
    state, tables = {}, []
    for start in range(0, len(lines), 7):  # With a restart after each few.
        readers = Readers.from_dict(state)
        messages = [b"UdPbC\0" + each.encode() for each in lines[start : start + 7]]
        reading = decode_messages(messages, range(len(messages)), "", Config(), DayClock(), readers)
        tables += [reading.detections] * bool(len(reading.detections))
        state = json.loads(json.dumps(readers.to_dict(), allow_nan=False))
    assert join_tables(tables).select(VALUES) == whole
    assert misses(filtered(join_tables(tables), Config(**SIGMAS)), BUOY)[20:].max() < 3


def test_a_replay_carries_the_ships_position():
    detections = read_files(passage("RMC")).detections
    messages = json_messages(_as_input(detections))
    again = decode_messages(messages, range(len(messages)), "", Config(), DayClock()).detections
    assert again.select(VALUES) == detections.select(VALUES)


def test_live_sentences_with_no_time_take_their_arrivals_and_age_by_them():
    target = line("RATTM,01,1.5,20.0,R,,,T,,,N,,T,").encode()
    gyro = line("HEHDT,350.0,T").encode()
    messages, arrivals = [gyro, target, gyro, target, target], [0, 1, 0.5, 3.5, 30]
    arrivals = [START.timestamp() + each for each in arrivals]
    reading = decode_messages(
        messages, range(5), "", Config(), DayClock(START.date()), Readers(), arrivals
    )
    assert [(time - START).total_seconds() for time in column(reading, "time")] == [1, 3.5]
    assert "true heading" in reading.rejected["message"][0].as_py()


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(st.integers(0, 23), st.integers(1, 14), st.sampled_from(ODD)), max_size=12)
)
def test_every_target_gives_one_row_whatever_its_fields_hold(changes):
    scans = (own("RMC GGA GLL VTG OSD VHW", SHIP, t) + seen(SHIP, BUOY, t) for t in (0, 3, 6))
    log = "".join(scan + seen(SHIP, BUOY, 6, "TLL", 2) for scan in scans)
    sentences = [each[1:-3].split(",") + [""] * 14 for each in log.split()]
    for index, field, text in changes:
        sentences[index][field] = text
    reading = read_files("".join(line(",".join(each)) for each in sentences))
    unread = sum(count for what, count in reading.passed_over.items() if "TLL" in what)
    assert len(reading.detections) + len(reading.rejected) + unread == 6
    for name in {"sensor_x_m", "sensor_y_m"} & {*reading.detections.column_names}:
        assert np.isfinite(column(reading, name)).all()
