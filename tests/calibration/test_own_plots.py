import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.rough_radars import simulate_rough
from tests.filters.comparison.tracks import misses, plots_of
from tests.filters.default.running import FILTER, turning
from tests.plots import assert_same_estimates, replaced, shuffled, straight, untold
from trackbeam import Config, Radar, filter_table
from trackbeam.calibration.own_plots import calibrate, calibration_sample
from trackbeam.calibration.sample import merged, sample_of
from trackbeam.formats.frames import check_table
from trackbeam.schema.detections import MARKS, Mark
from trackbeam.schema.sigmas import WIDE_SIGMAS

S2 = untold("S2", runs=12)
SIGMAS = 10.0, np.degrees(5e-6**0.5)


def learnt(table, config=Config(), sensor_id=""):  # noqa: B008
    detections = check_table(table, config).detections
    return calibrate(calibration_sample(detections, config), config)[sensor_id]


def changed(table, name, change):
    return replaced(table, name, change(table[name].to_numpy()))


def assert_sigmas(found, expected=SIGMAS, rel=0.08):
    assert (found["range_sigma"], found["azimuth_sigma"]) == pytest.approx(expected, rel=rel)


@pytest.mark.parametrize(("name", "sigmas"), [("S1", (100, 0.405)), ("S3", (5, 0.0573))])
def test_it_finds_the_sigmas_and_no_error_that_is_not_there(name, sigmas):
    found = learnt(untold(name, runs=12))
    assert_sigmas(found, sigmas)
    assert found["time_sigma"] == 0
    assert found["tail_share"] * (found["tail_scale"] ** 2 - 1) < 0.1


def test_it_finds_how_heavy_the_tails_are():
    random = np.random.default_rng(0)
    more = random.normal(0, SIGMAS[1] * 24**0.5, len(S2)) * (random.random(len(S2)) < 0.1)
    found = learnt(changed(S2, "azimuth_deg", lambda values: values + more))
    assert_sigmas(found, rel=0.12)
    assert 0.04 < found["tail_share"] < 0.16
    assert 3 < found["tail_scale"] < 7


def test_wild_plots_do_not_widen_the_sigmas():
    random = np.random.default_rng(0)
    wild = random.uniform(2e3, 2e4, len(S2)) * (random.random(len(S2)) < 0.02)
    assert_sigmas(learnt(changed(S2, "range_m", lambda values: values + wild)))


def test_rounded_time_stamps_are_not_taken_for_errors_of_range():
    random, tracks = np.random.default_rng(0), []
    for track in range(30):
        times = 4.37 * np.arange(100) + random.uniform(0, 1, 100)
        table = straight(str(track), times, random.normal(0, 3e4, 2), random.normal(0, 150, 2))
        table = changed(table, "range_m", lambda values: random.normal(values, 10))
        table = changed(table, "azimuth_deg", lambda values: random.normal(values, 0.02))
        tracks.append(changed(table, "time", np.rint))
    found = learnt(pa.concat_tables(tracks))
    assert_sigmas(found, (10, 0.02), rel=0.12)
    assert found["time_sigma"] == pytest.approx(12**-0.5, rel=0.12)


def test_no_sigma_is_finer_than_the_rounding_of_its_values():
    tracks = [straight(str(n), range(200), (3e3 + 70 * n, 0), (2, 0.3 * n + 8)) for n in range(9)]
    table = changed(pa.concat_tables(tracks), "range_m", lambda values: 30 * np.rint(values / 30))
    assert learnt(table)["range_sigma"] == pytest.approx(30 / 12**0.5, rel=0.2)


def test_parked_targets_and_monitors_are_left_out():
    moving = S2.select(["track_id", "time", "range_m", "azimuth_deg"])
    moving = changed(moving, "time", lambda times: times.astype(float) / 1e6)
    parked = [straight(f"p{n}", range(400), (900.0 * n, 500), (0, 0)) for n in range(20)]
    assert learnt(pa.concat_tables([moving, *parked])) == pytest.approx(learnt(moving), rel=0.1)

    detections = check_table(
        pa.concat_tables([moving, straight(times=range(999))]), Config()
    ).detections
    marks = np.where(np.arange(len(detections)) < len(moving), 0, Mark.NOT_A_TARGET)
    detections = detections.append_column(MARKS, pa.array(marks, pa.uint8()))
    assert calibrate(sample_of(detections), Config())[""] == learnt(moving)


