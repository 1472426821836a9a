"""Fixes, bearings and range rates, alone and mixed, by every way in."""

import math

import pytest

from tests.formats.tables.paths import PATHS, each_path, warned
from tests.formats.tables.reading import column, read, rejections, stored, table
from trackbeam.config import Config
from trackbeam.errors import TrackbeamError
from trackbeam.formats.messages import arrow_messages, decode_messages, json_messages
from trackbeam.queues.replay import _as_input
from trackbeam.schema.detections import Mark, marked
from trackbeam.times.times_of_day import DayClock

SITE = (54.0, 8.0, 0.0)
KINDS = {"earth": Mark.ON_EARTH, "fix": Mark.FIX, "bearing": Mark.BEARING}
MIXED = table(
    range_m=[100, None, None, None, 100, None],
    azimuth_deg=[45, 30, None, None, None, None],
    x_m=[None, None, 3, None, None, None],
    y_m=[None, None, 4, None, None, None],
    lat=[None, None, None, 54.5, None, None],
    lon=[None, None, None, 8.5, None, None],
    accuracy=[7] * 6,
    range_rate_mps=[-2] * 6,
    sensor_x_m=[10, 10, None, None, 10, 10],
    sensor_y_m=[20, 20, None, None, 20, 20],
)


def fixes(**columns):
    return table(range_m=None, azimuth_deg=None, **columns)


def kinds(reading):
    found = {name: marked(reading.detections, mark) for name, mark in KINDS.items()}
    rows = range(len(reading.detections))
    return [next((name for name in KINDS if found[name][row]), "plot") for row in rows]


def said(reading):
    return " ".join(reading.notices)


@each_path()
def test_degrees_with_no_site_are_fixes_on_the_earth(path):
    reading = path(fixes(lat=[54.5, -33.0], lon=[8.25, 190.0], accuracy=[8, None]))
    assert kinds(reading) == ["earth"] * 2
    assert marked(reading.detections, Mark.FIX).all()
    assert column(reading, "latitude_deg") == [54.5, -33]
    assert column(reading, "longitude_deg") == [8.25, -170]
    assert column(reading, "position_sigma_m") == [8, None]
    assert all(map(math.isnan, column(reading, "range_m")))


@each_path()
def test_placeholders_are_rejected_and_the_earths_own_lines_are_not(path):
    real = [(0, 5), (5, 0), (0, 180), (10, -180), (90, 0), (-90, 45), (0, 1e-6), (5, 181.5)]
    none = [(91, 181), (54, 181), (91, 8), (0, 0), (-1, -1), (54, 214.7483647)]
    latitudes, longitudes = zip(*real, *none, strict=True)
    reading = path(fixes(lat=latitudes, lon=longitudes))
    assert column(reading, "latitude_deg") == [latitude for latitude, _ in real]
    assert rejections(reading, "reason", "range_m") == [("invalid", None)] * len(none)


@pytest.mark.parametrize("position", [{"x_m": [3], "y_m": [4]}, {"lat": [54.1], "lon": [8.1]}])
def test_positions_in_a_plane_are_a_radars_until_the_flag_says_otherwise(position):
    content = stored(fixes(**position, accuracy=[8]))
    plots, found = read(content, site=SITE), read(content, site=SITE, fixes=True)
    assert (kinds(plots), kinds(found)) == (["plot"], ["fix"])
    assert "position_sigma_m" not in plots.detections.column_names
    assert "add --fixes" in said(plots)
    assert column(found, "position_sigma_m") == [8]
    assert column(found, "range_m") == column(plots, "range_m")


@each_path()
@pytest.mark.parametrize("flags", [[0, 1], [False, True], [-1, 0]])
def test_the_accuracy_flag_of_ais_is_no_sigma(path, flags):
    reading = path(fixes(lat=[54, 54], lon=[8, 8], accuracy=flags))
    assert column(reading, "position_sigma_m") == [None, None]


def test_a_phones_bearing_is_its_course():
    content = stored(fixes(lat=[54.1], lon=[8.1], bearing=[90], distance=[5]))
    assert kinds(read(content)) == ["earth"]
    assert kinds(read(content, site=SITE)) == ["plot"]


