"""`evaluate --reference`, on simulations whose answers are known."""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from typer.testing import CliRunner

from tests.references import (
    SITE_FLAG,
    START_S,
    command,
    evaluated,
    fixes,
    log,
    radar,
    traffic,
    with_column,
)
from trackbeam import Config, TrackbeamError, filter_table
from trackbeam.cli.app import build_app

WORLD = traffic()
LOG = log(WORLD, has_velocity=True)
TOLD = (*SITE_FLAG, "--range-sigma", 20, "--azimuth-sigma", 0.08)  # It saves the time of learning.


def only_sensor(folder, recording, reference=LOG, flags=TOLD):
    (sensor,) = evaluated(folder, recording, reference, *flags)["sensors"]
    return sensor


def assert_offsets(sensor, **expected):
    assert {name for name, each in sensor["offsets"].items() if each["is_kept"]} >= set(expected)
    for name, each in sensor["offsets"].items():
        true = expected.get(name, float(name == "range_gain"))
        assert abs(each["value"] - true) < 4 * each["standard_error"], name


def rms(errors):
    return np.sqrt(np.mean(np.abs(errors) ** 2))


def test_each_sensor_of_a_recording_gets_its_own_figures(tmp_path):
    offsets = {"range_offset": 150, "azimuth_offset": 40, "time_offset": 17}
    sensors = {
        "radar": radar(WORLD, detected=0.9, cover_m=35e3, **offsets),
        "fixes": fixes(WORLD, detected=0.7, shift=30 - 20j, late_s=-0.6),
        "other": radar(traffic(seed=9)),
    }
    tables = [with_column(table, "sensor_id", name) for name, table in sensors.items()]
    flags = [*SITE_FLAG, "--fixes"]
    found = evaluated(tmp_path, tables, LOG, *flags)
    of_fixes, of_radar, of_other = found["sensors"]

    assert (of_radar["kind"], of_fixes["kind"]) == ("radar", "fixes")
    assert_offsets(of_radar, **offsets)
    assert_offsets(of_fixes, east_offset=30, north_offset=-20, time_offset=-0.6)
    assert of_radar["scatter"] == pytest.approx({"range_m": 20, "azimuth_deg": 0.08}, rel=0.1)
    assert of_fixes["scatter"] == pytest.approx({"east_m": 10, "north_m": 10}, rel=0.1)
    assert of_radar["random_errors"]["range_sigma"] == pytest.approx(20, rel=0.15)
    assert of_fixes["random_errors"]["position_sigma"] == pytest.approx(10, rel=0.15)
    for sensor, period, detected in ((of_radar, 4, 0.9), (of_fixes, 2, 0.7)):
        assert sensor["update_period_s"] == pytest.approx(period, rel=1e-3)
        assert sensor["probability_of_detection"] == pytest.approx(detected, abs=0.015)
        assert sensor["unmatched_share"] == 0
    mended = of_fixes["offsets_removed"]
    assert mended["track_position_m"]["rmse"] < mended["plot_position_m"]["rmse"]
    assert mended["plot_position_m"]["rmse"] == pytest.approx(10 * 2**0.5, rel=0.05)
    assert list(of_other) == ["sensor_id", "cause"]
    assert found["warnings"] == [f"Sensor 'other': {of_other['cause']}"]


