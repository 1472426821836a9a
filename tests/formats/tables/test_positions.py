import numpy as np
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st

import trackbeam
from tests.formats.tables.paths import each_path, warned
from tests.formats.tables.reading import column, read, rejections, stored, table
from trackbeam.errors import TrackbeamError
from trackbeam.formats.positions import east_north
from trackbeam.schema.geometry import on_earth

SITE = (41.3, 2.1, 500.0)


def placed(**columns):
    return table(range_m=None, azimuth_deg=None, **columns)


@each_path()
def test_x_and_y_become_a_slant_range_and_an_azimuth(path):
    content = placed(x_km=[3.0, -3.0, None], y_km=[4.0, 0.0, 1.0], height_m=[12_500, None, 0])
    reading = path(content, site=SITE, azimuth_from="east")
    assert column(reading, "range_m") == pytest.approx([13_000, 3000])
    assert column(reading, "azimuth_deg") == pytest.approx([36.869898, 270])
    assert rejections(reading, "message", "range_m") == [("x_km is missing.", None)]
    assert warned(reading) == []


def test_positions_come_out_as_they_went_in():
    """Even where heights come and go, and the sensor moves."""
    x, y = [2000.0, 2100.0, 2200.0, 2300.0], [50.0, 0.0, -50.0, -100.0]
    content = placed(time=[0, 4, 8, 12], x_m=x, y_m=y, altitude_m=[None, 9000, None, 9000])
    moving = content.append_column("sensor_x_m", [[1, 20, 300, 400]])
    for each in (content, moving.append_column("sensor_y_m", [[5] * 4])):
        with pytest.warns(UserWarning, match="positions are read from columns 'x_m' and 'y_m'"):
            estimates, _ = trackbeam.filter_table(each, trackbeam.Config(site=SITE, sensor="air"))
        assert estimates["plot_x_m"].to_pylist() == pytest.approx(x)
        assert estimates["plot_y_m"].to_pylist() == pytest.approx(y, abs=1e-6)
        assert estimates["x_m"].to_pylist() == pytest.approx(x, abs=60)


@given(
    st.tuples(st.floats(-89, 89), st.floats(-180, 180), st.floats(-100, 4000)),
    st.tuples(st.floats(-5e5, 5e5), st.floats(-5e5, 5e5)),
    st.floats(-100, 2e4) | st.just(np.nan),
)
def test_latitude_and_longitude_invert_the_outputs_mapping(site, position, height):
    x, y, heights = (np.array([each]) for each in (*position, height))
    degrees = on_earth(site, x, y, heights)[:2]
    back = east_north(np.array([site]).T, *degrees, heights)
    assert np.ravel(back) == pytest.approx(position, abs=1e-3)


@each_path()
def test_the_slant_range_is_the_straight_line_from_the_site(path):
    target = (41.9, 1.2, 10_000.0)
    centred = pyproj.Transformer.from_crs("EPSG:4979", "EPSG:4978").transform
    reading = path(placed(lat=[target[0]], lon=[target[1]], alt_m=[target[2]]), site=SITE)
    line = np.subtract(centred(*target), centred(*SITE))
    assert column(reading, "range_m") == pytest.approx([np.linalg.norm(line)], abs=1)


def test_each_radar_has_its_own_site():
    content = placed(sensor_id=["a", "b", "c", "a"], latitude=[1, 1, 1, 91], longitude=[180] * 4)
    radars = {"a": {"site": (1, 179, 0)}, "b": {"site": (1, -179, 0)}}
    reading = read(stored(content), radars=radars)
    assert column(reading, "azimuth_deg") == pytest.approx([90, 270, np.nan], abs=0.01, nan_ok=True)
    assert column(reading, "latitude_deg") == [None, None, 1]  # A sensor with no site gives fixes.
    (outside,) = reading.rejected["message"].to_pylist()
    assert "outside -90 to 90" in outside


def test_plots_that_name_no_radar_take_the_site_of_the_radar_with_no_name():
    content = placed(latitude=[1, 1], longitude=[180, 178])
    reading = read(stored(content), radars={"": {"site": (1, 179, 0)}})
    assert column(reading, "azimuth_deg") == pytest.approx([90, 270], abs=0.01)


def test_a_title_with_the_sites_position_is_not_the_header():
    title = "Latitude;41,3;Longitude;2,1\n" + "note;\n" * 30
    text = f"{title}track_id;time;Lat;Lon\na;0;41,310;2,100\n"
    assert column(read(text, site=SITE), "range_m") == pytest.approx([1110.7], abs=0.1)
    ship = "mmsi,time,lat,lon\n1,0,41,2\n\ntrack_id,time,range_m,azimuth_deg\na,0,5,6\n"
    assert column(read(ship), "range_m") == [5]


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        (placed(x=[1], y=[1]), {}, "unit of column 'x': add --range-unit"),
        (placed(e=[1], n=[1]), {}, "may also be named as x and y"),
        (placed(e=[1]), {"columns": {"x": "e"}}, "add --column y=HEADER"),
        (table(e=[1]), {"columns": {"x": "e", "range": "range_m"}}, "both as range and azimuth"),
        (placed(range_nm=[1], lat=[1], lon=[1]), {"site": SITE}, "add --column azimuth=HEADER"),
    ],
)
def test_what_is_lacking_is_named(content, settings, message):
    with pytest.raises(TrackbeamError, match=message):
        read(stored(content), **settings)


def test_a_real_exports_degrees_give_back_its_radars_own_plots(data):
    content = (data / "exports" / "bcn_export.csv").read_bytes()
    named = {"track_id": "TN", "time": "TIME"}
    polar = read(content, columns=named, range_unit="nm", azimuth_unit="deg")
    named |= {"latitude": "LAT", "longitude": "LON", "height": "H"}
    degrees = read(content, columns=named, height_unit="m", site="41.300702,2.102058,27.25")
    for name, tolerance in (("range_m", 0.5), ("azimuth_deg", 0.001)):
        assert column(degrees, name) == pytest.approx(column(polar, name), abs=tolerance)
    assert (len(polar.detections), warned(polar)) == (199, [])
