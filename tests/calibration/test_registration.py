"""Registration of simulated networks, whose true offsets are known."""

import dataclasses
import functools

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pyproj
import pytest

from tests.fusion.radars import REGISTERED, line, seen
from tests.plots import replaced, shuffled
from trackbeam import Radar, TrackbeamError, load_config
from trackbeam.calibration.findings import (
    registration_notices,
    registration_warnings,
    split_findings,
)
from trackbeam.calibration.overlaps import PERFECT
from trackbeam.calibration.registration import NetworkCalibrator
from trackbeam.config import with_radars
from trackbeam.evaluation.network import RADARS, NetworkRadar, simulate_network, sites_config
from trackbeam.formats.frames import check_table
from trackbeam.fusion.sightings import OFFSET_NAMES

SETTINGS = {"fuse_by": "squawk", "range_sigma": 40, "azimuth_sigma": 0.08}
CONFIG = dataclasses.replace(sites_config(), **SETTINGS)


@functools.cache
def plots():
    return simulate_network(30)


def calibration_of(table, config=CONFIG):
    return NetworkCalibrator(config).add(check_table(table, config).detections).fit()


def registered(table, config=CONFIG):
    return split_findings(calibration_of(table, config))[1]


def assert_finds_the_offsets(registration, radars=RADARS):
    for name, radar in radars.items():
        for offset, perfect in zip(OFFSET_NAMES, PERFECT, strict=False):
            found, true = registration[name]["offsets"][offset], getattr(radar, offset)
            assert abs(found["value"] - true) <= 4 * found["standard_error"], (name, offset)
            assert found["is_kept"] == (true != perfect), (name, offset)


def test_it_finds_each_offset_and_keeps_only_those_that_there_are():
    registration = registered(plots())
    assert_finds_the_offsets(registration)
    assert registration_notices(registration) == []
    for name, found in registration.items():
        assert found["overlaps"] == sorted(set(RADARS) - {name})
        assert found["offsets"]["range_offset"]["standard_error"] < 10
        assert found["disagreement_after_m"] < found["disagreement_before_m"] / 8


def test_aircraft_that_all_have_one_squawk_are_told_apart():
    assert_finds_the_offsets(registered(replaced(plots(), "squawk", ["7000"] * len(plots()))))


def test_it_does_not_depend_on_the_order_or_the_grouping_of_the_plots():
    detections = check_table(shuffled(plots()), CONFIG).detections
    whole = NetworkCalibrator(CONFIG)
    for start in range(0, len(detections), 7000):
        whole.add_sample(NetworkCalibrator(CONFIG).add(detections.slice(start, 7000)).sample())
    assert whole.fit() == calibration_of(plots())


@pytest.mark.parametrize("name", RADARS)
def test_a_wrong_site_is_corrected(name):
    latitude, longitude, height = RADARS[name].site
    wrong = Radar(site=(latitude + 0.006, longitude - 0.008, height))
    config = dataclasses.replace(CONFIG, radars={**CONFIG.radars, name: wrong})
    calibration = calibration_of(plots(), config)
    for other, radar in with_radars(config, calibration).radars.items():
        (a, b, _), (c, d, _) = radar.site, RADARS[other].site
        assert pyproj.Geod(ellps="WGS84").inv(b, a, d, c)[2] <= 20 * (other == name)
    (notice,) = registration_notices(split_findings(calibration)[1])
    assert f"The site of radar {name!r} is 9" in notice


def test_of_two_radars_neither_is_blamed_for_a_wrong_site():
    config = dataclasses.replace(
        CONFIG, radars={**CONFIG.radars, "ibiza": Radar(site=(38.93, 1.28, 470))}
    )
    registration = registered(plots().filter(pc.field("sensor_id") != "valencia"), config)
    assert [found["site_shift"] for found in registration.values()] == [None, None]
    (warning,) = registration_warnings(registration, config)
    assert "sites of radars 'ibiza', 'mallorca' disagree by about 2," in warning


def test_large_offsets_are_found_across_the_antimeridian():
    radars = {
        "east": NetworkRadar((-17, -179.3, 0), 4, 250e3, 40, 0.08, 1500, 1, -5.0, 0),
        "north": NetworkRadar((-15.8, 179.9, 0), 5, 250e3, 40, 0.08, 0, 1, 0, 18.0),
        "west": NetworkRadar((-17, 179.2, 900), 6, 250e3, 40, 0.08, 0, 0.995, 2.0, -1.0),
    }
    config = dataclasses.replace(sites_config(radars), **SETTINGS)
    registration = registered(simulate_network(20, radars=radars), config)
    for name, radar in radars.items():
        found = [registration[name]["offsets"][offset]["value"] for offset in OFFSET_NAMES]
        assert (np.abs(np.subtract(found, radar[5:])) < [30, 3e-4, 0.01, 0.1]).all(), (name, found)


