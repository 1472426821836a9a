"""A ship's instruments that mislead: jumping fixes, wrong dates, other datums and compasses."""

import datetime as dt
import json

import numpy as np
import pytest

from tests.formats.recorded import read_files
from tests.formats.test_nmea import line, tag
from tests.formats.test_ships import (
    BUOY,
    EARTH,
    KNOT,
    SHIP,
    SIGMAS,
    START,
    filtered,
    misses,
    own,
    run,
    sailing,
    seen,
)
from trackbeam.config import Config
from trackbeam.errors import Warned
from trackbeam.formats.messages import Readers, decode_messages, join_readings
from trackbeam.times.times_of_day import DayClock


def live(log, arrival=np.nan, **flags):
    """As `run`, for a stream that has a message for each line, and is often restarted."""
    messages, config = log.encode().splitlines(), Config(**flags, **SIGMAS)
    state, readings, clock = {}, [], DayClock(config.date)
    for start in range(0, len(messages), 23):
        readers, some = Readers.from_dict(state), messages[start : start + 23]
        places, arrivals = range(start, start + len(some)), [arrival] * len(some)
        readings.append(decode_messages(some, places, "", config, clock, readers, arrivals))
        state = json.loads(json.dumps(readers.to_dict(), allow_nan=False))
    reading = join_readings(readings)
    return filtered(reading.detections, config), reading


each_way = pytest.mark.parametrize("read", [run, live], ids=["file", "live"])


def voyage(told, kind="TTM", seconds=300):
    """`told` gives the ship's sentences at a time. The radar sees the buoy every other second."""
    return "".join(told(t) + seen(SHIP, BUOY, t, kind) * (t % 2 == 0) for t in range(seconds))


def warnings_of(reading):
    return " ".join(notice for notice in reading.notices if isinstance(notice, Warned))


def displaced(metres):
    """A ship that keeps this far north of the real one."""

    def at(seconds):
        latitude, longitude, course = SHIP(seconds)
        return *EARTH.fwd(longitude, latitude, 0, metres)[1::-1], course

    return at


@each_way
@pytest.mark.parametrize("kinds", ["RMC", "GGA", "VTG GGA"])
@pytest.mark.parametrize(
    ("false", "seconds"),
    [
        (sailing((50.04, -1), 250, 20 * KNOT), 4),
        (sailing((50.02, -1), 250, 20 * KNOT), 55),
        (displaced(200), 30),
    ],
    ids=["briefly", "for long", "a little"],
)
def test_fixes_that_jump_and_come_back_move_nothing(read, kinds, false, seconds):
    log = voyage(lambda t: own(kinds, false if 0 <= t - 150 < seconds else SHIP, t))
    estimates, reading = read(log, date=START.date())
    assert len(estimates) == 150
    assert misses(estimates, BUOY)[20:].max() < 10
    assert estimates.speed_mps[20:].max() < 0.5
    assert "jumps by" in warnings_of(reading)


@each_way
@pytest.mark.parametrize("kinds", ["RMC", "GGA"])
def test_a_jump_that_lasts_is_believed_with_a_warning_and_undone_at_once(read, kinds):
    log = voyage(lambda t: own(kinds, displaced(1000) if 100 <= t < 240 else SHIP, t))
    estimates, reading = read(log, date=START.date())
    off = misses(estimates, BUOY)
    assert (off[20:79].max() < 5, off[81:120].min() > 990, off[120:].max() < 5) == (True,) * 3
    assert estimates.speed_mps[20:].max() < 0.2
    assert "from 0:00:39 it is believed" in warnings_of(reading)


@each_way
def test_wrong_fixes_at_the_start_are_soon_given_up(read):
    estimates, _ = read(voyage(lambda t: own("RMC", displaced(4000) if t < 4 else SHIP, t)))
    assert misses(estimates, BUOY)[4:].max() < 5


def dated(seconds, days=0, talker="GP"):
    """An RMC whose date is some days out."""
    fields = own("RMC", SHIP, seconds)[3:-5].split(",")
    fields[9] = f"{START + dt.timedelta(days, seconds):%d%m%y}"
    return line(talker + ",".join(fields))


def days_out(estimates):
    return {(time - START).days for time in estimates.time}


ROLLOVER = -1024 * 7


@each_way
@pytest.mark.parametrize("talker", ["GP", "GN"])
@pytest.mark.parametrize("days", [(0, ROLLOVER), (ROLLOVER, 0)])
def test_a_receiver_that_missed_the_week_rollover_is_put_right_by_another(read, talker, days):
    def told(t):  # The good receiver falls silent half-way.
        pairs = zip(days, ("GP", talker), strict=True)
        return "".join(dated(t, out, name) for out, name in pairs if out or t < 150)

    estimates, reading = read(voyage(told))
    assert days_out(estimates) == {0}
    (notice,) = (each for each in reading.notices if "rollover" in each)
    assert ("2004-07-14" in notice, "2024-02-28 was used" in notice) == (True, True)


def test_a_file_looks_ahead_for_the_receiver_that_has_the_right_date():
    estimates, _ = run(voyage(lambda t: dated(t, ROLLOVER) + dated(t, 0, "GN") * (t > 100)))
    assert days_out(estimates) == {0}