def test_the_surface_radars_moving_targets_set_its_sigmas(data):
    from trackbeam.runners.local.calibration import calibrate_files

    path = str(data / "recordings/lebl2016_smr.ast")
    (found,) = calibrate_files([path], Config(), None, lambda *_: None).calibration.values()
    assert 0.5 < found["range_sigma"] < 2.5


def test_calm_traffic_gets_a_ceiling_that_a_sudden_manoeuvre_can_still_pass():
    ships = simulate_rough("marine", 30)
    ceiling = learnt(ships)["noise_ceiling"]
    assert ceiling <= 10 < learnt(simulate_rough("primary", 30)).get("noise_ceiling", np.inf)
    plots = plots_of(*(path := turning([0] * 40 + [3] * 30)), (20, 5e-4))
    assert misses(FILTER(plots, noise_ceiling=ceiling), path[1])[46:].max() < 150


def test_a_sigma_that_is_given_stays():
    found = learnt(S2, Config(range_sigma=12.3456))
    assert found["range_sigma"] == 12.3456
    assert found["azimuth_sigma"] == pytest.approx(SIGMAS[1], rel=0.08)


def test_the_rest_is_fitted_around_an_azimuth_sigma_given_in_degrees():
    # Taken as radians, it would be 57 times too wide, and the fit would find no tails.
    random = np.random.default_rng(0)
    more = random.normal(0, SIGMAS[1] * 24**0.5, len(S2)) * (random.random(len(S2)) < 0.1)
    tailed = changed(S2, "azimuth_deg", lambda values: values + more)
    found = learnt(tailed, Config(azimuth_sigma=SIGMAS[1]))
    assert_sigmas(found, rel=0.12)
    assert 0.04 < found["tail_share"] < 0.16
    assert 3 < found["tail_scale"] < 7


def test_each_radar_is_learnt_apart_and_its_settings_give_the_same_bits():
    tables = {"a": S2, "b": untold("S3", runs=5), "told": S2[:300], "few": S2[:20]}
    table = pa.concat_tables(
        each.append_column("sensor_id", pa.repeat(name, len(each))) for name, each in tables.items()
    )
    config = Config(radars={"told": Radar(range_sigma=9, azimuth_sigma=0.1)})
    with pytest.warns(UserWarning, match="Radar 'few' has too few plots"):
        first = filter_table(table, config).estimates
    settings = json.loads(first.schema.metadata[b"trackbeam.settings"])
    assert_sigmas(settings["radars"]["a"])
    assert_sigmas(settings["radars"]["b"], (5, 0.0573), rel=0.12)
    assert_sigmas(settings["radars"]["few"], WIDE_SIGMAS, rel=0)
    assert settings["radars"]["told"] == {"range_sigma": 9, "azimuth_sigma": 0.1, "site": None}
    assert_same_estimates(filter_table(shuffled(table), Config(**settings)).estimates, first)


@given(cuts=st.lists(st.integers(0, 3600), max_size=5), seed=st.integers(0, 99))
def test_the_sample_of_samples_is_the_sample_of_all(cuts, seed):
    table = S2.append_column("sensor_id", pa.array(np.arange(len(S2)) % 3 == 0).cast(pa.string()))
    whole = check_table(pa.concat_tables([table, table[::7]]), Config()).detections
    mixed, edges = shuffled(whole, seed), [0, *sorted(cuts), len(whole)]
    parts = [sample_of(mixed[a:b], 500) for a, b in zip(edges, edges[1:], strict=False)]  # noqa: RUF007
    expected = sample_of(whole, 500).sort_by("place")
    assert 1000 <= len(expected) < 1003
    assert merged(parts, 500).sort_by("place").equals(expected)


def test_the_date_given_to_times_of_day_changes_nothing(data):
    table = pq.read_table(data / "truth/solent_marine.parquet")
    assert learnt(changed(table, "time", lambda times: times + 86_400 * 19_000)) == learnt(table)