@each_path()
@pytest.mark.parametrize(
    "columns",
    [
        {"azimuth_deg": None, "Bearing (rad)": [math.pi / 4]},
        {"sensor_x_m": [1], "sensor_y_m": [2], "true_x_m": [5]},
    ],
)
def test_no_range_column_implies_bearings(path, columns):
    reading = path(table(range_m=None, **columns))
    assert kinds(reading) == ["bearing"]
    assert column(reading, "azimuth_deg") == [45]
    assert "read as a bearing" in said(reading)
    assert warned(reading) == []


@each_path()
def test_azimuths_alone_are_bearings_in_a_table_but_a_message_needs_the_flag(path):
    reading = path(table(range_m=None))
    if path in [PATHS[name] for name in ("json messages", "arrow messages", "rows")]:
        assert "--bearings" in reading.rejected["message"][0].as_py()
        reading = path(table(range_m=None), bearings=True)
    assert kinds(reading) == ["bearing"]


@pytest.mark.parametrize("moving", [{}, {"sensor_x_m": [1], "sensor_y_m": [2]}])
@pytest.mark.parametrize(
    "header", ["distance", "R", "radar_range", "Entfernung (km)", "range_sigma_m", "own_lat"]
)
def test_an_unknown_range_header_does_not_make_bearings(header, moving):
    content = stored(table(range_m=None, **{header: [5]}, **moving))
    with pytest.raises(TrackbeamError, match=r"--column range=HEADER.*--bearings"):
        read(content)
    assert kinds(read(content, bearings=True)) == ["bearing"]


def test_any_other_column_might_be_the_range():
    with pytest.raises(TrackbeamError, match="--column range=HEADER"):
        read(stored(table(range_m=None, Entfernung=[5])))
    reading = read(stored(table(range_m=None, Entfernung=[5], sensor_x_m=[1], sensor_y_m=[2])))
    assert "--column range=HEADER" in warned(reading)[0]


@each_path()
def test_a_plot_that_lacks_its_range_is_a_bearing_only_under_the_flag(path):
    content = table(range_m=[100, None], sensor_x_m=[1, 1], sensor_y_m=[2, 2])
    reading = path(content)
    assert kinds(reading) == ["plot"]
    assert "bearings" in said(reading)
    assert kinds(path(content, bearings=True)) == ["plot", "bearing"]


def test_a_line_of_a_radars_file_that_lacks_the_key_is_no_bearing():
    row = '{"track_id":1,"time":0,"azimuth_deg":5,"sensor_x_m":1,"sensor_y_m":2'
    reading = read(f'{row},"range_m":9}}\n{row}}}\n')
    assert kinds(reading) == ["plot"]
    assert "has no range column" in reading.rejected["message"][0].as_py()


@each_path()
def test_a_table_may_mix_every_kind(path):
    reading = path(MIXED, fixes=True, bearings=True)
    assert kinds(reading) == ["plot", "bearing", "fix", "earth"]
    assert column(reading, "range_m") == pytest.approx([100, math.nan, 5, math.nan], nan_ok=True)
    assert column(reading, "position_sigma_m") == [None, None, 7, 7]
    assert column(reading, "range_rate_mps") == [-2, None, None, None]
    half, nothing = reading.rejected["message"].to_pylist()
    assert half == "azimuth_deg is missing."
    assert nothing.startswith("The row has no measurement: it needs x_m and y_m, or lat and lon")


@each_path()
def test_a_position_beside_a_bearing_may_be_the_sensors(path):
    content = table(range_m=None, lat=[54], lon=[8])
    assert "may be its sensor's" in path(content, bearings=True).rejected["message"][0].as_py()
    assert kinds(path(content, fixes=True)) == ["earth"]


@each_path()
def test_an_end_of_track_needs_no_measurement_of_any_kind(path):
    content = fixes(lat=[54, None], lon=[8, None], end_of_track=[False, True])
    reading = path(content)
    assert kinds(reading) == ["earth"] * 2
    assert marked(reading.detections, Mark.NO_DETECTION).tolist() == [False, True]


