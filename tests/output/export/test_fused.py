"""The fused picture, each radar's tracks on request, and CAT062."""

import dataclasses

import geopandas
import pandas as pd
import pytest

from tests.formats.cat062_decoding import decoded
from tests.output.export.exporting import export
from tests.output.report.outputs import batch_output, edit_summary, fused_output
from tests.plots import CONFIG, read_output, straight
from trackbeam import TrackbeamError


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return fused_output(tmp_path_factory.mktemp("fused") / "out")


@pytest.mark.parametrize("ending", [".geojson", ".kml"])
def test_a_line_for_each_target_or_for_each_radars_track(out, tmp_path, ending):
    path = tmp_path / f"a{ending}"
    assert export(out, path).is_fused
    lines = geopandas.read_file(path)
    assert (list(lines.identity), list(lines.estimates)) == (["1234", "4321"], [40, 20])
    assert all(name in str(lines.sensors[0]) for name in ("east", "west"))
    assert lines.geometry[0].bounds[::2] == pytest.approx((179.9, 179.9), abs=1e-3)
    export(out, path, is_per_radar=True)
    assert list(geopandas.read_file(path).track_id) == ["8", "9", "7"]


def test_tables_hold_the_fused_rows(out, tmp_path):
    export(out, tmp_path / "a.csv")
    export(out, tmp_path / "a.parquet")
    expected = read_output(out, "fused").to_pandas().sort_values(["target_id", "time"])
    rows, points = pd.read_csv(tmp_path / "a.csv"), geopandas.read_parquet(tmp_path / "a.parquet")
    assert list(rows.latitude_deg) == pytest.approx(list(expected.latitude_deg))
    assert list(points.geometry.y) == list(expected.latitude_deg)
    assert list(rows.sensors[[0, 39, 59]]) == ["west", "east west", "east"]
    assert list(rows.speed_mps[[0, 40]].isna()) == [True, True]


@pytest.mark.parametrize(
    ("chosen", "rows", "is_fused"),
    [
        ({"tracks": ["1234"]}, 40, True),
        ({"tracks": ["8"]}, 40, True),
        ({"callsigns": ["vlg1"], "end": "22:14"}, 20, True),
        ({"tracks": ["8"], "is_per_radar": True}, 20, False),
        ({"radars": ["east"]}, 40, False),
    ],
)
def test_choices(out, tmp_path, chosen, rows, is_fused):
    done = export(out, tmp_path / "a.csv", **chosen)
    assert (len(pd.read_csv(tmp_path / "a.csv")), done.is_fused) == (rows, is_fused)


def test_a_target_is_chosen_by_its_own_id_and_no_site_moves_it(out, tmp_path):
    target_id = max(read_output(out, "fused")["target_id"].to_pylist())
    done = export(out, tmp_path / "a.csv", ["west=1,2,3"], tracks=[target_id])
    assert (done.estimates, "--site was not used" in done.notices[-1]) == (20, True)


@pytest.mark.parametrize(("is_per_radar", "tracks"), [(False, 2), (True, 3)])
def test_cat062_is_in_order_of_time_with_true_velocities(out, tmp_path, is_per_radar, tracks):
    export(out, tmp_path / "a.ast", is_per_radar=is_per_radar)
    records = pd.DataFrame(decoded((tmp_path / "a.ast").read_bytes()))
    assert (len(records), records["040"].nunique()) == (60, tracks)
    assert records["070"].is_monotonic_increasing
    assert (records["080/MON"] == 0).any() != is_per_radar
    north = records[records["380/ID"] == "VLG1    "].tail(10)
    assert list(north["105/LON"]) == pytest.approx([179.9] * 10, abs=1e-3)
    assert list(north["185/VX"]) == pytest.approx([0] * 10, abs=1)  # By the radars' north, 6 and 9.
    assert list(north["135/CTB"]) == pytest.approx([295.25] * 10)
    assert set(north["060/MODE3A"]) == {"1234"}


def test_a_shared_frame_is_placed_by_a_late_site(tmp_path):
    plots = [straight(start=(0, 111_000), velocity=(0, 1), sensor_id="a", squawk="1", height_m=0.0)]
    out = batch_output(tmp_path / "out", plots, dataclasses.replace(CONFIG, fuse_by="squawk"))
    assert export(out, tmp_path / "a.parquet", ["10,20,3000"]).is_fused
    point = geopandas.read_parquet(tmp_path / "a.parquet").geometry[0]
    assert (point.x, point.y) == pytest.approx((20, 11), abs=0.01)
    edit_summary(out, fused=21)
    with pytest.raises(TrackbeamError, match="counts 21 fused rows, but its files hold 20"):
        export(out, tmp_path / "a.csv")
