"""Identity, heights, dates, and what is passed over."""

import datetime as dt

import pyarrow as pa
import pytest
from asterix.generated import Cat_010_1_1

from tests.formats.asterix.samples import (
    MIDNIGHT,
    NOON,
    block,
    foreign,
    frames,
    pcap,
    plot,
    read,
    record,
    rejections,
    seconds,
    service,
)
from trackbeam.formats.asterix import KEPT_FIELDS

NOT_VALIDATED, GARBLED = 0x8000, 0x4000


def surface(**items):
    usual = {"010": 7, "000": 1, "140": 128}
    return block(10, record(Cat_010_1_1.cv_record, usual | {k[1:]: v for k, v in items.items()}))


@pytest.mark.parametrize(
    ("track_by", "ids"),
    [
        (None, ["1234", "address:001234", "squawk:1234", "squawk:1234"]),
        ("number", ["1234"]),
        ("address", ["address:001234"] * 2),
        ("squawk", ["squawk:1234"] * 4),
    ],
)
def test_identity(track_by, ids):
    plots = [
        plot(1234, i220=0x1234),
        plot(None, i220=0x1234),
        plot(None, i220=0),
        plot(None, i070=NOT_VALIDATED | 0o1234),
        plot(None, i070=NOT_VALIDATED | GARBLED | 0o1234),
        plot(None, i070=None),
    ]
    reading = read(block(48, *plots), track_by=track_by)
    assert reading.detections["track_id"].to_pylist() == ids
    assert reading.rejected["reason"].to_pylist() == ["no_track_id"] * (6 - len(ids))
    assert (track_by or "address") in reading.rejected["message"][0].as_py()


@pytest.mark.parametrize(
    ("data", "feet"),
    [
        (block(48, plot(1, i090=-8 & 0x3FFF)), -200),
        (block(48, plot(1, i090=400, i110=500)), 10_000),
        (block(48, plot(1, i090=GARBLED | 400, i110=500)), 12_500),
        (block(48, plot(1, i090=None, i110=-4 & 0x3FFF)), -100),
        (block(48, plot(1, i090=NOT_VALIDATED | 400)), None),
        (block(48, plot(1, i090=0x2000)), None),
        (surface(i040=(5, 5), i161=1, i091=-16 & 0xFFFF), -100),
    ],
)
def test_height(data, feet):
    assert read(data).detections["height_m"].to_pylist() == [feet and feet * 0.3048]


def test_kept_fields_have_their_stated_types_and_others_are_null():
    keep = ["note", *KEPT_FIELDS.names]
    data = block(48, plot(1, i240="KLM12 ")) + surface(i040=(5, 5), i161=1, i245=(0, 0, "FOLLOW9"))
    kept = read(data, keep=keep).detections.select([f"kept:{name}" for name in keep])
    assert kept.schema.types == [pa.null(), *KEPT_FIELDS.types]
    assert kept.column_names == read(data, keep=keep).detections.column_names[-len(keep) :]
    assert kept["kept:callsign"].to_pylist() == ["KLM12", "FOLLOW9"]
    assert (kept["kept:sac"].to_pylist(), kept["kept:sic"].to_pylist()) == ([20, 0], [129, 7])


def test_flags_meant_for_tables_change_nothing():
    data = block(48, plot(1))
    flags = {"range_unit": "nm", "azimuth_from": "east", "columns": {"time": "TIME"}}
    assert read(data, **flags).detections == read(data).detections


def test_what_is_not_a_plot_is_counted():
    parts = [
        service(1, 34),
        surface(i000=3),
        block(48, plot(1, i040=None, i042=(1, 1))),
        foreign(62),
        foreign(200),
        foreign(21),
    ]
    reading = read(b"".join(parts))
    assert (len(reading.detections), len(reading.rejected), reading.notices) == (0, 0, ())
    assert reading.passed_over == {
        "CAT034 service messages": 1,
        "CAT010 service messages": 1,
        "CAT048 reports with only a calculated Cartesian position": 1,
        "CAT062 system track blocks": 1,
        "CAT200 blocks": 1,
        "CAT021 ADS-B report blocks": 1,
    }


def test_a_missing_or_impossible_time_is_invalid():
    reading = read(block(48, plot(1, i140=0xFFFFFF)) + block(48, plot(1, i140=None)))
    assert [reason for reason, _ in rejections(reading)] == ["invalid", "invalid"]


def test_the_day_comes_from_the_flag_then_the_capture_then_1970():
    times = [86_399, 86_401, 86_399.5, 86_402]
    blocks = [block(48, plot(1, time)) for time in times]
    for skew in (-300, 300):
        capture = read(pcap(frames(blocks), clock=MIDNIGHT + 86_400 + skew))
        assert (seconds(capture, MIDNIGHT), capture.notices) == (times, ())
    assert seconds(read(pcap(frames(blocks)), date=dt.date(1970, 1, 3)), 2 * 86_400) == times
    for undated in (b"".join(blocks), pcap(frames(blocks), clock=5)):
        reading = read(undated)
        assert seconds(reading) == times
        assert ["--date" in notice for notice in reading.notices] == [True]


def test_copies_from_two_networks_differ_only_in_place():
    payload = block(48, plot(1, NOON))
    copies = read(pcap(frames([payload], 1) + frames([payload], 2))).detections
    first, second = copies.drop_columns("place").to_pylist()
    assert first == second


def test_an_address_that_is_nobodys_is_no_identity():
    data = block(48, *(plot(1, i220=each) for each in (0x0A08EB, 0, 0xFFFFFF, None)))
    detections = read(data, keep=["address"]).detections
    for name in ("aircraft_address", "kept:address"):
        assert detections[name].to_pylist() == ["0A08EB", None, None, None]
