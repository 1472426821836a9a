"""Which target each plot is of, and what is said when that cannot be told."""

import tomllib

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.references import SITE, SITE_FLAG, command, fixes, log, radar, traffic, with_column
from trackbeam import Config, TrackbeamError
from trackbeam.calibration import matching_sample
from trackbeam.calibration.against_reference import measure
from trackbeam.formats.frames import check_table
from trackbeam.formats.references import read_reference
from trackbeam.output import storage

WORLD = traffic(16)
PLOTS, LOG = radar(WORLD), log(WORLD)
TOLD = {"range_sigma": 20, "azimuth_sigma": 0.08, "site": SITE}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    def read(table, config=Config()):  # noqa: B008
        pq.write_table(table, path := tmp_path_factory.mktemp("log") / "log.parquet")
        return read_reference(storage.find_files([str(path)]), storage.open_file, config)

    return read


@pytest.fixture(scope="module")
def measured(read):
    def measured(plots, reference=LOG, **changes):
        keep = [name for name in ("target", "squawk", "mmsi") if name in plots.column_names]
        config = Config(**TOLD | changes, keep=keep)
        detections = check_table(plots, config).detections
        return measure(detections, read(reference, config), config).found[""]

    return measured


def shares(found):
    """Of the plots: those matched with their own targets, and those matched with others."""
    rows, targets, reference = found.paired
    names = np.array(reference.log.names)
    logged = reference.log.fixes["track_id"].cast(pa.int64()).to_numpy()
    first = logged.min() // 100 * 100
    is_right = names[targets].astype(int) - first == rows.table["kept:target"].to_numpy()
    return (is_right & (targets >= 0)).mean(), (~is_right & (targets >= 0)).mean()


def early(table):
    """The first four minutes, over which there are few wrong clocks to try."""
    return table.filter(table["time"].to_numpy() < pc.min(table["time"]).as_py() + 240)


def moved(table, name, by):
    return with_column(table, name, table[name].to_numpy() + by)


@settings(max_examples=5)
@given(
    seed=st.integers(0, 100),
    scale=st.sampled_from([0.02, 1, 3]),
    turn=st.floats(-179, 179),
    further=st.floats(-200, 1500),
    late=st.floats(-55, 55),
)
def test_position_alone_matches_whatever_the_offsets(measured, seed, scale, turn, further, late):
    world = traffic(12, seed, 40e3 * scale, 120 * scale)
    offsets = {"azimuth_offset": turn, "range_offset": further * scale, "time_offset": late}
    plots = radar(world, sigmas=(20 * scale, 0.08), detected=0.9, **offsets)
    found = measured(plots, log(world), range_sigma=20 * scale)
    assert shares(found) == (pytest.approx(1, abs=0.01), 0)
    for name, true in offsets.items():
        value, error, _ = found.bias.offsets[name]
        assert abs(value - true) < 5 * error


def test_crowded_traffic_matches_and_the_order_of_rows_changes_nothing(measured):
    world = traffic(150, reach_m=3.5e3, speed_mps=6)
    plots = radar(world, period_s=10, azimuth_offset=-2.5, sigmas=(10, 0.2))
    reference, random = log(world, period_s=10), np.random.default_rng(0)
    found = measured(plots, reference, range_sigma=10, azimuth_sigma=0.2)
    assert shares(found) == (pytest.approx(1, abs=0.01), pytest.approx(0, abs=0.005))
    shuffled = (each.take(random.permutation(len(each))) for each in (plots, reference))
    assert measured(*shuffled, range_sigma=10, azimuth_sigma=0.2).bias == found.bias


def test_a_track_that_passes_to_another_target_goes_with_it(measured):
    is_late = PLOTS["time"].to_numpy() > np.median(PLOTS["time"])
    swapped = with_column(PLOTS, "track_id", PLOTS["target"].to_numpy() ^ is_late)
    assert shares(measured(swapped)) == (pytest.approx(1, abs=0.04), 0)


def test_a_track_that_goes_along_beside_a_target_is_of_it(measured):
    long_ship = moved(PLOTS, "range_m", 300.0 * (PLOTS["target"].to_numpy() == 6))
    assert shares(measured(long_ship)) == (pytest.approx(1, abs=0.002), 0)


def test_one_targets_log_serves_with_a_warning(measured):
    found = measured(radar(WORLD, azimuth_offset=1), LOG.filter(pc.field("target") == 2))
    assert shares(found) == (pytest.approx(1 / 16, abs=0.002), 0)
    assert "rest on one target" in found.warnings[0]


