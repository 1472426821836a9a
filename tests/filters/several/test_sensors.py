import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from pyproj import Geod

from benchmarks.bearings import ALL_FOUR, ferry_errors
from benchmarks.sensor_scenes import (
    errors_of,
    estimates_of,
    many,
    radar_and_camera,
    radars,
    rms,
    seen,
    wandering,
    with_truth,
)
from tests.plots import replaced
from trackbeam import Radar
from trackbeam.filters.several.record import MOST_SENSORS

AIR = {"range_sigma": 30, "azimuth_sigma": 0.06}


def settled(table, **settings):
    """The RMSE of position and of velocity, and the share of rows that are covered."""
    errors = errors_of(estimates_of(table, **settings))
    at = errors.age_s > 20
    return rms(errors.position[at]), rms(errors.velocity[at]), errors.is_inside[at].mean()


def test_a_drifting_camera_does_not_drown_a_radar_and_a_good_one_helps():
    poor, good = (many(radar_and_camera, 6, slow_deg=slow) for slow in (2.0, 0.0))
    alone = settled(poor.filter(pc.field("sensor_id") == "radar"))
    position, velocity, inside = settled(poor)  # Its bearings are 35 m out, and the radar's 5 m.
    assert position < 1.5 * alone[0]
    assert velocity < 1.5 * alone[1]
    assert inside > 0.95
    assert settled(good)[0] < 0.85 * alone[0]


def test_more_radars_do_better_even_past_the_limit():
    counts = 1, 2, MOST_SENSORS + 3
    scores = np.array([settled(many(radars, 6, count=count), **AIR) for count in counts])
    assert (scores[1:, 0] < 0.75 * scores[:-1, 0]).all()
    assert scores[:, 2].min() > 0.95


def test_an_offset_between_radars_is_neither_motion_nor_averaged_away():
    _, velocity, inside = settled(many(radars, 8, offset_deg=0.5), **AIR)  # That is 900 m.
    assert velocity < 2 * settled(many(radars, 8), **AIR)[1]
    assert inside > 0.9


def test_each_sensors_sigma_is_learnt_from_one_wrong_guess():
    random = np.random.default_rng(0)
    path = wandering(random, np.arange(900.0), 20e3j, 50, 0.01)
    truth = {"fine": 10, "coarse": 90}
    views = [seen(random, path, name, 0, 0.06, sigma) for name, sigma in truth.items()]
    late = estimates_of(pa.concat_tables(views), **AIR)[900:].to_pandas()
    assert dict(late.groupby("sensor_id").learnt_range_sigma_m.median()) == pytest.approx(
        truth, rel=0.25
    )


def test_a_sensors_offsets_and_slant_are_corrected():
    random, height = np.random.default_rng(0), 8000.0
    path = wandering(random, np.arange(200.0), 15e3j, 200, 0.1)
    views = [seen(random, path.at(np.s_[k::2]), "ab"[k], 2e4 * k, 0.06, 30) for k in range(2)]
    flat = pa.concat_tables(views)
    is_b = np.equal(flat["sensor_id"].to_pylist(), "b")
    raw = replaced(flat, "range_m", 1.01 * np.hypot(flat["range_m"], height) + 500 * is_b)
    raw = replaced(raw, "azimuth_deg", (flat["azimuth_deg"].to_numpy() + 2 * is_b) % 360)
    raw = raw.append_column("height_m", pa.array(np.full(len(raw), height)))
    known = {
        "a": Radar(range_gain=1.01),
        "b": Radar(range_gain=1.01, range_offset=500, azimuth_offset=2),
    }
    assert settled(raw, radars=known, **AIR)[0] < 1.3 * settled(flat, **AIR)[0]


def test_fixes_in_a_plane_join_a_radars_plots():
    random = np.random.default_rng(0)
    path = wandering(random, np.arange(300.0), 50e3j, 100, 1.0)
    plots = seen(random, path.at(np.s_[::4]), "radar", 0, 0.06, 30)
    x, y = path.place.real + random.normal(0, 5, 300), path.place.imag + random.normal(0, 5, 300)
    fixes = with_truth(path, "gps", x_m=x, y_m=y)
    both = pa.concat_tables([plots, fixes], promote_options="default")
    position, _, inside = settled(both, fixes=True)
    assert position < 6
    assert inside > 0.95
    rows = estimates_of(both, fixes=True).to_pandas()
    assert (rows.learnt_position_sigma_m.notna() == (rows.sensor_id == "gps")).all()


@pytest.mark.parametrize("smooth", [False, True])
def test_two_receivers_follow_an_aircraft_over_the_date_line(smooth):
    random, earth, seconds = np.random.default_rng(0), Geod(ellps="WGS84"), np.arange(600.0)
    same = np.ones(600)
    longitude, latitude, back = earth.fwd(179 * same, 70 * same, 80 * same, 250 * seconds)
    sigma = np.where(seconds % 2, 60.0, 10.0)
    miss = sigma * np.hypot(*random.normal(size=(2, 600)))
    seen_longitude, seen_latitude, _ = earth.fwd(
        longitude, latitude, random.uniform(0, 360, 600), miss
    )
    table = pa.table(
        {
            "track_id": ["a"] * 600,
            "sensor_id": np.where(seconds % 2, "mlat", "adsb"),
            "time": 1.7e9 + seconds,
            "latitude_deg": seen_latitude,
            "longitude_deg": seen_longitude,
        }
    )
    rows = estimates_of(table, keep=(), bearings=False, smooth=smooth).to_pandas()
    assert rms(earth.inv(longitude, latitude, rows.longitude_deg, rows.latitude_deg)[2][20:]) < 12
    assert rms((rows.true_heading_deg - (back + 180) % 360)[20:]) < 0.3
    assert rms(rows.speed_mps[20:] - 250) < 1


@pytest.mark.parametrize(("sign", "most"), [(1, 0.5), (-1, 1.05)])
def test_range_rates_help_and_opposite_ones_do_no_harm(sign, most):
    random = np.random.default_rng(0)
    path = wandering(random, np.arange(300.0), 3000j, 15j, 0.3)
    at = -8j * path.seconds  # The radar moves too.
    sight = (path.place - at) / np.abs(path.place - at)
    rate = ((path.velocity + 8j) / sight).real + random.normal(0, 0.2, 300)
    plots = seen(random, path, "doppler", at, 0.5, 5)
    camera = seen(random, path, "camera", 0, 0.2)

    def radial_error(table):
        rows = estimates_of(pa.concat_tables([table, camera], promote_options="default"))
        rows = rows.filter(pc.field("sensor_id") == "doppler")
        velocity = rows["vx_mps"].to_numpy() + 1j * rows["vy_mps"].to_numpy()
        return rms(((velocity - path.velocity) / sight).real[20:])

    with_rates = plots.append_column("range_rate_mps", pa.array(sign * rate))
    assert radial_error(with_rates) < most * radial_error(plots)


def test_the_ferry(data):
    table = pq.read_table(data / "truth" / "ferry_sensors.parquet")
    alone, together = (ferry_errors(table, sensors) for sensors in (("radar",), ALL_FOUR))
    assert rms(together.position) < 0.9 * rms(alone.position)
    assert rms(together.velocity) < 1.15 * rms(alone.velocity)
