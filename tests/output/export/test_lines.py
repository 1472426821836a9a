"""GeoJSON and KML, as GDAL reads them."""

import dataclasses
import html
import json

import geopandas
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from tests.output.export.exporting import SITED, export
from tests.output.report.outputs import stored, stream_output
from tests.plots import START, replaced, shuffled, straight, untidy
from trackbeam import filter_table
from trackbeam.output.export import segments

each_format = pytest.mark.parametrize("ending", [".geojson", ".kml"])


def lines_of(tmp_path, estimates, ending, config=SITED):
    rejected = filter_table(straight(), config).rejected
    export(stored(tmp_path / "out", estimates, rejected, config), tmp_path / f"lines{ending}")
    lines = geopandas.read_file(tmp_path / f"lines{ending}")
    assert lines.crs.is_geographic
    if ending == ".kml":
        lines = lines.rename(columns={"Name": "name", "begin": "start_time", "end": "end_time"})
        lines["times"] = lines["times"].str.split()
    return lines


def vertices(line):
    return shapely.get_coordinates(line.geometry, include_z=True)


@each_format
def test_each_segment_is_a_line_through_its_estimates(tmp_path, ending):
    estimates, _ = filter_table(untidy(), SITED)
    lines = lines_of(tmp_path, estimates, ending)
    groups = estimates.to_pandas().groupby(list(segments.KEY))
    assert len(lines) == len(groups) > 12
    for line, ((sensor_id, track_id, _), rows) in zip(lines.itertuples(), groups, strict=True):
        assert (line.sensor_id, line.track_id, line.estimates) == (sensor_id, track_id, len(rows))
        assert line.geometry.geom_type == ("LineString" if len(rows) > 1 else "Point")
        places = rows[["longitude_deg", "latitude_deg"]].to_numpy()
        assert vertices(line)[:, :2] == pytest.approx(places, abs=1e-7)
        assert list(pd.to_datetime(line.times)) == list(rows.time)
        assert (line.start_time, line.end_time) == (rows.time.min(), rows.time.max())


@each_format
def test_heights_and_the_commonest_callsign(tmp_path, ending):
    plots = [straight("climbs", range(0, 24, 4)), straight("ship"), straight("lone", [0])]
    estimates, _ = filter_table(pa.concat_tables(plots), SITED)
    estimates = estimates.sort_by("track_id")
    rest = [None] * 21
    estimates = replaced(estimates, "z_m", [None, 900.0, None, 1000.0, 1100.0, None, *rest])
    estimates = replaced(estimates, "height_m", [None, 875.0, None, 9e3, 1125.0, None, *rest])
    estimates = replaced(estimates, "vz_mps", [None, -1.0, None, 12.5, 3.0, None, *rest])
    estimates = replaced(estimates, "callsign", [None, "V?G1", "VLG1 ", "VLG1", "", "", *rest])
    climbs, lone, ship = lines_of(tmp_path, estimates, ending).itertuples()
    assert (climbs.name, climbs.callsign, ship.name) == ("VLG1", "VLG1", "ship")
    assert list(vertices(climbs)[:, 2]) == [900, 900, 900, 1000, 1100, 1100]
    assert (climbs.min_height_m, climbs.max_height_m) == (900, 1100)
    assert (climbs.min_vz_mps, climbs.max_vz_mps) == (-1, 12.5)
    assert np.isnan([ship.max_height_m, ship.max_vz_mps]).all()
    assert lone.geometry.geom_type == "Point"
    if ending == ".kml":
        assert (climbs.altitudeMode, ship.altitudeMode) == ("absolute", "clampToGround")
    else:
        assert not ship.geometry.has_z


@each_format
@pytest.mark.parametrize("east", [1, -1])
def test_a_line_is_cut_at_the_antimeridian(tmp_path, ending, east):
    fiji = dataclasses.replace(SITED, site=(-16.7, 179.99 * east, 0))
    plots = straight(start=(-3e3 * east, 9e3), velocity=(100 * east, 50), height_m=800.0)
    (line,) = lines_of(tmp_path, filter_table(plots, fiji).estimates, ending, fiji).itertuples()
    before, after = (np.array(part.coords) for part in line.geometry.geoms)
    assert (before[-1, 0], after[0, 0]) == (180 * east, -180 * east)
    assert before[-2, 1] < before[-1, 1] == after[0, 1] < after[1, 1]
    assert line.geometry.length < 0.1
    assert len(before) + len(after) == len(line.times) == 22
    assert list(line.times) == sorted(line.times)


