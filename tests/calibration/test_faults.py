"""Networks with a fault: no right sensor may suffer, and the covariances must admit the doubt."""

import dataclasses
import functools
import json
import warnings

import numpy as np
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from tests.calibration.networks import FAULTS, outcome, random_network
from tests.plots import replaced
from tests.support import trackbeam
from trackbeam import Config, Radar, filter_table, load_config
from trackbeam.calibration.explanations import KIND_OF, Explainer
from trackbeam.calibration.findings import registration_warnings, split_findings
from trackbeam.calibration.registration import NetworkCalibrator
from trackbeam.config import with_radars
from trackbeam.config_file import config_text
from trackbeam.evaluation.network import RADARS, NetworkRadar, simulate_network, sites_config
from trackbeam.formats.frames import check_table
from trackbeam.fusion.sightings import OFFSET_NAMES

PERFECT_RADARS = {name: NetworkRadar(*radar[:5]) for name, radar in RADARS.items()}
CONFIG = dataclasses.replace(sites_config(), fuse_by="squawk", range_sigma=40, azimuth_sigma=0.08)


@functools.cache
def plots(radars=3):
    table = simulate_network(12, radars=PERFECT_RADARS)
    return table.filter(pc.field("sensor_id").isin(list(RADARS)[:radars]))


def with_ibiza_changed(table, column, change):
    values = table[column].to_numpy()
    changed = np.where(np.equal(table["sensor_id"], "ibiza"), change(values), values)
    return replaced(table, column, changed)


def with_ibiza_moved(north_deg, east_deg):
    latitude, longitude, height = RADARS["ibiza"].site
    moved = Radar(site=(latitude + north_deg, longitude + east_deg, height))
    return dataclasses.replace(CONFIG, radars={**CONFIG.radars, "ibiza": moved})


def registered(table, config=CONFIG):
    """The radars' settings, the names of those that were corrected, and the warnings."""
    calibration = NetworkCalibrator(config).add(check_table(table, config).detections).fit()
    corrected = [
        name for name, own in calibration.items() if own.keys() & {*OFFSET_NAMES, "corrected_site"}
    ]
    said = registration_warnings(split_findings(calibration)[1], config)
    return with_radars(config, calibration).radars, corrected, " ".join(said)


def quiet_outcome(network):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", UserWarning)
        return outcome(network.plots), " ".join(str(each.message) for each in said)


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("seed", range(8))
def test_in_a_random_network_no_right_sensor_suffers_and_the_covariance_covers(seed, fault):
    network = random_network(seed, fault)
    found, said = quiet_outcome(network)
    assert max(ratio for name, ratio in found.ratios.items() if name != network.culprit) <= 1.1
    assert found.covered > 0.95
    assert 0.1 < found.nees < 6
    assert network.culprit or not said


def test_where_all_traffic_is_to_one_side_a_wrong_site_is_not_taken_for_the_others_range():
    found, _ = quiet_outcome(random_network(114, "site"))
    assert found.ratios == {"s0": 1, "s1": 1}
    assert found.covered > 0.95


def test_of_two_sensors_on_one_mast_neither_is_blamed_for_their_difference():
    found, said = quiet_outcome(random_network(1, "offsets", sensors=2, together=True, size=30))
    assert found.ratios == {"s0": 1, "s1": 1}
    assert found.covered > 0.95
    assert "of radars 's0', 's1' disagree" in said


def test_slow_errors_do_not_seem_to_show_an_offset_that_two_on_one_mast_share():
    """A shared range offset would draw the targets in, where errors of azimuth count for less."""
    table = random_network(0, sensors=2, together=True, targets=60).plots
    tracks = 2 * table["track_id"].to_numpy() + np.equal(table["sensor_id"], "s0")
    slow = np.random.default_rng(0).normal(0, 3, 120)[tracks]
    table = replaced(table, "azimuth_deg", (table["azimuth_deg"].to_numpy() + slow) % 360)
    config = Config(fuse_by="track_id")
    calibration = NetworkCalibrator(config).add(check_table(table, config).detections).fit()
    for name in "range_offset", "range_gain":
        found = [own["offsets"][name] for own in split_findings(calibration)[1].values()]
        shared = np.mean([each["value"] for each in found]) - (name == "range_gain")
        assert abs(shared) < 0.1 * found[0]["standard_error"]


