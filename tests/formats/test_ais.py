"""AIS in NMEA logs. Messages are packed here bit by bit, so that pyais is not its own witness."""

import json
import random

import pytest

from tests.formats.asterix.corruption import corrupted
from tests.formats.asterix.samples import MIDNIGHT, NOON, joined, rejections, seconds
from tests.formats.recorded import read_files
from tests.formats.test_nmea import column, rmc, summed, tag
from trackbeam.config import Config
from trackbeam.formats.nmea import KEPT_FIELDS, Log
from trackbeam.times.times_of_day import DayClock

START, KNOT, MMSI = MIDNIGHT + NOON, 1852 / 3600, 2_320_001


def packed(length, *fields):
    """Each field is its first bit, its width and a number or a text."""
    bits = 0
    for at, width, value in fields:
        if isinstance(value, str):
            letters = value.ljust(width // 6, "@")
            value = int("".join(f"{ord(letter) & 63:06b}" for letter in letters), 2)
        bits |= round(value) % (1 << width) << 6 * length - at - width
    codes = (bits >> 6 * at & 63 for at in reversed(range(length)))
    return "".join(chr(code + 48 + 8 * (code > 39)) for code in codes)


def position(
    kind=1, mmsi=MMSI, lat=-33.5, lon=-70.25, second=60, knots=10.0, course=90.0, accurate=0
):
    head = (0, 6, kind), (8, 30, mmsi)
    if kind == 27:
        own = (44, 18, lon * 600), (62, 17, lat * 600), (79, 6, knots), (85, 9, course)
        return packed(16, *head, *own)
    at = 46 if kind in (18, 19) else 50
    own = [
        (at, 10, knots * (1 if kind == 9 else 10)),
        (at + 10, 1, accurate),
        (at + 11, 28, lon * 600_000),
        (at + 39, 27, lat * 600_000),
        (at + 66, 12, course * 10),
        (128 if kind == 9 else at + 87, 6, second),
    ]
    own += {9: [(38, 12, 300)], 19: [(143, 120, "SMALL BOAT")]}.get(kind, [])
    return packed(52 if kind == 19 else 28, *head, *own)


def base_station(second, mmsi=1, minute=0):
    date = (38, 14, 2024), (52, 4, 2), (56, 5, 28), (61, 5, 12), (66, 6, minute), (72, 6, second)
    return packed(28, (0, 6, 4), (8, 30, mmsi), *date)


VOYAGE = packed(71, (0, 6, 5), (8, 30, MMSI), (70, 42, "GB12"), (112, 120, "EVER ONWARD"))


def vdm(payload, at=0, parts="1,1,", kind="VDM", station="quay"):
    """A line, stamped `at` seconds after START unless that is None."""
    tags = "" if at is None else tag(f"s:{station},c:{START + at}")
    return f"{tags}!{summed(f'AI{kind},{parts},A,{payload},0')}\r\n"


def read(*lines, **settings):
    return read_files("".join(lines), keep=KEPT_FIELDS.names, **settings)


@pytest.mark.parametrize("kind", [1, 2, 3, 9, 18, 19, 27])
def test_every_type_of_position(kind):
    (row,) = read(vdm(position(kind))).detections.to_pylist()
    assert (row["track_id"], row["kept:mmsi"], row["sensor_id"]) == ("002320001",) * 2 + ("AIS",)
    assert (row["latitude_deg"], row["longitude_deg"]) == (-33.5, -70.25)
    velocity = row["kept:reported_vx_mps"], row["kept:reported_vy_mps"]
    assert velocity == pytest.approx((10 * KNOT, 0))
    assert row["height_m"] == (300 if kind == 9 else None)
    assert row["kept:ship_name"] == ("SMALL BOAT" if kind == 19 else None)
    assert row["kept:station"] == "quay"


def test_what_a_report_says_of_its_accuracy():
    payloads = position(accurate=1), position(), position(second=62), position(27)
    reading = read(*(vdm(payload, 10 * n) for n, payload in enumerate(payloads)))
    sigmas = [pytest.approx(4.09, abs=0.01), None, None, pytest.approx(53.5, abs=0.1)]
    assert column(reading, "position_sigma_m") == sigmas
    assert column(reading, "kept:position_quality") == ["good", None, "poor", "poor"]


def test_values_that_mean_not_available():
    nowhere = [position(lat=91, lon=181), position(lon=181), position(lat=0, lon=0)]
    unsure = [position(knots=102.3), position(course=360), position(knots=0, course=360)]
    reading = read(*(vdm(each, 10 * n) for n, each in enumerate([*nowhere, *unsure])))
    assert rejections(reading) == [("invalid", 1), ("invalid", 2), ("invalid", 3)]
    assert column(reading, "kept:reported_vx_mps") == [None, None, 0]


def test_a_ships_own_reports_and_those_with_no_mmsi():
    reading = read(
        vdm(position(), kind="VDO"), vdm(position(mmsi=0), kind="VDO"), vdm(position(mmsi=0))
    )
    assert column(reading, "track_id") == ["002320001", "own"]
    assert rejections(reading) == [("no_track_id", 3)]


def test_names_hold_from_the_message_that_gives_them():
    name = packed(27, (0, 6, 24), (8, 30, 7), (40, 120, "DINGHY"))
    sign = packed(28, (0, 6, 24), (8, 30, 7), (38, 2, 1), (90, 42, "MX9"))
    reading = read(
        vdm(position()),
        vdm(VOYAGE[:60], 1, "2,1,3"),
        vdm(name),
        vdm(VOYAGE[60:], None, "2,2,3"),  # Only its first part has a tag block.
        vdm(position(), 10),
        vdm(position(18, 7), 10),
        vdm(sign, 11),
        vdm(position(18, 7), 20),
    )
    assert column(reading, "callsign") == [None, "GB12", "DINGHY", "MX9"]
    assert column(reading, "kept:ship_name") == [None, "EVER ONWARD", "DINGHY", "DINGHY"]
    assert rejections(reading) == []


def test_two_stations_parts_are_not_mixed():
    first, second = position(19, 1), position(19, 2, lat=10)
    reading = read(
        vdm(first[:15], 0, "2,1,0", station="a"),
        vdm(second[:15], 0, "2,1,0", station="b"),
        vdm(first[15:], 0, "2,2,0", station="a"),
        vdm(second[15:], 0, "2,2,0", station="b"),
    )
    assert column(reading, "latitude_deg") == [-33.5, 10]


def test_damage_is_rejected_line_by_line():
    good = vdm(position())
    reading = read(
        good,
        good.replace(",A,", ",B,"),
        vdm(position()[:20]),
        vdm(position()[:-1] + "x"),
        vdm(VOYAGE[60:], 0, "2,2,1"),
        vdm(VOYAGE[:60], 0, "2,1,2"),
        vdm(VOYAGE[:60], 0, "2,1,2"),
        vdm(position(), 0, "1,2,"),
        good[:-20] + "\n",
        vdm(position(19)[:30], 0, "2,1,5"),
    )
    assert len(reading.detections) == 1
    assert sorted(rejections(reading)) == [("damaged", line) for line in (2, 3, 4, 5, 6, 8, 9, 10)]


def moving(*reports):
    """Lines of one ship, from each report's stamp and the second that it states."""
    return [vdm(position(lat=n / 99, second=second), at) for n, (at, second) in enumerate(reports)]


@pytest.mark.parametrize(
    ("reports", "times"),
    [
        ([(1, 59), (13, 9), (20, 19)], [-1, 9, 19]),  # The network's delay varies.
        ([(0, 0), (2, 0), (4, 0), (10, 0)], [0, 2, 4, 10]),  # The second is stuck.
        ([(0, 30), (10, 40), (20, 60)], [0, 10, 20]),  # It is wrong, or not available.
        ([(0, 2), (10, 13), (20, 22), (30, 33)], [2, 13, 22, 33]),  # The logger is slow.
    ],
)
def test_a_reports_own_second_is_used_where_it_can_be_right(reports, times):
    assert seconds(read(*moving(*reports)), START) == times


def test_two_stations_copies_are_one_report_twice():
    copies = vdm(position(second=5), 5, station="a"), vdm(position(second=5), 7, station="b")
    rows = read(*copies).detections.select(["sensor_id", "track_id", "time"]).to_pylist()
    assert rows[0] == rows[1]


def test_lines_with_no_stamp_take_the_minute_from_a_receiver_or_a_base_station():
    reports = moving((None, 3), (None, 58), (None, 25))
    by_receiver = read(reports[0], rmc("120001"), *reports[1:])
    by_station = read(
        *(reports[0], vdm(base_station(1), None), vdm(base_station(0, 2, 30), None), *reports[1:])
    )
    for reading in by_receiver, by_station:
        assert (seconds(reading, START), rejections(reading)) == ([-2, 25], [("invalid", 1)])
    assert "only the second" in by_station.rejected["message"][0].as_py()


def test_a_clock_that_has_stopped_times_nothing_wrongly():
    reports = moving(*((None, second % 60) for second in range(10, 130, 10)))
    reading = read(rmc("120000"), *reports)
    assert seconds(reading, START) == [10, 20, 30]
    assert len(reading.rejected) == len(reports) - 3


def voyage():
    lines = moving(*((at + 1, at % 60) for at in range(0, 100, 10)))
    lines[3:3] = vdm(VOYAGE[:60], 25, "2,1,3"), vdm(VOYAGE[60:], 25, "2,2,3")
    return lines


def test_files_and_messages_may_be_cut_anywhere():
    lines, columns = voyage(), ["track_id", "time", "latitude_deg", "callsign"]
    whole = read(*lines).detections.select(columns)
    assert read_files("".join(lines[:4]), "".join(lines[4:])).detections.select(columns) == whole
    state, readings = None, []
    for offset, line in enumerate(lines):
        log, arguments = Log(state), ("queue", Config(fixes=True), DayClock())
        readings.append(log.read_messages([line.encode()], [offset], [START + 500.0], *arguments))
        state = json.loads(json.dumps(log.to_dict()))
    assert joined(readings).detections.select(columns) == whole


def test_no_payload_or_corruption_raises_or_loses_a_position_in_silence():
    rng, alphabet = random.Random(0), [chr(code + 48 + 8 * (code > 39)) for code in range(64)]
    payloads = [
        rng.choice("12345BCHK9E")
        + "".join(rng.choices(alphabet, k=rng.choice([0, 15, 27, 70, 300])))
        for _ in range(1500)
    ]
    reading = read(*(vdm(payload, at) for at, payload in enumerate(payloads)))
    rows = len(reading.detections) + len(reading.rejected) + sum(reading.passed_over.values())
    assert rows == len(payloads)
    assert len(reading.detections) > 100
    data, sound = "".join(voyage()).encode(), set(column(read(*voyage()), "latitude_deg"))
    for _ in range(150):
        message = corrupted(data, rng, 2, cut=False)
        reading = Log().read_messages([message], [0], [START], "", Config(fixes=True), DayClock())
        found = set(column(reading, "latitude_deg"))
        assert found <= sound
        assert len(found) >= len(sound) - 4