def names(table, spelling):
    return [spelling.format(each) for each in table["target"].to_pylist()]


@pytest.mark.parametrize(
    ("own", "logged"),
    [
        (("squawk", "01{:02o}"), ("track_id", "1{:02o}")),
        (("track_id", "squawk:41{:02o}"), ("track_id", "41{:02o}")),
        (("track_id", "41{:02o}"), ("squawk", "41{:02o}")),
        (("icao24", "4ca5{:02x}"), ("track_id", "address:4CA5{:02X}")),
        (("callsign", "VLG{}"), ("callsign", "vlg{} ")),
        (("mmsi", "2350000{:02}"), ("track_id", "2350000{:02}")),
    ],
)
def test_any_kind_of_identity_matches_however_it_is_spelt(measured, own, logged):
    plots = with_column(PLOTS, own[0], names(PLOTS, own[1]))
    assert measured(
        plots, with_column(LOG, logged[0], names(LOG, logged[1]))
    ).matches.is_named.all()


def test_numbers_that_are_only_alike_and_shared_squawks_are_no_identity(measured):
    renumbered = with_column(PLOTS, "track_id", 500 + (PLOTS["target"].to_numpy() + 1) % 16)
    found = measured(with_column(renumbered, "squawk", "7000"), with_column(LOG, "squawk", "7000"))
    assert (shares(found), found.matches.is_named.any(), found.warnings) == ((1, 0), False, [])


def test_a_namesake_that_is_elsewhere_is_told_of_and_spoils_nothing(measured):
    reference = log(WORLD, 100)
    found = measured(
        PLOTS, moved(reference, "latitude", 0.2 * (reference["target"].to_numpy() == 4))
    )
    assert shares(found) == (15 / 16, 0)
    assert found.warnings[0].startswith("150 plots lie far from")


def test_two_addresses_are_two_aircraft_however_close(measured):
    plots, reference = (
        with_column(each, "icao24", names(each, "4CA5{:02X}")) for each in (PLOTS, LOG)
    )
    other = pc.replace_substring(plots["icao24"], "4CA503", "ABCDEF")
    found = measured(with_column(plots, "icao24", other.to_pylist()), reference)
    assert (found.paired.targets < 0).sum() == 150


def test_a_target_at_rest_serves_by_its_name(measured):
    world = traffic(1, reach_m=5e3, speed_mps=1e-9)
    plots = radar(world, range_offset=70, azimuth_offset=3)
    offsets = measured(plots, log(world, 100)).bias.offsets
    assert offsets["azimuth_offset"].value == pytest.approx(3, abs=0.03)
    found = measured(fixes(world, shift=40), log(world, 100), site=None)
    assert (found.bias.shift, len(found.warnings)) == (pytest.approx(40, abs=2), 1)
    with pytest.raises(TrackbeamError, match="too few of the targets move"):
        measured(plots, log(world))


def test_times_of_day_take_the_day_of_the_other_side(measured):
    undated = with_column(LOG, "time", LOG["time"].to_numpy() % 86_400)
    assert measured(PLOTS, undated).bias.settings == pytest.approx(
        measured(PLOTS).bias.settings, abs=0.1
    )


@pytest.mark.parametrize("first_id", [100, 500], ids=["named", "unnamed"])
@pytest.mark.parametrize(
    ("plots", "changes", "cause"),
    [
        (radar(WORLD, time_offset=90), {}, "clock is 90 s ahead of"),
        (radar(WORLD, time_offset=-7200), {}, "clock is 7,200 s behind.*--time-zone"),
        (radar(WORLD, time_offset=3 * 86_400), {}, "no time in common; check --date"),
        (
            PLOTS,
            {"site": (41.32, 2.09, 0)},
            r"site seems wrong.* at 41\.(3000|2999)\d,2\.(1000|0999)",
        ),
        (PLOTS, {"site": None}, "--site must say where the radar is"),
        (PLOTS, {"azimuth_from": "east"}, "mirror image.*--azimuth-from"),
        (radar(traffic(16, seed=7)), {}, "of other targets"),
        (radar(traffic(16, seed=7)), {"site": (50, 8, 0)}, "no place in common"),
        (PLOTS[:20], {}, "[Oo]nly 20 plots"),
    ],
)
def test_the_real_cause_is_named_and_no_figure_given(measured, first_id, plots, changes, cause):
    reference = log(WORLD, first_id)
    with pytest.raises(TrackbeamError, match=cause):
        measured(early(plots), early(reference), **changes)