def test_of_three_sensors_on_one_mast_the_odd_one_is_corrected():
    found, _ = quiet_outcome(random_network(1, "offsets", sensors=3, together=True, size=30))
    assert found.ratios.pop("s0") < 0.3
    assert found.ratios == {"s1": 1, "s2": 1}


def test_a_wrong_place_in_a_shared_frame_is_named_and_weighed_down():
    network = random_network(2, "site", sensors=4, together=False, size=1000, targets=15)
    radars, corrected, said = registered(network.plots, Config(fuse_by="track_id"))
    assert not corrected
    assert "The site of radar 's0' is" in said
    assert radars.pop("s0").slow_cross_sigma == pytest.approx(1000 / np.sqrt(2), rel=0.1)
    assert max(radar.slow_cross_sigma for radar in radars.values()) < 150


@pytest.mark.parametrize("degrees", [(0.002, -0.002), (0.003, 0.004), (0.027, 0), (0, 0.3)])
def test_with_two_radars_a_wrong_site_moves_neither(degrees):
    radars, corrected, said = registered(plots(2), with_ibiza_moved(*degrees))
    assert not corrected
    assert "The sites of radars 'ibiza', 'mallorca' disagree" in said
    metres = np.hypot(111e3 * degrees[0], 86.7e3 * degrees[1])
    for name in "ibiza", "mallorca":
        assert radars[name].slow_range_sigma > 0.6 * metres


@pytest.mark.parametrize("degrees", [(0, 0.3), (1, -1)])
def test_a_site_too_far_out_for_tracks_to_match_is_still_corrected(degrees):
    radars, corrected, _ = registered(plots(), with_ibiza_moved(*degrees))
    assert corrected == ["ibiza"]
    assert radars["ibiza"].site == pytest.approx(RADARS["ibiza"].site, abs=2e-4)


def test_a_radar_whose_targets_are_all_elsewhere_is_warned_of():
    _, corrected, said = registered(with_ibiza_changed(plots(), "range_m", lambda m: 1.852 * m))
    assert not corrected
    assert "Most targets of radar 'ibiza' have" in said


def with_clock_fast(seconds, radars=3):
    fast = np.timedelta64(seconds, "s")
    return with_ibiza_changed(plots(radars), "time", lambda times: times + fast)


@pytest.mark.parametrize("seconds", [3, -45])
def test_a_wrong_clock_is_corrected(seconds):
    radars, corrected, said = registered(with_clock_fast(seconds))
    assert corrected == ["ibiza"]
    assert radars["ibiza"].time_offset == pytest.approx(seconds, abs=0.1)
    assert ("'ibiza' is 45 s slow" in said) == (seconds == -45)


@pytest.mark.parametrize("seconds", [61, -600, 3600, -1024 * 7 * 86400])
def test_a_clock_past_the_limit_is_named_with_its_error(seconds):
    radars, corrected, said = registered(with_clock_fast(seconds))
    assert not corrected
    assert f"radar 'ibiza' is {abs(seconds):,} s {'fast' if seconds > 0 else 'slow'}" in said
    assert radars["ibiza"].slow_time_sigma == pytest.approx(min(abs(seconds), 1e5), rel=0.01)


@pytest.mark.parametrize("seconds", [2, -3600])
def test_of_two_clocks_neither_is_trusted(seconds):
    radars, corrected, said = registered(with_clock_fast(seconds, radars=2))
    assert not corrected
    assert "The clocks of radars 'ibiza', 'mallorca' disagree" in said
    for name in "ibiza", "mallorca":
        assert radars[name].slow_time_sigma == pytest.approx(abs(seconds), rel=0.05)


