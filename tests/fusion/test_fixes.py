"""Receivers of fixes, fused with each other and with a radar. Distances are PROJ's."""

import dataclasses

import numpy as np
import pyarrow as pa
import pyproj
import pytest

from tests.plots import START
from trackbeam import Config, Radar, filter_table

GEOD = pyproj.Geod(ellps="WGS84")
SITE = (-17.0, 179.9, 0.0)  # The traffic crosses the antimeridian.
CONFIG = Config(radars={"radar": Radar(site=SITE)}, fixes=True, fuse=True, keep=("object",))


def path(number, seconds):
    """Metres east + i north of the site."""
    start = (12e3 + 1.5e3 * number) * np.exp(2.4j * number)
    return start + (20 + 2 * number) * np.exp(1.1j * number) * seconds


def degrees(place):
    site = np.full(len(place), SITE[1]), np.full(len(place), SITE[0])
    return GEOD.fwd(*site, 90 - np.angle(place, deg=True), np.abs(place))[:2]


def reports(sensor, number, azimuth_offset=0.0, shift=0j, track=None):
    random = np.random.default_rng([number, *f"{sensor}{track}".encode()])
    seconds = np.arange(random.uniform(0, 3), 300, 3.0).round(2)
    place = path(number, seconds) + shift + 4 * random.normal(size=(len(seconds), 2)) @ [1, 1j]
    same = {"sensor_id": sensor, "track_id": track or f"{sensor}{number}", "object": number}
    if sensor == "radar":
        azimuth = (90 - np.angle(place, deg=True) + azimuth_offset) % 360
        columns = {"range_m": np.abs(place), "azimuth_deg": azimuth}
    else:
        columns = dict(zip(("longitude_deg", "latitude_deg"), degrees(place), strict=True))
        same |= {"callsign": f"SHIP{number}"} if sensor == "named" else {}
    columns |= {name: pa.repeat(value, len(seconds)) for name, value in same.items()}
    return pa.table({"time": START + seconds, **columns})


def fused(tracks, config=CONFIG):
    rows = filter_table(pa.concat_tables(tracks, promote_options="default"), config).fused
    rows = rows.to_pandas()
    rows["seconds"] = rows.time.map(lambda time: time.timestamp()) - START
    rows = rows[rows.seconds > 40].copy()
    truth = degrees(path(rows.object.to_numpy(), rows.seconds.to_numpy()))
    rows["miss_m"] = GEOD.inv(*truth, rows.longitude_deg, rows.latitude_deg)[2]
    return rows


@pytest.mark.parametrize("settings", [{"fuse": True}, {"fuse_by": "object"}])
def test_two_receivers_need_no_site(settings):
    tracks = [reports(sensor, number) for sensor in ("named", "other") for number in range(8)]
    rows = fused(tracks, Config(fixes=True, keep=("object",), **settings))
    assert rows.groupby("target_id").object.nunique().tolist() == [1] * 8
    assert (rows.callsign == "SHIP" + rows.object.astype(str)).all()
    assert rows.x_m.isna().all()
    assert rows.miss_m.mean() < 5


def test_fixes_register_a_radar_that_is_too_far_out_to_join_them():
    tracks = [reports(sensor, number, 3.0) for sensor in ("named", "radar") for number in range(8)]
    assert fused(tracks, dataclasses.replace(CONFIG, register=False)).target_id.nunique() == 16
    rows = fused(tracks)
    assert rows.groupby("target_id").object.nunique().tolist() == [1] * 8
    assert (rows.callsign == "SHIP" + rows.object.astype(str)).all()
    assert rows.miss_m.mean() < 6


def test_of_a_radars_two_tracks_on_one_long_object_one_takes_its_name():
    ends = [reports("radar", 0, shift=shift, track=str(shift)) for shift in (-15, 15)]
    rows = fused([reports("named", 0), *ends])
    named = rows[rows.sensor_id == "radar"].groupby("track_id").callsign.count()
    assert named.min() == 0
    assert named.max() > 70
