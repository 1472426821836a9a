import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from tests.plots import replaced, untold
from trackbeam import Config, TrackbeamError, filter_table
from trackbeam.calibration.regression import solve
from trackbeam.evaluation.metrics import score
from trackbeam.evaluation.scenarios import TRUE_POSITION
from trackbeam.runners.local.calibration import calibrate_files
from trackbeam.schema.geometry import on_earth

PLOTS = untold("S2", runs=16)
BIAS = {"range_offset": 40.0, "range_gain": 1.003, "azimuth_offset": -1.5, "time_offset": 0.7}


def biased(range_offset=0.0, range_gain=1.0, azimuth_offset=0.0, time_offset=0.0):
    """Plots, with the truth at their time stamps."""
    table = replaced(PLOTS, "range_m", PLOTS["range_m"].to_numpy() * range_gain + range_offset)
    table = replaced(table, "azimuth_deg", (table["azimuth_deg"].to_numpy() + azimuth_offset) % 360)
    for axis in "xy":
        moved = time_offset * table[f"true_v{axis}_mps"].to_numpy()
        table = replaced(table, f"true_{axis}_m", table[f"true_{axis}_m"].to_numpy() + moved)
    late = table["time"].to_numpy() + np.timedelta64(round(time_offset * 1e6), "us")
    return replaced(table, "time", late)


def log_of(table):
    return table.select(["track_id", "time", *TRUE_POSITION]).rename_columns(
        ["track_id", "time", "x_m", "y_m"]
    )


def calibrated(folder, plots, log, config=Config()):  # noqa: B008
    pq.write_table(plots, folder / "plots.parquet")
    pyarrow.csv.write_csv(log, folder / "log.csv")
    paths = [str(folder / "plots.parquet")], config, str(folder / "log.csv")
    return calibrate_files(*paths, lambda *_: None)


def scored(table, config):
    return score(filter_table(table, Config(radars=config.radars, keep=TRUE_POSITION)).estimates)


@pytest.mark.parametrize(
    "bias", [BIAS, {"azimuth_offset": 170.0}, {}], ids=["all", "turned", "none"]
)
def test_it_keeps_just_the_offsets_that_are_there_and_they_mend_the_tracks(tmp_path, bias):
    found = calibrated(tmp_path, biased(**bias), log_of(PLOTS))
    kept = {name: each for name, each in found.biases[""].offsets.items() if each.is_kept}
    assert set(kept) == set(bias)
    for name, (value, standard_error, _) in kept.items():
        assert (
            abs(value - bias[name])
            < 3.5 * standard_error
            < 0.2 * abs(bias[name] - (name == "range_gain"))
        )
    mended = scored(biased(**bias), found.config)
    assert mended.position_rmse_m < 1.15 * scored(PLOTS, Config()).position_rmse_m
    assert 1.6 < mended.nees < 2.4


def test_slow_error_goes_into_the_covariance_and_is_not_taken_for_an_offset(tmp_path):
    drift = np.repeat(np.random.default_rng(3).normal(0, 60, 16), 300)
    plots = replaced(PLOTS, "range_m", PLOTS["range_m"].to_numpy() + drift - drift.mean() + 10)
    found = calibrated(tmp_path, plots, log_of(PLOTS))
    assert not found.biases[""].offsets["range_offset"].is_kept
    assert found.config.radar("").slow_range_sigma == pytest.approx(drift.std(), rel=0.15)
    assert scored(plots, Config()).nees > 20
    assert 1.6 < scored(plots, found.config).nees < 2.4


def test_a_sparse_log_in_degrees_with_wild_fixes_and_no_heights(tmp_path):
    site, height = (41.3, 2.1, 30.0), np.full(len(PLOTS), 4000.0)
    slant = np.hypot(PLOTS["range_m"].to_numpy(), height - site[2]) + 40
    plots = replaced(PLOTS, "range_m", slant).append_column("height_m", pa.array(height))
    latitude, longitude, _ = on_earth(site, *(PLOTS[n].to_numpy() for n in TRUE_POSITION), height)
    latitude[::101] += 0.05
    ids = [name.lower() for name in PLOTS["track_id"].to_pylist()]
    log = pa.table(
        {"track_id": ids, "time": PLOTS["time"], "latitude": latitude, "longitude": longitude}
    )
    radar = calibrated(tmp_path, plots, log[::2], Config(site=site)).config.radar("")
    assert radar.range_offset == pytest.approx(40, abs=2)
    assert (radar.range_gain, radar.azimuth_offset, radar.time_offset) == (None,) * 3


@pytest.mark.parametrize(
    ("log", "cause"),
    [
        (log_of(biased(time_offset=86_400)), "plots span 2024-01-01.*reference 2024-01-02.*--date"),
        (log_of(PLOTS)[::50], "at most 60 s apart"),
        (PLOTS.drop_columns(TRUE_POSITION), "needs track_id, time, and x_m.*ranges and azimuths"),
        (
            log_of(PLOTS).rename_columns(["track_id", "time", "latitude", "longitude"]),
            "outside -90",
        ),
    ],
)
def test_a_reference_that_cannot_serve_is_explained(tmp_path, log, cause):
    with pytest.raises(TrackbeamError, match=cause):
        calibrated(tmp_path, PLOTS[:900], log)


def test_standard_errors_allow_for_errors_that_persist():
    random, groups = np.random.default_rng(0), np.repeat(np.arange(20), 50)
    slopes, fits = np.column_stack([np.ones(1000), random.normal(size=1000)]), []
    for _ in range(200):
        errors = random.normal(size=20)[groups] + random.normal(size=1000)
        fits.append(solve(slopes, errors, np.full(1000, 1.5), groups))
    values, claimed = np.moveaxis(fits, 1, 0)
    np.testing.assert_allclose(claimed.mean(axis=0), values.std(axis=0), rtol=0.25)


def test_a_real_ships_radar_against_ais(data, tmp_path):
    plots = pq.read_table(data / "truth/solent_marine.parquet")
    found = calibrated(tmp_path, plots, log_of(plots))
    assert found.config.radar("").azimuth_offset == pytest.approx(-2.5, abs=0.3)
    mended = scored(plots, found.config)
    assert mended.position_rmse_m <= 78
    assert 1 < mended.nees < 5
