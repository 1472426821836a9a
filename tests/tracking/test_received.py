"""A repeat is known by what was received, whatever the site or the heading has become since."""

import dataclasses
import json

import pytest

from tests.formats.asterix.test_surface import report, wgs84
from tests.formats.recorded import read_files
from tests.formats.tables.reading import table
from tests.formats.test_nmea import line
from trackbeam import Tracker
from trackbeam.config import Config
from trackbeam.formats.messages import json_messages
from trackbeam.formats.normalise import normalise
from trackbeam.formats.rows import read_json
from trackbeam.live.fingerprints import fingerprints
from trackbeam.live.repeats import Deduplicator
from trackbeam.queues.replay import _as_input
from trackbeam.schema.detections import join_tables
from trackbeam.tracking.received import RECEIVED
from trackbeam.tracking.step import END_OF_TIME, advance
from trackbeam.tracking.tracks import Tracks

BEFORE = Config(site=(52.0, 4.0, 10.0), range_sigma=5, azimuth_sigma=0.1)
AFTER = dataclasses.replace(BEFORE, site=(52.00001, 4.0, 11.0))
NO_POLAR = {"range_m": None, "azimuth_deg": None}
# Two different reports of one track at one time.
REPORTS = {
    "globe": table(latitude=[52.1, 52.1], longitude=[4.1, 4.2], **NO_POLAR),
    "plane": table(x_m=[9e3, 9e3], y_m=[1e3, 1e3], height_m=[500.0, 501.0], **NO_POLAR),
    "elevation": table(elevation_deg=[1.0, 2.0]),
}
each_kind = pytest.mark.parametrize("reports", REPORTS.values(), ids=REPORTS)


def checked(reports, config):
    return normalise(reports, config, "plots").detections


def batch(detections):
    step = advance(Tracks(), detections, END_OF_TIME, BEFORE)
    return step.estimates, step.rejected["reason"].to_pylist()


@each_kind
@pytest.mark.parametrize("is_replayed", [False, True])
def test_a_corrected_site_hides_no_repeat_and_makes_none(reports, is_replayed):
    both = join_tables([checked(reports, BEFORE), checked(reports, AFTER)])
    if is_replayed:
        both = read_json(json_messages(_as_input(both)), BEFORE, "queue", range(4)).detections
    assert len(set(fingerprints(both.drop(RECEIVED)))) == 4
    assert Deduplicator().check(both).tolist() == [False, False, True, True]
    estimates, reasons = batch(both)
    assert (len(estimates), reasons) == (2, ["duplicate"] * 2)


@pytest.mark.parametrize("turn", [0.1, -0.1])
def test_a_heading_between_two_copies_leaves_the_first_in_a_file_as_in_a_stream(turn):
    log = ""
    for second in range(3):
        target = line(f"RATTM,01,2.0,80.0,R,,,T,,,N,,T,,08000{second},A")
        log += line("HEHDT,10.0,T") + target + line(f"HEHDT,{10 + turn},T") + target
    detections = read_files(log).detections
    assert Deduplicator().check(detections).tolist() == [False, True] * 3
    estimates, reasons = batch(detections.take([5, 4, 3, 2, 1, 0]))
    assert (estimates["azimuth_deg"].to_pylist(), reasons) == ([90.0] * 3, ["duplicate"] * 3)


@pytest.mark.parametrize(
    "items",
    [
        [{"i041": wgs84(52.01, 4.01)}, {"i041": wgs84(52.01, 4.02)}],
        [{"i042": (100, 200), "i091": 160}, {"i042": (100, 200), "i091": 161}],
        [{"i040": (900, 200), "i091": 160}, {"i040": (900, 201), "i091": 160}],
    ],
    ids=["globe", "plane", "height above the radar"],
)
def test_nor_does_a_corrected_site_hide_a_repeat_in_asterix(items):
    data = b"".join(report(**each) for each in items)
    both = join_tables([read_files(data, site=each.site).detections for each in (BEFORE, AFTER)])
    assert len(set(fingerprints(both.drop(RECEIVED)))) == 4
    assert Deduplicator().check(both).tolist() == [False, False, True, True]


def test_a_tracker_knows_repeats_that_were_worked_out_from_another_site():
    tracker, reports = Tracker(BEFORE), REPORTS["globe"]
    tracker.update(reports, complete_until=0)
    again = Tracker.from_bytes(tracker.to_bytes()).update(checked(reports, AFTER))
    assert again.rejected["reason"].to_pylist() == ["duplicate"] * 2


@each_kind
def test_what_an_earlier_release_remembered_by_its_values_is_still_known(reports):
    detections, earlier = checked(reports, BEFORE), Deduplicator()
    earlier.check(detections.drop(RECEIVED).slice(0, 1))
    state = earlier.to_dict()
    del state["generations"][0]["by_values_until"]
    upgraded = Deduplicator.restored(state, earlier.to_table())
    restarted = Deduplicator.restored(
        json.loads(json.dumps(upgraded.to_dict())), upgraded.to_table()
    )
    for memory in (upgraded, restarted):
        assert memory.check(detections).tolist() == [True, False]


def test_a_row_is_known_alike_whatever_rows_it_comes_with():
    mixed = checked(table(height_m=[50.0, None], elevation_deg=[1.0, 1.0]), BEFORE)
    alone = [checked(each, BEFORE) for each in (table(height_m=[50.0]), table(elevation_deg=[1.0]))]
    assert RECEIVED not in alone[0].column_names
    assert fingerprints(mixed).tolist() == [fingerprints(each)[0] for each in alone]


def test_stored_fingerprints_of_what_was_received_keep_their_meaning():
    ship = read_files(line("RATTM,01,2.0,80.0,T,,,T,,,N,,T,,080000,A")).detections
    found = [fingerprints(checked(each, BEFORE))[0] for each in REPORTS.values()]
    assert [*found, fingerprints(ship)[0]] == [
        6141210580034241488,
        9884469814066550916,
        11939401115912900865,
        17007443264078973352,
    ]