def test_errors_are_those_that_the_truth_gives_for_a_run(tmp_path):
    plots = radar(WORLD, azimuth_offset=0.1)
    config = Config(range_sigma=20, azimuth_sigma=0.08, keep=["target"])
    run = filter_table(plots, config).estimates
    target, seconds = run["target"].to_numpy(), run["time"].cast(pa.int64()).to_numpy() / 1e6
    position, velocity = WORLD.at(target, seconds - START_S)
    plot, track, speed = (
        run[x].to_numpy() + 1j * run[x.replace("x", "y")].to_numpy()
        for x in ("plot_x_m", "x_m", "vx_mps")
    )
    errors = {
        "plot_position_m": plot - position,
        "track_position_m": track - position,
        "plot_velocity_mps": np.diff(plot, prepend=0) / 4 - velocity,
        "track_velocity_mps": speed - velocity,
    }
    is_settled = target == np.roll(target, 2)
    for reference in (LOG, log(WORLD, 100, period_s=12, in_degrees=False)):
        found = only_sensor(tmp_path, plots, reference)["as_given"]
        for name, each in errors.items():
            sizes = np.abs(each[is_settled])
            expected = {
                "rmse": rms(sizes),
                "median": np.median(sizes),
                "p95": np.quantile(sizes, 0.95),
            }
            assert found[name] == pytest.approx(expected, rel=0.02), name


def test_fixes_on_the_earth_are_scored_in_metres_wherever_they_are(tmp_path):
    """Half of the targets are moved a third of the way round the globe."""

    def spread(table):
        is_far = table["target"].to_numpy() % 3 == 0
        return with_column(table, "longitude", table["longitude"].to_numpy() + 120 * is_far)

    reference = spread(log(WORLD, 100, has_velocity=True))
    far = only_sensor(tmp_path, spread(fixes(WORLD, shift=25j)), reference, ())
    near = only_sensor(tmp_path, fixes(WORLD, shift=25j), LOG, ())
    assert (far["matched_by_position"], near["matched_by_identity"]) == (0, 0)
    for sensor in (far, near):
        assert_offsets(sensor, north_offset=25)
        assert sensor["as_given"]["plot_position_m"]["rmse"] == pytest.approx(825**0.5, rel=0.02)
    for name in ("track_position_m", "track_velocity_mps", "plot_velocity_mps"):
        assert far["offsets_removed"][name] == pytest.approx(
            near["offsets_removed"][name], rel=0.02
        )


@pytest.mark.parametrize("detected", [1.0, 0.4])
def test_time_out_of_cover_or_switched_off_is_not_missed(tmp_path, detected):
    plots = radar(WORLD, detected=detected, cover_m=30e3)
    seconds, azimuth = plots["time"].to_numpy() - START_S, plots["azimuth_deg"].to_numpy()
    plots = plots.filter((np.abs(seconds - 300) > 50) & (seconds < 550) & (azimuth > 90))
    jitter = np.random.default_rng(0).normal(0, 0.1, len(plots))
    plots = with_column(plots, "time", plots["time"].to_numpy() + jitter)
    sensor = only_sensor(tmp_path, plots)
    assert sensor["update_period_s"] == pytest.approx(4, rel=0.01)
    assert sensor["probability_of_detection"] == pytest.approx(
        detected, abs=0.04 * (1.1 - detected)
    )


def test_a_target_that_is_never_detected_is_missed_but_not_above_the_cover(tmp_path):
    """It follows the same path as another, half a minute behind."""
    low = with_column(LOG, "height_m", 100.0)
    hidden = low.filter(pc.field("target") == 3)
    hidden = with_column(with_column(hidden, "track_id", 999), "time", pc.add(hidden["time"], 30))
    sensor = only_sensor(
        tmp_path, radar(WORLD), pa.concat_tables([low, hidden.select(low.column_names)])
    )
    assert sensor["targets_never_detected"] == 1
    assert sensor["probability_of_detection"] == pytest.approx(24 / 24.95, abs=0.002)
    high = with_column(hidden, "height_m", 3000.0).select(low.column_names)
    sensor = only_sensor(tmp_path, radar(WORLD), pa.concat_tables([low, high]))
    assert (sensor["targets_never_detected"], sensor["probability_of_detection"]) == (0, 1)


def test_a_sensor_with_no_steady_period_gets_no_probability(tmp_path):
    dense = fixes(WORLD, period_s=0.1, detected=0.02)
    sensor = only_sensor(tmp_path, dense, flags=())
    assert (sensor["update_period_s"], sensor["probability_of_detection"]) == (None, None)