@given(st.lists(st.sampled_from([179.5, 180.0, -180.0, -179.0]), min_size=2), st.integers(1, 4))
def test_cutting_does_not_depend_on_the_pieces(tmp_path, monkeypatch, longitudes, size):
    count = len(longitudes)
    times = pa.array(np.arange(count) * 10**6, pa.timestamp("us", "UTC"))
    heights = pa.array([None if row % 3 < 2 else row for row in range(count)], pa.float64())
    columns = [["r"] * count, ["t"] * count, times.take([0] * count), times, longitudes]
    columns += [np.arange(count) / 9, heights, heights, heights, [""] * count]
    table = pa.table(columns, segments.COLUMNS)

    def lines(rows):
        monkeypatch.setattr(segments, "_CHUNK_BYTES", rows * segments.VERTEX.itemsize)
        parts = [[]]
        for segment in segments.of((table[at : at + rows] for at in range(0, count, rows)), "."):
            for is_new_line, chunk in segment.chunks():
                parts += [[]] * is_new_line
                parts[-1] = parts[-1] + segment.coordinates(chunk).tolist()
        return parts

    monkeypatch.chdir(tmp_path)
    whole = lines(count)
    assert lines(size) == whole
    assert sum(map(len, whole)) == count + 2 * (len(whole) - 1)
    for line in whole:
        assert len(line) > 1
        assert np.abs(np.diff(np.array(line)[:, 0])).max() <= 1


@each_format
def test_a_segment_longer_than_a_chunk_is_one_line(tmp_path, ending, monkeypatch):
    monkeypatch.setattr(segments, "_CHUNK_BYTES", 7 * segments.VERTEX.itemsize)
    estimates, _ = filter_table(straight(), SITED)
    (line,) = lines_of(tmp_path, estimates, ending).itertuples()
    assert vertices(line)[:, 0] == pytest.approx(estimates["longitude_deg"].to_numpy(), abs=1e-7)
    assert len(line.times) == 20


@each_format
def test_text_stays_text(tmp_path, ending):
    names = sorted(['"],{\\', "<b>&amp;]]></name>", "Zürich 🛩", "bell\x07"])
    estimates, _ = filter_table(pa.concat_tables(map(straight, names)), SITED)
    lines = lines_of(tmp_path, estimates, ending)
    if ending == ".kml":
        assert list(lines.track_id) == [name.replace("\x07", "\ufffd") for name in names]
        assert html.escape(names[1]) in lines.description[1]
    else:
        assert list(lines.track_id) == names
        assert len(json.loads((tmp_path / "lines.geojson").read_bytes())["features"]) == 4


@pytest.mark.parametrize("ending", [".csv", ".geojson", ".kml", ".parquet"])
@pytest.mark.parametrize("output_format", ["parquet", "arrow"])
def test_a_stream_in_many_files_gives_the_file_of_a_batch(tmp_path, ending, output_format):
    times = range(-START % 86_400 - 40, -START % 86_400 + 40, 4)
    plots = pa.concat_tables(straight(name, times, velocity=(1, 2)) for name in "abc")
    estimates, rejected = filter_table(plots, SITED)
    files = stream_output(tmp_path / "stream", output_format, SITED)
    for tick in range(1, 7):
        files.stage(tick, "estimates", [shuffled(estimates)[10 * tick - 10 : 10 * tick]])
        files.reveal(tick)
    export(tmp_path / "stream", tmp_path / f"stream{ending}")
    export(stored(tmp_path / "batch", estimates, rejected, SITED), tmp_path / f"batch{ending}")
    assert (tmp_path / f"stream{ending}").read_bytes() == (tmp_path / f"batch{ending}").read_bytes()
