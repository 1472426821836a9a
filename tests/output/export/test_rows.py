"""CSV and GeoParquet."""

import csv
import dataclasses
import datetime as dt
import zipfile
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from tests.formats.cat062_decoding import decoded
from tests.output.export.exporting import SITE, SITED, export
from tests.output.report.outputs import batch_output
from tests.plots import CONFIG, read_output, replaced, straight, untidy
from trackbeam.output.export.spreadsheet import Style
from trackbeam.output.report.findings import gather_findings

FIXTURES = Path(__file__).parents[2] / "fixtures"
ORDER = [(name, "ascending") for name in ("sensor_id", "track_id", "segment_start", "time")]
CHANGED = ["=1+1", "+1", "-2", "@SUM(A1)", "007", "4E1234", "1.10", "1/2", "12:30", "MAR12"]
CHANGED += ["true", "1234567890123456", "'a", "2023-05-02"]
LEFT_ALONE = ["7", "20/129", "4A08EB", "VLG12", "MARS123", 'a,b;"c"\nd', "Zürich 🛩", "a=1"]


def as_exported(out):
    """A segment's first row has no speed or heading yet."""
    rows = read_output(out).sort_by(ORDER)
    for name in ("speed_mps", "heading_deg", "true_heading_deg", "vz_mps"):
        rows = replaced(rows, name, pc.if_else(pc.equal(rows["status"], "init"), None, rows[name]))
    return rows


def cells(path, **dialect):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file, **dialect))


@pytest.mark.parametrize("decimal", [".", ","])
def test_csv_has_every_value_of_every_estimate(tmp_path, decimal):
    out = batch_output(tmp_path / "out", [untidy()], SITED)
    export(out, tmp_path / "a.csv", style=Style(decimal))
    expected = as_exported(out).to_pandas().dropna(axis="columns", how="all")
    table = pd.read_csv(
        tmp_path / "a.csv",
        sep={".": ",", ",": ";"}[decimal],
        decimal=decimal,
        dtype={"track_id": str},
        parse_dates=["time", "segment_start"],
    )
    for frame in (table, expected):  # One has None where the other has NaN.
        frame["is_height_from_radar"] = frame["is_height_from_radar"].astype("boolean")
    pd.testing.assert_frame_equal(table[expected.columns], expected, check_dtype=False, rtol=1e-12)


def test_gdal_finds_the_points_of_a_csv(tmp_path):
    out = batch_output(tmp_path / "out", [straight()], SITED)
    export(out, tmp_path / "a.csv")
    names = {"X_POSSIBLE_NAMES": "lon*", "Y_POSSIBLE_NAMES": "lat*"}
    points = geopandas.read_file(tmp_path / "a.csv", **names)
    assert list(points.geometry.y) == read_output(out)["latitude_deg"].to_pylist()
    assert set(points.track_id) == {"a"}