@each_path()
@pytest.mark.parametrize(
    ("header", "scale"),
    [
        ("range_rate_mps", 1),
        ("Radial Velocity (m/s)", 1),
        ("rangeRate [m s-1]", 1),
        ("doppler_kt", 0.514444),
        ("Doppler speed (km/h)", 1 / 3.6),
    ],
)
def test_a_range_rate_is_read_in_its_unit(path, header, scale):
    reading = path(table(**{header: [-10, None]}, range_rate_sigma_kt=[2, 2]))
    assert column(reading, "range_rate_mps") == [pytest.approx(-10 * scale, rel=1e-5), None]
    assert column(reading, "range_rate_sigma_mps") == pytest.approx([1.02889] * 2, rel=1e-5)


@each_path()
@pytest.mark.parametrize("header", ["doppler", "Doppler (Hz)", "doppler_bin", "range_rate"])
def test_a_radars_table_means_what_it_meant_where_a_unit_is_in_doubt(path, header):
    reading = path(table(**{header: [12]}, accuracy=["high"]), keep=[header, "accuracy"])
    plain = path(table()).detections
    assert reading.detections.drop_columns([f"kept:{header}", "kept:accuracy"]).equals(plain)
    assert f"{header!r} looks like a range rate but is not used" in said(reading)


def test_a_range_rates_unit_may_come_from_the_flag_but_is_never_a_frequency():
    assert column(read(stored(table(doppler=[36])), range_rate_unit="kmh"), "range_rate_mps") == [
        10
    ]
    content = stored(table(doppler_hz=[36], v=[1]))
    assert "range_rate_mps" not in read(content, range_rate_unit="mps").detections.column_names
    with pytest.raises(TrackbeamError, match="half the wavelength"):
        read(content, columns={"range_rate": "doppler_hz"}, range_rate_unit="mps")
    with pytest.raises(TrackbeamError, match="add --range-rate-unit"):
        read(content, columns={"range_rate": "v"})


def test_a_bad_range_rate_costs_no_plot_unless_its_column_is_named():
    text = "track_id;time;range_m;azimuth_deg;doppler_mps\na;0;5;6;1,234\na;1;5;6;12 kt\n"
    assert column(read(text), "range_rate_mps")[1:] == [None]
    assert len(read(text, columns={"range_rate": "doppler_mps"}, decimal=",").rejected) == 1


@pytest.mark.parametrize("encode", [json_messages, arrow_messages])
@pytest.mark.parametrize("site", [None, SITE])
def test_a_replay_is_read_as_its_recording_was(encode, site):
    settings = {"fixes": True, "bearings": True, "site": site}
    recorded = read(stored(MIXED), keep=["x_m", "lat"], **settings).detections
    sent = _as_input(recorded)
    for name in ("sensor_x_m", "sensor_y_m"):
        sent = sent.set_column(sent.column_names.index(name), name, sent[name].fill_null(0))
    messages, config = list(encode(sent)), Config(**settings)
    found = decode_messages(messages, range(len(messages)), "queue", config, DayClock(None))
    for name in set(recorded.column_names) - {"source", "place", "kept:x_m", "kept:lat"}:
        assert str(column(found, name)) == str(recorded[name].to_pylist()), name


@each_path()
def test_plots_need_no_track_id_where_tracks_are_formed(path):
    assert column(path(table(track_id=None), form_tracks=True), "track_id") == [""]
    assert column(path(table(track_id=["a", None]), form_tracks=True), "track_id") == ["a", ""]


def test_the_refusal_of_a_table_with_no_ids_names_the_flag():
    with pytest.raises(TrackbeamError, match="add --form-tracks"):
        read(stored(table(track_id=None)))


def test_a_radars_dense_plots_with_no_ids_are_no_spreadsheet_days():
    content = table(track_id=None, time=[30_000 + 1e-4 * n for n in range(9)])
    assert len(read(stored(content), form_tracks=True).detections) == 9


def test_a_fix_far_down_a_radars_file_needs_the_flag():
    plots = '{"track_id":1,"time":0,"range_m":5,"azimuth_deg":5}\n' * 50_001
    text = plots + '{"track_id":2,"time":0,"lat":54,"lon":8}\n'
    assert "add --fixes" in read(text).rejected["message"][0].as_py()
    assert kinds(read(text, fixes=True))[-1] == "earth"
