"""Sites, tracks and times."""

import dataclasses

import pandas as pd
import pyarrow as pa
import pytest

from tests.output.export.exporting import SITE, export
from tests.output.report.outputs import batch_output, stored, stream_output
from tests.plots import CONFIG, START, replaced, straight
from trackbeam import TrackbeamError, filter_table
from trackbeam.errors import in_command_terms
from trackbeam.output.report.findings import gather_findings

MIDNIGHT = -START % 86_400  # That of 2023-11-15.
NIGHT = range(MIDNIGHT - 40, MIDNIGHT + 40, 4)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """Track 7 of east is two flights, the first of which gives its callsign late."""
    plots = [
        straight("7", [*NIGHT, *(time + 600 for time in NIGHT)], velocity=(1, 1), sensor_id="east"),
        straight("8", NIGHT, velocity=(1, 1), sensor_id="east"),
        straight("7", NIGHT, velocity=(1, 1), sensor_id="west"),
    ]
    config = dataclasses.replace(CONFIG, radars={"east": {"site": SITE}})
    estimates, rejected = filter_table(pa.concat_tables(plots), config)
    estimates = estimates.sort_by([(it, "ascending") for it in ("sensor_id", "track_id", "time")])
    callsigns = [None] * 5 + ["VLG1"] * 15 + ["RYR2"] * 20 + [None] * 40
    estimates = replaced(estimates, "callsign", callsigns)
    return stored(tmp_path_factory.mktemp("choices") / "out", estimates, rejected, config)


@pytest.mark.parametrize(
    ("chosen", "counts"),
    [
        ({"tracks": ["7"]}, {"east 7": 40, "west 7": 20}),
        ({"tracks": ["7"], "radars": ["west"]}, {"west 7": 20}),
        ({"callsigns": ["vlg1"]}, {"east 7": 20}),
        ({"callsigns": ["RYR2"], "tracks": ["8"]}, {"east 7": 20, "east 8": 20}),
        ({"start": "0:05"}, {"east 7": 20}),
        ({"start": "23:59:52", "end": "00:00:08", "tracks": ["8"]}, {"east 8": 4}),
        ({"end": "2023-11-15", "radars": ["west"]}, {"west 7": 10}),
        ({"start": "2023-11-15 01:00:04+01:00", "radars": ["west"]}, {"west 7": 9}),
    ],
)
def test_choices(out, tmp_path, chosen, counts):
    done = export(out, tmp_path / "a.csv", **chosen)
    rows = pd.read_csv(tmp_path / "a.csv", dtype=str)
    assert (rows.sensor_id + " " + rows.track_id).value_counts().to_dict() == counts
    assert done.estimates == len(rows)


@pytest.mark.parametrize(
    ("chosen", "message"),
    [
        ({"tracks": ["7", "9"]}, "--track '9' names no track"),
        ({"callsigns": ["VLG"]}, "--callsign 'VLG' names no callsign"),
        ({"radars": ["north"]}, "--radar 'north' names no radar"),
        ({"start": "noon"}, "--from must be a time such as"),
        ({"end": "25:00"}, "--until must be a time such as"),
        ({"start": "03:00"}, "No estimate is chosen; they run from 2023-11-14T23:59:20"),
        ({}, "Radar 'west' has no site. Add --site west="),
        ({"sites": ["north=1,2,3"]}, "--site names the radar 'north'"),
        ({"sites": ["1,2"]}, "--site must be LAT,LON,HEIGHT_M"),
        ({"sites": ["1,2,3", "4,5,6"]}, "--site is given twice"),
    ],
)
def test_what_cannot_be_done_is_explained(out, tmp_path, chosen, message):
    with pytest.raises(TrackbeamError) as refusal:
        export(out, tmp_path / "a.kml", **chosen)
    assert message in in_command_terms(refusal.value)


def test_other_refusals(tmp_path):
    days = batch_output(tmp_path / "days", [straight(times=[0, 90_000], velocity=(0, 0))])
    with pytest.raises(TrackbeamError, match="--from needs a date too, as in 2023-11-14T"):
        export(days, tmp_path / "a.csv", start="08:00")
    with pytest.raises(TrackbeamError, match=r"ran without a site. Add --site"):
        export(days, tmp_path / "a.geojson")
    (tmp_path / "days/estimates/part-00000.parquet").unlink()
    with pytest.raises(TrackbeamError, match="is incomplete"):
        export(days, tmp_path / "a.csv")
    stream_output(tmp_path / "new")
    with pytest.raises(TrackbeamError, match="has no estimates yet"):
        export(tmp_path / "new", tmp_path / "a.csv")


def test_a_radar_keeps_its_own_site_unless_it_is_named(out, tmp_path):
    def latitudes(*sites):
        export(out, tmp_path / "a.csv", sites)
        return list(pd.read_csv(tmp_path / "a.csv").groupby("sensor_id").latitude_deg.min() // 1)

    assert latitudes("10,0,0") == latitudes("west=10,0,0") == [41, 10]
    assert latitudes("10,0,0", "east=-20,0,0") == [-20, 10]


def test_a_kept_latitude_is_neither_lost_nor_taken_for_the_estimates(tmp_path):
    config = dataclasses.replace(CONFIG, keep=["latitude_deg"])
    out = batch_output(tmp_path / "out", [straight(latitude_deg="12 N")], config)
    export(out, tmp_path / "a.csv", [SITE])
    rows = pd.read_csv(tmp_path / "a.csv")
    assert (set(rows.kept_latitude_deg), set(rows.latitude_deg // 1)) == ({"12 N"}, {41})
    assert export(out, tmp_path / "a.kml", [SITE]).lines == 1
    assert "latitude_deg" not in gather_findings(out).sample.shown.column_names