def test_what_disagreement_remains_becomes_the_slow_error():
    """One radar's azimuth is out by an amount that no offset removes, with an RMS of 0.14°."""
    azimuths, is_bent = plots()["azimuth_deg"].to_numpy(), np.equal(plots()["sensor_id"], "ibiza")
    bent = azimuths + is_bent * 0.2 * np.sin(np.radians(9 * azimuths))
    slow = {
        name: np.hypot(np.radians(sigmas["slow_azimuth_sigma"]) * 1e5, sigmas["slow_cross_sigma"])
        for name, found in registered(replaced(plots(), "azimuth_deg", bent)).items()
        for sigmas in [found["slow_sigmas"]]
    }
    assert slow.pop("ibiza") == pytest.approx(np.radians(0.14) * 1e5, rel=0.25)
    assert max(slow.values()) < 60


def test_a_radar_that_overlaps_with_none_is_named_and_left_alone():
    config = dataclasses.replace(CONFIG, radars={**CONFIG.radars, "far": Radar(site=(60, 9, 0))})
    copied = plots().filter(pc.field("sensor_id") == "ibiza")
    table = pa.concat_tables([plots(), replaced(copied, "sensor_id", ["far"] * len(copied))])
    calibration = calibration_of(table, config)
    assert list(calibration["far"]) == ["registration"]
    (notice,) = registration_notices(split_findings(calibration)[1])
    assert "radar 'far' are seen by another" in notice


@pytest.mark.parametrize(("targets", "seconds"), [(1, 20), (2, 300), (5, 40)])
def test_too_little_in_common_registers_nothing(targets, seconds):
    """One shared reading; two long tracks; and five tracks of under five minutes in all."""
    paths = [line(start=20e3 + 9e3j * (n + 1)) for n in range(8)]
    tracks = [seen("a", str(n), path, squawk=str(n)) for n, path in enumerate(paths)]
    for n in range(targets):
        track = seen("b", str(n), paths[n], stop=seconds, squawk=str(n))
        tracks.append(replaced(track, "azimuth_deg", track["azimuth_deg"].to_numpy() + 1))
    calibration = calibration_of(
        pa.concat_tables(tracks), dataclasses.replace(REGISTERED, radars={})
    )
    assert [list(found) for found in calibration.values()] == [["registration"]] * 2
    (notice,) = registration_notices(split_findings(calibration)[1])
    assert "Too few targets of radars 'a', 'b'" in notice


def test_radars_in_a_shared_frame_are_registered():
    random = np.random.default_rng(0)
    paths = [line(*random.uniform(-1, 1, (2, 2)) @ [1, 1j] * [90e3, 150]) for _ in range(14)]
    table = pa.concat_tables(
        seen(name, str(n), path, squawk=str(n)) for name in "abc" for n, path in enumerate(paths)
    )
    turned = table["azimuth_deg"].to_numpy() + 0.4 * np.equal(table["sensor_id"], "b")
    config = dataclasses.replace(REGISTERED, radars={})
    calibration = calibration_of(replaced(table, "azimuth_deg", turned), config)
    assert calibration["b"]["azimuth_offset"] == pytest.approx(0.4, abs=0.005)


def test_radars_that_are_not_placed_are_refused():
    with pytest.raises(TrackbeamError, match="where radars 'ibiza', 'mallorca', 'valencia' stand"):
        registered(plots(), dataclasses.replace(CONFIG, radars={}))


def test_offsets_that_are_given_stand():
    given = dataclasses.replace(CONFIG.radars["ibiza"], range_offset=5)
    assert not registered(plots(), dataclasses.replace(CONFIG, radars={"ibiza": given}))


def test_the_real_network(data):
    config = load_config(data / "network/argentina.toml", {"fuse_by": "squawk"})
    registration = registered(pq.read_table(data / "network/argentina.parquet"), config)
    assert [name for name, found in registration.items() if found["site_shift"]] == ["153/6"]
    assert np.median([found["disagreement_after_m"] for found in registration.values()]) < 160