def test_stamps_show_a_missed_rollover_but_do_not_redate_an_old_log():
    log = voyage(lambda t: dated(t, ROLLOVER), seconds=20)
    stamped = "".join(tag(f"c:{START.timestamp():.0f}") + each for each in log.splitlines(True))
    assert days_out(run(stamped)[0]) == days_out(live(log, START.timestamp())[0]) == {0}
    assert days_out(live(log, START.timestamp() - 86_400)[0]) == {ROLLOVER}


@each_way
def test_of_two_other_dates_the_first_is_followed_and_both_are_told(read):
    estimates, reading = read(voyage(lambda t: dated(t) + dated(t, -58, "II")))
    assert days_out(estimates) == {0}
    assert "2024-01-01 by II RMC, and 2024-02-28 by GP RMC" in warnings_of(reading)


DTM = "DTM,999,,0.2,S,0.18,E,0.0,W84"


def local(place):
    """As given in the datum of DTM."""
    return lambda t: (place(t)[0] - 0.2 / 60, place(t)[1] + 0.18 / 60, place(t)[2])


@each_way
@pytest.mark.parametrize("kind", ["TTM", "TLL"])
@pytest.mark.parametrize(("talker", "first"), [("GP", 0), ("II", 0), ("GP", 20)])
def test_a_datums_offset_is_taken_off(read, kind, talker, first):
    log = "".join(
        line(talker + DTM) * (t % 30 == first)
        + own("RMC", local(SHIP), t)
        + seen(SHIP, local(BUOY) if kind == "TLL" else BUOY, t, kind)
        for t in range(0, 200, 2)
    )
    estimates, reading = read(log)
    assert misses(estimates, BUOY)[first // 2 if read is live else 0 :].max() < 3
    assert (estimates.speed_mps[5:].max() < 0.3, warnings_of(reading)) == (True, "")


@each_way
def test_the_datum_may_change_and_another_receiver_keeps_its_own(read):
    def told(t):
        datum, place = (DTM, local(SHIP)) if 100 < t < 200 else ("DTM,W84,,,,,,,W84", SHIP)
        other = tag("s:GP0002") + line("GP" + DTM) + tag("s:GP0002") + own("GGA", local(SHIP), t)
        return line("GP" + datum) * (t > 100) + own("RMC", place, t) + other

    estimates, reading = read(voyage(told))
    assert (misses(estimates, BUOY).max() < 3, warnings_of(reading)) == (True, "")


@pytest.mark.parametrize("body", ["TOY,M,,,,,,W84", "EUR,,0.0,N,0.0,E,0,W84", "999,,1,N,1,E,0,TOY"])
def test_a_datum_that_cannot_be_undone_is_warned_of(body):
    _, reading = run(line(f"GPDTM,{body}") + own("RMC", SHIP, 0) + seen(SHIP, BUOY, 0))
    assert f"the datum {body[:3]!r}" in warnings_of(reading)


def test_a_target_at_no_position_is_rejected_in_any_datum():
    nowhere = line("RATLL,01,0000.000,N,00000.000,E,,235800,T,")
    reading = read_files(line(f"GP{DTM}") + own("RMC", SHIP, 0) + nowhere)
    assert "stands for no position" in reading.rejected["message"][0].as_py()


def with_variation(text):
    return line(f"GPRMC,120000,A,5048.0,N,00106.0,W,0.0,0.0,280224,{text},A")


RELATIVE = line("RATTM,01,2.0,30.0,R,,,T,,,N,,T,,120000,A")


@each_way
@pytest.mark.parametrize(
    "compass", ["HCHDG,99,,,,", "HCHDG,97,2,E,,", "HCHDM,99,M", "VWVHW,,T,99,M,0,N,,K"]
)
@pytest.mark.parametrize(
    "variation",
    [with_variation("12.0,W"), with_variation("0.0,E") + line("GPVTG,355.0,T,7.0,M,0.1,N,,K,A")],
    ids=["RMC", "VTG"],
)
def test_a_magnetic_heading_takes_the_variation_of_another_sentence(read, compass, variation):
    estimates, reading = read(variation + line(compass) + RELATIVE)
    assert (list(estimates.azimuth_deg), warnings_of(reading)) == ([117.0], "")


def test_a_compass_prefers_its_own_variation_and_a_file_looks_ahead_for_one():
    estimates, _ = run(with_variation("12.0,W") + line("HCHDG,99,,,10,W") + RELATIVE)
    assert list(estimates.azimuth_deg) == [119.0]
    estimates, _ = run(line("HCHDG,99,,,,") + RELATIVE + with_variation("12.0,E"))
    assert list(estimates.azimuth_deg) == [141.0]


def test_a_variation_of_zero_is_warned_of_and_none_is_never_assumed():
    _, reading = run(with_variation("0.0,E") + line("HCHDG,99,,,,") + RELATIVE)
    assert "may send for unknown" in warnings_of(reading)
    _, reading = run(with_variation(",") + line("HCHDG,99,,,,") + RELATIVE)
    assert "needs a variation" in reading.rejected["message"][0].as_py()