def test_estimates_that_are_carried_far_allow_for_the_turns_meanwhile():
    """The truth is at the stamps, and the plots are of 40 s earlier."""
    late = {"ibiza": PERFECT_RADARS["ibiza"]._replace(time_offset=40)}
    table, site = simulate_network(12, radars=late), late["ibiza"].site
    config = Config(radars={"ibiza": Radar(site=site, time_offset=40)}, keep=["true_latitude_deg"])
    rows = filter_table(table, config).estimates.to_pandas()
    rows = rows[(rows.time - rows.segment_start).dt.total_seconds() > 60]
    squares = (111e3 * (rows.latitude_deg - rows.true_latitude_deg)) ** 2 / rows.cov_y_y
    assert 0.2 < squares.mean() < 2


def test_an_explanations_probability_is_that_of_the_data_under_its_prior():
    from scipy.stats import multivariate_normal

    random = np.random.default_rng(0)
    slopes, data, usual = random.normal(size=(9, 12)), 5 * random.normal(size=9), np.ones((2, 6))
    explainer = Explainer(slopes.T @ slopes, slopes.T @ data, usual, np.ones((2, 5), bool))
    differences = []
    for rungs in [[1, 0, 0, 0, 0], [0, 0, 0, 0, 2]], [[0, 3, 0, 0, 0], [0, 0, 1, 0, 0]]:
        widths = 4.0 ** np.array(rungs)[:, KIND_OF].ravel()
        spread = np.eye(9) + (slopes * widths**2) @ slopes.T
        found = explainer.solved(np.array(rungs))
        differences.append(found.log_probability - multivariate_normal(cov=spread).logpdf(data))
        expected = widths**2 * (slopes.T @ np.linalg.solve(spread, data))
        assert found.values.ravel() == pytest.approx(expected)
    assert differences[0] == pytest.approx(differences[1])


def test_the_real_ferrys_radar_and_lidar_are_left_as_they_are(data):
    table = pq.read_table(data / "truth/ferry_sensors.parquet")
    found = outcome(table.filter(pc.field("sensor_id").isin(["radar", "lidar"])))
    assert found.ratios == {"lidar": 1, "radar": 1}
    assert found.covered > 0.9


def test_without_registration_nothing_is_measured_and_a_warning_says_so():
    config = dataclasses.replace(with_ibiza_moved(0.027, 0), register=False)
    with pytest.warns(UserWarning, match="With register=False, nothing checks the site"):
        estimates = filter_table(plots(), config).estimates
    unfused = filter_table(plots(), dataclasses.replace(config, fuse_by=None)).estimates
    assert estimates.equals(unfused)


def test_the_commands_warn_and_save_the_doubt(tmp_path):
    pq.write_table(plots(2), table := tmp_path / "plots.parquet")
    (sites := tmp_path / "sites.toml").write_text(config_text(with_ibiza_moved(0.027, 0), {}))

    def run(name, *flags):
        said = trackbeam("run", table, "-o", tmp_path / name, "--config", sites, *flags)
        return said, json.loads((tmp_path / name / "summary.json").read_text())

    said, _ = run("registered")
    assert "Warning: The sites of radars 'ibiza', 'mallorca' disagree" in said.stderr
    assert "Left radar mallorca as it is" in said.stdout
    said, summary = run("not", "--no-register")
    assert "Warning: With --no-register" in said.stderr
    assert "registration" not in summary

    said = trackbeam("calibrate", table, "-o", tmp_path / "found.toml", "--config", sites)
    assert "Warning: The sites of" in said.stderr
    assert load_config(tmp_path / "found.toml").radars["mallorca"].slow_range_sigma > 2000
    assert "--no-register" not in trackbeam("stream", "--help").stdout
