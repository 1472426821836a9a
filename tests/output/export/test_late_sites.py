"""`export --site` gives what `run --site` would have, from full, lean and earlier results."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyproj
import pytest
from asterix.generated import Cat_010_1_1

from tests.formats.asterix.samples import NOON, SENSOR, block, record, ticks
from tests.output.export.exporting import export
from tests.output.report.outputs import batch_output, edit_summary, plots_of_flight
from tests.plots import CONFIG, straight
from trackbeam.estimate_fields import HEIGHT_FIELDS
from trackbeam.output.batch_folder import OutputFolder
from trackbeam.output.batch_job import BatchJob
from trackbeam.output.report.findings import gather_findings
from trackbeam.output.report.names import other_names
from trackbeam.runners.local.batch import run_local
from trackbeam.schema.detections import SHIP_POSITION

SITE = "46.5,8,2500"
NEWEST_COLUMNS = [*HEIGHT_FIELDS, "true_heading_deg", "is_placed", "is_height_from_radar"]


def as_by_an_earlier_release(out):
    for path in Path(out, "estimates").iterdir():
        rows = pq.read_table(path)
        pq.write_table(rows.drop_columns(set(NEWEST_COLUMNS) & set(rows.column_names)), path)
    return out


def assert_agree(knew, late, tmp_path, height="z_m"):
    tables = []
    for out, sites in ((knew, ()), (late, [SITE])):
        export(out, tmp_path / "a.csv", sites)
        tables.append(pd.read_csv(tmp_path / "a.csv"))
    ends = (
        table[name].to_numpy() for table in tables for name in ("longitude_deg", "latitude_deg")
    )
    assert pyproj.Geod(ellps="WGS84").inv(*ends)[2].max() < 10  # Each case can be 200 m or more.
    assert list(tables[1][height]) == pytest.approx(list(tables[0][height]), abs=1)


def surface_reports(path, **items):
    """A vehicle 900 m from a surface radar."""
    usual = {"010": SENSOR, "000": 1, "161": 5}
    records = (
        record(
            Cat_010_1_1.cv_record,
            usual | items | {"140": ticks(NOON + at), "040": (900 + 5 * at, 8000)},
        )
        for at in range(20)
    )
    path.write_bytes(block(10, *records))
    return str(path)


def run(recording, out, **settings):
    folder = OutputFolder(str(out), dataclasses.replace(CONFIG, **settings))
    with folder.claimed():
        run_local(BatchJob.prepare([recording], folder), lambda *_: None)
    return out


ON_GROUND = {"020": ((1, 0, 0, 1, 0, None),), "090": 40}
MEASURED = {"020": ((1, 0, 0, 0, 0, None),), "091": 16}  # 100 ft above the radar.


@pytest.mark.parametrize(
    ("items", "results"),
    [(ON_GROUND, "full"), (ON_GROUND, "lean"), (ON_GROUND, "earlier"), (MEASURED, "full")],
)
def test_targets_on_the_ground(tmp_path, items, results):
    recording = surface_reports(tmp_path / "in.ast", **items)
    knew = run(recording, tmp_path / "a", site=SITE)
    late = run(recording, tmp_path / "b", lean=results == "lean")
    if results == "earlier":
        as_by_an_earlier_release(late)
    assert_agree(knew, late, tmp_path, "z_m" if results == "lean" else "height_m")


SLANT = straight(start=(9e3, 12e3))
GIVEN = {"x_m": 3e3 + np.arange(20.0), "y_m": np.full(20, 4e3), "height_m": np.full(20, 3e3)}
TABLES = {
    "altitudes": straight(start=(9e3, 12e3), height_m=9000.0),
    "sea level, as an altitude": straight(start=(9e3, 12e3), height_m=0.0),
    "elevations": straight(start=(9e3, 12e3), elevation_deg=10.0),
    "positions": pa.table({"track_id": SLANT["track_id"], "time": SLANT["time"], **GIVEN}),
}


@pytest.mark.parametrize(("name", "lean"), [*((it, False) for it in TABLES), ("altitudes", True)])
def test_a_radar_on_a_mountain(tmp_path, name, lean):
    knew = batch_output(tmp_path / "a", [TABLES[name]], dataclasses.replace(CONFIG, site=SITE))
    late = batch_output(tmp_path / "b", [TABLES[name]], dataclasses.replace(CONFIG, lean=lean))
    assert_agree(knew, late, tmp_path)


@pytest.mark.parametrize("results", ["full", "lean", "earlier", "late"])
def test_a_flight_due_north_has_a_true_heading_of_0(tmp_path, results):
    site = (60, 10, 100)
    config = dataclasses.replace(
        CONFIG, site=None if results == "late" else site, lean=results == "lean"
    )
    out = batch_output(tmp_path / "out", [plots_of_flight(site, (60, 17), 0)], config)
    if results == "earlier":
        as_by_an_earlier_release(out)
    export(out, tmp_path / "a.csv", ["60,10,100"] * (results == "late"))
    rows = pd.read_csv(tmp_path / "a.csv")
    assert rows.loc[0, ["speed_mps", "heading_deg", "true_heading_deg"]].isna().all()
    last = rows.iloc[-1]
    assert (last.true_heading_deg + 180) % 360 == pytest.approx(180, abs=0.1)
    assert (last.heading_deg, last.speed_mps) == pytest.approx((353.9, 200), abs=0.5)
    assert last.longitude_deg == pytest.approx(17, abs=2e-4)


def test_the_report_finds_an_address_that_was_not_kept(tmp_path):
    recording = surface_reports(tmp_path / "in.ast", **ON_GROUND, **{"220": 0x4A08EB})
    shown = gather_findings(str(run(recording, tmp_path / "out"))).sample.shown
    assert other_names(shown, 1) == [["4A08EB"]]


def test_kept_columns_are_not_taken_for_the_estimates_own(tmp_path):
    config = dataclasses.replace(CONFIG, keep=["true_heading_deg", "z_m"])
    out = batch_output(tmp_path / "out", [straight(true_heading_deg=7.0, z_m=-5.0)], config)
    export(out, tmp_path / "a.csv", [SITE])
    rows = pd.read_csv(tmp_path / "a.csv")
    assert (set(rows.true_heading_deg), set(rows.z_m)) == ({7}, {-5})


@pytest.mark.parametrize("site", [None, (50, -1, 0)])
def test_a_ships_own_places_and_headings_are_left_as_they_are(tmp_path, site):
    """It has sailed 300 km east. A stream's settings have no site, and a batch job's the start."""
    fixes = {
        name: [None] * 4 + [at] * 16 for name, at in zip(SHIP_POSITION, (50.0, 3.2), strict=True)
    }
    plots = straight(start=(2e3, 0), velocity=(0, 5), sensor_x_m=3e5, sensor_y_m=0.0, **fixes)
    out = batch_output(tmp_path / "out", [plots], dataclasses.replace(CONFIG, lean=True))
    edit_summary(out, settings=dataclasses.replace(CONFIG, site=site, lean=True).to_dict())
    export(out, tmp_path / "a.csv")
    last = pd.read_csv(tmp_path / "a.csv").iloc[-1]
    assert last.longitude_deg == pytest.approx(3.228, abs=1e-3)
    if site:
        assert (last.true_heading_deg + 180) % 360 == pytest.approx(180, abs=0.2)
    else:
        done = export(out, tmp_path / "a.kml")
        assert (done.estimates, done.notices[0][:25]) == (16, "4 estimates were left out")