def test_text_that_a_spreadsheet_would_change_is_marked(tmp_path):
    plots = [straight(name, [0], **{"=note": name}) for name in CHANGED + LEFT_ALONE]
    out = batch_output(tmp_path / "out", plots, dataclasses.replace(CONFIG, keep=["=note"]))
    export(out, tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_bytes().startswith(b"\xef\xbb\xbftrack_id,")
    for column in ("track_id", "'=note"):
        found = {row[column] for row in cells(tmp_path / "a.csv")}
        assert found == {*LEFT_ALONE, *(f"'{name}" for name in CHANGED)}

    export(out, tmp_path / "a.csv", style=Style(is_plain=True))
    assert (tmp_path / "a.csv").read_bytes().startswith(b"track_id,")
    assert {row["=note"] for row in cells(tmp_path / "a.csv")} == {*CHANGED, *LEFT_ALONE}


def test_kept_columns_of_any_type(tmp_path):
    kept = {
        "whole": [-3, None],
        "real": [-0.5, np.nan],
        "flag": [True, None],
        "day": [dt.date(2024, 2, 29), None],
        "list": [[1, 2], None],
        "geometry": [b"\xff", None],
        "coded": pa.array(["x", None]).dictionary_encode(),
    }
    config = dataclasses.replace(SITED, keep=list(kept))
    out = batch_output(tmp_path / "out", [straight(times=[0, 4], **kept)], config)
    export(out, tmp_path / "a.csv")
    full, empty = ([row[name] for name in kept] for row in cells(tmp_path / "a.csv"))
    assert full == ["-3", "-0.5", "true", "2024-02-29", "[1, 2]", r"b'\xff'", "x"]
    assert set(empty) == {""}
    export(out, tmp_path / "a.parquet")
    assert geopandas.read_parquet(tmp_path / "a.parquet").active_geometry_name == "geometry_"


def test_geoparquet_has_every_column_and_a_point(tmp_path):
    out = batch_output(tmp_path / "out", [untidy()], SITED, "arrow")
    export(out, tmp_path / "a.parquet")
    expected, table = as_exported(out), pq.read_table(tmp_path / "a.parquet")
    assert [name for name in expected.column_names if table[name] != expected[name]] == []
    points = geopandas.read_parquet(tmp_path / "a.parquet")
    assert points.crs == "OGC:CRS84"
    assert list(points.geometry.x) == expected["longitude_deg"].to_pylist()
    assert list(points.geometry.y) == expected["latitude_deg"].to_pylist()


@pytest.mark.parametrize("output_format", ["parquet", "arrow"])
def test_a_folder_of_version_1(tmp_path, output_format):
    zipfile.ZipFile(FIXTURES / "batch-v1.zip").extractall(tmp_path)
    out = tmp_path / output_format
    assert "--site" in export(out, tmp_path / "a.csv").notices[0]
    rows = cells(tmp_path / "a.csv")
    assert [float(row["x_m"]) for row in rows] == read_output(out).sort_by(ORDER)["x_m"].to_pylist()
    assert {(row["height_m"], row["callsign"]) for row in rows} == {("", "")}
    for name in ("a.geojson", "a.kml"):
        export(out, tmp_path / name, [SITE])
        assert list(geopandas.read_file(tmp_path / name).track_id) == ["007", "8"]
    export(out, tmp_path / "a.parquet", [SITE])
    assert geopandas.read_parquet(tmp_path / "a.parquet").geometry.y.between(41.5, 41.6).all()


def test_a_folder_from_before_heights_were_filtered(tmp_path):
    zipfile.ZipFile(FIXTURES / "batch-v2.zip").extractall(tmp_path)
    out = tmp_path / "parquet"
    stored = read_output(out).sort_by(ORDER).to_pandas()
    assert "z_m" not in stored
    export(out, tmp_path / "a.csv", [SITE])
    rows = pd.read_csv(tmp_path / "a.csv")
    assert rows[["z_m", "vz_mps"]].isna().all(axis=None)
    assert list(rows.true_heading_deg.notna()) == list(stored.status != "init")
    export(out, tmp_path / "a.geojson", [SITE])
    highest = geopandas.read_file(tmp_path / "a.geojson").max_height_m.max()
    assert highest == pytest.approx(stored.height_m.max(), abs=0.01)
    export(out, tmp_path / "a.ast")
    assert len(decoded((tmp_path / "a.ast").read_bytes())) == len(stored)
    assert len(gather_findings(str(out)).sample.shown) == len(stored)


def test_a_stream_with_files_of_both_versions_and_kept_heights(tmp_path):
    """Version 1 had heights only through --keep, which a stream writes as text."""
    out = batch_output(tmp_path / "out", [straight(height_m=900.0)], SITED)
    first = Path(out, "estimates", "part-00000.parquet")
    old = pq.read_table(first).drop_columns(["callsign", "height_m"])
    pq.write_table(old.append_column("height_m", [["N/A", *[" 850.5"] * 9]]), first)
    export(out, tmp_path / "a.csv")
    heights = [row["height_m"] for row in cells(tmp_path / "a.csv")]
    assert heights == ["", *["850.5"] * 9, *["900"] * 10]