def test_false_tracks_second_tracks_and_targets_that_the_reference_lacks_match_nothing(tmp_path):
    def renumbered(table, by):
        return with_column(table, "track_id", pc.add(table["track_id"], by))

    split = radar(WORLD, seed=5, range_offset=50).filter(pc.field("target") == 7)
    parts = [radar(WORLD), renumbered(radar(traffic(5, seed=4)), 100), renumbered(split, 200)]
    later = renumbered(radar(traffic(3, seed=6), time_offset=700), 300)  # The log has ended.
    sensor = only_sensor(tmp_path, [*parts, later], LOG.filter(pc.field("target") >= 4))
    assert (sensor["tracks"], sensor["targets"]) == (24 + 5 + 1, 20)
    assert sensor["unmatched_tracks"] in (4 + 5, 4 + 5 + 1)  # The two may take turns.
    assert sensor["matched_by_position"] == pytest.approx(20 * 150, abs=10)


def test_the_table_shows_the_figures_and_the_worst_target_first(tmp_path):
    plots = radar(WORLD)
    is_bad = plots["target"].to_numpy() == 11
    plots = with_column(plots, "range_m", plots["range_m"].to_numpy() + 900 * is_bad)
    reference = log(WORLD, 100)
    sensor = only_sensor(tmp_path, plots, reference)
    worst = sensor["worst_targets"][0]
    assert (worst["target"], worst["position_rmse_m"]) == ("111", pytest.approx(900, rel=0.02))
    text = command(tmp_path, "evaluate", plots, reference, *TOLD).stdout
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines()]
    assert ["probability of detection", f"100.0% of {sensor['updates_due']:,}"] in rows
    assert next(row for row in rows if row[:1] == ["sensor"] and "111" in row)[4] == str(
        worst["plots"]
    )
    assert "worked out from its positions" in text


def test_the_json_holds_all_that_version_1_did(tmp_path):
    def shape(value):
        if isinstance(value, list):
            return shape(value[0]) if value else set()
        items = value.items() if isinstance(value, dict) else ()
        return {(key, *rest) for key, each in items for rest in {()} | shape(each)}

    stored = json.loads(
        (Path(__file__).parents[1] / "fixtures/evaluate_reference_v1.json").read_text()
    )
    today = evaluated(tmp_path, radar(WORLD), LOG, *SITE_FLAG)
    assert today["format_version"] == stored["format_version"] == 1
    assert shape(stored) <= shape(today)


@pytest.mark.parametrize("flags", [["--truth", "a,b"], ["--filter", "ekf", "--filter", "imm"]])
def test_flags_that_compare_filters_are_refused(tmp_path, flags):
    with pytest.raises(TrackbeamError, match="one setting of the filter"):
        command(tmp_path, "evaluate", radar(WORLD), LOG, *flags)


def real(data, recording, site):
    files = data / "recordings" / recording, "--reference", data / "recordings/lebl2016_adsb.ast"
    words = ["evaluate", *map(str, files), "--site", site, "--json"]
    found = json.loads(CliRunner().invoke(build_app(), words, catch_exceptions=False).stdout)
    assert (found["warnings"], found["reference"]["left_out"]["poor"] > 2000) == ([], True)
    return found["sensors"][0]


def test_a_real_surface_radar_against_adsb(data):
    sensor = real(data, "lebl2016_smr.ast", "41.295618,2.095114,4")
    assert (sensor["matched_by_identity"], sensor["matched_by_position"] > 7000) == (0, True)
    assert sensor["offsets"]["azimuth_offset"]["value"] == pytest.approx(0.3, abs=0.1)
    assert sensor["offsets_removed"]["plot_position_m"]["median"] < 10


def test_real_multilateration_against_adsb(data):
    sensor = real(data, "lebl2016_mlat020.ast", "41.297063,2.078447,4")
    assert sensor["matched_by_position"] == 0
    velocities = sensor["as_given"]
    assert velocities["track_velocity_mps"]["rmse"] < 1.35 * velocities["own_velocity_mps"]["rmse"]
