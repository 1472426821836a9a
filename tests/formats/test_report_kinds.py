"""Input that holds several kinds of report: which are read, and what is said of the rest."""

import io

import pytest

from tests.formats.asterix.fix_samples import STATION, adsb, mlat, system_track
from tests.formats.asterix.samples import NOON, block, plot, service
from tests.formats.recorded import read_files
from tests.formats.tables.reading import CSV
from tests.formats.test_ais import position, vdm
from tests.formats.test_nmea import column, ttm
from trackbeam.config import Config
from trackbeam.errors import Warned
from trackbeam.formats.asterix import recorded_blocks
from trackbeam.times.times_of_day import DayClock

PLOT, SHIP = block(48, plot(1)), vdm(position())
MIXED = adsb(2) + mlat(3) + PLOT + system_track(4)


def flags(reading):
    return [each.split("; ")[1].split(" reads")[0] for each in reading.notices if "holds" in each]


@pytest.mark.parametrize(
    ("files", "settings", "ids", "told"),
    [
        ([MIXED], {}, ["1"], ["--read cat020", "--read cat021", "--read cat062"]),
        ([MIXED], {"fixes": True}, ["address:4A0002", "3", "4"], ["--read plots"]),
        ([MIXED], {"read": "cat021"}, ["address:4A0002"], []),
        ([MIXED], {"read": "cat062,plots,cat020"}, ["3", "1", "4"], []),
        ([adsb(2) + service(NOON, 34) + mlat(3)], {}, ["address:4A0002", "3"], []),
        ([adsb(2), PLOT], {}, ["1"], ["--read cat021"]),
        ([adsb(2), SHIP], {}, ["address:4A0002", "002320001"], []),
        ([SHIP + ttm()], {}, ["03"], ["--read ais"]),
        ([SHIP + ttm()], {"fixes": True}, ["002320001"], ["--read plots"]),
        ([SHIP + ttm()], {"read": ["ais", "plots"]}, ["002320001", "03"], []),
        ([SHIP, PLOT], {}, ["1"], ["--read ais"]),
    ],
    ids=lambda each: str(each) if isinstance(each, dict) else "",
)
def test_plots_come_first_and_flags_choose_otherwise(files, settings, ids, told):
    reading = read_files(*files, **settings)
    assert (column(reading, "track_id"), flags(reading)) == (ids, told)


def test_a_table_comes_before_fixes_too():
    reading = read_files(CSV, adsb(2))
    assert reading.detections.select(["track_id"]) == read_files(CSV).detections.select(
        ["track_id"]
    )
    assert flags(reading) == ["--read cat021"]


@pytest.mark.parametrize(
    ("fix", "radar", "wanted"), [(adsb(2), PLOT, "1"), (SHIP, ttm(), "03")], ids="ab"
)
def test_a_plot_is_found_however_late_it_comes(fix, radar, wanted):
    count = (1 << 20) // len(fix) + 99
    assert column(read_files(fix * count + radar), "track_id") == [wanted]


def test_fixes_that_are_not_read_cannot_reject_a_row_or_stop_a_job():
    unknown_edition = block(21, b"\xff" * 40)
    reading = read_files(unknown_edition * 9, unknown_edition + PLOT + unknown_edition)
    assert (column(reading, "track_id"), len(reading.rejected)) == (["1"], 0)
    assert reading.passed_over == {"CAT021 ADS-B report blocks": 11}


def test_kinds_from_one_station_are_one_sensor_until_both_are_named():
    data = adsb(2) + mlat(3, i010=STATION)
    together = read_files(data)
    assert column(together, "sensor_id") == ["20/206"] * 2
    (warning,) = (each for each in together.notices if isinstance(each, Warned))
    assert "--read cat020,cat021 keeps them apart" in warning
    apart = read_files(data, read="cat020,cat021")
    assert column(apart, "sensor_id") == ["20/206:cat021", "20/206:cat020"]


def test_a_recording_of_fixes_is_replayed_at_their_own_times():
    blocks = [adsb(1, NOON + second) for second in range(3)]
    sent = recorded_blocks(io.BytesIO(b"".join(blocks)), Config(), DayClock())
    assert list(sent) == list(zip([NOON, NOON + 1, NOON + 2], blocks, strict=True))