def test_ranges_in_the_wrong_unit_and_turned_fixes_are_named(measured):
    with pytest.raises(TrackbeamError, match=r"0\.00054 times.*--range-unit"):
        measured(with_column(PLOTS, "range_m", pc.divide(PLOTS["range_m"], 1852)), log(WORLD, 100))
    own = fixes(WORLD, in_degrees=False)
    points = (own["x_m"].to_numpy() + 1j * own["y_m"].to_numpy()) * np.exp(-1j * np.radians(1.5))
    with pytest.raises(TrackbeamError, match=r"turned by 1\.50°"):
        measured(with_column(with_column(own, "x_m", points.real), "y_m", points.imag), fixes=True)


def test_the_same_ways_at_other_times_match_nothing(measured):
    """As on another day at an airport. One target happens to go just as it did, 20 s later."""
    times, is_alike = LOG["time"].to_numpy(), LOG["target"].to_numpy() == 5
    slower = times.min() + 3 * (times - times.min())
    with pytest.raises(TrackbeamError, match="of other targets or another day"):
        measured(PLOTS, with_column(LOG, "time", np.where(is_alike, times + 20, slower)))


def test_traffic_that_fits_in_two_ways_is_not_guessed_at(measured):
    """Each target has a twin on the other side of the radar."""
    world = type(WORLD)(
        *(np.append(each, sign * each) for each, sign in zip(WORLD, (-1, -1, 1), strict=True))
    )
    with pytest.raises(TrackbeamError, match="lays its tracks clearly"):
        measured(early(radar(world, azimuth_offset=90)), early(log(world)))


def test_poor_frozen_wild_and_shared_positions_are_left_out_and_counted(read, measured):
    target, step = LOG["target"].to_numpy(), np.arange(len(LOG)) % 300
    rows = np.where((target == 0) & (step >= 100) & (step < 140), 99, np.arange(len(LOG)))
    spoilt = with_column(LOG.take(rows), "time", LOG["time"].to_numpy())
    is_wild = (target == 1) & np.isin(step, [0, 50, 51, 200])
    is_poor, is_vague = (target == 2) & (step < 70), (target == 3) & (step < 30)
    spoilt = moved(spoilt, "latitude", 3 * is_wild + 0.005 * (is_poor | is_vague))
    spoilt = with_column(spoilt, "position_quality", np.where(is_poor, "poor", "good"))
    spoilt = with_column(spoilt, "position_sigma_m", np.where(is_vague, 500.0, 10.0))
    spoilt = with_column(spoilt, "track_id", 500 + np.where(target == 5, 4, target))
    assert read(spoilt).left_out == {"frozen": 40, "poor": 100, "wild": 4 + 600}
    found = measured(PLOTS, spoilt)
    assert found.bias.slow_sigmas["slow_range_sigma"] < 10
    with pytest.raises(TrackbeamError, match=r"no usable position.*4,800 poor"):
        read(with_column(LOG, "position_quality", "poor"))


def test_a_target_that_really_stops_is_not_frozen(read):
    seconds = np.arange(200.0)
    way = np.cumsum(np.clip(10 - 0.2 * seconds, 0, None)).round()
    assert not read(
        pa.table({"track_id": ["a"] * 200, "time": seconds, "x_m": way, "y_m": way})
    ).left_out


def test_a_reference_in_x_and_y_may_have_an_origin_of_its_own(measured):
    reference = with_column(log(WORLD, in_degrees=False), "sensor_id", "mlat")
    plots = radar(WORLD, stands_at=3000j)
    with pytest.raises(TrackbeamError, match=r"origin seems to lie .* 3,00. m north"):
        measured(plots, reference)
    found = measured(plots, reference, site=(41.327012, 2.1, 0), radars={"mlat": {"site": SITE}})
    assert (shares(found), found.warnings) == ((1, 0), [])


def test_calibrate_finds_a_short_log_in_a_long_recording(tmp_path, monkeypatch):
    monkeypatch.setattr(matching_sample, "_ROWS", 1500)
    hours = [moved(radar(traffic(4, hour)), "time", 3600.0 * hour) for hour in range(1, 9)]
    flags = [*SITE_FLAG, "-o", tmp_path / "radar.toml"]
    command(tmp_path, "calibrate", [radar(WORLD, azimuth_offset=2), *hours], LOG, *flags)
    found = tomllib.loads((tmp_path / "radar.toml").read_text())["radars"][""]
    assert found["azimuth_offset"] == pytest.approx(2, abs=0.01)
