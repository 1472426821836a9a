"""The default filter's accuracy, with the radar's sigmas given, wrong, and left out."""

import dataclasses

import numpy as np
import pyarrow.parquet as pq
import pytest

from benchmarks.rough_radars import RADARS, seen_by, simulate_rough
from tests.plots import untold
from trackbeam import Config, filter_table
from trackbeam.evaluation.metrics import errors, score, unfiltered
from trackbeam.evaluation.scenarios import SCENARIOS, TRUE_POSITION, TRUE_VELOCITY, true_levels
from trackbeam.filters import RADAR_MODEL

pytestmark = pytest.mark.filterwarnings("ignore:The .* sigma looks")


def scored(table, config, **changes):
    return score(filter_table(table, dataclasses.replace(config, **changes))[0])


def assert_needs_no_sigmas(table, config):
    told = scored(table, config).position_rmse_m
    learnt = scored(table, config, range_sigma=None, azimuth_sigma=None)
    assert learnt.position_rmse_m <= 1.02 * told
    assert 1.4 < learnt.nees < 3
    for factor in (1 / 3, 3):
        wrong = {name: getattr(config, name) * factor for name in ("range_sigma", "azimuth_sigma")}
        assert scored(table, config, **wrong).position_rmse_m <= 1.15 * told


def told_of(name, **settings):
    range_sigma, azimuth_sigma, _ = SCENARIOS[name].radar
    return Config(range_sigma=range_sigma, azimuth_sigma=np.degrees(azimuth_sigma), **settings)


@pytest.mark.parametrize("name", SCENARIOS)
def test_it_matches_an_imm_that_is_told_the_papers_noise_levels(name):
    table, config = untold(name, runs=100), told_of(name, keep=TRUE_POSITION)
    imm = scored(table, config, filter="imm", noise_level=SCENARIOS[name].noise_level)
    for turns in (False, True):
        found = scored(table, config, turns=turns)
        assert found.position_rmse_m <= 1.02 * imm.position_rmse_m
        assert 1.4 < found.nees < 3
    assert_needs_no_sigmas(table, config)


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_learnt_q_follows_the_true_one_through_its_step(name):
    estimates = filter_table(untold(name, runs=100), told_of(name, posterior=True)).estimates
    unit = RADAR_MODEL.unit_noise(SCENARIOS[name].radar.period_s)
    for column, entry in (("q_x_x", unit[0, 0]), ("q_y_vy", unit[1, 3]), ("q_vx_vx", unit[2, 2])):
        ratios = (
            np.median(estimates[column].to_numpy().reshape(100, -1), 0) / entry / true_levels(name)
        )
        settled = ratios.reshape(3, 100)[:, 30:99]  # Each third ends on the step of the change.
        assert 0.7 < settled.min() < settled.max() < 4


@pytest.mark.parametrize(
    ("name", "sigmas", "imm_level", "filtered", "smoothed"),
    [
        ("aircraft_turning", (100, 0.2), 10, 0.99, 0.72),
        ("airliners", (100, 0.2), 10, 0.95, 0.54),
        ("ships", (5, 0.06), 1, 0.91, 0.66),
        ("drone", (10, 0.15), 2.5, 1.00, 0.61),
    ],
)
def test_it_beats_the_imm_on_real_trajectories(data, name, sigmas, imm_level, filtered, smoothed):
    table = pq.read_table(data / "truth" / f"{name}.parquet")
    config = Config(range_sigma=sigmas[0], azimuth_sigma=sigmas[1], keep=TRUE_POSITION)
    imm = scored(table, config, filter="imm", noise_level=imm_level)
    for changes, ratio in (
        ({}, filtered),
        ({"turns": True}, filtered),
        ({"smooth": True}, smoothed),
    ):
        found = scored(table, config, **changes)
        assert found.position_rmse_m <= ratio * imm.position_rmse_m, changes
        assert 1.4 < found.nees < 3, changes
    assert_needs_no_sigmas(table, config)


@pytest.mark.parametrize("sigmas", [(30, 0.06), (10, 0.02)])
def test_a_fine_radar_does_not_take_real_manoeuvres_for_noise(data, sigmas):
    table = seen_by(pq.read_table(data / "truth/aircraft_turning.parquet"), *sigmas)
    config = Config(range_sigma=sigmas[0], azimuth_sigma=sigmas[1], keep=TRUE_POSITION)
    imm = scored(table, config, filter="imm", noise_level=10)
    assert scored(table, config).position_rmse_m <= imm.position_rmse_m


@pytest.mark.parametrize("name", RADARS)
def test_on_rough_radars_it_beats_an_imm_that_is_calibrated_too(name):
    table, config = simulate_rough(name, 40, seed=1), Config(keep=TRUE_POSITION + TRUE_VELOCITY)
    imms = [scored(table, config, filter="imm", noise_level=level) for level in (0.1, 10)]
    assert scored(table, config).position_rmse_m < min(each.position_rmse_m for each in imms)


@pytest.mark.parametrize(
    ("name", "rmse", "mean"), [("bcn_velocity", 3.9, 2.1), ("solent_marine", 2.25, 1.6)]
)
def test_velocity_on_real_radars_with_no_settings(data, name, rmse, mean):
    table = pq.read_table(data / "truth" / f"{name}.parquet")
    found = errors(filter_table(table, Config(keep=TRUE_VELOCITY)).estimates)
    squares = found.velocity_squared[found.step >= 2]
    assert np.sqrt(np.nanmean(squares)) <= rmse
    assert np.nanmean(np.sqrt(squares)) <= mean


@pytest.mark.parametrize("name", ["ferry_radar", "airport_radar"])
def test_position_on_real_radars_is_no_worse_than_the_plots(data, name):
    table = pq.read_table(data / "truth" / f"{name}.parquet")
    assert (
        scored(table, Config(keep=TRUE_POSITION)).position_rmse_m
        <= score(unfiltered(table)).position_rmse_m
    )
